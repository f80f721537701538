//! Copying slots to a new replica.
//!
//! The new replica pulls versions in revision order, one chunk at a time, so the copy is paced by
//! its own disk, can resume from any replica, and chases new writes by itself. When it has caught
//! up it logs `Follow` and applies later writes as they are delivered, behind a barrier until the
//! copy reaches that revision. After a checkpoint it logs `Ready`, and the old replica lets go.
//!
//! A copy leaves out what compaction may remove as of some revision, and its source keeps the rest
//! for as long as it moves on. If compaction has passed it all the same, it goes on as of a later
//! revision. It then misses the deletions up to there, so it stops there until the `Sweeper` has found them.
//!
//! A copy onto a full disk cannot wait until it is whole to free the space of what has been replaced.
//! So it starts again and *merges*: it keeps each version that it is sent again, and discards the others.
//!
//! Whatever else goes the same way waits behind a chunk. So chunks shrink on a thin link, and grow
//! on a long and wide one, which would otherwise be idle for most of each round trip.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::Revision;

use super::checkpointing::Checkpointing;
use super::context::Context;
use super::copy_rate::CopyRate;
use super::message::{Chunk, Fetch, Message, Tag};
use super::outbox::{Chore, Event, Outbox};
use super::policy::CHUNK_SCALE_MAX;
use super::replica::Replica;
use crate::catalog::Action;
use crate::disk::{CopyMode, History, StoreError};
use crate::model::{Cursor, Level, Slot, SlotSet, Version};
use crate::store::Store;

pub(super) const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
/// A copy that has not caught up with new writes after this many chunks may never. It follows
/// anyway, which gives it a fixed end.
const CHASE_MAX: u32 = 128;
/// The pause after a fetch that brought nothing.
const PAUSE: Duration = Duration::from_millis(20);
/// The pause after a chunk for which the disk has no room.
const SPACE_PAUSE: Duration = Duration::from_secs(2);
/// How long a chunk may occupy a link, beyond half its round trip.
const CHUNK_TIME: Duration = Duration::from_millis(150);
/// A copy starts with chunks this many times smaller than the policy's.
const CHUNK_SCALE_FIRST: usize = 4;
/// A chunk may be larger than the policy's by that much again for each such part of the round trip.
const CHUNK_ROUND_TRIP: Duration = Duration::from_millis(20);

/// Invariants:
/// - At most one chunk is being fetched or stored.
/// - A slot's `copied` cursor in the manifest never passes a version that the store lacks.
/// - `Ready` is logged only for slots that a durable checkpoint holds whole.
#[derive(Default)]
pub(super) struct Handoff {
    fetching: Option<Fetching>,
    /// A chunk that has been stored only up to where its fetch now starts.
    arrived: Option<(Fetching, Chunk)>,
    /// The slots for which each source has said that compaction has passed the copy.
    outrun: BTreeMap<MemberId, SlotSet>,
    /// The write that removes the last version which a merge has discarded.
    discarded_by: u64,
    /// Until then, it fetches only what writes are waiting for.
    short_of_space_until: Time,
    /// Slots whose copy has reached the end of what its source had.
    caught_up: SlotSet,
    /// Chunks of the present copy that brought writes made since its grant.
    chased: u32,
    shunned: MemberSet,
    /// The size of chunk that has suited each source.
    chunk_bytes: BTreeMap<MemberId, usize>,
    rate: CopyRate,
    /// When the rate allows the next fetch, if it does not now. Those that writes wait for are made at once.
    paced_until: Option<Time>,
    resume_at: Option<Time>,
}

struct Fetching {
    tag: Tag,
    source: MemberId,
    fetch: Fetch,
    grant: Revision,
    sent_at: Time,
}

impl Handoff {
    pub fn poll_timeout(&self) -> Option<Time> {
        self.resume_at.or(self.paced_until)
    }

    /// The store has been written, so there may be room for more.
    pub fn resume(&mut self, cx: &Context) {
        self.resume_at = Some(cx.now);
    }

