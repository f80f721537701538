//! Serving a copy of slots to their new replica, and digests to whoever compares its copy with this one.

use std::collections::{BTreeMap, VecDeque};

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;

use super::context::Context;
use super::copy_rate::CopyRate;
use super::handoff::FETCH_TIMEOUT;
use super::ids::TaskId;
use super::message::{Chunk, Fetch, Message, Tag};
use super::outbox::{Event, Outbox};
use super::policy::CHUNK_SCALE_MAX;
use super::server::Local;
use crate::disk::StoreError;
use crate::model::{Cursor, Level, Version};
use crate::store::{Inventory, ReadError, Reader, Split, Store, Stretch};
use crate::txn::Stride;

/// Invariant: it keeps at most one fetch of each member, one comparison for its sweep and one for its scrub.
#[derive(Default)]
pub(super) struct Source {
    /// The fetches that wait for the rate to allow them, the oldest first, each with when it arrived.
    fetches: VecDeque<(MemberId, Tag, Box<Fetch>, Time)>,
    rate: CopyRate,
    /// The comparisons whose inventories are being taken, by asker and by whether they cover values.
    comparisons: BTreeMap<(MemberId, bool), Comparison>,
}

struct Comparison {
    task: TaskId,
    tag: Tag,
    stretch: Stretch,
    split: Split,
    /// The revision that had been delivered when it arrived.
    since: Revision,
}

impl Source {
    pub fn poll_timeout(&self) -> Option<Time> {
        (!self.fetches.is_empty()).then(|| self.rate.free_at())
    }

    pub fn handle_fetch(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        from: MemberId,
        tag: Tag,
        fetch: Box<Fetch>,
    ) -> Result<(), StoreError> {
        // Writes wait for the slots that their new replica follows.
        if cx.catalog.ring().holding(from).following.meets(fetch.slots) {
            self.fetches.retain(|(member, ..)| *member != from);
            return answer_fetch(cx, out, local, from, tag, &fetch).map(drop);
        }
        match self.fetches.iter_mut().find(|(member, ..)| *member == from) {
            Some(earlier) => *earlier = (from, tag, fetch, cx.now),
            None => self.fetches.push_back((from, tag, fetch, cx.now)),
        }
        self.advance(cx, out, local)
    }

    /// Answers the next fetch, if the rate allows it.
    pub fn advance(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
    ) -> Result<(), StoreError> {
        // Its asker has given up on an older one.
        self.fetches.retain(|(.., arrived)| cx.now - *arrived <= cx.view.timeout(FETCH_TIMEOUT, 8));
        if cx.now >= self.rate.free_at()
            && let Some((from, tag, mut fetch, _)) = self.fetches.pop_front()
        {
            fetch.bytes = CopyRate::chunk_bytes(cx, fetch.bytes as usize) as u32;
            self.rate.note(cx, cx.now, answer_fetch(cx, out, local, from, tag, &fetch)?);
        }
        Ok(())
    }

    #[expect(clippy::too_many_arguments, reason = "the last three are the message")]
    pub fn handle_compare(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        from: MemberId,
        tag: Tag,
        stretch: Stretch,
        split: Split,
    ) {
        if cx.catalog.level() < Level::SECOND {
            // This member is behind the asker, and may not answer yet.
            return;
        } else if local.replica.applied_in(stretch.slots, cx.delivered) < stretch.at
            || !cx.holding().current.covers(stretch.slots)
        {
            return out.send(cx, from, Message::Compared(tag, None));
        } else if !is_whole(cx, local.store, &stretch, cx.delivered) {
            return out.send(cx, from, Message::Compacted(tag));
        } else if !stretch.with_values {
            out.emit(Event::Pin(
                from,
                stretch.at,
                Cursor { revision: stretch.at, key: stretch.from.clone() },
            ));
        }
        // The asker has chosen the end by its own keys. With some to spare, this member will mostly get as far.
        let Stride { keys, bytes } = cx.policy.inventory_stride(stretch.with_values);
        let task = out.inventory(stretch.clone(), Stride { keys: 2 * keys, bytes: 2 * bytes });
        self.comparisons.insert(
            (from, stretch.with_values),
            Comparison { task, tag, stretch, split, since: cx.delivered },
        );
    }

