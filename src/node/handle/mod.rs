//! How the API reaches the core.

mod audit;
mod leases;
mod meters;
mod permission;
mod tentative;
mod watchers;

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use pulsetree_base::MemberId;
use pulsetree_overlay::net::{Roster, Token};
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Action, Prefixes, Refusal, SpaceId};
use pulsetree_storage::dht::{DEADLINE_MAX, Error, Reply, Request};
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::activity::Activity;
use super::core::DiskSpace;
use super::data::DataError;
use super::disk_monitor::{DiskMonitor, DiskUsage};
use super::driver::{Asker, ClusterPort, Driver, Gauges, Input};
use super::rules::{Principal, Rules};
use super::status::{self, problems::diagnose};
use crate::client::json;
use crate::text::printable;
use crate::{LocalSpace, Severity, Status};
use audit::Audit;
use meters::Meters;
pub(crate) use watchers::Watchers;

/// The core answers sooner than this, unless its thread is stalled or the request waits for long work.
const DEADLINE: Duration = Duration::from_millis(4900);
/// A core that takes no turn for this long has stalled.
const TURN_TIMEOUT: Duration = Duration::from_millis(900);
const ENQUEUE_TIMEOUT: Duration = Duration::from_millis(500);
const ENQUEUE_INTERVAL: Duration = Duration::from_millis(5);

/// How often a request is checked again, when restrictions of the accounts keep overtaking it.
const CHECKS_MAX: usize = 8;

/// A way to the core, whose requests count as those of one caller.
#[derive(Clone)]
pub(crate) struct Handle {
    shared: Arc<Shared>,
    principal: Principal,
    source: Option<IpAddr>,
}

/// What all the handles of one core have in common.
pub(crate) struct Shared {
    pub(super) inputs: flume::Sender<Input>,
    /// The core takes these only when it is told to, so that it is woken once for many.
    questions: flume::Sender<Input>,
    asked: Notify,
    rootless_since: watch::Receiver<Option<Instant>>,
    pub(super) gauges: Arc<Gauges>,
    pub(super) disk: Arc<DiskMonitor>,
    pub meters: Meters,
    pub(super) activity: Activity,
    pub peer: Arc<PeerWide>,
    /// This is `None` for `default`.
    space: Option<InSpace>,
}

pub(super) struct InSpace {
    pub id: SpaceId,
    pub name: String,
    pub default: Handle,
}

/// What all the handles of a peer have in common, whatever their space.
pub(crate) struct PeerWide {
    roster: watch::Receiver<Roster>,
    rules: watch::Receiver<Arc<Rules>>,
    /// Strangers have a quota of their own, so that they cannot crowd the refusals of users out of the log.
    pub strangers: Audit,
    audit: Audit,
    /// When the last refresh of the rules began, and how it ended.
    refreshed: tokio::sync::Mutex<Option<(Instant, Result<(), Error>)>>,
    /// When the API's certificate stops being valid, if it has one.
    pub certificate_expiry: Mutex<Option<SystemTime>>,
    /// How the peer's spaces stood a moment ago.
    pub(super) spaces: Mutex<Vec<LocalSpace>>,
    recent: tokio::sync::Mutex<Option<(Instant, Arc<Status>)>>,
}

impl PeerWide {
    pub(super) fn new(port: &ClusterPort) -> Arc<Self> {
        let (strangers, audit, refreshed, certificate_expiry, spaces, recent) = Default::default();
        let (roster, rules) = (port.roster.subscribe(), port.rules.subscribe());
        Arc::new(Self {
            roster,
            rules,
            strangers,
            audit,
            refreshed,
            certificate_expiry,
            spaces,
            recent,
        })
    }
}

/// The queues into a driver.
pub(super) struct Queues {
    pub inputs: flume::Sender<Input>,
    pub questions: flume::Sender<Input>,
}