    /// Logs how far the copies have got, and fetches or stores the next chunk.
    pub fn advance(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        checkpointing: &Checkpointing,
        replica: &Replica,
    ) -> Result<(), StoreError> {
        if self.resume_at.is_some_and(|at| cx.now < at) {
            return Ok(());
        }
        (self.resume_at, self.paced_until) =
            (None, Some(self.rate.free_at()).filter(|at| cx.now < *at));
        let holding = cx.holding().clone();
        self.caught_up = self.caught_up & holding.copying();
        for (&grant, &granted) in
            holding.grants.iter().filter(|(_, slots)| !holding.current.covers(**slots))
        {
            let slots = granted & self.caught_up & stored_under(store, grant, granted);
            if !slots.is_empty() {
                out.chore(Chore::Follow, Action::Follow { grant, slots });
            }
            // A checkpoint cannot pass a barrier, so one that shows a slot followed holds it whole.
            let durable = &checkpointing.durable().holding;
            let slots = granted & holding.following & durable.following & durable.granted_at(grant);
            if !slots.is_empty() {
                out.chore(Chore::Ready, Action::Ready { grant, slots });
            }
        }
        let timeout = cx.view.timeout(FETCH_TIMEOUT, 8);
        let has_failed =
            |f: &mut Fetching| cx.now - f.sent_at > timeout || !cx.view.reaches(f.source);
        if let Some(failed) = self.fetching.take_if(has_failed) {
            self.shunned.insert(failed.source);
            self.resize_chunks(cx, &failed, 0);
        }
        if self.fetching.is_some() || store.unwritten_bytes() >= cx.policy.memtable_bytes {
            return Ok(());
        } else if self.arrived.is_some() {
            return self.store_chunk(cx, out, store, checkpointing);
        }
        // Writes wait behind a barrier, so those slots go first.
        let is_paused = cx.now < self.short_of_space_until.max(self.rate.free_at());
        let copying = if is_paused { SlotSet::NONE } else { holding.copying() };

        let wanted = [replica.uncopied(store), copying - self.caught_up];
        self.pass_compaction(cx, out, store, checkpointing, wanted.into_iter().collect());
        if cx.is_low_on_space(cx.me) {
            let has_waste = |&slot: &Slot| {
                let history = store.manifest.history(slot);
                history.mode != CopyMode::Merging && history.compacted < history.collected
            };
            let wasteful = (wanted[1] & store.manifest.resumable()).iter().filter(has_waste);
            let wasteful = wasteful
                .filter(|&slot| store.manifest.slot(slot).grant == holding.grant_of(slot))
                .collect();
            self.merge_anew(cx, out, store, checkpointing, wasteful);
        }
        let has_tried = !is_paused || !wanted[0].is_empty();
        let has_asked = wanted.into_iter().any(|slots| self.fetch(cx, out, store, slots));
        if has_tried && !has_asked && !self.shunned.is_empty() {
            self.shunned = MemberSet::new();
            self.resume_at = Some(cx.now + PAUSE);
        }
        Ok(())
    }

    pub fn handle_compacted(&mut self, cx: &Context, tag: Tag) {
        if let Some(Fetching { source, fetch, .. }) = self.fetching.take_if(|f| f.tag == tag) {
            *self.outrun.entry(source).or_default() |= fetch.slots;
            self.resume_at = Some(cx.now + PAUSE);
        }
    }

    /// Moves those of `wanted` to a later revision that no reachable source can go on with.
    fn pass_compaction(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        checkpointing: &Checkpointing,
        wanted: SlotSet,
    ) {
        let (mut refused, mut offered) = (SlotSet::NONE, SlotSet::NONE);
        self.outrun.retain(|_, slots| {
            *slots = *slots & wanted;
            !slots.is_empty()
        });
        if self.outrun.is_empty() {
            return;
        }
        for (source, holding) in cx.catalog.ring().holdings().filter(|(it, _)| cx.view.reaches(*it))
        {
            let outrun = self.outrun.get(&source).copied().unwrap_or_default();
            (refused, offered) = (refused | outrun, offered | (holding.current - outrun));
        }
        let slots = refused - offered;
        let is_merging = |&slot: &Slot| store.manifest.history(slot).mode == CopyMode::Merging;
        let merging: SlotSet = slots.iter().filter(is_merging).collect();
        self.merge_anew(cx, out, store, checkpointing, merging);
        if checkpointing.store_level(cx) >= Level::SECOND {
            self.caught_up -= slots;
            self.forget_outrun(slots - merging);
            // One that has nothing yet takes the latest revision by itself.
            for slot in ((slots - merging) & store.manifest.resumable()).iter() {
                store.manifest.skip_history(slot, cx.catalog.collectable());
            }
        }
    }

