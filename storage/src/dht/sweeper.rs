//! Finding the keys that were deleted while a copy was away, once compaction has removed those deletions.
//!
//! The copy has every version that is live at some revision, and so has all the keys of a whole replica,
//! and the deleted ones besides. The two compare digests, stretch by stretch. Where their counts differ,
//! they split the stretch into about as many parts as it has extra keys. If a part has one or two of those,
//! the difference of its sums tells which they are. So the cost follows the deletions, not the data.
//!
//! Each key that is found gets a deletion at that revision. Nothing reads at an earlier one.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::Revision;

use super::context::Context;
use super::handoff::stored_under;
use super::ids::TaskId;
use super::message::{Message, Tag};
use super::outbox::Outbox;
use crate::disk::{CopyMode, StoreError};
use crate::model::{Head, Key, Level, SlotSet, Version};
use crate::store::{Digest, Digests, Inventory, Split, Store, Stretch};

const TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after every source has refused.
const PAUSE: Duration = Duration::from_millis(100);
/// Each round finds about three quarters of the extra keys that are left. If this many are not enough, the
/// copies differ in other ways.
const ROUNDS_MAX: u32 = 32;
const RETRIES_MAX: u32 = 2;
const PARTS_MIN: u32 = 4;

/// Invariant: a key is deleted only once the rest of its stretch has the very digest of a whole replica.
#[derive(Default)]
pub(super) struct Sweeper {
    sweep: Option<Sweep>,
    shunned: MemberSet,
    /// How often in a row all the sources of the sweep have failed.
    retries: u32,
    resume_at: Time,
}

struct Sweep {
    grant: Revision,
    stretch: Stretch,
    step: Step,
}

enum Step {
    Listing(TaskId),
    Comparing(Search, Option<Question>),
    /// With where the next stretch starts, if there is one.
    Deleting(Vec<Key>, Option<Key>),
}

struct Question {
    source: MemberId,
    tag: Tag,
    sent_at: Time,
}

/// The search for the extra keys of one stretch.
struct Search {
    /// The keys that are not known to be extra.
    kept: Inventory,
    extra: Vec<Key>,
    split: Split,
    rounds: u32,
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Found,
    Unfinished,
    /// The copy lacks something that the replica has.
    Different,
}

impl Sweeper {
    pub fn poll_timeout(&self, cx: &Context, store: &Store) -> Option<Time> {
        match self.sweep.as_ref()?.step {
            Step::Deleting(..) if cx.has_bulk_room(store) => Some(cx.now),
            _ => None,
        }
    }

    /// Begins a sweep if one is needed, and takes its next step.
    pub fn advance(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
    ) -> Result<(), StoreError> {
        // The grant may have been withdrawn, or the copy begun again.
        self.sweep
            .take_if(|it| !unswept(cx, store, it.grant, it.stretch.at).covers(it.stretch.slots));
        let Some(Sweep { stretch, step, .. }) = &mut self.sweep else {
            // While the log is replayed, the store may be ahead of its level.
            if cx.catalog.level() >= Level::SECOND && cx.now >= self.resume_at {
                self.begin(cx, out, store);
            }
            return Ok(());
        };
        match step {
            Step::Listing(_) => {}
            Step::Comparing(_, question) => {
                let timeout = cx.view.timeout(TIMEOUT, 8);
                let failed = question
                    .take_if(|it| cx.now - it.sent_at > timeout || !cx.view.reaches(it.source));
                self.shunned.extend(failed.map(|it| it.source));
                self.ask(cx, out);
            }
            Step::Deleting(keys, _) if !keys.is_empty() => {
                let count = if cx.has_bulk_room(store) { cx.policy.scan_step } else { 0 };
                for key in keys.drain(keys.len().saturating_sub(count)..) {
                    out.counters.keys_swept += 1;
                    let head = Head { revision: stretch.at, stamp: None, backdated: None };
                    store.insert_copy(Version { key, head, value: Default::default() })?;
                }
            }
            Step::Deleting(_, Some(next)) => {
                stretch.from = next.clone();
                *step = list(cx, out, stretch);
            }
            Step::Deleting(_, None) => {
                for slot in stretch.slots.iter() {
                    store.manifest.history_mut(slot).mode = CopyMode::Plain;
                }
                out.counters.sweeps += 1;
                self.sweep = None;
            }
        }
        Ok(())
    }