    pub fn handle_inventory(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &Store,
        task: TaskId,
        inventory: &Inventory,
    ) {
        let asker =
            self.comparisons.iter().find(|(_, it)| it.task == task).map(|(&asker, _)| asker);
        if let Some(((to, _), Comparison { tag, stretch, split, since, .. })) =
            asker.and_then(|it| self.comparisons.remove_entry(&it))
        {
            let digests =
                is_whole(cx, store, &stretch, since).then(|| Box::new(inventory.digests(split)));
            out.send(cx, to, Message::Compared(tag, digests));
        }
    }
}

/// Whether this member holds the stretch's slots under grants from before `since`, and has kept what was live then.
pub(super) fn is_whole(cx: &Context, store: &Store, stretch: &Stretch, since: Revision) -> bool {
    (cx.holding().current & cx.holding().granted_by(since)).covers(stretch.slots)
        && stretch.slots.iter().all(|slot| store.manifest.history(slot).collected <= stretch.at)
}

/// Returns how many bytes of versions it has sent.
fn answer_fetch(
    cx: &Context,
    out: &mut Outbox,
    Local { store, replica }: Local<'_>,
    from: MemberId,
    tag: Tag,
    fetch: &Fetch,
) -> Result<usize, StoreError> {
    let applied = replica.applied_in(fetch.slots, cx.delivered);
    // The copy needs none of the versions that were replaced by this revision.
    let needless = fetch.collectable.max(fetch.from.revision.previous());
    let answer = if !cx.holding().current.covers(fetch.slots) || applied < fetch.collectable {
        Message::Chunk(tag, None)
    } else if fetch.slots.iter().all(|slot| store.manifest.history(slot).collected <= needless) {
        Message::Chunk(tag, Some(store.read(|store| chunk(cx, store, fetch, applied))?))
    } else if cx.catalog.level() >= Level::SECOND {
        Message::Compacted(tag)
    } else {
        Message::Chunk(tag, None)
    };
    let mut bytes = 0;
    if let Message::Chunk(_, Some(chunk)) = &answer {
        bytes = chunk.versions.iter().map(Version::bytes).sum();
        out.emit(Event::Pin(from, needless, fetch.from.clone()));
    }
    out.send(cx, from, answer);
    Ok(bytes)
}

fn chunk(
    cx: &Context,
    store: &Reader<'_>,
    fetch: &Fetch,
    applied: Revision,
) -> Result<Chunk, ReadError> {
    let bytes_max = (fetch.bytes as usize).min(cx.policy.chunk_bytes * CHUNK_SCALE_MAX).max(1);
    let listing = store.changes(&fetch.from, applied, cx.policy.scan_step, bytes_max)?;
    let (mut versions, mut bytes) = (Vec::new(), 0);
    for cursor in listing.cursors {
        if bytes >= bytes_max {
            return Ok(Chunk { versions, next: cursor, drained: false });
        }
        let Cursor { revision, key } = cursor;
        // Replicas differ in how far they have compacted. Sending what full compaction would
        // leave makes the stream the same from each, so a deletion cannot go missing.
        if fetch.slots.holds_key(&key)
            && let Some(head) = store.head(&key, revision.max(fetch.collectable))?
            && head.revision == revision
            && (head.stamp.is_some() || revision > fetch.collectable)
        {
            let version = Version { value: store.value(&key, revision)?, key, head };
            bytes += version.bytes();
            versions.push(version);
        }
    }
    let drained = listing.rest.is_none();
    let next = listing.rest.unwrap_or_else(|| Cursor::after(applied).max(fetch.from.clone()));
    Ok(Chunk { versions, next, drained })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::catalog::{Catalog, Profile, Replicas};
    use crate::dht::replica::Replica;
    use crate::dht::testing::*;
    use crate::model::SlotSet;

    #[test]
    fn a_member_that_has_not_reached_the_second_level_says_nothing_of_it() {
        let (mut cx, mut out, store) = member(A);
        let base = Catalog::founding(
            Profile::new(key("a"), "a".into()),
            Replicas::All,
            Revision(1),
            &BTreeMap::new(),
            Level::FIRST,
        );
        cx.catalog = Catalog::decode(&base.state).unwrap();
        let stretch = Stretch {
            slots: SlotSet::ALL,
            at: START.next(),
            from: key(""),
            end: None,
            salt: 0,
            with_values: true,
        };
        let local = Local { store: &store, replica: &Replica::default() };
        Source::default().handle_compare(&cx, &mut out, local, B, TAG, stretch, Split::None);
        assert_eq!(out.sent(), []);
    }
}
