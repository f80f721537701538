//! Serving a copy of slots to their new holder.

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;

use super::handoff::CHUNK_SCALE_MAX;
use super::message::{Chunk, Fetch, Tag};
use super::{Dht, Message};
use crate::disk::StoreError;
use crate::model::{Cursor, Level, Version};
use crate::store::{ReadError, Reader};

impl Dht {
    pub(super) fn handle_fetch(
        &mut self,
        from: MemberId,
        tag: Tag,
        fetch: &Fetch,
    ) -> Result<(), StoreError> {
        let applied = self.replica.applied_in(fetch.slots, self.delivered);
        // The copy needs none of the versions that were replaced by this revision.
        let needless = fetch.collectable.max(fetch.from.revision.previous());
        let answer = if !self.holding().current.covers(fetch.slots) || applied < fetch.collectable {
            Message::Chunk(tag, None)
        } else if fetch
            .slots
            .iter()
            .all(|slot| self.store.manifest.history(slot).collected <= needless)
        {
            self.pin(from, needless, &fetch.from);
            Message::Chunk(tag, Some(self.store.read(|store| self.chunk(store, fetch, applied))?))
        } else if self.catalog.level() >= Level::SECOND {
            Message::Compacted(tag)
        } else {
            Message::Chunk(tag, None)
        };
        self.send(from, answer);
        Ok(())
    }

    fn chunk(
        &self,
        store: &Reader<'_>,
        fetch: &Fetch,
        applied: Revision,
    ) -> Result<Chunk, ReadError> {
        let bytes_max =
            (fetch.bytes as usize).min(self.policy.chunk_bytes * CHUNK_SCALE_MAX).max(1);
        let listing = store.changes(&fetch.from, applied, self.policy.scan_step, bytes_max)?;
        let (mut versions, mut bytes) = (Vec::new(), 0);
        for cursor in listing.cursors {
            if bytes >= bytes_max {
                return Ok(Chunk { versions, next: cursor, drained: false });
            }
            let Cursor { revision, key } = cursor;
            // Holders differ in how far they have compacted. Sending what full compaction would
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
}
