//! Copying slots to a new holder.
//!
//! The new holder pulls versions in revision order, one chunk at a time, so the copy is paced by
//! its own disk, can resume from any holder, and chases new writes by itself. When it has caught
//! up it logs `Follow` and applies later writes as they are delivered, behind a barrier until the
//! copy reaches that revision. After a checkpoint it logs `Ready`, and the old holder lets go.
//!
//! Whatever else goes the same way waits behind a chunk. So chunks shrink on a thin link, and grow
//! on a long and wide one, which would otherwise be idle for most of each round trip.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_pulse::{Revision, Synchronizer};
use pulsetree_quorum::{MemberId, MemberSet, Time};

use super::message::{Chunk, Fetch, Tag};
use super::{Chore, Dht, Message};
use crate::store::{Cursor, StoreError, Version};
use crate::{Action, SlotSet};

const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
/// A copy that has not caught up with new writes after this many chunks may never. It follows
/// anyway, which gives it a fixed end.
const CHASE_MAX: u32 = 128;
/// The pause after a fetch that brought nothing.
const PAUSE: Duration = Duration::from_millis(20);
/// How long a chunk may occupy a link, beyond half its round trip.
const CHUNK_TIME: Duration = Duration::from_millis(150);
/// A chunk is from this many times smaller than the policy's to this many times larger.
const CHUNK_SCALE_MAX: usize = 16;
/// A copy starts with chunks this many times smaller than the policy's.
const CHUNK_SCALE_FIRST: usize = 4;
/// A chunk may be larger than the policy's by that much again for each such part of the round trip.
const CHUNK_ROUND_TRIP: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Handoff {
    fetching: Option<Fetching>,
    /// Slots whose copy has reached the end of what its source had.
    caught_up: SlotSet,
    /// Chunks of the present copy that brought writes made since its grant.
    chased: u32,
    shunned: MemberSet,
    /// The size of chunk that has suited each source.
    chunk_bytes: BTreeMap<MemberId, usize>,
    pub resume_at: Option<Time>,
}

struct Fetching {
    tag: Tag,
    source: MemberId,
    fetch: Fetch,
    grant: Revision,
    sent_at: Time,
}

impl Dht {
    pub(super) fn advance_handoff(&mut self, order: &mut Synchronizer) {
        if self.handoff.resume_at.is_some_and(|at| self.now < at) {
            return;
        }
        self.handoff.resume_at = None;
        let holding = self.holding().clone();
        self.handoff.caught_up = self.handoff.caught_up & holding.copying();
        for (&grant, &granted) in
            holding.grants.iter().filter(|(_, slots)| !holding.current.covers(**slots))
        {
            let slots = granted & self.handoff.caught_up & self.stored_under(grant, granted);
            if !slots.is_empty() {
                self.chore(order, Chore::Follow, Action::Follow { grant, slots });
            }
            // A checkpoint cannot pass a barrier, so one that shows a slot followed holds it whole.
            let durable = self.upkeep.durable_holding();
            let slots = granted & holding.following & durable.following & durable.granted_at(grant);
            if !slots.is_empty() {
                self.chore(order, Chore::Ready, Action::Ready { grant, slots });
            }
        }
        let patience = self.view.patience(FETCH_TIMEOUT, 8);
        let has_failed =
            |f: &mut Fetching| self.now - f.sent_at > patience || !self.view.reaches(f.source);
        if let Some(failed) = self.handoff.fetching.take_if(has_failed) {
            self.handoff.shunned.insert(failed.source);
            self.resize_chunks(&failed, 0);
        }
        if self.handoff.fetching.is_none()
            && self.store.unwritten_bytes() < self.policy.memtable_bytes
        {
            // Writes wait behind a barrier, so those slots go first.
            let wanted =
                [self.replica.uncopied(&self.store), holding.copying() - self.handoff.caught_up];
            if !wanted.into_iter().any(|slots| self.fetch(slots))
                && !self.handoff.shunned.is_empty()
            {
                self.handoff.shunned = MemberSet::new();
                self.handoff.resume_at = Some(self.now + PAUSE);
            }
        }
    }

    /// Those of `slots` that the store keeps under this grant, rather than under none or an old one.
    fn stored_under(&self, grant: Revision, slots: SlotSet) -> SlotSet {
        slots.iter().filter(|&slot| self.store.ledger.slot(slot).grant == Some(grant)).collect()
    }

    /// Asks for a chunk of some of `wanted`. Returns whether anyone could be asked.
    fn fetch(&mut self, wanted: SlotSet) -> bool {
        let mut groups: BTreeMap<(Revision, &Cursor), SlotSet> = BTreeMap::new();
        for (&grant, &granted) in
            self.holding().grants.iter().filter(|(_, slots)| slots.meets(wanted))
        {
            for slot in self.stored_under(grant, granted & wanted).iter() {
                groups
                    .entry((grant, &self.store.ledger.slot(slot).copied))
                    .or_default()
                    .insert(slot);
            }
        }
        let sources = self.catalog.ring().holdings().filter(|&(member, _)| {
            member != self.me && self.view.reaches(member) && !self.handoff.shunned.contains(member)
        });
        let offers = sources.flat_map(|(source, holding)| {
            groups
                .iter()
                .map(move |(&(grant, from), &slots)| (from, slots & holding.current, grant, source))
        });
        // The group that is furthest on, so that groups finish one after another.
        let best = offers
            .filter(|(_, slots, ..)| !slots.is_empty())
            .max_by_key(|(from, slots, ..)| (*from, slots.len()));
        let Some((from, slots, grant, source)) = best else { return false };
        let bytes = self.handoff.chunk_bytes.get(&source).copied();
        let bytes = bytes.unwrap_or(self.policy.chunk_bytes / CHUNK_SCALE_FIRST) as u32;
        let collectable = self.catalog.collectable();
        let fetch = Fetch { slots, from: from.clone(), collectable, bytes };
        self.tasks += 1;
        let tag = Tag { incarnation: self.incarnation, task: self.tasks, attempt: 0 };
        self.send(source, Message::Fetch(tag, Box::new(fetch.clone())));
        self.handoff.fetching = Some(Fetching { tag, source, fetch, grant, sent_at: self.now });
        true
    }

