//! The KV service.

use std::sync::Arc;

use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Refusal;
use pulsetree_storage::dht::{self, Error, Lost, Reply};
use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::Failure;
use pulsetree_storage::txn::{OpResult, Txn};

use super::budget::{MemoryBudget, weight};
use super::proto::request_op::Request;
use super::proto::response_op::Response;
use super::proto::{
    CompactionRequest, DeleteRangeRequest, DeleteRangeResponse, Done, PutRequest, PutResponse,
    RangeRequest, RangeResponse, RequestOp, ResponseHeader, ResponseOp, TxnRequest, TxnResponse,
};
use super::selection::{Selection, key_value};
use super::splice::{Listing, Tails};
use super::status::{self, Status};
use super::view::{Page, View};
use super::walk::Walk;
use super::{Node, convert, range, signed};

/// How often a read of the present starts again, if a compaction overtakes it between two pages.
const RESTARTS_MAX: usize = 3;

pub(super) async fn range(
    node: Arc<Node>,
    request: RangeRequest,
) -> Result<Listing<RangeResponse>, Status> {
    let mut restarts = if request.revision > 0 { 0 } else { RESTARTS_MAX };
    loop {
        let selection = Selection::new(&request)?;
        let txn = Txn::of(vec![selection.first_read()])?;
        let mut results = Results::of(node.clone(), txn, request.serializable).await?;
        match results.select(selection).await {
            Ok(response) => {
                let header = results.full_header();
                return Ok(results.into_listing(RangeResponse { header, ..response }));
            }
            Err(status) if status == status::COMPACTED && restarts > 0 => restarts -= 1,
            Err(status) => return Err(status),
        }
    }
}

/// Begins a walk through a selection that is in the order of its keys. Also returns the latest revision.
pub(super) async fn walk(
    node: &Arc<Node>,
    selection: Selection,
    is_local: bool,
) -> Result<(Walk, Revision), Status> {
    let txn = Txn::of(vec![selection.opening_read()])?;
    let mut results = Results::of(node.clone(), txn, is_local).await?;
    let first = selection.first_page(results.rest.next(), results.has_values);
    let view = results.view.at(selection.revision);
    Ok((Walk::new(selection, view, first), results.revision))
}

pub(super) async fn put(
    node: Arc<Node>,
    request: PutRequest,
) -> Result<(PutResponse, MemoryBudget), Status> {
    let mut ops = Vec::with_capacity(1);
    convert::put(&request, &mut ops)?;
    let mut results = Results::of(node, Txn::of(ops)?, false).await?;
    let response = results.put(&request).await?;
    Ok((PutResponse { header: results.full_header(), ..response }, results.budget))
}

pub(super) async fn delete(
    node: Arc<Node>,
    request: DeleteRangeRequest,
) -> Result<Listing<DeleteRangeResponse>, Status> {
    let mut ops = Vec::with_capacity(1);
    convert::delete(&request, &mut ops)?;
    let mut results = Results::of(node, Txn::of(ops)?, false).await?;
    let (response, header) = (results.delete(&request).await?, results.full_header());
    Ok(results.into_listing(DeleteRangeResponse { header, ..response }))
}

pub(super) async fn txn(
    node: Arc<Node>,
    request: TxnRequest,
) -> Result<Listing<TxnResponse>, Status> {
    let mut results = Results::of(node, convert::txn(&request)?, is_serializable(&request)).await?;
    let (response, header) =
        (results.txn(&request, results.succeeded).await?, results.full_header());
    Ok(results.into_listing(TxnResponse { header, ..response }))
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
    match node.handle.compact(Revision(revision)).await {
        // A new cluster's history starts at the first revision, which etcd does not count as compacted.
        Err(Error::Refused(Refusal::Revision(Failure::Compacted(Revision(1)))))
            if revision == 1 =>
        {
            Ok(node.done(node.handle.revision()))
        }
        outcome => Ok(node.done(outcome?)),
    }
}

/// A transaction's results, which become responses in the order in which its requests were lowered.
struct Results {
    revision: Revision,
    succeeded: bool,
    may_write: bool,
    has_values: bool,
    rest: std::vec::IntoIter<OpResult>,
    view: View,
    tails: Tails,
    budget: MemoryBudget,
}

