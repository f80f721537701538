//! Turning connections into links, and ending those that may not stay.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use libp2p::swarm::ConnectionId;
use libp2p::{PeerId, Stream};
use pulsetree_base::{Incarnation, MemberId};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Carries, Done, Intent, Service};
use crate::mesh::LinkState;
use crate::net::address::socket_of;
use crate::net::admission::{ADMISSION_TIMEOUT, Claim, Purpose};
use crate::net::dialer::Way;
use crate::net::gate::{Admitted, Guest, Rejected, say_last};
use crate::net::local_addresses::Sighting;
use crate::net::streams::{End, Opened};
use crate::net::{Event, Refusal, Roster, Transport, link};

/// Strangers get at most one warning in the log in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// For this long, the roster may still be speaking of the link before.
const NEW: Duration = Duration::from_secs(1);

/// The one connection to a member that carries its link.
pub(super) struct Kept {
    pub connection: ConnectionId,
    pub peer: PeerId,
    /// The member's own address, if it sees this peer from outside a NAT.
    pub mirror: Option<SocketAddr>,
    claim: Claim,
    generation: u32,
    precedence: Precedence,
    pub since: Instant,
    pub state: LinkState,
}

impl Kept {
    pub fn transport(&self) -> Transport {
        self.precedence.transport
    }
}

/// Of two links between the same members, both ends keep the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Precedence {
    incarnation: Incarnation,
    transport: Transport,
    dialer: MemberId,
    attempt: u64,
}