    /// Takes as many slots as one reachable replica has.
    fn begin(&mut self, cx: &Context, out: &mut Outbox, store: &Store) {
        let holding = cx.holding();
        for slot in (holding.granted() - holding.current)
            .iter()
            .filter(|&it| store.manifest.awaits_sweep(it))
        {
            let (Some(grant), at) =
                (holding.grant_of(slot), store.manifest.history(slot).collected)
            else {
                continue;
            };
            let wanted = unswept(cx, store, grant, at);
            let offers = sources(cx)
                .map(|(member, slots)| (member, slots & wanted))
                .filter(|(_, slots)| !slots.is_empty());
            let best = offers.max_by_key(|(member, slots)| {
                (!self.shunned.contains(*member), cx.view.is_sound(*member), slots.len())
            });
            if let Some((source, slots)) = best {
                if self.shunned.contains(source) {
                    self.shunned = MemberSet::new();
                }
                let stretch = Stretch {
                    slots,
                    at,
                    from: Key::new(),
                    end: None,
                    salt: cx.salt(),
                    with_values: false,
                };
                self.sweep = Some(Sweep { grant, step: list(cx, out, &stretch), stretch });
                return;
            }
        }
    }

    pub fn awaits(&self, task: TaskId) -> bool {
        matches!(self.sweep, Some(Sweep { step: Step::Listing(awaited), .. }) if awaited == task)
    }

    /// Takes the inventory that it [awaits](Self::awaits).
    pub fn handle_inventory(&mut self, cx: &Context, out: &mut Outbox, inventory: Inventory) {
        let sweep = self.sweep.as_mut().expect("it awaits one");
        sweep.step = Step::Comparing(Search::new(inventory), None);
        self.ask(cx, out);
    }

    fn ask(&mut self, cx: &Context, out: &mut Outbox) {
        let Some(Sweep { stretch, step: Step::Comparing(search, question @ None), .. }) =
            &mut self.sweep
        else {
            return;
        };
        let able = || {
            sources(cx).filter(|(_, slots)| slots.covers(stretch.slots)).map(|(member, _)| member)
        };
        let nearest = able()
            .filter(|it| !self.shunned.contains(*it))
            .min_by_key(|it| (cx.view.stalled.contains(*it), cx.view.round_trips[it]));
        match nearest {
            Some(source) => {
                let (tag, asked) =
                    (out.next_tag(cx), Stretch { end: search.kept.end.clone(), ..stretch.clone() });
                out.send(cx, source, Message::Compare(tag, Box::new(asked), search.split));
                *question = Some(Question { source, tag, sent_at: cx.now });
            }
            // One refusal does not undo a sweep that has got far.
            None if able().next().is_some() && self.retries < RETRIES_MAX => {
                self.retries += 1;
                self.shunned =
                    self.shunned.iter().filter(|it| !able().any(|able| able == *it)).collect();
            }
            // The slots must be divided among the replicas anew.
            None => (self.sweep, self.retries, self.resume_at) = (None, 0, cx.now + PAUSE),
        }
    }

    /// Takes the question with this tag, if it is this role's, and returns whom it was put to.
    fn take_question(&mut self, tag: Tag) -> Option<MemberId> {
        let Step::Comparing(_, question) = &mut self.sweep.as_mut()?.step else { return None };
        Some(question.take_if(|it| it.tag == tag)?.source)
    }

