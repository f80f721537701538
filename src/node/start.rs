//! Starting a peer, and stopping it.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_overlay::Origin;
use pulsetree_overlay::net::{
    self, Address, Bootstrap, Identity, ListenError, Listeners, Network, Roster, Token,
};
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{Catalog, Change, Profile, Replicas};
use pulsetree_storage::dht::Fault;
use tokio::sync::watch;

use super::data::{self, DataError, Directory, Files, Membership, REJOIN};
use super::disks::Disks;
use super::driver::{Driver, Halt, Input};
use super::join::{self, JoinError};
use super::narrate::narrate;
use super::readers::Readers;
use super::{Core, Frame, Handle, Quota, Tuning, check_label, space};
use crate::api;

const INPUTS_MAX: usize = 8192;
const CALLS_MAX: usize = 256;
const REPLICAS_DEFAULT: Replicas = Replicas::Count(std::num::NonZeroU16::new(3).unwrap());
/// Lets the last answers and frames out before the process ends.
const LINGER: Duration = Duration::from_millis(30);
/// A stalled disk must not keep the process from ending.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// The founding and joining options are `None` unless they were given.
pub(crate) struct Options {
    pub data: PathBuf,
    /// If empty, the default port on all interfaces.
    pub listen: Vec<Address>,
    pub advertise: Vec<Address>,
    pub mdns: bool,
    pub api: String,
    pub api_hosts: Vec<api::HostName>,
    pub member_urls: Vec<api::etcd::MemberUrl>,
    pub access: Arc<api::Access>,
    pub bootstrap: Vec<Bootstrap>,
    pub token: Option<Token>,
    pub rejoin: bool,
    pub tuning: Tuning,
    pub quota: Quota,
    pub name: Option<String>,
    pub weight: Option<Weight>,
    pub zone: Option<String>,
    pub witness: bool,
    pub root_priority: Option<i32>,
    pub replicas: Option<Replicas>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Api(#[from] api::BindError),
    #[error(transparent)]
    Join(#[from] JoinError),
    #[error("{0}. If the disk is sound, the data is damaged. {REJOIN}")]
    Unreadable(Fault),
    #[error(transparent)]
    Halt(Halt),
    #[error("the peer failed, or its disk kept it from stopping in order")]
    Stuck,
}

/// Runs a peer until `stop` completes or the peer cannot go on.
pub(crate) async fn run(
    options: Options,
    stop: impl Future<Output = ()>,
) -> Result<(), StartError> {
    // All that can be refused is claimed before anything is founded or joined.
    let keep_apart =
        |token: &Token| options.access.keep_apart_from(token).map_err(api::BindError::from);
    options.token.iter().chain(&data::read_token(&options.data)).try_for_each(keep_apart)?;
    let mut directory = Directory::lock(&options.data)?;
    directory.quota = options.quota;
    let listeners = Listeners::reserve(&options.listen).await?;
    let listener = api::bind(&options.api, &options.api_hosts, &options.access).await?;
    let handle = Arc::new(OnceLock::new());
    let server = tokio::spawn(api::serve(listener, handle.clone(), options.member_urls.clone()));

    tokio::pin!(stop);
    let is_new = options.rejoin || data::read_token(&options.data).is_none();
    let (files, membership) = tokio::select! {
        enrolled = enrol(&directory, &options) => enrolled?,
        () = &mut stop => return Ok(()),
    };
    keep_apart(membership.keyring.current())?;
    files.write_token(membership.keyring.current())?;
    let explain = |halt| match halt {
        Halt::Fault(fault @ Fault::Outdated(_)) => {
            tracing::error!("{fault}");
            files.mark_outdated().into()
        }
        Halt::Fault(fault @ (Fault::Store(_) | Fault::Log(_))) => StartError::Unreadable(fault),
        Halt::SecondCluster(first) => files.mark_second(first).into(),
        halt => StartError::Halt(halt),
    };
    let offline = directory.open_offline(membership.cluster)?;
    let boot = files.boot(&membership, &offline)?;
    let incarnation = boot.incarnations.current().incarnation;
    let core = Core::new(Time::ZERO, boot, options.tuning.clone(), fastrand::u64(..))
        .map_err(|f| explain(f.into()))?;

    let (inputs, received) = flume::bounded(INPUTS_MAX);
    let Membership { cluster, member, .. } = membership;
    let (caller, calls) = tokio::sync::mpsc::channel(CALLS_MAX);
    let (questions, unanswered) = flume::bounded(INPUTS_MAX);
    let disks = Disks::start(&files, offline, &inputs);
    let driver = Driver::new(core, membership, disks, Readers::start(&inputs), caller, unanswered);
    let (identity, roster) = (files.identity()?, driver.roster());
    let standing = driver.standing();
    let config = net::Config {
        identity,
        cluster,
        member,
        incarnation,
        listeners,
        advertise: options.advertise,
        bootstrap: options.bootstrap,
        mdns: options.mdns,
        roster: roster.clone(),
        calls,
    };
    let mut network = Network::start::<Frame, Input>(config, inputs.clone())?;
    let (ended, mut end) = tokio::sync::oneshot::channel();
    let thread = std::thread::Builder::new().name("core".to_owned());
    thread.spawn(move || ended.send(driver.run(received))).expect("a thread can be started");
    tokio::spawn(keep_tokens_apart(options.access.clone(), roster.clone()));
    let asked = Arc::default();
    let handle = handle.get_or_init(|| Handle {
        inputs: inputs.clone(),
        questions,
        asked,
        roster,
        standing,
        meters: Arc::default(),
    });
    tokio::spawn(narrate(handle.clone(), is_new));
    tokio::spawn(handle.clone().announce_questions());
    tokio::spawn(space::watch(handle.clone(), directory.whole_path(), options.quota));

    let outcome = tokio::select! {
        outcome = &mut end => outcome.ok(),
        () = network.failed() => None,
        () = stop => {
            tracing::info!("stopping; this peer stays a member");
            let stopped = async { inputs.send_async(Input::Stop).await.ok(); end.await.ok() };
            tokio::time::timeout(STOP_TIMEOUT, stopped).await.ok().flatten()
        }
    };
    tokio::time::sleep(LINGER).await;
    server.abort();
    drop(network);
    outcome.ok_or(StartError::Stuck)?.map_err(explain)
}

/// Tells the API of each token that a rotation brings. Ends with the core.
async fn keep_tokens_apart(access: Arc<api::Access>, mut roster: watch::Receiver<Roster>) {
    let mut generation = roster.borrow().keyring.generation();
    while let Ok(roster) = roster.wait_for(|roster| roster.keyring.generation() > generation).await
    {
        generation = roster.keyring.generation();
        if let Err(error) = access.keep_apart_from(roster.keyring.current()) {
            tracing::error!("{error}; replace one of them");
        }
    }
}

/// Resumes, joins or founds.
async fn enrol(
    directory: &Directory,
    options: &Options,
) -> Result<(Files, Membership), StartError> {
    if options.rejoin {
        return rejoin(directory, options).await;
    }
    let files = directory.open()?;
    if let Some(membership) = files.membership()? {
        tracing::info!(name = membership.profile.name, cluster = %membership.cluster, data = ?directory.whole_path(), "resuming");
        warn_of_ignored(options, &membership, &files)?;
        return Ok((files, membership));
    }
    let identity = files.identity()?;
    let request = request(options, None)?;
    if options.bootstrap.is_empty() {
        let membership = found(&files, request.profile(identity.key(), None), options)?;
        tracing::info!(
            name = membership.profile.name,
            cluster = %membership.cluster,
            data = ?directory.whole_path(),
            "founded a new cluster; `pulsetree invite` shows how to add a peer"
        );
        return Ok((files, membership));
    }
    let token = options.token.as_ref().ok_or_else(no_token)?;
    let (membership, base, peer_table) =
        join::join(&identity, token, &options.bootstrap, &request).await?;
    files.enrol(&membership, base, &peer_table)?;
    tracing::info!(name = membership.profile.name, cluster = %membership.cluster, "joined the cluster");
    warn_of_ignored(options, &membership, &files)?;
    Ok((files, membership))
}

fn found(files: &Files, profile: Profile, options: &Options) -> Result<Membership, StartError> {
    if profile.witness || profile.weight.0 == 0 {
        let advice = "the first peer must vote and hold data; drop --witness and --weight 0, or give --bootstrap";
        return Err(StartError::Usage(advice.into()));
    }
    let token = options.token.clone().unwrap_or_else(Token::generate);
    if token.reveal().len() < 16 {
        tracing::warn!("the cluster token is short enough to be guessed");
    }
    // To etcd's clients, revision 0 means "the latest".
    let (replicas, revision) = (options.replicas.unwrap_or(REPLICAS_DEFAULT), Revision(1));
    let level = options.tuning.policy.level_max;
    let base = Catalog::founding(profile.clone(), replicas, revision, &Default::default(), level);
    Ok(files.found(Origin::Empty, profile, &token, base)?)
}

/// The old files are moved only once the cluster has agreed, so a refusal changes nothing.
async fn rejoin(
    directory: &Directory,
    options: &Options,
) -> Result<(Files, Membership), StartError> {
    if options.bootstrap.is_empty() {
        return Err(StartError::Usage(
            "--rejoin needs --bootstrap, the address of a running member".into(),
        ));
    }
    let old_name = directory.stored_name();
    if options.name.is_none() && old_name.is_none() && directory.is_used() {
        return Err(StartError::Usage(
            "the directory no longer tells this peer's name; give it with --name".into(),
        ));
    }
    let stored = data::read_token(directory.path());
    let token = options.token.as_ref().or(stored.as_ref()).ok_or_else(no_token)?;
    let identity = Identity::generate();
    let request = request(options, old_name)?;
    let ask = |token| join::join(&identity, token, &options.bootstrap, &request);
    let (membership, base, peer_table) = match (ask(token).await, &stored) {
        // The one in the peer's settings may be from before a rotation.
        (Err(error), Some(stored)) if error.is_wrong_token() && !stored.matches(token) => {
            ask(stored).await?
        }
        (joined, _) => joined?,
    };
    if let Some(aside) = directory.set_aside()? {
        tracing::warn!("moved the old files to {aside:?}; delete them when the cluster is well");
    }
    let files = directory.open()?;
    files.adopt(identity)?;
    files.enrol(&membership, base, &peer_table)?;
    tracing::info!(
        name = membership.profile.name,
        "joined the cluster as a new peer; drop --rejoin for the next start"
    );
    Ok((files, membership))
}

pub(crate) fn host_name() -> Result<String, &'static str> {
    check_label(&gethostname::gethostname().to_string_lossy())
        .map_err(|_| "this machine's host name will not do as a name; give --name")
}

fn no_token() -> StartError {
    let advice = "joining needs the cluster token: give --token-file or PULSETREE_TOKEN; `pulsetree invite` on a member prints it";
    StartError::Usage(advice.into())
}

fn request(options: &Options, old_name: Option<String>) -> Result<join::Request, StartError> {
    let name = options.name.clone().or(old_name).map_or_else(host_name, Ok);
    let Options { weight, root_priority, witness, rejoin, .. } = *options;
    Ok(join::Request {
        name: name.map_err(|advice| StartError::Usage(advice.into()))?,
        settings: Change { weight, zone: options.zone.clone().map(Some), root_priority },
        witness,
        replace: rejoin,
        level: options.tuning.policy.level_max,
    })
}

fn warn_of_ignored(
    options: &Options,
    membership: &Membership,
    files: &Files,
) -> Result<(), DataError> {
    let catalog = files.catalog()?;
    let known = catalog.members().get(&membership.member);
    let profile = known.map_or(&membership.profile, |member| &member.profile);
    let differences = [
        ("--name", options.name.as_ref().is_some_and(|name| *name != profile.name)),
        ("--weight", options.weight.is_some_and(|weight| weight != profile.weight)),
        ("--zone", options.zone.is_some() && options.zone != profile.zone),
        ("--witness", options.witness && !profile.witness),
        (
            "--root-priority",
            options.root_priority.is_some_and(|priority| priority != profile.root_priority),
        ),
        ("--replicas", options.replicas.is_some_and(|replicas| replicas != catalog.replicas())),
        (
            "the token given",
            options
                .token
                .as_ref()
                .is_some_and(|token| !token.matches(membership.keyring.current())),
        ),
    ];
    for (option, _) in differences.into_iter().filter(|(_, differs)| *differs) {
        tracing::warn!(
            "ignoring {option}, which differs from what this peer and its cluster were set up with"
        );
    }
    if !options.bootstrap.is_empty()
        && catalog.issued() == 1
        && membership.member == Catalog::FOUNDER
    {
        tracing::warn!(
            "this directory has a cluster of its own, so --bootstrap joins no other; to join one, start with an empty --data"
        );
    }
    Ok(())
}
