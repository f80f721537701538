//! The thread that runs the core against real links, disks and time.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_overlay::ClusterId;
use pulsetree_overlay::net::{
    Event, Incoming, Link, Roster, Token, Transport, append_frame, compress,
};
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Fault, ReadDone, Reply, Request, RequestId, WatchId};
use pulsetree_storage::tentative::{self, Accepted};
use pulsetree_storage::txn::Txn;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use super::backlog::Claim;
use super::data::{DataError, Membership};
use super::disks::{DiskEvent, Disks};

use super::client_url::ClientUrl;
use super::core::{Core, Frame, Output, reports};
use super::join;
use super::network_thread::NetworkThread;
use super::readers::Readers;
use super::rules::Rules;
use crate::Status;

/// The most inputs in one turn.
const TURN_INPUTS_MAX: usize = 2048;
/// How long a stopping peer tries to hand over the root role and finish its requests.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const ROSTER_INTERVAL: Duration = Duration::from_millis(20);

pub(super) enum Input {
    Network(Event<Frame>),
    /// More inputs wait in the queue of questions.
    Questions,
    /// With the last restriction of the accounts that it was checked against, if it was checked.
    Request(Request, Option<Revision>, Asker),
    Tentative(Arc<Txn>, TentativeAsker),
    Inspect(Box<dyn FnOnce(&mut Driver) + Send>),
    Disk(Result<DiskEvent, DataError>),
    Read(Box<ReadDone>),
    Stop,
}

impl Input {
    fn is_heartbeat(&self) -> bool {
        matches!(self, Self::Network(Event::Frames { frames, .. }) if frames.iter().all(|it| matches!(it, Frame::Beat(_))))
    }
}

impl From<Event<Frame>> for Input {
    fn from(event: Event<Frame>) -> Self {
        Self::Network(event)
    }
}

impl From<Result<DiskEvent, DataError>> for Input {
    fn from(event: Result<DiskEvent, DataError>) -> Self {
        Self::Disk(event)
    }
}

impl From<ReadDone> for Input {
    fn from(done: ReadDone) -> Self {
        Self::Read(Box::new(done))
    }
}

type TentativeAsker = oneshot::Sender<Result<Accepted, tentative::Error>>;

type Outcome = (Result<Reply, Error>, Option<Claim>);
type Client = oneshot::Sender<Outcome>;
type Answer = (Client, Outcome);

pub(super) enum Asker {
    Client(Client),
    Joiner { key: Bytes, answer: oneshot::Sender<Bytes> },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Halt {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(
        "this peer was removed from the cluster; to join again, start it once with --rejoin and --bootstrap"
    )]
    Removed,
    #[error("this peer has founded a cluster in the place of a peer of cluster {0}")]
    SecondCluster(ClusterId),
}

pub(super) struct Driver {
    pub core: Core,
    membership: Membership,
    client_urls: Vec<ClientUrl>,
    started: Instant,
    disks: Disks,
    readers: Readers,
    links: BTreeMap<MemberId, Outgoing>,
    calls: mpsc::Sender<Incoming>,
    questions: flume::Receiver<Input>,
    /// The answers of this turn.
    answers: Vec<Answer>,
    couriers: tokio::runtime::Handle,
    bytes_sent: u64,
    messages_sent: u64,
    roster: watch::Sender<Roster>,
    roster_at: Time,
    /// The versions of the peer table and of the catalog that the roster was made from.
    roster_versions: Option<(u64, u64)>,
    askers: HashMap<RequestId, Asker>,
    tentative_askers: HashMap<RequestId, TentativeAsker>,
    requests: u64,
    stop_by: Option<Time>,
    rootless_since: watch::Sender<Option<Instant>>,
    rules: watch::Sender<Arc<Rules>>,
    revision: Arc<AtomicU64>,
    epoch: Arc<AtomicU64>,
    turns: Arc<AtomicU64>,
    has_replayed: Arc<AtomicBool>,
    /// Whom to tell when each watcher has news.
    pub wakers: HashMap<WatchId, mpsc::UnboundedSender<WatchId>>,
}