    fn merge_anew(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        checkpointing: &Checkpointing,
        slots: SlotSet,
    ) {
        if slots.is_empty()
            || checkpointing.store_level(cx) < Level::SECOND
            || !self.are_discards_written(out, store, checkpointing)
        {
            return;
        }
        out.counters.copies_restarted += 1;
        self.caught_up -= slots;
        self.forget_outrun(slots);
        for slot in slots.iter() {
            store.manifest.merge_anew(slot);
        }
    }

    fn forget_outrun(&mut self, slots: SlotSet) {
        for outrun in self.outrun.values_mut() {
            *outrun -= slots;
        }
    }

    /// Discarded versions can still be read until their removal is written. If it is not, this asks for that.
    fn are_discards_written(
        &mut self,
        out: &mut Outbox,
        store: &Store,
        checkpointing: &Checkpointing,
    ) -> bool {
        let are_written = checkpointing.is_written(self.discarded_by);
        if self.discarded_by == checkpointing.next_write(store) {
            out.emit(Event::StoreWriteWanted);
        }
        are_written
    }

    /// Asks for a chunk of some of `wanted`. Returns whether anyone could be asked.
    fn fetch(&mut self, cx: &Context, out: &mut Outbox, store: &Store, wanted: SlotSet) -> bool {
        let mut groups: BTreeMap<(Revision, &Cursor, Revision, CopyMode), SlotSet> =
            BTreeMap::new();
        for (&grant, &granted) in
            cx.holding().grants.iter().filter(|(_, slots)| slots.meets(wanted))
        {
            for slot in stored_under(store, grant, granted & wanted)
                .iter()
                .filter(|&slot| !store.manifest.awaits_sweep(slot))
            {
                let (from, history) =
                    (&store.manifest.slot(slot).copied, store.manifest.history(slot));
                let latest =
                    if *from == Cursor::default() { cx.catalog.collectable() } else { Revision(0) };
                let group = (grant, from, history.collected.max(latest), history.mode);
                groups.entry(group).or_default().insert(slot);
            }
        }
        let sources = cx.catalog.ring().holdings().filter(|&(member, _)| {
            member != cx.me && cx.view.reaches(member) && !self.shunned.contains(member)
        });
        let offers = sources.flat_map(|(source, holding)| {
            let offered = holding.current - self.outrun.get(&source).copied().unwrap_or_default();
            groups.iter().map(move |(&group, &slots)| (group, slots & offered, source))
        });
        // The group that is furthest on, so that groups finish one after another.
        let best = offers.filter(|(_, slots, _)| !slots.is_empty()).max_by_key(
            |(group, slots, source)| (!cx.view.stalled.contains(*source), group.1, slots.len()),
        );
        let Some(((grant, from, collectable, _), slots, source)) = best else { return false };
        let bytes = self.chunk_bytes.get(&source).copied();
        let bytes = bytes.unwrap_or(cx.policy.chunk_bytes / CHUNK_SCALE_FIRST);
        let bytes = if cx.holding().following.meets(slots) {
            bytes
        } else {
            CopyRate::chunk_bytes(cx, bytes)
        } as u32;
        let fetch = Fetch { slots, from: from.clone(), collectable, bytes };

        let tag = out.next_tag(cx);
        out.send(cx, source, Message::Fetch(tag, Box::new(fetch.clone())));
        self.fetching = Some(Fetching { tag, source, fetch, grant, sent_at: cx.now });
        true
    }

    /// A fetch has ended, with this many bytes.
    fn resize_chunks(
        &mut self,
        cx: &Context,
        Fetching { source, fetch, sent_at, .. }: &Fetching,
        brought: usize,
    ) {
        let round_trip = cx.view.round_trips.get(source).copied().unwrap_or_default();
        let (took, allowed) =
            ((cx.now - *sent_at).saturating_sub(round_trip), CHUNK_TIME + round_trip / 2);
        let bytes = match fetch.bytes as usize {
            asked if took > allowed => asked * 2 / 3,
            asked if took < allowed / 2 && brought >= asked => asked * 2,
            asked => asked,
        };
        let scale =
            (1 + round_trip.div_duration_f32(CHUNK_ROUND_TRIP) as usize).min(CHUNK_SCALE_MAX);
        let usual = cx.policy.chunk_bytes;
        self.chunk_bytes.insert(*source, bytes.clamp(usual / CHUNK_SCALE_MAX, usual * scale));
    }

