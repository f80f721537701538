//! Refusing changes that would stop the cluster, before they reach the log.

use std::collections::BTreeMap;

use pulsetree_base::{MemberSet, codec};
use pulsetree_pulse::Synchronizer;
use pulsetree_quorum::{Voters, Weight};

use crate::catalog::{AccountRefusal, Action, Change, Refusal, Replicas};
use crate::dht::candidates::may_vote;
use crate::dht::context::Context;
use crate::dht::redundancy::is_spare;
use crate::model::INTERNAL;

const EDITS_BYTES_MAX: usize = 2 << 20;

/// Refuses a change that would stop the cluster, given who is reachable. The catalog refuses
/// those that are wrong whoever is.
pub(in crate::dht) fn vet(
    cx: &Context,
    action: &Action,
    order: &Synchronizer,
) -> Result<(), Refusal> {
    let (member, weight) = match action {
        Action::Reserve(_, keys) if keys.iter().any(|it| it.start().starts_with(INTERNAL)) => {
            return Err(Refusal::InternalKey);
        }
        Action::Reserve(_, keys) => return cx.catalog.reservations().check(keys),
        Action::EditAccounts(_) if codec::encode(action).len() > EDITS_BYTES_MAX => {
            return Err(Refusal::Account(AccountRefusal::TooMany));
        }
        Action::Replicate(Replicas::Count(count), _)
            if usize::from(count.get()) < cx.catalog.copies_wanted() =>
        {
            let mut members = cx.catalog.members().iter();
            let absent = members.find(|(id, _)| {
                !cx.view.is_sound(**id) && !cx.catalog.ring().holding(**id).target.is_empty()
            });
            return absent.map_or(Ok(()), |(_, it)| Err(Refusal::Absent(it.profile.name.clone())));
        }
        Action::Leave(member) | Action::Expel(member) => (*member, Weight(0)),
        Action::Dismiss(seat) => {
            return cx
                .catalog
                .dismissed_by(*seat)
                .map_or(Ok(()), |member| vet(cx, &Action::Leave(member), order));
        }
        Action::Change { member, change: Change { weight: Some(weight), .. } } => {
            (*member, *weight)
        }
        Action::Join { profile, replace: true, .. }
            if cx.catalog.with_key(&profile.key).is_none() =>
        {
            let name = profile.name.clone();
            return match cx.catalog.named(&name) {
                Some(old) if cx.view.reaches(old) => Err(Refusal::Running(name)),
                Some(old) if !is_spare(cx, old) => Err(Refusal::LastCopy(name)),
                _ => Ok(()),
            };
        }
        _ => return Ok(()),
    };
    let name = &cx.catalog.members().get(&member).ok_or(Refusal::NoSuchMember)?.profile.name;
    let voters: Voters = cx
        .catalog
        .voters()
        .iter()
        .chain([(member, weight)])
        .collect::<BTreeMap<_, _>>()
        .into_iter()
        .collect();
    let ready: Voters = voters.iter().filter(|&(it, _)| may_vote(cx, it, order)).collect();
    let voters = if ready.weight_total() > 0 { ready } else { voters };
    let reachable: MemberSet = cx.view.round_trips.keys().copied().collect();
    if voters.weight_total() > 0 && !voters.is_majority(&reachable) {
        return Err(Refusal::NoMajority);
    }
    let hands_over = cx.view.reaches(member) && !matches!(action, Action::Expel(_));
    let is_stranded = !hands_over && !is_spare(cx, member);
    if matches!(action, Action::Leave(_) | Action::Expel(_)) && is_stranded {
        return Err(Refusal::LastCopy(name.clone()));
    }
    Ok(())
}