    pub fn handle_compared(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        tag: Tag,
        theirs: Option<&Digests>,
    ) {
        let Some(source) = self.take_question(tag) else { return };
        let Some(Sweep { grant, stretch, step }) = &mut self.sweep else { return };
        let Step::Comparing(search, _) = step else { return };
        match theirs
            .filter(|it| it.end.as_ref().is_none_or(|end| *end > stretch.from))
            .map(|it| search.narrow(it))
        {
            None => drop(self.shunned.insert(source)),
            Some(Verdict::Unfinished) => {}
            Some(Verdict::Found) => {
                self.retries = 0;
                *step = Step::Deleting(std::mem::take(&mut search.extra), search.kept.end.take())
            }
            Some(Verdict::Different) => {
                tracing::warn!(
                    "the keys that this peer has kept do not fit those of the others, so it copies them again"
                );
                out.counters.differences += 1;
                for slot in (stretch.slots & unswept(cx, store, *grant, stretch.at)).iter() {
                    store.manifest.merge_anew(slot);
                }
                self.sweep = None;
            }
        }
        self.ask(cx, out);
    }

    /// Compaction has passed the sweep at its source. The copy goes on to a later revision, and is swept there.
    pub fn handle_compacted(&mut self, cx: &Context, store: &mut Store, tag: Tag) {
        if let Some(source) = self.take_question(tag)
            && let Some(Sweep { grant, stretch, .. }) = &self.sweep
        {
            self.shunned.insert(source);
            for slot in (stretch.slots & unswept(cx, store, *grant, stretch.at)).iter() {
                store.manifest.skip_history(slot, cx.catalog.collectable());
            }
        }
    }
}

fn list(cx: &Context, out: &mut Outbox, stretch: &Stretch) -> Step {
    Step::Listing(out.inventory(stretch.clone(), cx.policy.inventory_stride(false)))
}

/// The slots of this grant that await a sweep at this revision.
fn unswept(cx: &Context, store: &Store, grant: Revision, at: Revision) -> SlotSet {
    let slots = stored_under(store, grant, cx.holding().granted_at(grant)).iter();
    slots
        .filter(|&slot| {
            store.manifest.awaits_sweep(slot) && store.manifest.history(slot).collected == at
        })
        .collect()
}

/// The other reachable members, each with the slots that it holds whole.
fn sources(cx: &Context) -> impl Iterator<Item = (MemberId, SlotSet)> {
    let others = cx
        .catalog
        .ring()
        .holdings()
        .filter(|(member, _)| *member != cx.me && cx.view.reaches(*member));
    others.map(|(member, holding)| (member, holding.current))
}

impl Search {
    fn new(kept: Inventory) -> Self {
        Self { kept, extra: Vec::new(), split: Split::None, rounds: 0 }
    }

    /// Takes a whole replica's digests, and chooses the split to ask for next.
    fn narrow(&mut self, theirs: &Digests) -> Verdict {
        if self.kept.cut(theirs.end.as_ref()) {
            self.extra.retain(|key| Some(key) < theirs.end.as_ref());
        }
        let mut parts = vec![Vec::new(); self.split.parts().max(1)];
        for entry in std::mem::take(&mut self.kept.entries) {
            parts[self.split.part_of(&entry.0, entry.1).unwrap_or(0)].push(entry);
        }
        let whole = [Digest { count: theirs.count, sum: theirs.sum as u64 }];
        let digests = if self.split == Split::None { &whole[..] } else { &theirs.parts };
        for (index, part) in parts.into_iter().enumerate() {
            let hashes: Vec<_> = part.iter().map(|(_, hash)| *hash as u64).collect();
            let is_extra = digests
                .get(index)
                .and_then(|&digest| extra_among(&hashes, digest))
                .unwrap_or_default();
            for (index, entry) in part.into_iter().enumerate() {
                if is_extra.get(index) == Some(&true) {
                    self.extra.push(entry.0)
                } else {
                    self.kept.entries.push(entry)
                }
            }
        }
        self.rounds += 1;
        let own = self.kept.digests(Split::None);
        match own.count.checked_sub(theirs.count) {
            Some(0) if own.sum == theirs.sum => Verdict::Found,
            Some(left @ 1..) if self.rounds < ROUNDS_MAX => {
                self.split = Split::Hashed {
                    parts: left.min(theirs.count).max(PARTS_MIN),
                    round: self.rounds,
                };
                Verdict::Unfinished
            }
            _ => Verdict::Different,
        }
    }
}

