//! Starting a node's threads and tasks, and stopping them. It goes from [`Claimed`] through
//! [`Enrolled`] to [`Running`].

use std::sync::Arc;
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
use super::driver::{ClusterPort, Driver, Halt, INPUTS_MAX, Input, Parts, Port};
use super::enrol::enrol;
use super::handle::{Handle, PeerWide, Queues};
use super::narrate::narrate;
use super::network_thread::NetworkThread;
use super::options::{Options, StartError};
use super::readers::Readers;
use super::rival::Rival;
use super::spaces::{Setting, Spaces};
use super::switch::Switch;
use super::workers::Threads;

const CALLS_MAX: usize = 256;
const RIVAL_INTERVAL: Duration = Duration::from_secs(2);
/// This lets the last answers and frames out before the process ends.
const LINGER: Duration = Duration::from_millis(30);
/// A stalled disk must not keep the process from ending.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

const SPACES_TIMEOUT: Duration = Duration::from_secs(5);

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
    /// These hold the directory's lock.
    spaces: Arc<Spaces>,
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
        let mut boot = files.boot(membership.member, &membership.profile, &offline)?;
        boot.contact = reports::with_client_urls(boot.contact, &client_urls);
        let (incarnation, records) = (boot.incarnations.current().incarnation, files.records()?);
        let core = Core::new(Time::ZERO, boot, options.tuning.clone(), fastrand::u64(..))
            .map_err(|fault| explain(&files, fault.into()))?;
        let ((inputs, received), (questions, unanswered)) =
            (flume::bounded(INPUTS_MAX), flume::bounded(INPUTS_MAX));
        let (cluster, member, name) =
            (membership.cluster, membership.member, membership.profile.name.clone());
        let ((caller, calls), (switch, arrivals)) =
            (tokio::sync::mpsc::channel(CALLS_MAX), Switch::new(member, incarnation));
        let (disks, readers) = (
            Disks::start(Threads::Own, &files, offline, &inputs),
            Readers::start(Threads::Own, &inputs),
        );
        let port = ClusterPort::new(&core, membership, client_urls, caller, inputs.clone());
        let config = net::Config {
            identity: files.identity()?,
            cluster,
            member,
            incarnation,
            listeners,
            advertise: options.advertise,
            bootstrap: options.bootstrap,
            mdns: options.mdns,
            roster: port.roster.subscribe(),
            calls,
        };
        let diverter = switch.clone();
        let network = Network::start::<Frame, Input>(
            config,
            inputs.clone(),
            Arc::new(move |frames| diverter.divert(frames)),
        )?;
        let (peer, clusters, port) =
            (PeerWide::new(&port), port.cluster.subscribe(), Port::Cluster(Box::new(port)));
        let driver = Driver::new(Parts {
            core,
            port,
            switch: switch.clone(),
            cluster,
            name,
            disks,
            readers,
            questions: unanswered,
        });
        let disk = DiskMonitor::new(directory.whole_path(), options.quota, files.clone());
        let handle = Handle::new(&driver, Queues { inputs, questions }, disk, peer, None);
        let (ended, end) = oneshot::channel();
        let thread = std::thread::Builder::new().name("core".to_owned());
        let run = move || ended.send(driver.run(received, network_thread));
        thread.spawn(run).expect("a thread can be started");
        tokio::spawn(narrate(handle.clone(), is_new, switch.started));
        tokio::spawn(handle.clone().watch_disk());
        let setting = Setting {
            default: handle.clone(),
            switch,
            cluster: clusters,
            cluster_id: cluster,
            directory: Arc::new(directory),
            tuning: options.tuning,
            mirrors: options.space_mirrors,
        };
        let spaces = Spaces::start(setting, files.clone(), records, arrivals);
        Ok(Running { handle, rival, network, end, files, spaces })
    }
}

impl Running {
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub fn spaces(&self) -> &Arc<Spaces> {
        &self.spaces
    }

    /// Runs until `stop` completes or the node cannot go on.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let outcome = tokio::select! {
            outcome = &mut self.end => outcome.ok(),
            () = self.network.failed() => None,
            error = find_rival(self.rival.as_ref(), &self.handle) => {
                self.handle.disk.close(); self.spaces.close(); return Err(error);
            }
            () = stop => {
                tracing::info!("stopping; this peer stays in the cluster");
                // The spaces need the links to hand their roots over.
                let _ = tokio::time::timeout(SPACES_TIMEOUT, self.spaces.stop()).await;
                let stopped = async {
                    self.handle.inputs.send_async(Input::Stop).await.ok();
                    self.end.await.ok()
                };
                tokio::time::timeout(STOP_TIMEOUT, stopped).await.ok().flatten()
            }
        };
        let _ = tokio::time::timeout(SPACES_TIMEOUT, self.spaces.stop()).await;
        self.spaces.close();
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
