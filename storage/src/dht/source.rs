//! Serving a copy of slots to their new replica.

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;

use super::context::Context;
use super::message::{Chunk, Fetch, Message, Tag};
use super::outbox::Outbox;
use super::policy::CHUNK_SCALE_MAX;
use super::replica::Replica;
use crate::disk::StoreError;
use crate::model::{Cursor, Level, Version};
use crate::store::{ReadError, Reader, Store};

/// Answers a fetch. If that sends a chunk, it returns the revision that compaction must not pass
/// while the copy goes on.
pub(super) fn handle_fetch(
    cx: &Context,
    out: &mut Outbox,
    store: &Store,
    replica: &Replica,
    from: MemberId,
    tag: Tag,
    fetch: &Fetch,
) -> Result<Option<Revision>, StoreError> {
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
    let pin = matches!(answer, Message::Chunk(_, Some(_))).then_some(needless);
    out.send(cx, from, answer);
    Ok(pin)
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