/// Tells for each hash whether the digest lacks it, if the digest lacks at most two of them or has at most two.
fn extra_among(hashes: &[u64], digest: Digest) -> Option<Vec<bool>> {
    let (total, count) =
        (hashes.iter().fold(0u64, |sum, hash| sum.wrapping_add(*hash)), digest.count as usize);
    let lacked = hashes.len().checked_sub(count)?;
    let are_extra = lacked <= count;
    let chosen = if are_extra {
        choose(hashes, lacked, total.wrapping_sub(digest.sum))
    } else {
        choose(hashes, count, digest.sum)
    }?;
    Some((0..hashes.len()).map(|index| chosen.contains(&index) == are_extra).collect())
}

/// The places of so many hashes with this sum, if there are such and they are at most two.
fn choose(hashes: &[u64], count: usize, sum: u64) -> Option<Vec<usize>> {
    match count {
        0 => Some(Vec::new()),
        1 => Some(vec![hashes.iter().position(|&hash| hash == sum)?]),
        2 => {
            let mut seen = BTreeMap::new();
            hashes.iter().enumerate().find_map(|(index, &hash)| {
                let other = seen.get(&sum.wrapping_sub(hash)).copied();
                seen.insert(hash, index);
                Some(vec![other?, index])
            })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use pulsetree_base::codec;

    use super::*;

    /// Returns the verdict, the keys that were found, and the bytes of the answers.
    fn search(own: &[(Key, u128)], theirs: &[(Key, u128)]) -> (Verdict, Vec<Key>, usize) {
        let inventory =
            |entries: &[(Key, u128)]| Inventory { entries: entries.to_vec(), end: None };
        let (mut search, theirs, mut bytes) = (Search::new(inventory(own)), inventory(theirs), 0);
        loop {
            let digests = theirs.digests(search.split);
            bytes += codec::encode(&digests).len();
            match search.narrow(&digests) {
                Verdict::Unfinished => {}
                verdict => {
                    search.extra.sort();
                    return (verdict, search.extra, bytes);
                }
            }
        }
    }

    fn entries(rng: &mut fastrand::Rng) -> Vec<(Key, u128)> {
        (0..4000).map(|number| (format!("{number:04}").into(), rng.u128(..))).collect()
    }

    #[test]
    fn it_finds_just_the_extra_keys_at_a_cost_that_follows_their_number() {
        let mut rng = fastrand::Rng::with_seed(16);
        for share in [0.0, 0.0003, 0.001, 0.01, 0.1, 0.5, 0.9, 0.999, 1.0] {
            let own = entries(&mut rng);
            let (deleted, theirs): (Vec<_>, Vec<_>) =
                own.iter().cloned().partition(|_| rng.f32() < share);
            let (verdict, found, bytes) = search(&own, &theirs);
            assert_eq!(
                (verdict, found),
                (Verdict::Found, deleted.iter().map(|it| it.0.clone()).collect())
            );
            assert!(bytes <= 300 + 16 * deleted.len(), "{bytes} bytes for {}", deleted.len());
        }
    }

    #[test]
    fn a_copy_that_lacks_a_key_is_told_from_one_that_only_has_extra_ones() {
        let all = entries(&mut fastrand::Rng::with_seed(17));
        for deleted in [0, 1, 2, 100] {
            assert_eq!(search(&all[1..], &all[..all.len() - deleted]).0, Verdict::Different);
        }
    }
}