impl Results {
    async fn of(node: Arc<Node>, txn: Txn, is_local: bool) -> Result<Self, Status> {
        let (may_write, txn) = (!txn.is_read_only(), Arc::new(txn));
        let ask = |txn| match is_local {
            true => dht::Request::ReadLocal(txn),
            false => dht::Request::Transact { txn, key: None },
        };
        // Values that do not fit in one result are left out, and fetched afterwards.
        let (reply, has_values) = match node.handle.request(ask(txn.clone())).await {
            Err(Error::Unreadable(Lost::TooLarge)) if !may_write => {
                (Box::pin(node.handle.request(ask(Arc::new(txn.without_values())))).await?, false)
            }
            Err(error @ Error::Unreported(revision, Lost::TooLarge)) => {
                let again =
                    dht::Request::Preview(Arc::new(txn.without_values()), revision.previous());
                let reply = Box::pin(node.handle.request(again)).await.map_err(|_| error)?;
                (Reply { revision, ..reply }, false)
            }
            outcome => (outcome?, true),
        };
        let Reply { revision, succeeded, results } = reply;
        let view = View::new(node, if may_write { revision.previous() } else { revision });
        let (rest, tails, budget) =
            (results.into_iter(), Tails::default(), MemoryBudget::default());
        Ok(Self { revision, succeeded, may_write, has_values, rest, view, tails, budget })
    }

    fn into_listing<A>(self, answer: A) -> Listing<A> {
        let written = self.may_write.then_some(self.revision);
        Listing { answer, written, tails: self.tails, budget: self.budget }
    }

    /// The header of the whole answer.
    fn full_header(&self) -> Option<ResponseHeader> {
        self.view.node().header(self.revision)
    }

    /// The header of a response inside a transaction.
    fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: signed(self.view.revision()), ..Default::default() })
    }

    fn failure(&self, status: Status) -> Status {
        if self.may_write { status.unreported(self.revision) } else { status }
    }

    async fn select(&mut self, selection: Selection) -> Result<RangeResponse, Status> {
        let first = selection.first_page(self.rest.next(), self.has_values);
        let gathered = range::gather(selection, first, &self.view, &mut self.budget).await;
        let (response, tail) = gathered.map_err(|status| self.failure(status))?;
        self.tails.add(tail);
        Ok(RangeResponse { header: self.header(), ..response })
    }

    /// The response has no header.
    async fn put(&mut self, request: &PutRequest) -> Result<PutResponse, Status> {
        let read = request.prev_kv.then(|| self.rest.next());
        self.rest.next();
        let page =
            read.map(|read| Page::of(&Keys::One(request.key.clone()), read, self.has_values));
        let Some(mut previous) = page.and_then(|mut page| page.records.pop()) else {
            return Ok(PutResponse::default());
        };
        if !self.has_values {
            let values = Box::pin(self.view.values(vec![request.key.clone()])).await;
            previous.value =
                values.map_err(|status| self.failure(status))?.pop().unwrap_or_default();
        }
        self.budget.grow(weight(&previous)).map_err(|status| self.failure(status))?;
        Ok(PutResponse { header: None, prev_kv: Some(key_value(previous)) })
    }

    async fn delete(
        &mut self,
        request: &DeleteRangeRequest,
    ) -> Result<DeleteRangeResponse, Status> {
        let (keys, mut response) =
            (convert::keys(&request.key, &request.range_end)?, DeleteRangeResponse::default());
        if request.prev_kv {
            response.prev_kvs = self.select(Selection::all(keys.clone(), None)).await?.kvs;
        } else {
            self.tails.add(None);
        }
        if let Some(OpResult::Deleted(count @ 1..)) = self.rest.next() {
            response.deleted = count.try_into().unwrap_or(i64::MAX);
            self.view.delete(keys);
        }
        Ok(DeleteRangeResponse { header: self.header(), ..response })
    }

    async fn txn(&mut self, request: &TxnRequest, succeeded: bool) -> Result<TxnResponse, Status> {
        let branch = if succeeded { &request.success } else { &request.failure };
        let mut responses = Vec::with_capacity(branch.len());
        for op in branch {
            let response = match op.request.as_ref().ok_or(status::NO_KEY)? {
                Request::RequestRange(range) => {
                    Response::ResponseRange(self.select(Selection::new(range)?).await?)
                }
                Request::RequestPut(put) => {
                    let response = self.put(put).await?;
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
