//! RangeStream, which sends a range as a series of messages and so reads it only once.

use std::collections::VecDeque;
use std::sync::Arc;

use pulsetree_pulse::Revision;
use pulsetree_storage::model::Record;

use super::Node;
use super::budget::{MemoryBudget, weight};
use super::call::Source;
use super::kv;
use super::proto::{RangeRequest, RangeResponse, RangeStreamResponse};
use super::selection::Selection;
use super::status::{self, Status};
use super::walk::Walk;
use super::wire::MESSAGE_BYTES;

pub(super) struct RangeStream {
    node: Arc<Node>,
    /// This is `None` once the last message has been given.
    walk: Option<Walk>,
    revision: Revision,
    unsent: VecDeque<Record>,
    budget: MemoryBudget,
}

impl RangeStream {
    pub async fn open(node: Arc<Node>, request: RangeRequest) -> Result<Self, Status> {
        let selection = Selection::new(&request)?;
        if !selection.is_in_key_order() {
            return Err(status::SORTED_STREAM);
        } else if selection.is_filtered() {
            return Err(status::FILTERED_STREAM);
        }
        let (walk, revision) = kv::walk(&node, selection, request.serializable).await?;
        let (unsent, budget) = Default::default();
        Ok(Self { node, walk: Some(walk), revision, unsent, budget })
    }
}

impl Source for RangeStream {
    type Item = RangeStreamResponse;

    async fn next(&mut self) -> Result<Option<RangeStreamResponse>, Status> {
        let Some(walk) = &mut self.walk else { return Ok(None) };
        if self.unsent.is_empty() {
            // The last page's room goes back before this waits for more.
            self.budget = MemoryBudget::default();
            if !walk.has_first_page() {
                self.budget = MemoryBudget::for_page().await?;
            }
            self.unsent = walk.next().await?.unwrap_or_default().into();
            self.budget.shrink_to(self.unsent.iter().map(weight).sum());
        }
        let (mut response, mut bytes) = (RangeResponse::default(), 0);
        while bytes < MESSAGE_BYTES
            && let Some(record) = self.unsent.pop_front()
        {
            bytes += weight(&record);
            response.kvs.push(walk.selection.show(record));
        }
        if self.unsent.is_empty() && !walk.will_read() {
            (response.count, response.more) = (walk.count(), walk.has_more());
            (response.header, self.walk) = (self.node.header(self.revision), None);
        }
        Ok(Some(RangeStreamResponse { range_response: Some(response) }))
    }
}