    /// A fetch has ended, with this many bytes.
    fn resize_chunks(
        &mut self,
        Fetching { source, fetch, sent_at, .. }: &Fetching,
        brought: usize,
    ) {
        let round_trip = self.view.round_trips.get(source).copied().unwrap_or_default();
        let (took, allowed) =
            ((self.now - *sent_at).saturating_sub(round_trip), CHUNK_TIME + round_trip / 2);
        let bytes = match fetch.bytes as usize {
            asked if took > allowed => asked * 2 / 3,
            asked if took < allowed / 2 && brought >= asked => asked * 2,
            asked => asked,
        };
        let scale =
            (1 + round_trip.div_duration_f32(CHUNK_ROUND_TRIP) as usize).min(CHUNK_SCALE_MAX);
        let usual = self.policy.chunk_bytes;
        self.handoff
            .chunk_bytes
            .insert(*source, bytes.clamp(usual / CHUNK_SCALE_MAX, usual * scale));
    }

    pub(super) fn handle_chunk(
        &mut self,
        tag: Tag,
        chunk: Option<Chunk>,
    ) -> Result<(), StoreError> {
        let Some(fetching) = self.handoff.fetching.take_if(|f| f.tag == tag) else { return Ok(()) };
        let versions = chunk.iter().flat_map(|chunk| &chunk.versions);
        self.resize_chunks(&fetching, versions.map(size).sum());
        let Fetching { source, fetch, grant, .. } = fetching;
        self.handoff.resume_at = Some(self.now);
        let Some(chunk) = chunk.filter(|chunk| chunk.next >= fetch.from) else {
            self.handoff.shunned.insert(source);
            return Ok(());
        };
        // The grant may have been withdrawn meanwhile.
        let granted = self.holding().granted_at(grant);
        let slots = self.stored_under(grant, fetch.slots & granted);
        for version in chunk.versions.into_iter().filter(|version| slots.holds_key(&version.key)) {
            self.counters.versions_copied += 1;
            self.store.insert_copy(version)?;
        }
        for slot in slots.iter() {
            self.store.ledger.slot_mut(slot).copied = chunk.next.clone();
        }
        self.handoff.chased += u32::from(chunk.next.revision > grant);
        if chunk.drained || self.handoff.chased >= CHASE_MAX {
            self.handoff.chased = 0;
            self.handoff.caught_up |= slots;
        }
        if chunk.drained && chunk.next == fetch.from {
            // The source may be stuck where another is not.
            self.handoff.shunned.insert(source);
        }
        self.replica.lift_barriers(&self.store);
        Ok(())
    }

    pub(super) fn handle_fetch(
        &mut self,
        from: MemberId,
        tag: Tag,
        fetch: &Fetch,
    ) -> Result<(), StoreError> {
        let applied = self.replica.applied_in(fetch.slots, self.delivered);
        let can_serve = self.holding().current.covers(fetch.slots)
            && self.catalog.collectable() == fetch.collectable
            && applied >= fetch.collectable;
        let chunk = if can_serve { Some(self.chunk(fetch, applied)?) } else { None };
        self.send(from, Message::Chunk(tag, chunk));
        Ok(())
    }

    fn chunk(&self, fetch: &Fetch, applied: Revision) -> Result<Chunk, StoreError> {
        let mut chunk = Chunk { versions: Vec::new(), next: fetch.from.clone(), drained: false };
        let changes = self.store.changes(&fetch.from, self.policy.scan_step)?;
        let (is_last, mut bytes) = (changes.len() < self.policy.scan_step, 0);
        let bytes_max =
            (fetch.bytes as usize).min(self.policy.chunk_bytes * CHUNK_SCALE_MAX).max(1);
        for cursor in changes {
            if cursor.revision > applied {
                chunk.drained = true;
                break;
            }
            if bytes >= bytes_max {
                return Ok(chunk);
            }
            chunk.next = cursor.next();
            let Cursor { revision, key } = cursor;
            // Holders differ in how far they have compacted. Sending what full compaction would
            // leave makes the stream the same from each, so a deletion cannot go missing.
            if fetch.slots.holds_key(&key)
                && let Some(head) = self.store.head(&key, revision.max(fetch.collectable))?
                && head.revision == revision
                && (head.stamp.is_some() || revision > fetch.collectable)
            {
                let version = Version { value: self.store.value(&key, revision)?, key, head };
                bytes += size(&version);
                chunk.versions.push(version);
            }
        }
        chunk.drained |= is_last;
        if chunk.drained {
            chunk.next = chunk.next.max(Cursor::after(applied));
        }
        Ok(chunk)
    }
}

fn size(version: &Version) -> usize {
    32 + version.key.len() + version.value.len()
}
