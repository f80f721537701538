//! The task that keeps one link to each member.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Stream};
use pulsetree_quorum::{Incarnation, MemberId};
use serde::de::DeserializeOwned;
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;

use super::address::Transport;
use super::admission::{ADMISSION_TIMEOUT, Claim};
use super::dialer::Dialer;
use super::gate::{Admitted, Gate, Rejected, say_last};
use super::streams::{self, End, Opened, Swarm};
use super::{Address, Identity, Link, ListenError, Listeners, Refusal, Token, link};
use crate::{ClusterId, Contact};

const TICK: Duration = Duration::from_millis(50);
/// How often the bootstrap addresses are dialed while some member has no link.
const BOOTSTRAP_INTERVAL: Duration = Duration::from_secs(3);
/// Strangers get at most one warning in the log in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

pub struct Config {
    pub identity: Identity,
    pub token: Token,
    pub cluster: ClusterId,
    pub member: MemberId,
    pub incarnation: Incarnation,
    pub listeners: Listeners,
    /// Where members might be, besides the roster's contacts.
    pub bootstrap: Vec<Address>,
    pub roster: watch::Receiver<Roster>,
}

/// The members, as far as this peer knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub keys: BTreeMap<MemberId, Bytes>,
    /// How many member numbers have been given out.
    pub issued: u32,
    pub contacts: BTreeMap<MemberId, Contact>,
}

impl Roster {
    pub fn is_removed(&self, member: MemberId) -> bool {
        u32::from(member.0) < self.issued && !self.keys.contains_key(&member)
    }
}

#[derive(Debug)]
pub enum Event<F> {
    /// The addresses that this peer listens on, whenever they change.
    Listening(Vec<String>),
    /// Replaces any earlier link to the member.
    Up {
        member: MemberId,
        link: Link,
    },
    Down(MemberId),
    /// With no frames, it says that part of one has arrived.
    Frames {
        member: MemberId,
        frames: Vec<F>,
    },
    /// A peer that holds the token asks to join.
    Join {
        key: Bytes,
        request: Bytes,
        answer: oneshot::Sender<Bytes>,
    },
    /// A member says that this peer was removed.
    Removed,
}

/// The running network. Dropping it closes every link.
pub struct Network(JoinHandle<()>);

impl Network {
    pub fn start<F, E>(config: Config, events: flume::Sender<E>) -> Result<Self, ListenError>
    where
        F: DeserializeOwned + Send + 'static,
        E: From<Event<F>> + Send + 'static,
    {
        let Config { identity, token, cluster, member, incarnation, listeners, bootstrap, roster } =
            config;
        let mut swarm = streams::swarm(&identity);
        for address in listeners.release() {
            swarm.listen_on(address.clone()).map_err(|error| ListenError {
                address: address.to_string(),
                cause: streams::describe(&error),
            })?;
        }
        let claim = Claim { cluster, member, incarnation };
        let service = Service {
            swarm,
            gate: Arc::new(Gate { me: identity.peer(), claim, token, roster }),
            events,
            bootstrap,
            bootstrap_at: Some(Instant::now()),
            found: BTreeMap::new(),
            dialer: Dialer::default(),
            attempts: 0,
            links: BTreeMap::new(),
            addresses: BTreeSet::new(),
            warned_at: None,
            tasks: JoinSet::new(),
            frame: PhantomData,
        };
        Ok(Self(tokio::spawn(service.run())))
    }

