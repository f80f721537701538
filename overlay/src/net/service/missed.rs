//! Finding out that this peer has the address of a member that another cluster misses.
//!
//! A member that has lost its directory, and has no bootstrap address, founds a cluster of its own.
//! Its old peers dial it by its key, find another key there, and hang up. It hears from them in two
//! ways, both of which prove the token: they *inquire* of whoever has that address, and they keep
//! dialing their bootstrap addresses for as long as a member is missing.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId};
use pulsetree_base::{Incarnation, MemberId};
use serde::de::DeserializeOwned;

use super::{Carries, Intent, Service};
use crate::net::address::socket_of;
use crate::net::gate::Foreigner;
use crate::net::{Address, Event};

const INQUIRY_INTERVAL: Duration = Duration::from_secs(10);
/// Any peer dials its bootstrap addresses when it starts. Only a later round shows that it misses someone.
const ROUND: Duration = Duration::from_secs(2);
/// Dials that are further apart than this are those of a peer that merely lacks a direct link.
const SEARCH_MAX: Duration = Duration::from_secs(15);
const CALLERS_MAX: usize = 256;
/// It may be alone in its cluster, and then dials its bootstrap addresses although it misses nobody.
pub(super) const FOUNDER: MemberId = MemberId(0);

#[derive(Default)]
pub(super) struct Inquiries {
    /// Who was last asked at an address of each member, and when.
    made: BTreeMap<MemberId, (PeerId, Instant)>,
    /// When each run of a peer of another cluster began to dial this one.
    callers: HashMap<(PeerId, Incarnation), Instant>,
}

impl<F: DeserializeOwned + Send + 'static, E: Carries<F>> Service<F, E> {
    /// A dial of `member` has found `peer` at its address.
    pub(super) fn inquire(&mut self, member: MemberId, peer: PeerId, address: Multiaddr) {
        let is_explained = {
            let roster = self.gate.roster.borrow();
            roster.reachable.contains(member) || self.member_with(&roster, peer).is_some()
        };
        // Anybody on the LAN can announce a member's key, and would be sent a proof of the token.
        let is_hearsay = self.hints.uses_mdns && !self.has_been_at(member, &address);
        let made = &mut self.inquiries.made;
        made.retain(|_, (_, at)| at.elapsed() < INQUIRY_INTERVAL);
        if is_explained || is_hearsay || made.get(&member).is_some_and(|(asked, _)| *asked == peer)
        {
            return;
        }
        made.insert(member, (peer, Instant::now()));
        let dial = DialOpts::peer_id(peer).condition(PeerCondition::Always);
        self.start_dial(dial.addresses(vec![address]).allocate_new_port().build(), Intent::Inquire);
    }

    /// Whether the member has said so itself, or was reached there.
    fn has_been_at(&self, member: MemberId, address: &Multiaddr) -> bool {
        let roster = self.gate.roster.borrow();
        let contact = roster.contacts.get(&member).into_iter();
        let told = contact.flat_map(|it| it.addresses.iter().chain(&it.guesses));
        let told = told.filter_map(|text| text.parse::<Address>().ok()?.socket());
        told.chain(roster.reached_at.get(&member).copied()).any(|at| Some(at) == socket_of(address))
    }

    pub(super) async fn handle_foreigner(&mut self, peer: PeerId, foreigner: Foreigner) {
        let (Foreigner { claim, is_inquiring }, callers) = (foreigner, &mut self.inquiries.callers);
        callers.retain(|_, since| since.elapsed() < SEARCH_MAX);
        let is_searching = claim.member != FOUNDER
            && callers.len() < CALLERS_MAX
            && callers.entry((peer, claim.incarnation)).or_insert_with(Instant::now).elapsed()
                > ROUND;
        if is_inquiring || is_searching {
            self.emit(Event::MissedBy(claim.cluster)).await;
        }
    }
}
