//! Starting a node's threads and tasks, and stopping them. It goes from [`Claimed`] through
//! [`Enrolled`] to [`Running`].

use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_overlay::net::{self, Listeners, Network, Token};
use pulsetree_storage::dht::Fault;
use tokio::sync::oneshot;

use super::client_url::ClientUrl;
use super::core::{Core, Frame, reports};
use super::data::{self, Directory, Files, Membership};
use super::disk_monitor::DiskMonitor;
use super::disks::Disks;
use super::driver::{Driver, Halt, Input};
use super::enrol::enrol;
use super::handle::{Handle, Shared};
use super::narrate::narrate;
use super::network_thread::NetworkThread;
use super::options::{Options, StartError};
use super::readers::Readers;
use super::rival::Rival;

const INPUTS_MAX: usize = 8192;
const CALLS_MAX: usize = 256;
const RIVAL_INTERVAL: Duration = Duration::from_secs(2);
/// This lets the last answers and frames out before the process ends.
const LINGER: Duration = Duration::from_millis(30);
/// A stalled disk must not keep the process from ending.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// The node has its directory and its ports, and has changed nothing yet.
pub(crate) struct Claimed {
    options: Options,
    directory: Directory,
    listeners: Listeners,
}

/// The node belongs to a cluster.
pub(crate) struct Enrolled {
    claimed: Claimed,
    files: Files,
    membership: Membership,
    /// Whether it has founded or joined that cluster in this run.
    is_new: bool,
}

pub(crate) struct Running {
    handle: Handle,
    rival: Option<Rival>,
    network: Network,
    end: oneshot::Receiver<Result<(), Halt>>,
    files: Files,
    /// It holds the directory's lock.
    _directory: Directory,
}

impl Claimed {
    pub async fn new(options: Options) -> Result<Self, StartError> {
        let mut directory = Directory::lock(&options.data)?;
        directory.quota = options.quota;
        let listeners = Listeners::reserve(&options.listen).await?;
        Ok(Self { options, directory, listeners })
    }

    /// Resumes, founds or joins. Joining goes on trying until a peer answers.
    pub async fn enrol(mut self) -> Result<Enrolled, StartError> {
        let is_new = self.options.rejoin || data::read_token(&self.options.data).is_none();
        let (files, membership) =
            enrol(&self.directory, &self.options, &mut self.listeners).await?;
        Ok(Enrolled { claimed: self, files, membership, is_new })
    }
}

impl Enrolled {
    pub fn token(&self) -> &Token {
        self.membership.keyring.current()
    }

    /// `client_urls` are announced to the other peers.
    pub fn start(
        self,
        client_urls: Vec<ClientUrl>,
        network_thread: NetworkThread,
    ) -> Result<Running, StartError> {
        self.files.write_token(self.token())?;
        let Self { claimed: Claimed { options, directory, listeners }, files, membership, is_new } =
            self;
        let rival = Rival::of(&files, &membership, &options)?;
        let offline = directory.open_offline(membership.cluster)?;
        let mut boot = files.boot(&membership, &offline)?;
        boot.contact = reports::with_client_urls(boot.contact, &client_urls);
        let incarnation = boot.incarnations.current().incarnation;
        let core = Core::new(Time::ZERO, boot, options.tuning, fastrand::u64(..))
            .map_err(|fault| explain(&files, fault.into()))?;

        let (inputs, received) = flume::bounded(INPUTS_MAX);
        let Membership { cluster, member, .. } = membership;
        let (caller, calls) = tokio::sync::mpsc::channel(CALLS_MAX);
        let (questions, unanswered) = flume::bounded(INPUTS_MAX);
        let (disks, readers) = (Disks::start(&files, offline, &inputs), Readers::start(&inputs));
        let driver = Driver::new(core, membership, client_urls, disks, readers, caller, unanswered);
        let config = net::Config {
            identity: files.identity()?,
            cluster,
            member,
            incarnation,
            listeners,
            advertise: options.advertise,
            bootstrap: options.bootstrap,
            mdns: options.mdns,
            roster: driver.roster(),
            calls,
        };
        let network = Network::start::<Frame, Input>(config, inputs.clone())?;
        let handle = Handle::new(Shared {
            inputs,
            questions,
            asked: Default::default(),
            roster: driver.roster(),
            standing: driver.standing(),
            disk: DiskMonitor::new(directory.whole_path(), options.quota, files.clone()),
            meters: Default::default(),
            audit: Default::default(),
            strangers: Default::default(),
            refreshed: Default::default(),
            activity: Default::default(),
            certificate_expiry: Default::default(),
        });
        let (ended, end) = oneshot::channel();
        let thread = std::thread::Builder::new().name("core".to_owned());
        let run = move || ended.send(driver.run(received, network_thread));
        thread.spawn(run).expect("a thread can be started");
        tokio::spawn(narrate(handle.clone(), is_new));
        tokio::spawn(handle.clone().announce_questions());
        tokio::spawn(handle.clone().watch_disk());
        Ok(Running { handle, rival, network, end, files, _directory: directory })
    }
}

impl Running {
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Runs until `stop` completes or the node cannot go on.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let outcome = tokio::select! {
            outcome = &mut self.end => outcome.ok(),
            () = self.network.failed() => None,
            error = find_rival(self.rival.as_ref(), &self.handle) => {
                self.handle.disk.close();
                return Err(error);
            }
            () = stop => {
                tracing::info!("stopping; this peer stays in the cluster");
                let stopped = async {
                    self.handle.inputs.send_async(Input::Stop).await.ok();
                    self.end.await.ok()
                };
                tokio::time::timeout(STOP_TIMEOUT, stopped).await.ok().flatten()
            }
        };
        tokio::time::sleep(LINGER).await;
        drop(self.network);
        self.handle.disk.close();
        outcome.ok_or(StartError::Stuck)?.map_err(|halt| explain(&self.files, halt))
    }
}

/// Returns only if this peer is alone, and a bootstrap address has led to another cluster.
async fn find_rival(rival: Option<&Rival>, handle: &Handle) -> StartError {
    if let Some(rival) = rival {
        while handle.roster().borrow().keys.len() <= 1 {
            if let Err(error) = rival.look().await {
                return error;
            }
            tokio::time::sleep(RIVAL_INTERVAL).await;
        }
    }
    std::future::pending().await
}

/// Marks a directory that must not be started from again, and says what the operator can do.
fn explain(files: &Files, halt: Halt) -> StartError {
    match halt {
        Halt::Fault(fault @ Fault::Outdated(_)) => {
            tracing::error!("{fault}");
            files.mark_outdated().into()
        }
        Halt::Fault(fault @ (Fault::Store(_) | Fault::Log(_))) => StartError::Unreadable(fault),
        Halt::SecondCluster(first) => files.mark_second(first).into(),
        halt => StartError::Halt(halt),
    }
}