    /// Completes only if the network's task panics.
    pub async fn failed(&mut self) {
        let _ = (&mut self.0).await;
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Service<F, E> {
    swarm: Swarm,
    gate: Arc<Gate>,
    events: flume::Sender<E>,
    bootstrap: Vec<Address>,
    /// `None` while the bootstrap addresses are being resolved.
    bootstrap_at: Option<Instant>,
    /// Who answered at each address that was dialed.
    found: BTreeMap<Multiaddr, MemberId>,
    dialer: Dialer,
    attempts: u64,
    links: BTreeMap<MemberId, (Precedence, ConnectionId)>,
    addresses: BTreeSet<String>,
    warned_at: Option<Instant>,
    tasks: JoinSet<Done>,
    frame: PhantomData<fn() -> F>,
}

/// Of two links between the same members, both ends keep the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Precedence {
    incarnation: Incarnation,
    transport: Transport,
    dialer: MemberId,
    attempt: u64,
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
    Resolved(Vec<Multiaddr>),
}

impl<F: DeserializeOwned + Send + 'static, E: From<Event<F>> + Send + 'static> Service<F, E> {
    async fn run(mut self) {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle_swarm(event).await,
                Some(Ok(done)) = self.tasks.join_next() => self.handle_done(done).await,
                _ = tick.tick() => self.dial(),
            }
        }
    }

    async fn emit(&mut self, event: Event<F>) {
        // The receiver goes away only when the peer is stopping.
        let _ = self.events.send_async(event.into()).await;
    }

    async fn handle_swarm(&mut self, event: SwarmEvent<Opened>) {
        let changed = match event {
            SwarmEvent::Behaviour(opened) => return self.admit(opened),
            SwarmEvent::NewListenAddr { address, .. } => self.addresses.insert(address.to_string()),
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.addresses.remove(&address.to_string())
            }
            SwarmEvent::ConnectionClosed { connection_id, .. }
            | SwarmEvent::OutgoingConnectionError { connection_id, .. } => {
                return self.end(connection_id).await;
            }
            _ => false,
        };
        if changed {
            self.emit(Event::Listening(self.addresses.iter().cloned().collect())).await;
        }
    }

    fn admit(&mut self, Opened { peer, connection, end, stream }: Opened) {
        let Some(mut stream) = stream else {
            self.warn(&end, &"it does not speak this version of the peer protocol");
            self.swarm.close_connection(connection);
            return;
        };
        self.attempts += 1;
        let (gate, attempt) = (self.gate.clone(), self.attempts);
        self.tasks.spawn(async move {
            let admission = async {
                if end.dialed {
                    gate.knock(peer, &mut stream, attempt).await
                } else {
                    gate.answer(peer, &mut stream).await
                }
            };
            match timeout(ADMISSION_TIMEOUT, admission).await {
                Ok(outcome) => Done::Admission {
                    peer,
                    connection,
                    end,
                    outcome: outcome.map(|admitted| (admitted, Box::new(stream))),
                },
                Err(_) => Done::Served(connection),
            }
        });
    }

    async fn handle_done(&mut self, done: Done) {
        match done {
            Done::Admission { peer, connection, end, outcome } => match outcome {
                Ok((Admitted::Member { claim, attempt }, stream)) => {
                    if end.dialed {
                        self.found.retain(|address, member| {
                            *member != claim.member || Transport::of(address) != end.transport()
                        });
                        self.found.insert(
                            end.remote
                                .iter()
                                .filter(|part| !matches!(part, Protocol::P2p(_)))
                                .collect(),
                            claim.member,
                        );
                    }
                    let dialer = if end.dialed { self.gate.claim.member } else { claim.member };
                    let precedence = Precedence {
                        incarnation: claim.incarnation,
                        transport: end.transport(),
                        dialer,
                        attempt,
                    };
                    self.link(claim.member, precedence, connection, *stream).await;
                }
                Ok((Admitted::Joiner(request), stream)) => {
                    self.serve_joiner(peer, connection, request, *stream).await
                }
                Err(rejected) => {
                    let is_member = self
                        .gate
                        .roster
                        .borrow()
                        .keys
                        .values()
                        .any(|key| **key == *peer.to_bytes());
                    match rejected {
                        _ if peer == self.gate.me => {}
                        Rejected::Io(error) => tracing::debug!(%error, "admission broke off"),
                        Rejected::There(Refusal::Removed) if is_member => {
                            self.emit(Event::Removed).await
                        }
                        _ => self.warn(&end, &rejected),
                    }
                    self.end(connection).await;
                }
            },
            Done::Served(connection) => self.end(connection).await,
            Done::Resolved(addresses) => {
                self.bootstrap_at = Some(Instant::now() + BOOTSTRAP_INTERVAL);
                let is_linked = |address: &Multiaddr| {
                    self.found.get(address).is_some_and(|member| self.links.contains_key(member))
                };
                for address in addresses.into_iter().filter(|address| !is_linked(address)) {
                    // A failure shows as a missing link, and the next interval tries again.
                    let _ = self.swarm.dial(
                        DialOpts::unknown_peer_id().address(address).allocate_new_port().build(),
                    );
                }
            }
        }
    }

    async fn link(
        &mut self,
        member: MemberId,
        precedence: Precedence,
        connection: ConnectionId,
        stream: Stream,
    ) {
        if self.links.get(&member).is_some_and(|(kept, _)| *kept >= precedence) {
            return self.end(connection).await;
        }
        self.links.insert(member, (precedence, connection));
        let (link, serve) = link::open::<F, E>(member, stream, self.events.clone());
        self.emit(Event::Up { member, link }).await;
        self.tasks.spawn(async move {
            match serve.await {
                Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                    tracing::warn!(%member, %error, "closed a link that carried a malformed frame");
                }
                outcome => tracing::debug!(%member, ?outcome, "link closed"),
            }
            Done::Served(connection)
        });
    }

    async fn serve_joiner(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        request: Bytes,
        mut stream: Stream,
    ) {
        let (answer, answered) = oneshot::channel();
        self.emit(Event::Join { key: peer.to_bytes().into(), request, answer }).await;
        self.tasks.spawn(async move {
            let reply = async { say_last(&mut stream, &answered.await.ok()?).await.ok() };
            // A joiner that hears nothing asks again.
            let _ = timeout(6 * ADMISSION_TIMEOUT, reply).await;
            Done::Served(connection)
        });
    }

    async fn end(&mut self, connection: ConnectionId) {
        self.swarm.close_connection(connection);
        self.dialer.handle_ended(connection);
        if let Some((&member, _)) = self.links.iter().find(|(_, (_, kept))| *kept == connection) {
            self.links.remove(&member);
            self.emit(Event::Down(member)).await;
        }
    }

    fn dial(&mut self) {
        let me = self.gate.claim.member;
        let roster = self.gate.roster.borrow();
        for dial in self.dialer.due(me, &roster, |member| self.links.contains_key(&member)) {
            let connection = dial.connection_id();
            if self.swarm.dial(dial).is_err() {
                self.dialer.handle_ended(connection);
            }
        }
        for (_, (_, connection)) in
            self.links.iter().filter(|(member, _)| roster.is_removed(**member))
        {
            self.swarm.close_connection(*connection);
        }
        let is_missing = |member: &MemberId| *member != me && !self.links.contains_key(member);
        if (self.links.is_empty() || roster.keys.keys().any(is_missing))
            && self.bootstrap_at.take_if(|at| *at <= Instant::now()).is_some()
        {
            let bootstrap = self.bootstrap.clone();
            self.tasks.spawn(async move {
                let mut addresses = Vec::new();
                for address in bootstrap {
                    addresses.extend(address.resolve().await.unwrap_or_default());
                }
                Done::Resolved(addresses)
            });
        }
    }

    fn warn(&mut self, end: &End, cause: &dyn std::fmt::Display) {
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            tracing::warn!("no link with the peer at {}: {cause}", end.remote);
        }
    }
}