impl<F: DeserializeOwned + Send + 'static, E: Carries<F>> Service<F, E> {
    /// The link to `member`, unless it has gone quiet.
    pub(super) fn working(&self, roster: &Roster, member: MemberId) -> Option<&Kept> {
        let kept = self.links.get(&member)?;
        let is_silent = roster.links.get(&member) == Some(&LinkState::Silent);
        (kept.since.elapsed() < NEW || !is_silent).then_some(kept)
    }

    pub(super) fn member_with(&self, roster: &Roster, peer: PeerId) -> Option<MemberId> {
        let linked =
            self.links.iter().find(|(_, kept)| kept.peer == peer).map(|(&member, _)| member);
        linked.or_else(|| roster.with_key(&peer.to_bytes()))
    }

    /// Whether a link to `peer` by `transport` would be of no use.
    pub(super) fn is_needless(&self, peer: PeerId, transport: Transport) -> bool {
        let roster = self.gate.roster.borrow();
        self.member_with(&roster, peer).is_some_and(|member| match self.working(&roster, member) {
            Some(kept) => kept.precedence.transport >= transport,
            None => roster.reachable.contains(member) && !roster.wanted.contains(member),
        })
    }

    pub(super) async fn admit(&mut self, Opened { peer, connection, end, stream }: Opened) {
        let Some(mut stream) = stream else {
            self.warn(&end, &"it does not speak this version of the peer protocol");
            return self.end(connection).await;
        };
        self.attempts += 1;
        let (claim, attempt, remote) = (self.gate.claim, self.attempts, socket_of(&end.remote));
        let intent = self.intents.get(&connection).copied();
        if intent == Some(Intent::Hint) {
            self.hints.note_found(&end.remote, peer);
        }
        if self.is_avoided(peer, end.transport()) {
            return self.end(connection).await;
        }
        let purpose = match intent {
            None => None,
            Some(Intent::Observe | Intent::Inquire) => Some(Purpose::Observe(claim)),
            // The other end may be the one that wants it, and the hole is no address for others.
            Some(Intent::Member(_, Way::Punch)) => {
                Some(Purpose::Link { claim, attempt, dialed: None })
            }
            Some(_) if self.is_needless(peer, end.transport()) => {
                return self.end(connection).await;
            }
            Some(_) => Some(Purpose::Link { claim, attempt, dialed: remote }),
        };
        let gate = self.gate.clone();
        self.tasks.spawn(async move {
            let admission = async {
                match purpose {
                    Some(purpose) => gate.knock(peer, &mut stream, purpose).await,
                    None => gate.answer(peer, &mut stream, remote).await,
                }
            };
            let Ok(outcome) = timeout(ADMISSION_TIMEOUT, admission).await else {
                return Done::Served(connection);
            };
            let outcome = outcome.map(|admitted| (admitted, Box::new(stream)));
            Done::Admission { peer, connection, end, outcome }
        });
    }

    pub(super) async fn receive(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        end: &End,
        Admitted { guest, generation }: Admitted,
        stream: Stream,
    ) {
        self.swarm.behaviour_mut().streams.strangers.leave(connection);
        let (claim, attempt, seen_at) = match guest {
            Guest::Member { claim, attempt, seen_at } => (claim, attempt, seen_at),
            Guest::Joiner(request) => {
                return self.serve_joiner(peer, connection, generation, request, stream).await;
            }
            Guest::Observer(observed) => {
                let is_asked = self.intents.get(&connection) == Some(&Intent::Observe);
                self.mapping.note(observed.filter(|_| is_asked));
                return self.end(connection).await;
            }
        };
        let (member, transport) = (claim.member, end.transport());
        let dialer = if end.dialed { self.gate.claim.member } else { member };
        let precedence = Precedence { incarnation: claim.incarnation, transport, dialer, attempt };
        let has_better = {
            let roster = self.gate.roster.borrow();
            self.working(&roster, member).is_some_and(|kept| kept.precedence >= precedence)
        };
        if has_better {
            return self.end(connection).await;
        }
        let is_punched =
            matches!(self.intents.remove(&connection), Some(Intent::Member(_, Way::Punch)));
        let is_outside = seen_at.is_some_and(|at| self.local_addresses.is_foreign(at.ip()));
        let dialed = socket_of(&end.remote).filter(|_| end.dialed && !is_punched);
        let mirror = dialed.filter(|_| is_outside);
        if let Some(at) = seen_at {
            let sighting =
                if end.dialed { Sighting::Source(at.ip()) } else { Sighting::Dialed(at) };
            self.local_addresses.learn(member, sighting, |other| self.links.contains_key(&other));
            self.announce().await;
        }
        let (since, state) = (Instant::now(), LinkState::Probing);
        let kept = Kept { connection, peer, mirror, claim, generation, precedence, since, state };
        // A member that has restarted tells nothing of the path.
        let replaced = self.links.insert(member, kept);
        if let Some(old) = replaced.filter(|old| old.claim.incarnation == claim.incarnation) {
            self.note_end(member, &old);
        }
        self.serve_link(member, connection, transport, dialed, stream).await;
    }

    async fn serve_link(
        &mut self,
        member: MemberId,
        connection: ConnectionId,
        transport: Transport,
        dialed: Option<SocketAddr>,
        stream: Stream,
    ) {
        tracing::debug!(%member, ?transport, "link made");
        let (link, serve) =
            link::open::<F, E>(member, stream, self.events.clone(), self.divert.clone());
        self.emit(Event::Up { member, link, transport, dialed }).await;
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
        generation: u32,
        request: Bytes,
        mut stream: Stream,
    ) {
        let (answer, answered) = oneshot::channel();
        self.emit(Event::Join { key: peer.to_bytes().into(), generation, request, answer }).await;
        self.tasks.spawn(async move {
            let reply = async { say_last(&mut stream, &answered.await.ok()?).await.ok() };
            // A joiner that hears nothing asks again.
            let _ = timeout(6 * ADMISSION_TIMEOUT, reply).await;
            Done::Served(connection)
        });
    }

    pub(super) async fn handle_rejected(&mut self, peer: PeerId, end: &End, rejected: Rejected) {
        let is_member = self.gate.roster.borrow().with_key(&peer.to_bytes()).is_some();
        match rejected {
            _ if peer == self.gate.me => {}
            Rejected::Io(error) => tracing::debug!(%error, "admission broke off"),
            Rejected::There(Refusal::Removed) if is_member => self.emit(Event::Removed).await,
            Rejected::Foreign(foreigner) => {
                self.warn(end, &rejected);
                self.handle_foreigner(peer, foreigner).await;
            }
            _ => self.warn(end, &rejected),
        }
    }

    /// Closes strangers that linger, and links that would not be admitted with what is known now.
    pub(super) fn expel(&mut self) {
        let roster = self.gate.roster.borrow();
        let unfit = self.links.values().filter(|kept| {
            let is_proven = kept.generation == roster.keyring.generation();
            self.gate.judge(&roster, kept.peer, kept.claim, is_proven).is_err()
                || self.hold_downs.is_held(Instant::now(), (kept.peer, kept.transport()), false)
        });
        let overdue = self.swarm.behaviour().streams.strangers.overdue();
        for connection in unfit.map(|kept| kept.connection).chain(overdue) {
            self.swarm.close_connection(connection);
        }
    }

    fn warn(&mut self, end: &End, cause: &dyn std::fmt::Display) {
        self.warn_of(format_args!("no link with the peer at {}: {cause}", end.remote));
    }

    pub(super) fn warn_of(&mut self, trouble: std::fmt::Arguments) {
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            tracing::warn!("{trouble}");
        }
    }
}
