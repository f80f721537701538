//! One watcher of a stream: from the core's batches to etcd's responses.

use std::collections::VecDeque;

use prost::Message;
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::Batch;
use pulsetree_storage::store;

use super::Node;
use super::budget::MemoryBudget;
use super::proto::event::EventType;
use super::proto::watch_create_request::FilterType;
use super::proto::{Event, WatchCreateRequest, WatchResponse};
use super::selection::key_value;
use super::status::{self, Status};

/// A response ends at about this size, but inside a revision only if the client takes fragments.
const RESPONSE_BYTES: usize = 1 << 20;
const REVISION_BYTES_MAX: usize = 64 << 20;

pub(super) struct Watcher {
    /// The client's name for it.
    pub id: i64,
    /// The client has, or is about to be sent, all its events up to here, and none later.
    pub through: Revision,
    /// The client would resume after this. Word of an earlier revision would make it repeat events.
    pub told: Revision,
    pub wants_progress: bool,
    /// Whether it has had no events since the last periodic notice was due.
    pub is_quiet: bool,
    /// It is owed a periodic notice when it gets here.
    pub notice_at: Option<Revision>,
    start: Revision,
    takes_puts: bool,
    takes_deletions: bool,
    takes_fragments: bool,
    /// The first events of a large revision. They are not sent ahead even as fragments, since
    /// etcd's Go client loses fragments that another watcher's response comes between.
    unfinished: Vec<Event>,
    budget: MemoryBudget,
}

impl Watcher {
    /// Its first event comes after `start`.
    pub fn new(id: i64, request: &WatchCreateRequest, start: Revision) -> Self {
        let takes = |filter: FilterType| !request.filters.contains(&filter.into());
        Self {
            id,
            through: start,
            told: start,
            wants_progress: request.progress_notify,
            is_quiet: true,
            notice_at: None,
            start,
            takes_puts: takes(FilterType::Noput),
            takes_deletions: takes(FilterType::Nodelete),
            takes_fragments: request.fragment,
            unfinished: Vec::new(),
            budget: MemoryBudget::default(),
        }
    }

    /// Fails if a revision is too large to be put together.
    pub fn take(
        &mut self,
        batch: &Batch,
        node: &Node,
        outbox: &mut VecDeque<WatchResponse>,
    ) -> Result<(), Status> {
        let (takes_puts, takes_deletions) = (self.takes_puts, self.takes_deletions);
        let passes =
            |it: &&store::Event| if it.is_deletion() { takes_deletions } else { takes_puts };
        let whole = batch.events.partition_point(|event| event.revision() <= batch.through);
        let (whole, partial) = batch.events.split_at(whole);
        if batch.through > self.through {
            self.through = batch.through;
            let mut events = Vec::new();
            if self.unfinished.first().is_some_and(|first| revision(first) <= batch.through) {
                (events, self.budget) =
                    (std::mem::take(&mut self.unfinished), MemoryBudget::default());
            }
            events.extend(whole.iter().filter(passes).map(event));
            self.send(events, node, outbox);
        }
        for partial in partial.iter().filter(passes) {
            self.budget.grow(size_of::<Event>() + partial.bytes())?;
            if self.budget.bytes() > REVISION_BYTES_MAX {
                return Err(status::LARGE_ANSWER);
            }
            self.unfinished.push(event(partial));
        }
        if self.notice_at.take_if(|revision| *revision <= self.through).is_some() && self.is_quiet {
            outbox.push_back(self.progress(node));
        }
        Ok(())
    }

    /// Whether the watcher's first revision has come. Before that, it has no progress to tell of.
    pub fn has_begun(&self, latest: Revision) -> bool {
        self.start <= latest
    }

    pub fn progress(&mut self, node: &Node) -> WatchResponse {
        self.told = self.through;
        self.response(node, self.through, Vec::new())
    }

    fn send(&mut self, events: Vec<Event>, node: &Node, outbox: &mut VecDeque<WatchResponse>) {
        let (mut part, mut bytes) = (Vec::new(), 0);
        for event in events {
            let length = event.encoded_len();
            if let Some(last) =
                part.last().map(revision).filter(|_| bytes + length > RESPONSE_BYTES)
            {
                let fragment = last == revision(&event);
                if !fragment || self.takes_fragments {
                    let response = self.response(node, last, std::mem::take(&mut part));
                    outbox.push_back(WatchResponse { fragment, ..response });
                    bytes = 0;
                }
            }
            bytes += length;
            part.push(event);
        }
        if !part.is_empty() {
            (self.told, self.is_quiet) = (self.through, false);
            outbox.push_back(self.response(node, self.through, part));
        }
    }

    fn response(&self, node: &Node, revision: Revision, events: Vec<Event>) -> WatchResponse {
        WatchResponse {
            header: node.header(revision),
            watch_id: self.id,
            events,
            ..Default::default()
        }
    }
}

fn event(event: &store::Event) -> Event {
    let kind = if event.is_deletion() { EventType::Delete } else { EventType::Put };
    let (kv, prev_kv) = (key_value(event.record.clone()), event.previous.clone().map(key_value));
    Event { r#type: kind.into(), kv: Some(kv), prev_kv }
}

fn revision(event: &Event) -> Revision {
    Revision(event.kv.as_ref().map_or(0, |kv| kv.mod_revision.unsigned_abs()))
}
