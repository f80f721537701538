//! When to try which way to which member.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use pulsetree_base::MemberId;

use super::{Roster, Transport};
use crate::Contact;

const BACKOFF_MIN: Duration = Duration::from_millis(100);
/// A dial that has neither failed nor succeeded in this time does not hold up the next.
const PENDING_MAX: Duration = Duration::from_millis(2500);
/// How long an address at which another peer answered is left out.
const TAKEN: Duration = Duration::from_secs(120);
/// Of two members, the older waits for the newer to dial, which usually spares a second link.
const ELDER_DELAY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Way {
    Dial(Transport),
    /// Both ends dial at once.
    Punch,
}

impl Way {
    /// TCP gets a head start: it is faster here, and tells at once when the other process dies.
    fn delay(self) -> Duration {
        Duration::from_millis(match self {
            Self::Dial(Transport::Tcp) => 0,
            Self::Dial(Transport::Quic) => 750,
            Self::Punch => 1500,
        })
    }

    /// A member that others relay to can wait.
    fn backoff_max(self, is_reachable: bool) -> Duration {
        Duration::from_secs(match self {
            Self::Dial(_) if is_reachable => 10,
            Self::Dial(_) => 2,
            Self::Punch => 60,
        })
    }
}

#[derive(Default)]
pub(super) struct Dialer(BTreeMap<MemberId, Attempts>);

/// The tries at one member. They start afresh when anything is learned of it.
struct Attempts {
    contact: Contact,
    is_reachable: bool,
    schedules: BTreeMap<Way, Schedule>,
    /// Its addresses at which another peer has answered, and when.
    taken: BTreeMap<SocketAddr, Instant>,
}

struct Schedule {
    at: Instant,
    backoff: Duration,
}

impl Dialer {
    /// The tries that are due, at the members that are `missing` a link.
    pub fn due(
        &mut self,
        me: MemberId,
        roster: &Roster,
        missing: &[MemberId],
    ) -> Vec<(MemberId, Way)> {
        let now = Instant::now();
        self.0.retain(|member, attempts| {
            missing.contains(member)
                && roster.contacts.get(member) == Some(&attempts.contact)
                && roster.reachable.contains(*member) == attempts.is_reachable
        });
        let mut due = Vec::new();
        for &member in missing {
            let Some(contact) = roster.contacts.get(&member) else { continue };
            let attempts = self.0.entry(member).or_insert_with(|| {
                let start = now + if me < member { ELDER_DELAY } else { Duration::ZERO };
                Attempts::new(start, contact.clone(), roster.reachable.contains(member))
            });
            for (&way, schedule) in attempts.schedules.iter_mut().filter(|(_, it)| it.at <= now) {
                schedule.at = now + schedule.backoff.max(PENDING_MAX);
                schedule.backoff = way.backoff_max(attempts.is_reachable).min(schedule.backoff * 2);
                due.push((member, way));
            }
        }
        due
    }

    pub fn handle_failed(&mut self, member: MemberId, way: Way) {
        if let Some(schedule) = self.0.get_mut(&member).and_then(|it| it.schedules.get_mut(&way)) {
            schedule.at = schedule.at.min(Instant::now() + schedule.backoff);
        }
    }

    pub fn note_taken(&mut self, member: MemberId, at: SocketAddr) {
        if let Some(Attempts { taken, .. }) = self.0.get_mut(&member) {
            taken.retain(|_, since| since.elapsed() < TAKEN);
            taken.insert(at, Instant::now());
        }
    }

    pub fn is_taken(&self, member: MemberId, at: SocketAddr) -> bool {
        let since = self.0.get(&member).and_then(|attempts| attempts.taken.get(&at));
        since.is_some_and(|since| since.elapsed() < TAKEN)
    }

    /// What failed before may work now.
    pub fn start_afresh(&mut self) {
        self.0.clear();
    }
}

impl Attempts {
    fn new(start: Instant, contact: Contact, is_reachable: bool) -> Self {
        let dials = [Transport::Tcp, Transport::Quic].map(|by| (Way::Dial(by), BACKOFF_MIN));
        let ways = dials.into_iter().chain(is_reachable.then_some((Way::Punch, PENDING_MAX)));
        let schedules =
            ways.map(|(way, backoff)| (way, Schedule { at: start + way.delay(), backoff }));
        Self { contact, is_reachable, schedules: schedules.collect(), taken: BTreeMap::new() }
    }
}