impl Deref for Handle {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Handle {
    /// Makes the peer's own handle, which may do everything.
    pub(super) fn new(
        driver: &Driver,
        Queues { inputs, questions }: Queues,
        disk: Arc<DiskMonitor>,
        peer: Arc<PeerWide>,
        space: Option<InSpace>,
    ) -> Self {
        let (rootless_since, gauges) = (driver.rootless_since.subscribe(), driver.gauges.clone());
        let (asked, meters, activity) = Default::default();
        let shared = Shared {
            inputs,
            questions,
            asked,
            rootless_since,
            gauges,
            disk,
            meters,
            activity,
            peer,
            space,
        };
        let handle = Self {
            shared: Arc::new(shared),
            principal: Principal::Master("this peer"),
            source: None,
        };
        tokio::spawn(handle.clone().announce_questions());
        handle
    }

    /// The id and the name of its space, unless that is `default`.
    pub fn space(&self) -> Option<(SpaceId, &str)> {
        self.space.as_ref().map(|it| (it.id, &*it.name))
    }

    fn default_space(&self) -> &Self {
        self.space.as_ref().map_or(self, |it| &it.default)
    }

    pub(super) fn has_ailing_space(&self) -> bool {
        self.space.is_none()
            && self
                .peer
                .spaces
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .iter()
                .any(|it| !it.primary)
    }

    pub fn is_stopped(&self) -> bool {
        self.rootless_since.has_changed().is_err()
    }

    /// Completes when the core has stopped.
    pub(super) async fn stopped(&self) {
        let _ = self.rootless_since().wait_for(|_| false).await;
    }

    /// Whether `token` is the cluster token, as far as this peer knows.
    pub fn is_cluster_token(&self, token: &Token) -> bool {
        self.peer.roster.borrow().keyring.current().matches(token)
    }

    /// The members and the tokens, as they change.
    pub fn roster(&self) -> watch::Receiver<Roster> {
        self.peer.roster.clone()
    }

    /// The revision of the last write which this peer has delivered.
    pub fn revision(&self) -> Revision {
        Revision(self.gauges.revision.load(Ordering::Acquire))
    }

    /// The last epoch in which this peer had a root.
    pub fn epoch(&self) -> u64 {
        self.gauges.epoch.load(Ordering::Relaxed)
    }

    /// Since when this peer has had no root, if it has none. The channel closes when the peer stops.
    pub fn rootless_since(&self) -> watch::Receiver<Option<Instant>> {
        self.rootless_since.clone()
    }

    /// Returns once this peer knows of all that any other had acknowledged before.
    pub async fn catch_up(&self) -> Result<Revision, Error> {
        self.request(Request::nothing()).await.map(|reply| reply.revision)
    }

    /// Gives up the history before `revision`. Returns the revision of the last write.
    pub async fn compact(&self, revision: Revision) -> Result<Revision, Error> {
        self.administer(Action::Compact(revision)).await
    }

    pub async fn administer(&self, action: Action) -> Result<Revision, Error> {
        if matches!(action, Action::Lease(..) | Action::Reserve(..)) {
            return self.request(Request::Administer(action)).await.map(|reply| reply.revision);
        }
        // In a task, so that a caller cannot keep it out of the log by hanging up.
        let handle = self.clone();
        tokio::spawn(async move { handle.administer_and_log(action).await })
            .await
            .map_err(|_| Error::Timeout)?
    }

    async fn administer_and_log(&self, action: Action) -> Result<Revision, Error> {
        // Afterwards, the user or the peer that is to be named may be gone.
        let (user, described) = (self.rules().describe(&self.principal), action.clone());
        let deed = self
            .inspect(move |driver| audit::describe(&described, driver.core.dht().catalog()))
            .await?;
        let outcome = self.request(Request::Administer(action)).await;
        match (deed, &outcome) {
            (Some(deed), Ok(_)) => self.log_deed(&user, &deed),
            (Some(deed), Err(error)) if error.is_unknown() => {
                self.log_deed(&user, &format!("{deed}, with an unknown outcome"))
            }
            _ => {}
        }
        outcome.map(|reply| reply.revision)
    }

    /// Logs an act of administration that does not go through the cluster's log.
    pub fn note_deed(&self, deed: &str) {
        self.log_deed(&self.rules().describe(&self.principal), deed);
    }

