//! The task that keeps one link to each member that is wanted.

mod links;
mod missed;
mod punch;
mod seek;
mod stalls;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Stream};
use pulsetree_base::MemberId;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use punch::{Call, Incoming};

use super::address::socket_of;
use super::admission::Claim;
use super::dialer::{Dialer, Way};
use super::gate::{Admitted, Gate, Rejected};
use super::hold_down::HoldDowns;
use super::local_addresses::LocalAddresses;
use super::streams::{self, BehaviourEvent, End, Swarm};
use super::transport::SmallSegments;
use super::{Bootstrap, Config, Divert, Event, ListenError, Transport, interfaces};
use crate::Contact;

const TICK: Duration = Duration::from_millis(50);
/// While it has every link that it wants, and nothing happens, it looks again only after this time.
const TICK_SETTLED: Duration = Duration::from_secs(1);
const FAMILIAR_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Service<F, E> {
    swarm: Swarm,
    gate: Arc<Gate>,
    events: flume::Sender<E>,
    calls: mpsc::Receiver<Incoming>,
    local_addresses: LocalAddresses,
    /// This is cleared when they may have changed.
    are_interfaces_known: bool,
    announced: Contact,
    dialer: Dialer,
    hold_downs: HoldDowns,
    small_segments: SmallSegments,
    hints: seek::Hints,
    inquiries: missed::Inquiries,
    mapping: punch::Mapping,
    /// Why each outgoing connection was made, until it is admitted.
    intents: HashMap<ConnectionId, Intent>,
    attempts: u64,
    links: BTreeMap<MemberId, links::Kept>,
    warned_at: Option<Instant>,
    tasks: JoinSet<Done>,
    divert: Divert<F>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Member(MemberId, Way),
    /// Whoever is at a bootstrap address.
    Hint,
    Observe,
    /// Whoever has the address of a member that is missing.
    Inquire,
}

/// How a task ended.
enum Done {
    Admission {
        peer: PeerId,
        connection: ConnectionId,
        end: End,
        outcome: Result<(Admitted, Box<Stream>), Rejected>,
    },
    /// The connection has no further use.
    Served(ConnectionId),
    /// It is time to dial a member, at these addresses.
    Due(MemberId, Way, Vec<Multiaddr>),
    HintsResolved(Vec<Multiaddr>),
}

/// What the service needs of the types of frames and events, in one bound.
pub(super) trait Carries<F>: From<Event<F>> + Send + 'static {}
impl<F, E: From<Event<F>> + Send + 'static> Carries<F> for E {}