/// What can be known of the core without asking it.
#[derive(Clone)]
pub(super) struct Standing {
    pub rootless_since: watch::Receiver<Option<Instant>>,
    pub rules: watch::Receiver<Arc<Rules>>,
    pub revision: Arc<AtomicU64>,
    pub epoch: Arc<AtomicU64>,
    pub turns: Arc<AtomicU64>,
    /// Whether, since its start, it has once been a member with nothing left to deliver.
    pub has_replayed: Arc<AtomicBool>,
}

struct Outgoing {
    link: Link,
    transport: Transport,
    /// The encoded frames of this turn.
    frames: Vec<u8>,
}

impl Driver {
    /// The core's time must start now, at zero.
    pub fn new(
        core: Core,
        membership: Membership,
        client_urls: Vec<ClientUrl>,
        disks: Disks,
        readers: Readers,
        calls: mpsc::Sender<Incoming>,
        questions: flume::Receiver<Input>,
    ) -> Self {
        Self {
            roster: watch::Sender::new(roster(&core, Time::ZERO, &membership)),
            rules: watch::Sender::new(Arc::new(Rules::new(
                core.dht().catalog().security().clone(),
            ))),
            core,
            membership,
            client_urls,
            started: Instant::now(),
            disks,
            readers,
            links: BTreeMap::new(),
            calls,
            questions,
            answers: Vec::new(),
            couriers: tokio::runtime::Handle::current(),
            bytes_sent: 0,
            messages_sent: 0,
            roster_at: Time::ZERO,
            roster_versions: None,
            askers: HashMap::new(),
            tentative_askers: HashMap::new(),
            requests: 0,
            stop_by: None,
            rootless_since: watch::Sender::new(Some(Instant::now())),
            revision: Arc::default(),
            has_replayed: Arc::default(),
            epoch: Arc::default(),
            turns: Arc::default(),
            wakers: HashMap::new(),
        }
    }

    pub fn roster(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }

    pub fn standing(&self) -> Standing {
        Standing {
            rootless_since: self.rootless_since.subscribe(),
            rules: self.rules.subscribe(),
            revision: self.revision.clone(),
            epoch: self.epoch.clone(),
            turns: self.turns.clone(),
            has_replayed: self.has_replayed.clone(),
        }
    }