    fn log_deed(&self, user: &str, deed: &str) {
        let deed = printable(deed);
        tracing::info!(
            user,
            source = self.source.map(tracing::field::display),
            space = self.space().map(|(_, name)| name),
            "administration: {deed}"
        );
        self.activity.note_event(Severity::Notice, &format!("{user} {deed}."));
    }

    pub async fn request(&self, request: Request) -> Result<Reply, Error> {
        if matches!(&request, Request::Transact { txn, .. } if txn.writes_internal_keys()) {
            return Err(Refusal::InternalKey.into());
        }
        for _ in 0..CHECKS_MAX {
            // The accounts are in the log of `default`, which the order of another space knows nothing of.
            let checked_at =
                self.space.is_none().then(|| self.peer.rules.borrow().security.accounts.restricted);
            let outcome = async {
                self.check(&request).await?;
                self.submit(request.clone(), checked_at).await
            };
            match outcome.await {
                Err(Error::Restricted) => {}
                Err(Error::NoPrimary) if self.space.is_some() => {
                    return Err(Error::SpaceWithoutRoot);
                }
                outcome => return outcome,
            }
        }
        Err(Error::Overloaded)
    }

    /// Gives the core a request that has been checked, or that needs no check.
    async fn submit(&self, request: Request, checked_at: Option<Revision>) -> Result<Reply, Error> {
        let may_write = match &request {
            Request::Transact { txn, .. } => !txn.is_read_only(),
            Request::ReadLocal(_) | Request::ReadBy(..) | Request::Preview(..) => false,
            Request::Administer(_) => true,
        };
        let (start, input) =
            (Instant::now(), |answer| Input::Request(request, checked_at, Asker::Client(answer)));
        let outcome = self.ask(may_write, input).await.and_then(|(outcome, _claim)| outcome);
        self.meters.note(may_write, &outcome, start.elapsed());
        outcome
    }

    pub(super) async fn ask<T>(
        &self,
        may_write: bool,
        input: impl FnOnce(oneshot::Sender<T>) -> Input,
    ) -> Result<T, Error> {
        let (answer, mut answered) = oneshot::channel();
        let start = Instant::now();
        self.enqueue(start, input(answer)).await?;
        let (mut until, mut turns) = (start + DEADLINE - TURN_TIMEOUT, None);
        let answer = loop {
            if let Ok(answer) = timeout_at(until, &mut answered).await {
                break answer.ok();
            }
            let now = self.gauges.turns.load(Ordering::Relaxed);
            if turns.replace(now) == Some(now) || until > start + DEADLINE_MAX {
                break None;
            }
            until = Instant::now() + TURN_TIMEOUT;
        };
        answer.ok_or(if may_write { Error::Timeout } else { Error::Unanswered })
    }

    /// On failure the core has certainly not got the input. A send that is cancelled may have
    /// gone through, so this never waits inside one.
    async fn enqueue(&self, start: Instant, mut input: Input) -> Result<(), Error> {
        loop {
            match self.questions.try_send(input) {
                Ok(()) => {
                    self.asked.notify_one();
                    return Ok(());
                }
                Err(flume::TrySendError::Full(back)) if start.elapsed() < ENQUEUE_TIMEOUT => {
                    input = back
                }
                Err(flume::TrySendError::Full(_)) => return Err(Error::Overloaded),
                Err(flume::TrySendError::Disconnected(_)) => return Err(Error::Stopping),
            }
            tokio::time::sleep(ENQUEUE_INTERVAL).await;
        }
    }

    /// Tells the core of questions, once the tasks that were ready have had their turn to ask.
    async fn announce_questions(self) {
        let announce = async {
            loop {
                self.asked.notified().await;
                if self.inputs.send_async(Input::Questions).await.is_err() {
                    return;
                }
            }
        };
        tokio::select! { biased; () = announce => {}, () = self.stopped() => {} }
    }