    pub fn handle_chunk(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        checkpointing: &Checkpointing,
        tag: Tag,
        chunk: Option<Chunk>,
    ) -> Result<(), StoreError> {
        let Some(fetching) = self.fetching.take_if(|f| f.tag == tag) else { return Ok(()) };
        let versions = chunk.iter().flat_map(|chunk| &chunk.versions);
        let bytes = versions.map(Version::bytes).sum();
        self.resize_chunks(cx, &fetching, bytes);
        if !cx.holding().following.meets(fetching.fetch.slots) {
            self.rate.note(cx, fetching.sent_at, bytes);
        }
        self.resume_at = Some(cx.now);
        let Some(mut chunk) = chunk.filter(|chunk| chunk.next >= fetching.fetch.from) else {
            self.shunned.insert(fetching.source);
            return Ok(());
        };
        if chunk.drained && chunk.next == fetching.fetch.from {
            // The source may be stuck where another is not.
            self.shunned.insert(fetching.source);
        }
        if cx.is_low_on_space(cx.me) && !cx.holding().following.meets(fetching.fetch.slots) {
            self.keep_only_stored(cx, store, &mut chunk)?;
        }
        assert!(self.arrived.is_none(), "no chunk is fetched while another is being stored");
        self.arrived = Some((fetching, chunk));
        self.store_chunk(cx, out, store, checkpointing)
    }

    /// Ends the chunk before its first new version. A copy onto a full disk must wait, but a merge
    /// may be the only way to free it.
    fn keep_only_stored(
        &mut self,
        cx: &Context,
        store: &Store,
        chunk: &mut Chunk,
    ) -> Result<(), StoreError> {
        for (index, version) in chunk.versions.iter().enumerate() {
            let stored = store.read(|store| store.head(&version.key, version.head.revision))?;
            if stored != Some(version.head) {
                (chunk.next, chunk.drained) = (version.cursor(), false);
                chunk.versions.truncate(index);
                self.short_of_space_until = cx.now + SPACE_PAUSE;
                break;
            }
        }
        Ok(())
    }

    /// Stores the chunk that has arrived, or as much of it as one step of a merge covers.
    fn store_chunk(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        checkpointing: &Checkpointing,
    ) -> Result<(), StoreError> {
        let Some((mut fetching, mut chunk)) = self.arrived.take() else { return Ok(()) };
        let Fetching { fetch, grant, .. } = &fetching;
        // The grant may have been withdrawn meanwhile.
        let slots = stored_under(store, *grant, fetch.slots & cx.holding().granted_at(*grant));
        let mode =
            slots.iter().map(|slot| store.manifest.history(slot).mode).max().unwrap_or_default();
        if mode == CopyMode::Unswept && chunk.next.revision > fetch.collectable {
            // The deletions that a sweep finds must be stored before any later version of their keys.
            chunk.versions.retain(|version| version.head.revision <= fetch.collectable);
            (chunk.next, chunk.drained) = (Cursor::after(fetch.collectable), false);
        }
        let was_merging = mode == CopyMode::Merging;
        let is_merging = was_merging && fetch.from.revision <= fetch.collectable;
        if was_merging && !is_merging && !self.are_discards_written(out, store, checkpointing) {
            self.arrived = Some((fetching, chunk));
            return Ok(());
        }
        let until = if is_merging {
            self.discard_unsent(cx, store, checkpointing, fetch, slots, &chunk)?
        } else {
            chunk.next.clone()
        };
        let count = chunk.versions.partition_point(|version| version.cursor() < until);
        for version in chunk.versions.drain(..count).filter(|version| slots.holds_key(&version.key))
        {
            out.counters.versions_copied += 1;
            if is_merging { store.insert_first(version)? } else { store.insert_copy(version)? }
        }
        for slot in slots.iter() {
            let (history, collected) = (store.manifest.history_mut(slot), fetch.collectable);
            let compacted =
                if fetch.from == Cursor::default() { collected } else { history.compacted };
            let mode = if was_merging && !is_merging { CopyMode::Plain } else { mode };
            *history = History { compacted, collected, mode };
            store.manifest.slot_mut(slot).copied = until.clone();
        }
        self.forget_outrun(slots);
        self.resume_at = Some(cx.now);
        if until < chunk.next {
            fetching.fetch.from = until;
            self.arrived = Some((fetching, chunk));
            return Ok(());
        }
        let is_chasing = chunk.next.revision > fetch.collectable.max(*grant)
            && cx.now >= self.short_of_space_until;
        self.chased += u32::from(is_chasing);
        if chunk.drained || self.chased >= CHASE_MAX {
            self.chased = 0;
            self.caught_up |= slots;
        }
        out.emit(Event::ChunkStored);
        Ok(())
    }

