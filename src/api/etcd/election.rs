//! The Election service. The leader is the head of a queue, as the holder of a lock is.

use std::sync::Arc;

use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Notice, Watch};
use pulsetree_storage::model::{Keys, LeaseId, Record};
use pulsetree_storage::store::Event;
use pulsetree_storage::txn::{Op, Operand};

use super::budget::{MemoryBudget, weight};
use super::call::Source;
use super::inbox::Inbox;
use super::lock::{await_change, detach, guarded, queue, survey, take_turn, uncoded};
use super::proto::{
    CampaignRequest, CampaignResponse, Done, LeaderKey, LeaderRequest, LeaderResponse,
    ProclaimRequest, ResignRequest,
};
use super::selection::key_value;
use super::status::{self, Status};
use super::view::View;
use super::{Node, given, signed};
use crate::node::Watchers;

pub(super) async fn campaign(
    node: Arc<Node>,
    request: CampaignRequest,
) -> Result<CampaignResponse, Status> {
    let CampaignRequest { name, lease, value } = request;
    let name = detach(name);
    let turn = take_turn(&node, &name, lease, value).await?;
    let leader = LeaderKey { name, key: turn.key, rev: signed(turn.created), lease: turn.lease.0 };
    Ok(CampaignResponse { header: node.header(turn.revision), leader: Some(leader) })
}

pub(super) async fn proclaim(node: Arc<Node>, request: ProclaimRequest) -> Result<Done, Status> {
    let LeaderKey { key, rev, lease, .. } = request.leader.ok_or(status::NO_LEADER_KEY)?;
    let created = Operand::CreateRevision(given(rev).ok_or(status::NOT_ELECTED)?);
    let set = Op::Set { key: key.clone(), value: Some(request.value), lease: Some(LeaseId(lease)) };
    let reply = node.transact(guarded(&key, created, set)?).await.map_err(uncoded)?;
    if reply.succeeded { Ok(node.done(reply.revision)) } else { Err(status::NOT_ELECTED) }
}

pub(super) async fn resign(node: Arc<Node>, request: ResignRequest) -> Result<Done, Status> {
    let LeaderKey { key, rev, .. } = request.leader.ok_or(status::NO_LEADER_KEY)?;
    let created = Operand::CreateRevision(given(rev).unwrap_or_default());
    let txn = guarded(&key, created, Op::Delete(Keys::One(key.clone())))?;
    Ok(node.done(node.transact(txn).await?.revision))
}

pub(super) async fn leader(
    node: Arc<Node>,
    request: LeaderRequest,
) -> Result<(LeaderResponse, MemoryBudget), Status> {
    let (revision, head) = head(&node, &queue(&request.name)).await?;
    let (head, mut budget) = (head.ok_or(status::NOBODY_ELECTED)?, MemoryBudget::default());
    budget.grow(weight(&head))?;
    Ok((response(&node, revision, head), budget))
}

fn response(node: &Node, revision: Revision, leader: Record) -> LeaderResponse {
    LeaderResponse { header: node.header(revision), kv: Some(key_value(leader)) }
}

async fn head(node: &Arc<Node>, queue: &Keys) -> Result<(Revision, Option<Record>), Status> {
    let mut head: Option<Record> = None;
    let revision = survey(node, queue, |record| {
        if head.as_ref().is_none_or(|head| record.create_revision < head.create_revision) {
            head = Some(record);
        }
    })
    .await?;
    if let Some(head) = &mut head {
        let mut values = View::new(node.clone(), revision).values(vec![head.key.clone()]).await?;
        head.value = values.pop().unwrap_or_default();
    }
    Ok((revision, head))
}

/// Tells of the leader, of each of its proclamations, and then of the next leader.
pub(super) struct Observer {
    node: Arc<Node>,
    inbox: Inbox,
    queue: Option<Keys>,
    /// On the leader's key.
    watch: Option<Watchers>,
    events: std::vec::IntoIter<Event>,
}

impl Observer {
    pub fn new(node: Arc<Node>, inbox: Inbox) -> Self {
        Self { node, inbox, queue: None, watch: None, events: Default::default() }
    }

    /// `None` when the leader is gone, or its history is.
    async fn next_proclamation(&mut self) -> Result<Option<Record>, Status> {
        while let Some(watch) = &mut self.watch {
            match self.events.next() {
                Some(event) if event.is_deletion() => break,
                Some(event) => return Ok(Some(event.record)),
                None => match watch.next().await.ok_or(status::STOPPED)?.1? {
                    Notice::Events(batch) => self.events = Vec::from(&*batch.events).into_iter(),
                    Notice::Compacted(_) => break,
                },
            }
        }
        (self.watch, self.events) = Default::default();
        Ok(None)
    }
}

impl Source for Observer {
    type Item = LeaderResponse;

    async fn next(&mut self) -> Result<Option<LeaderResponse>, Status> {
        if self.queue.is_none() {
            self.queue =
                self.inbox.next().await?.map(|request: LeaderRequest| queue(&request.name));
            self.inbox.release();
        }
        if let Some(record) = self.next_proclamation().await? {
            return Ok(Some(response(&self.node, record.mod_revision, record)));
        }
        let Some(queue) = &self.queue else { return Ok(None) };
        loop {
            let (revision, head) = head(&self.node, queue).await?;
            let Some(head) = head else {
                await_change(&self.node, vec![queue.clone()], revision).await?;
                continue;
            };
            let watch = Watch::new(Keys::One(head.key.clone()), Some(revision.next()), false)?;
            self.watch.insert(self.node.handle.watchers()).add(watch).await?;
            return Ok(Some(response(&self.node, revision, head)));
        }
    }
}
