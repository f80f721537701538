//! The KV service.

use std::sync::Arc;

use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{self, Reply};
use pulsetree_storage::txn::{OpResult, Txn};

use super::budget::{MemoryBudget, weight};
use super::proto::request_op::Request;
use super::proto::response_op::Response;
use super::proto::{
    CompactionRequest, DeleteRangeRequest, DeleteRangeResponse, Done, PutRequest, PutResponse,
    RangeRequest, RangeResponse, RequestOp, ResponseHeader, ResponseOp, TxnRequest, TxnResponse,
};
use super::range::{Selection, key_value};
use super::status::{self, Status};
use super::view::{Page, View};
use super::{Node, convert, signed};

type Bulky<A> = Result<(A, MemoryBudget), Status>;

pub(super) async fn range(node: Arc<Node>, request: RangeRequest) -> Bulky<RangeResponse> {
    let selection = Selection::new(&request)?;
    let txn = Txn::of(vec![selection.first_read()])?;
    let mut results = Results::of(&node, txn, request.serializable).await?;
    let response = results.select(&selection).await?;
    Ok((RangeResponse { header: node.header(results.revision), ..response }, results.budget))
}

pub(super) async fn put(node: Arc<Node>, request: PutRequest) -> Bulky<PutResponse> {
    let mut ops = Vec::with_capacity(1);
    convert::put(&request, &mut ops)?;
    let mut results = Results::of(&node, Txn::of(ops)?, false).await?;
    let response = results.put(&request)?;
    Ok((PutResponse { header: node.header(results.revision), ..response }, results.budget))
}

pub(super) async fn delete(
    node: Arc<Node>,
    request: DeleteRangeRequest,
) -> Bulky<DeleteRangeResponse> {
    let mut ops = Vec::with_capacity(1);
    convert::delete(&request, &mut ops)?;
    let mut results = Results::of(&node, Txn::of(ops)?, false).await?;
    let response = results.delete(&request).await?;
    Ok((DeleteRangeResponse { header: node.header(results.revision), ..response }, results.budget))
}

pub(super) async fn txn(node: Arc<Node>, request: TxnRequest) -> Bulky<TxnResponse> {
    let mut results =
        Results::of(&node, convert::txn(&request)?, is_serializable(&request)).await?;
    let response = results.txn(&request, results.succeeded).await?;
    Ok((TxnResponse { header: node.header(results.revision), ..response }, results.budget))
}

/// Compares alone ask for nothing stale.
fn is_serializable(request: &TxnRequest) -> bool {
    let is_so =
        |op: &RequestOp| matches!(&op.request, Some(Request::RequestRange(it)) if it.serializable);
    let mut ops = request.success.iter().chain(&request.failure).peekable();
    ops.peek().is_some() && ops.all(is_so)
}

pub(super) async fn compact(node: Arc<Node>, request: CompactionRequest) -> Result<Done, Status> {
    let revision = request.revision.try_into().map_err(|_| status::COMPACTED)?;
    Ok(node.done(node.handle.compact(Revision(revision)).await?))
}

/// A transaction's results, which become responses in the order in which its requests were lowered.
struct Results<'a> {
    revision: Revision,
    succeeded: bool,
    may_write: bool,
    rest: std::vec::IntoIter<OpResult>,
    view: View<'a>,
    budget: MemoryBudget,
}

impl<'a> Results<'a> {
    async fn of(node: &'a Node, txn: Txn, is_local: bool) -> Result<Self, Status> {
        let (may_write, txn) = (!txn.is_read_only(), Arc::new(txn));
        let request = if is_local {
            dht::Request::ReadLocal(txn)
        } else {
            dht::Request::Transact { txn, key: None }
        };
        let Reply { revision, succeeded, results } = node.handle.request(request).await?;
        let view = View::new(node, if may_write { revision.previous() } else { revision });
        Ok(Self {
            revision,
            succeeded,
            may_write,
            rest: results.into_iter(),
            view,
            budget: MemoryBudget::default(),
        })
    }

    fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: signed(self.view.revision()), ..Default::default() })
    }

    fn failure(&self, status: Status) -> Status {
        if self.may_write { status.unreported(self.revision) } else { status }
    }

    async fn select(&mut self, selection: &Selection) -> Result<RangeResponse, Status> {
        let response =
            selection.finish(Page::of(self.rest.next()), &self.view, &mut self.budget).await;
        Ok(RangeResponse {
            header: self.header(),
            ..response.map_err(|status| self.failure(status))?
        })
    }

    /// The response has no header.
    fn put(&mut self, request: &PutRequest) -> Result<PutResponse, Status> {
        let previous =
            if request.prev_kv { Page::of(self.rest.next()).records.pop() } else { None };
        self.budget
            .grow(previous.as_ref().map_or(0, weight))
            .map_err(|status| self.failure(status))?;
        self.rest.next();
        Ok(PutResponse { header: None, prev_kv: previous.map(key_value) })
    }

    async fn delete(
        &mut self,
        request: &DeleteRangeRequest,
    ) -> Result<DeleteRangeResponse, Status> {
        let (keys, mut response) =
            (convert::keys(&request.key, &request.range_end)?, DeleteRangeResponse::default());
        if request.prev_kv {
            response.prev_kvs = self.select(&Selection::all(keys.clone())).await?.kvs;
        }
        if let Some(OpResult::Deleted(count @ 1..)) = self.rest.next() {
            response.deleted = count.try_into().unwrap_or(i64::MAX);
            self.view.delete(keys);
        }
        Ok(DeleteRangeResponse { header: self.header(), ..response })
    }

    async fn txn(
        &mut self,
        request: &'a TxnRequest,
        succeeded: bool,
    ) -> Result<TxnResponse, Status> {
        let branch = if succeeded { &request.success } else { &request.failure };
        let mut responses = Vec::with_capacity(branch.len());
        for op in branch {
            let response = match op.request.as_ref().ok_or(status::NO_KEY)? {
                Request::RequestRange(range) => {
                    Response::ResponseRange(self.select(&Selection::new(range)?).await?)
                }
                Request::RequestPut(put) => {
                    let response = self.put(put)?;
                    self.view.put(put);
                    Response::ResponsePut(PutResponse { header: self.header(), ..response })
                }
                Request::RequestDeleteRange(delete) => {
                    Response::ResponseDeleteRange(self.delete(delete).await?)
                }
                Request::RequestTxn(inner) => {
                    let succeeded = self.rest.next() == Some(OpResult::Nested(true));
                    Response::ResponseTxn(Box::pin(self.txn(inner, succeeded)).await?)
                }
            };
            responses.push(ResponseOp { response: Some(response) });
        }
        Ok(TxnResponse { header: Some(ResponseHeader::default()), succeeded, responses })
    }
}
