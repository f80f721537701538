//! Which members may vote, and which are wanted as root.

use std::time::Duration;

use pulsetree_base::MemberId;
use pulsetree_pulse::Synchronizer;

use super::context::Context;

/// A member counts as nearer to a majority only by this much and a fifth, or the role would wander.
const NEARER_BY: Duration = Duration::from_millis(10);

/// A member gets its vote only when it has its slots. Otherwise one that fails while it copies
/// could take the majority with it, and then could not be removed.
pub(super) fn may_vote(cx: &Context, id: MemberId, order: &Synchronizer) -> bool {
    let holding = cx.catalog.ring().holding(id);
    order.configuration().is_voter(id)
        || (holding.granted() == holding.current
            && cx.catalog.members().get(&id).is_some_and(|member| !member.stale)
            && !cx.view.stalled.contains(id))
}

/// The reachable members, those most wanted as root first.
pub(super) fn candidates(cx: &Context) -> Vec<MemberId> {
    let mut candidates: Vec<MemberId> = cx.view.round_trips.keys().copied().collect();
    candidates.sort_by_cached_key(|&member| {
        let distance = cx.view.to_majority.get(&member);
        (std::cmp::Reverse(fitness(cx, member)), distance.is_none(), distance)
    });
    candidates
}

fn fitness(cx: &Context, id: MemberId) -> Option<(bool, bool, i32)> {
    let member = cx.catalog.members().get(&id)?;
    let is_voter = !member.leaving && member.profile.weight.0 > 0;
    Some((is_voter, !cx.view.stalled.contains(id), member.profile.root_priority))
}

/// The best other member to be root that could take over now.
pub(super) fn successor(cx: &Context, order: &Synchronizer) -> Option<MemberId> {
    let is_able = |&member: &MemberId| {
        member != cx.me && order.configuration().is_voter(member) && order.is_caught_up(member)
    };
    candidates(cx).into_iter().find(is_able)
}

pub(super) fn is_better_root(cx: &Context, other: MemberId) -> bool {
    let distances = cx.view.to_majority.get(&other).zip(cx.view.to_majority.get(&cx.me));
    let is_nearer = distances.is_some_and(|(&theirs, &own)| theirs + NEARER_BY + own / 5 <= own);
    (fitness(cx, other), is_nearer) > (fitness(cx, cx.me), false)
}