    /// Discards the stored versions that the chunk has passed over, as compaction has removed them
    /// at its source. Returns how far it has got, which is not beyond what the fetch may leave out.
    fn discard_unsent(
        &mut self,
        cx: &Context,
        store: &mut Store,
        checkpointing: &Checkpointing,
        fetch: &Fetch,
        slots: SlotSet,
        chunk: &Chunk,
    ) -> Result<Cursor, StoreError> {
        let (count, bytes) = (cx.policy.scan_step, cx.policy.memtable_bytes);
        let listing =
            store.read(|store| store.changes(&fetch.from, fetch.collectable, count, bytes))?;
        let until =
            listing.rest.unwrap_or(Cursor::after(fetch.collectable)).min(chunk.next.clone());
        for stored in
            listing.cursors.into_iter().filter(|it| *it < until && slots.holds_key(&it.key))
        {
            if chunk.versions.binary_search_by(|sent| sent.cursor().cmp(&stored)).is_err() {
                store.discard(stored)?;
                self.discarded_by = checkpointing.next_write(store);
            }
        }
        Ok(until)
    }
}

/// Picks the slots that the store keeps under this grant, rather than under none or an old one.
pub(super) fn stored_under(store: &Store, grant: Revision, slots: SlotSet) -> SlotSet {
    slots.iter().filter(|&slot| store.manifest.slot(slot).grant == Some(grant)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::collector::Collector;
    use crate::dht::testing::*;

    const D: MemberId = MemberId(3);

    /// D, which has just been granted every slot.
    struct Joiner {
        cx: Context,
        out: Outbox,
        store: Store,
        checkpointing: Checkpointing,
        handoff: Handoff,
        grant: Revision,
    }

    impl Joiner {
        fn new() -> Self {
            let (mut cx, out, mut store) = member(D);
            let grant = cx.admit(D);
            let checkpointing =
                Checkpointing::new(cx.now, D, snapshot(&cx), &cx.catalog, &mut store.manifest);
            Collector::default().review_slots(&mut store, &checkpointing);
            Self { cx, out, store, checkpointing, handoff: Handoff::default(), grant }
        }

        /// Returns the fetch that this sends, if any.
        fn advance(&mut self) -> Option<(MemberId, Tag, Cursor)> {
            let Self { cx, out, store, checkpointing, handoff, .. } = self;
            handoff.advance(cx, out, store, checkpointing, &Replica::default()).unwrap();
            let (source, Message::Fetch(tag, fetch)) = out.sent().pop()? else {
                panic!("not a fetch")
            };
            Some((source, tag, fetch.from))
        }

        fn receive(&mut self, tag: Tag, version: Version, drained: bool) {
            let Self { cx, out, store, checkpointing, handoff, .. } = self;
            let chunk = Chunk { next: version.cursor().next(), versions: vec![version], drained };
            handoff.handle_chunk(cx, out, store, checkpointing, tag, Some(chunk)).unwrap();
        }
    }

    #[test]
    fn a_copy_goes_on_from_where_it_was_at_another_source() {
        let mut joiner = Joiner::new();
        let (source, tag, _) = joiner.advance().unwrap();
        assert_eq!(joiner.advance(), None, "one chunk is fetched at a time");
        joiner.receive(tag, version("a", 10, "value"), false);
        joiner.cx.view.round_trips.remove(&source);
        let (next, _, from) = joiner.advance().unwrap();
        assert!(next != source && from == version("a", 10, "value").cursor().next());
    }

    #[test]
    fn a_copy_that_has_caught_up_follows_but_is_not_ready_before_a_checkpoint() {
        let mut joiner = Joiner::new();
        let (_, tag, _) = joiner.advance().unwrap();
        joiner.receive(tag, version("a", 10, "value"), true);
        joiner.advance();
        let follow = Action::Follow { grant: joiner.grant, slots: SlotSet::ALL };
        assert_eq!(std::mem::take(&mut joiner.out.chores), [(Chore::Follow, follow.clone())]);
        joiner.cx.apply(D, follow);
        joiner.advance();
        assert_eq!(joiner.out.chores, []);
    }
}
