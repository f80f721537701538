//! Where the roles put what they want done.

use std::collections::VecDeque;

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;

use super::context::Context;
use super::counters::Counters;
use super::ids::{RequestId, TaskId, WatchId};
use super::message::{Message, Query, Tag};
use super::request::{Error, Lost, Reply};
use super::task::ReadJob;
use crate::catalog::Action;
use crate::model::Cursor;
use crate::store::{Changes, Stretch};
use crate::txn::{Facts, OpResult, Outcome, Stride};

/// What the DHT wants of whoever drives it.
#[derive(Debug)]
pub enum Output {
    Send {
        to: MemberId,
        message: Message,
    },
    Reply(RequestId, Result<Reply, Error>),
    /// The watcher has something to [take](super::Dht::take). It is not woken again until then.
    Wake(WatchId),
    /// Run it on another thread, and give the result to [`Dht::handle_read`](super::Dht::handle_read).
    Read(Box<ReadJob>),
}

/// What one role has to say to others. Events are carried in order, before the next input.
pub(super) enum Event {
    /// The replicas are to be asked this query.
    Gather(TaskId, Purpose, Query),
    /// Nobody wants this gather, or its results, any more.
    EndGather(TaskId),
    /// The replicas have answered.
    Gathered(TaskId, Purpose, Result<Gathered, Lost>),
    /// This many bytes of a gather's results stay in memory until the gather is ended.
    ResultsHeld(TaskId, usize),
    /// The long work that this request waits for is getting on.
    Progress(RequestId),
    /// The Paxos Commit at this revision is decided. `None` means that the log has aborted it.
    Concluded(Revision, Option<Outcome>),
    /// A chunk of a copy has been stored, so the writes behind a barrier may be able to go on.
    ChunkStored,
    /// That member's copy has got to this place, and needs the versions that are live at the revision, and later ones.
    Pin(MemberId, Revision, Cursor),
    /// The store should be written soon.
    StoreWriteWanted,
    /// Another thread is to list about this much of the stretch.
    Inventory(TaskId, Stretch, Stride),
}

/// Whom a gather is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Request(RequestId),
    /// It recovers the votes of the Paxos Commit at this revision.
    Recovery(Revision),
    Watch,
}

/// What the replicas' answers to a query add up to.
pub(super) struct Gathered {
    pub facts: Facts,
    pub outcome: Outcome,
    pub results: Result<Vec<OpResult>, Lost>,
    pub changes: Changes,
    /// The revision that was read.
    pub at: Revision,
    /// The furthest that any replica had delivered.
    pub delivered: Revision,
}

/// The kinds of action that a member proposes by itself. Only one of each is under way at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Chore {
    Checkpointed,
    Follow,
    Ready,
    Return,
    Stale,
    Remove,
    Compact,
    Expire,
    Clock,
    Collect,
    Raise,
    Space,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub outputs: VecDeque<Output>,
    pub events: VecDeque<Event>,
    /// The messages to act on, from other members and from this member's own roles.
    pub inbox: VecDeque<(MemberId, Message)>,
    /// The actions to propose at the end of the turn.
    pub proposals: Vec<Action>,
    pub chores: Vec<(Chore, Action)>,
    pub counters: Counters,
    tasks: u64,
}

impl Outbox {
    pub fn send(&mut self, cx: &Context, to: MemberId, message: Message) {
        if to == cx.me {
            self.inbox.push_back((to, message));
        } else {
            assert!(message.level() <= cx.catalog.level(), "an older peer would close its link");
            self.outputs.push_back(Output::Send { to, message });
        }
    }

    pub fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    /// Proposes `action`, unless the last of its kind is still on its way.
    pub fn chore(&mut self, kind: Chore, action: Action) {
        self.chores.push((kind, action));
    }

    pub fn next_task(&mut self) -> TaskId {
        self.tasks += 1;
        TaskId(self.tasks)
    }

    /// Has the start of the stretch listed. Every role that compares is then offered the result.
    pub fn inventory(&mut self, stretch: Stretch, stride: Stride) -> TaskId {
        let task = self.next_task();
        self.emit(Event::Inventory(task, stretch, stride));
        task
    }

    pub fn next_tag(&mut self, cx: &Context) -> Tag {
        Tag { incarnation: cx.incarnation, task: self.next_task(), attempt: 0 }
    }

    /// Has the replicas asked. That ends in [`Event::Gathered`], or with [`Event::EndGather`].
    pub fn gather(&mut self, purpose: Purpose, query: Query) -> TaskId {
        let task = self.next_task();
        self.emit(Event::Gather(task, purpose, query));
        task
    }
}