    pub async fn status(&self) -> Result<Status, Error> {
        let mut status = self.inspect(|driver| driver.status()).await?;
        match &self.space {
            Some(InSpace { name, default, .. }) => {
                status.space = Some(name.clone());
                status::adopt_links(&mut status, &*default.recent_status().await);
            }
            None => {
                status.spaces =
                    self.peer.spaces.lock().unwrap_or_else(PoisonError::into_inner).clone()
            }
        }
        let expiry = *self.peer.certificate_expiry.lock().unwrap_or_else(PoisonError::into_inner);
        status.certificate_seconds_left =
            expiry.map(|at| match at.duration_since(SystemTime::now()) {
                Ok(left) => left.as_secs() as i64,
                Err(past) => -(past.duration().as_secs() as i64),
            });
        Ok(Status { problems: diagnose(&status), ..status })
    }

    /// What all the spaces share of the status of `default`. They work without that, so it may be empty.
    async fn recent_status(&self) -> Arc<Status> {
        let mut recent = self.peer.recent.lock().await;
        if let Some((_, status)) = recent.as_ref().filter(|(at, _)| at.elapsed() < TURN_TIMEOUT) {
            return status.clone();
        }
        let status =
            tokio::time::timeout(TURN_TIMEOUT, self.inspect(|driver| driver.status())).await;
        recent
            .insert((Instant::now(), status.ok().and_then(Result::ok).unwrap_or_default().into()))
            .1
            .clone()
    }

    /// Also has the other peers asked about themselves, for the next call.
    pub async fn activity(&self) -> Result<json::Activity, Error> {
        let vitals = self.inspect(|driver| driver.core.vitals(driver.now())).await?;
        let peers = vitals.into_iter().map(|(name, it)| json::PeerVitals {
            name,
            version: it.version,
            disk_taken_bytes: it.disk_taken_bytes,
            disk_free_bytes: it.disk_free_bytes,
            lag: it.lag,
        });
        Ok(json::Activity { peers: peers.collect(), ..self.activity.report() })
    }

    pub async fn ring(&self) -> Result<json::Ring, Error> {
        self.inspect(|driver| driver.core.ring()).await
    }

    /// Returns the rules of isolation, with the last write that this peer has delivered.
    pub async fn prefixes(&self) -> Result<(Prefixes, Revision), Error> {
        self.inspect(|driver| {
            let catalog = driver.core.dht().catalog();
            (catalog.prefixes().clone(), catalog.last_write())
        })
        .await
    }

    /// See [`Dht::set_hold`](pulsetree_storage::dht::Dht::set_hold).
    pub async fn hold(&self, snapshot: Option<Revision>) -> Result<(), Error> {
        self.inspect(move |driver| driver.core.dht_mut().set_hold(snapshot)).await
    }

    /// Asks the peer with this name to take the root's role, if this peer has it.
    pub async fn hand_over(&self, name: String) -> Result<(), Error> {
        self.inspect(move |driver| {
            if let Some(successor) = driver.core.dht().catalog().named(&name) {
                driver.core.hand_over(driver.now(), successor);
            }
        })
        .await
    }

    pub fn disk_usage(&self) -> DiskUsage {
        self.disk.usage()
    }

    /// Gives the store's free pages back to the file system now. This waits for the disk.
    pub fn give_space_back(&self) -> Result<(), DataError> {
        self.disk.give_space_back()
    }

    /// Keeps the core told of how full its disk is, and never returns.
    pub(super) async fn watch_disk(self) {
        let tell = |space| {
            self.inspect(move |driver| driver.core.set_disk_space(space)).map(|it| it.is_ok())
        };
        self.disk.clone().watch(tell).await
    }

    /// Measures the files of a space, and tells its core that and how full the peer's disk is. This waits for the disk.
    pub(super) fn remeasure(&self, disk: DiskSpace) {
        let taken_bytes = self.disk.measure().map_or(0, |own| own.taken_bytes);
        // If the core is too busy, it hears of it the next time.
        let _ = self.inputs.try_send(Input::Inspect(Box::new(move |driver| {
            driver.core.set_disk_space(DiskSpace { taken_bytes, ..disk })
        })));
    }

    pub async fn member_named(&self, name: String) -> Result<Option<MemberId>, Error> {
        self.inspect(move |driver| driver.core.dht().catalog().named(&name)).await
    }

    pub(super) async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Driver) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.ask(false, |answer| Input::Inspect(Box::new(|driver| drop(answer.send(look(driver))))))
            .await
    }
}