    pub fn is_member(&self) -> bool {
        self.core.dht().catalog().members().contains_key(&self.membership.member)
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    pub fn status(&self) -> Status {
        let Membership { cluster, profile, .. } = &self.membership;
        let transport = |member| self.links.get(&member).map(|outgoing| outgoing.transport);
        let mut status = self.core.status(self.now(), *cluster, &profile.name, transport);
        (status.counters.bytes_sent, status.counters.messages_sent) =
            (self.bytes_sent, self.messages_sent);
        status
    }

    /// Runs until told to stop, or until the peer cannot go on.
    pub fn run(
        mut self,
        inputs: flume::Receiver<Input>,
        mut network: NetworkThread,
    ) -> Result<(), Halt> {
        let outcome = self.turns(&inputs, &mut network);
        // Nothing may wait for this thread any more: not the other peers, and not the disks.
        drop((
            network,
            inputs,
            self.questions,
            self.answers,
            self.links,
            self.askers,
            self.tentative_askers,
            self.wakers,
            self.rootless_since,
            self.core,
        ));
        self.readers.finish();
        self.disks.finish();
        outcome
    }

    fn turns(
        &mut self,
        inputs: &flume::Receiver<Input>,
        network: &mut NetworkThread,
    ) -> Result<(), Halt> {
        loop {
            let first = network.receive(inputs, self.core.poll_timeout() - self.now());
            let now = self.now();
            let mut has_news = false;
            for input in first.into_iter().chain(inputs.try_iter()).take(TURN_INPUTS_MAX) {
                has_news |= !input.is_heartbeat();
                self.handle(now, input)?;
            }
            // An idle peer of a large cluster hears little else.
            if !has_news && now < self.core.poll_timeout() {
                self.core.answer_heartbeats()?;
                self.dispatch(now);
                continue;
            }
            self.core.turn(now)?;
            self.follow_catalog(now)?;
            self.follow_root();
            self.dispatch(now);
            if now - self.roster_at >= ROSTER_INTERVAL {
                self.roster_at = now;
                self.observe(now)?;
            }
            if self.stop_by.is_some_and(|by| now >= by || self.is_ready_to_stop()) {
                return Ok(());
            }
        }
    }

    fn is_ready_to_stop(&self) -> bool {
        let (order, component) = (self.core.order(), self.core.mesh().component());
        let others = component.members.iter().filter(|&member| member != self.core.me()).collect();
        // Leaving before the successor has been elected would cost it this peer's vote.
        let is_succeeded = !order.is_root() && self.core.dht().is_primary();
        // Peers that have only just met may not have linked to each other yet.
        let is_needed = self.core.mesh().is_only_way();
        let is_idle = self.askers.is_empty() && self.tentative_askers.is_empty();
        is_idle && !is_needed && (is_succeeded || !order.configuration().is_majority(&others))
    }

    fn handle(&mut self, now: Time, input: Input) -> Result<(), Halt> {
        match input {
            Input::Network(Event::Frames { member, frames }) => {
                self.core.handle_progress(now, member);
                for frame in frames {
                    self.core.handle_frame(now, member, frame);
                }
            }
            Input::Network(Event::Moved(contact)) => {
                self.core.set_contact(reports::with_client_urls(contact, &self.client_urls))
            }
            Input::Network(Event::Call(to, call)) => self.core.call(to, call),
            Input::Network(Event::Up { member, link, transport, dialed }) => {
                if let Some(at) = dialed {
                    self.core.note_reached(member, at);
                }
                self.links.insert(member, Outgoing { link, transport, frames: Vec::new() });
                self.core.handle_link_up(now, member);
            }
            Input::Network(Event::Down(member)) => {
                self.links.remove(&member);
                self.core.handle_link_down(member);
            }
            Input::Network(Event::Join { key, generation, request, answer }) => {
                match join::read_request(
                    self.core.dht().catalog(),
                    key.clone(),
                    generation,
                    &request,
                ) {
                    Ok(action) => {
                        self.submit(now, Request::Administer(action), Asker::Joiner { key, answer })
                    }
                    Err(refusal) => drop(answer.send(refusal)),
                }
            }
            Input::Network(Event::Removed) => return Err(Halt::Removed),
            Input::Network(Event::MissedBy(other)) if self.stands_in_for(other) => {
                return Err(Halt::SecondCluster(other));
            }
            Input::Network(Event::MissedBy(_)) => {}
            Input::Questions => {
                for question in self.questions.clone().drain() {
                    self.handle(now, question)?;
                }
            }
            Input::Request(_, Some(checked_at), asker)
                if checked_at < self.core.dht().catalog().security().accounts.restricted =>
            {
                self.answer(asker, Err(Error::Restricted))
            }
            Input::Request(request, _, asker) => self.submit(now, request, asker),
            Input::Tentative(_, asker) if self.stop_by.is_some() => {
                drop(asker.send(Err(Error::Stopping.into())))
            }
            Input::Tentative(txn, asker) => {
                self.requests += 1;
                self.tentative_askers.insert(RequestId(self.requests), asker);
                self.core.submit_tentative(RequestId(self.requests), txn);
            }

            Input::Read(done) => self.core.handle_read(*done),
            Input::Inspect(look) => look(self),
            Input::Disk(event) => match event? {
                DiskEvent::Logged(receipt) => self.core.handle_logged(receipt),
                DiskEvent::StoreWritten => self.core.handle_store_written()?,
                DiskEvent::StoreWriteWanted => self.core.dht_mut().request_store_write(),
                DiskEvent::TentativeWritten => self.core.handle_tentative_written(),
            },
            Input::Stop => {
                self.stop_by = Some(now + STOP_TIMEOUT);
                self.core.retire();
            }
        }
        Ok(())
    }

    /// Whether this peer is best explained as a member of `other` that has lost its directory. A
    /// cluster that anyone has joined was meant to exist.
    fn stands_in_for(&self, other: ClusterId) -> bool {
        // The peer table tells of joiners while the log is still being replayed.
        let is_alone =
            self.core.dht().catalog().issued() == 1 && self.core.mesh().peer_table().is_empty();
        let since_1970 = UNIX_EPOCH.elapsed().unwrap_or_default();
        is_alone && self.membership.cluster.may_stand_in_for(other, since_1970)
    }

    fn submit(&mut self, now: Time, request: Request, asker: Asker) {
        if self.stop_by.is_some() {
            return self.answer(asker, Err(Error::Stopping));
        }
        self.requests += 1;
        self.askers.insert(RequestId(self.requests), asker);
        self.core.submit(now, RequestId(self.requests), request);
    }

    fn answer(&mut self, asker: Asker, outcome: Result<Reply, Error>) {
        // Whoever asked may have gone.
        match asker {
            Asker::Client(answer) => {
                let claim = outcome.as_ref().ok().and_then(|it| self.readers.backlog.claim(it));
                self.answers.push((answer, (outcome, claim)));
            }
            Asker::Joiner { key, answer } => {
                drop(answer.send(join::write_answer(&self.core, &self.membership, &key, outcome)))
            }
        }
    }

    /// Takes up rotations, removals and changes to the accounts. That comes before any answer of the turn,
    /// since whoever gets one may rely on them.
    fn follow_catalog(&mut self, now: Time) -> Result<(), DataError> {
        let (catalog, Membership { keyring, removed, .. }) =
            (self.core.dht().catalog(), &mut self.membership);
        let (security, rules) = (catalog.security(), self.rules.borrow().clone());
        if !Arc::ptr_eq(&security.accounts, &rules.security.accounts)
            || security.authority != rules.security.authority
        {
            self.rules.send_replace(Arc::new(Rules::new(security.clone())));
        }
        let before = (keyring.generation(), removed.len());
        for (&generation, secret) in catalog.tokens().range(before.0.saturating_add(1)..) {
            tracing::info!("the cluster token has been rotated");
            if let Some(token) = Token::new(&secret.0) {
                keyring.rotate(generation, token);
            }
        }
        if catalog.issued() as usize > catalog.members().len() + removed.len() {
            removed.extend(catalog.removed());
        }
        if (keyring.generation(), removed.len()) != before {
            self.roster.send_replace(roster(&self.core, now, &self.membership));
            self.disks.update(&self.membership)?;
        }
        Ok(())
    }

    fn dispatch(&mut self, now: Time) {
        self.turns.fetch_add(1, Ordering::Relaxed);
        if !self.has_replayed.load(Ordering::Relaxed)
            && self.is_member()
            && self
                .core
                .order()
                .summary()
                .is_some_and(|it| it.revision <= self.core.dht().delivered())
            && !self.core.order().has_delivery()
        {
            self.has_replayed.store(true, Ordering::Release);
        }
        self.revision.store(self.core.dht().catalog().last_write().0, Ordering::Release);
        if self.core.dht().is_primary() {
            self.epoch.store(self.core.order().epoch().0, Ordering::Relaxed);
        }
        let mut replies = Vec::new();
        while let Some(output) = self.core.poll_output() {
            match output {
                Output::Send { neighbour, frame } => {
                    if let Some(outgoing) = self.links.get_mut(&neighbour) {
                        self.messages_sent += u64::from(matches!(frame, Frame::Data { .. }));
                        append_frame(&frame, &mut outgoing.frames);
                    }
                }
                Output::Close(neighbour) => drop(self.links.remove(&neighbour)),
                // The caller tries again.
                Output::Call(call) => drop(self.calls.try_send(call)),
                Output::Reply(id, outcome) => {
                    replies.extend(self.askers.remove(&id).zip(Some(outcome)))
                }
                Output::Tentative(id, outcome) => {
                    drop(self.tentative_askers.remove(&id).map(|it| it.send(outcome)))
                }
                Output::StoreTentative(write) => self.disks.store_tentative(write),
                Output::Wake(id) => {
                    let _ = self.wakers.get(&id).map(|waker| waker.send(id));
                }
                Output::Log(job) => self.disks.log(job),
                Output::Store(write) => self.disks.store(write),
                Output::Read(job) => self.readers.run(job),
            }
        }
        for (&neighbour, outgoing) in self.links.iter_mut().filter(|(_, it)| !it.frames.is_empty())
        {
            let mut frames = std::mem::take(&mut outgoing.frames);
            self.core.note_sent(frames.len());
            if self.core.should_compress(now, neighbour) {
                frames = compress(frames);
            }
            self.bytes_sent += frames.len() as u64;
            outgoing.link.send(frames);
        }
        for (asker, outcome) in replies {
            self.answer(asker, outcome);
        }
        if !self.answers.is_empty() {
            // Sent from here, each would wake the network's thread, and get a packet of its own.
            let answers = std::mem::take(&mut self.answers);
            self.couriers.spawn(async move {
                for (asker, outcome) in answers {
                    drop(asker.send(outcome));
                }
            });
        }
    }

    /// Passes changes on to the network.
    fn observe(&mut self, now: Time) -> Result<(), Halt> {
        if self.membership.removed.contains(self.core.me()) {
            return Err(Halt::Removed);
        }
        let mesh = self.core.mesh();
        let versions = (mesh.peer_table_version(), self.core.dht().catalog_version());
        let is_same = |roster: &Roster| {
            roster.reachable == mesh.component().members
                && roster.wanted == wanted(&self.core, &self.membership.removed)
                && roster.links == mesh.link_states(now)
        };
        if self.roster_versions.replace(versions) != Some(versions)
            || !is_same(&self.roster.borrow())
        {
            self.roster.send_replace(roster(&self.core, now, &self.membership));
        }
        Ok(())
    }

    /// Notes whether there is a root. That comes before any answer that could show one.
    fn follow_root(&mut self) {
        let is_primary = self.core.dht().is_primary();
        if is_primary == self.rootless_since.borrow().is_none() {
            return;
        }
        self.rootless_since.send_replace((!is_primary).then(Instant::now));
        if self.stop_by.is_none() {
            let Status { root, epoch, weight_connected, weight_total, .. } = self.status();
            match root.filter(|_| is_primary) {
                Some(root) => tracing::info!(root, epoch, "in the primary component"),
                None => tracing::warn!(
                    weight_connected,
                    weight_total,
                    "no root; waiting for a majority to elect one"
                ),
            }
        }
    }
}

fn wanted(core: &Core, removed: &MemberSet) -> MemberSet {
    core.mesh().wanted().iter().filter(|&it| !removed.contains(it)).collect()
}

fn roster(core: &Core, now: Time, Membership { keyring, removed, .. }: &Membership) -> Roster {
    let (mesh, is_kept) = (core.mesh(), |id: &MemberId| !removed.contains(*id));
    let members = core.dht().catalog().members().iter().filter(|(id, _)| is_kept(id));
    Roster {
        keyring: keyring.clone(),
        keys: members.map(|(&id, member)| (id, member.profile.key.clone())).collect(),
        removed: removed.clone(),
        contacts: mesh
            .peer_table()
            .iter()
            .map(|(&id, known)| (id, known.contact.clone()))
            .collect(),
        reached_at: mesh
            .peer_table()
            .iter()
            .filter_map(|(&id, known)| Some((id, known.reached_at?)))
            .collect(),
        wanted: wanted(core, removed),
        reachable: mesh.component().members.clone(),
        links: mesh.link_states(now),
    }
}