impl<F: DeserializeOwned + Send + 'static, E: Carries<F>> Service<F, E> {
    pub fn new(
        config: Config,
        events: flume::Sender<E>,
        divert: Divert<F>,
    ) -> Result<Self, ListenError> {
        let Config { identity, cluster, member, incarnation, bootstrap, roster, calls, .. } =
            config;
        let mdns = config.mdns || bootstrap.contains(&Bootstrap::Mdns);
        let mdns = mdns
            .then(|| streams::mdns(&identity))
            .transpose()
            .map_err(|error| ListenError { address: "mDNS".into(), cause: error.to_string() })?;
        let small_segments = SmallSegments::default();
        let mut swarm = streams::swarm(&identity, mdns, small_segments.clone());
        let bound = config.listeners.release();
        for address in &bound {
            swarm.listen_on(address.clone()).map_err(|error| ListenError {
                address: address.to_string(),
                cause: streams::describe(&error),
            })?;
        }
        let (me, claim) = (identity.peer(), Claim { cluster, member, incarnation });
        Ok(Self {
            swarm,
            gate: Arc::new(Gate { me, claim, roster }),
            events,
            calls,
            local_addresses: LocalAddresses::new(me, config.advertise, &bound),
            are_interfaces_known: false,
            announced: Contact::default(),
            dialer: Dialer::default(),
            hold_downs: HoldDowns::default(),
            small_segments,
            hints: seek::Hints::new(bootstrap),
            inquiries: missed::Inquiries::default(),
            mapping: punch::Mapping::default(),
            intents: HashMap::new(),
            attempts: 0,
            links: BTreeMap::new(),
            warned_at: None,
            tasks: JoinSet::new(),
            divert,
        })
    }

    pub async fn run(mut self) {
        let (mut roster, mut familiar_at) = (self.gate.roster.clone(), Instant::now());
        let mut tick = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle_swarm(event).await,
                Some(Ok(done)) = self.tasks.join_next() => self.handle_done(done).await,
                Some(call) = self.calls.recv() => self.handle_call(call).await,
                Ok(()) = roster.changed() => {}
                () = &mut tick => {
                    let wait = self.tick(&mut familiar_at).await;
                    tick.as_mut().reset(tokio::time::Instant::now() + wait);
                    continue;
                }
            }
            let due = tokio::time::Instant::now() + TICK;
            if due < tick.deadline() {
                tick.as_mut().reset(due);
            }
        }
    }

    /// Returns how long it is until the next, unless something happens.
    async fn tick(&mut self, familiar_at: &mut Instant) -> Duration {
        if Instant::now() >= *familiar_at {
            // A route can change without any address doing so.
            (*familiar_at, self.are_interfaces_known) = (Instant::now() + FAMILIAR_INTERVAL, false);
            self.note_familiar();
        }
        self.note_states();
        self.expel();
        self.announce().await;
        if self.seek().await { TICK } else { TICK_SETTLED }
    }

    async fn emit(&mut self, event: Event<F>) {
        // The receiver goes away only when the peer is stopping.
        let _ = self.events.send_async(event.into()).await;
    }

    /// Passes on any change in this peer's addresses.
    async fn announce(&mut self) {
        if !std::mem::replace(&mut self.are_interfaces_known, true)
            && let Some(ranked) = interfaces::ranked()
        {
            self.local_addresses.set_interfaces(&ranked);
        }
        let contact = self.local_addresses.contact();
        if contact != self.announced {
            let all = |it: &Contact| {
                it.addresses.iter().chain(&it.guesses).cloned().collect::<BTreeSet<_>>()
            };
            if all(&contact) != all(&self.announced) {
                self.dialer.start_afresh();
                self.mapping = punch::Mapping::default();
            }
            self.announced = contact.clone();
            self.emit(Event::Moved(contact)).await;
        }
    }

    async fn handle_swarm(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams(opened)) => self.admit(opened).await,
            SwarmEvent::Behaviour(BehaviourEvent::Mdns(event)) => self.handle_mdns(event),
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                self.are_interfaces_known = false
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                if let DialError::WrongPeerId { address, .. } | DialError::LocalPeerId { address } =
                    &error
                    && let Some((&Intent::Member(member, _), at)) =
                        self.intents.get(&connection_id).zip(socket_of(address))
                {
                    self.dialer.note_taken(member, at);
                    if let DialError::WrongPeerId { obtained, .. } = error {
                        // The address as it was dialed ends in the member's key.
                        self.inquire(member, obtained, Transport::of(address).at(at));
                    }
                }
                self.end(connection_id).await
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.end(connection_id).await,
            _ => {}
        }
    }

    async fn handle_done(&mut self, done: Done) {
        match done {
            Done::Admission { peer, connection, end, outcome: Ok((admitted, stream)) } => {
                self.receive(peer, connection, &end, admitted, *stream).await
            }
            Done::Admission { peer, connection, end, outcome: Err(rejected) } => {
                self.handle_rejected(peer, &end, rejected).await;
                self.end(connection).await;
            }
            Done::Served(connection) => self.end(connection).await,
            Done::Due(member, way, addresses) => self.dial(member, way, addresses),
            Done::HintsResolved(addresses) => self.dial_hints(addresses),
        }
    }

    async fn end(&mut self, connection: ConnectionId) {
        self.swarm.close_connection(connection);
        if let Some(Intent::Member(member, way)) = self.intents.remove(&connection) {
            self.dialer.handle_failed(member, way);
        }
        if let Some((&member, _)) =
            self.links.iter().find(|(_, kept)| kept.connection == connection)
            && let Some(kept) = self.links.remove(&member)
        {
            self.note_end(member, &kept);
            self.emit(Event::Down(member)).await;
        }
    }
}
