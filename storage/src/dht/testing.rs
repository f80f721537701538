//! The setting for the tests of the roles: a cluster of A, B and C, each of which holds every slot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use pulsetree_base::{Incarnation, MemberId, Time};
pub use pulsetree_pulse::Revision;
use pulsetree_pulse::{
    Archive, ArchiveError, Number, Promise, Pulse, Saved, Snapshot, Synchronizer,
};

use super::context::Context;
use super::ids::TaskId;
use super::message::{Message, Query, Tag, Wait, Want};
use super::outbox::{Outbox, Output};
use super::policy::Policy;
use super::replica::{Decision, Job};
use crate::catalog::{Action, Catalog, Profile, Replicas};
use crate::disk::{History, Manifest};
use crate::model::{Head, Level, SLOTS, SlotSet, Stamp, Version};
use crate::store::Store;
use crate::testing::Empty;
pub use crate::testing::{get, key, put, txn};
use crate::txn::Op;

pub const A: MemberId = MemberId(0);
pub const B: MemberId = MemberId(1);
pub const C: MemberId = MemberId(2);
/// The revision that every member has delivered when a test starts.
pub const START: Revision = Revision(100);
pub const TAG: Tag = Tag { incarnation: Incarnation(1), task: TaskId(1), attempt: 1 };

impl Archive for Empty {
    fn pulse(&self, number: Number) -> Result<Arc<Pulse>, ArchiveError> {
        Err(ArchiveError { number, cause: "the log is empty".into() })
    }
}

fn profile(member: MemberId) -> Profile {
    Profile::new(key(&member.to_string()), member.to_string())
}

fn founding() -> Snapshot {
    Catalog::founding(profile(A), Replicas::All, Revision(1), &BTreeMap::new(), Level::LATEST)
}

/// A member of the primary component. Each member is further away than the one before.
pub fn member(me: MemberId) -> (Context, Outbox, Store) {
    let catalog = Catalog::decode(&founding().state).unwrap();
    let mut cx =
        Context::new(Time::ZERO, me, Incarnation(1), Policy::default(), Revision(1), catalog);
    for member in [B, C] {
        let (grant, slots) = (cx.admit(member), SlotSet::ALL);
        cx.apply(member, Action::Follow { grant, slots });
        cx.apply(member, Action::Ready { grant, slots });
    }
    (cx.delivered, cx.is_primary, cx.reaches_majority) = (START, true, true);
    let mut manifest = Manifest::default();
    manifest.histories = vec![History::default(); SLOTS];
    (cx, Outbox::default(), Store::new(Arc::new(Empty), manifest))
}

/// An order that takes proposals, and never has a root.
pub fn order(cx: &Context) -> Synchronizer {
    let saved = Saved::new(founding(), Promise::default(), Number(0));
    Synchronizer::new(cx.me, cx.incarnation, saved, founding().summary, Box::new(Empty), 0)
}

/// A checkpoint of the member as it is now.
pub fn snapshot(cx: &Context) -> Snapshot {
    let mut summary = founding().summary;
    summary.revision = cx.delivered;
    Snapshot { summary, state: cx.catalog.encode() }
}

pub fn version(name: &str, revision: u64, value: &str) -> Version {
    let head =
        Head { revision: Revision(revision), stamp: Some(Stamp::default()), backdated: None };
    Version { key: key(name), head, value: key(value) }
}

impl Context {
    pub fn wait(&mut self, milliseconds: u64) {
        self.now = self.now + Duration::from_millis(milliseconds);
    }

    /// Delivers an action that changes only the catalog, and returns its revision.
    pub fn apply(&mut self, origin: MemberId, action: Action) -> Revision {
        self.delivered = self.delivered.next();
        self.catalog.apply(self.delivered, origin, action).unwrap();
        self.delivered
    }

    /// Delivers the join of a reachable member, and returns the revision that grants it every slot.
    pub fn admit(&mut self, member: MemberId) -> Revision {
        for member in [A, member] {
            self.view.round_trips.insert(member, Duration::from_micros(member.0.into()));
        }
        let level = Level::LATEST;
        self.apply(
            A,
            Action::Join { profile: profile(member), replace: false, generation: 0, level },
        )
    }

    /// Delivers a transaction to the catalog, and returns a replica's job for it.
    pub fn transact(&mut self, ops: Vec<Op>, decision: Decision) -> Job {
        self.delivered = self.delivered.next();
        let proposal = crate::catalog::Proposal { txn: txn(ops), acceptors: Vec::new(), key: None };
        Job { point: self.catalog.admit(self.delivered, &proposal).0, txn: proposal.txn, decision }
    }

    /// A query for one key, as of the delivered revision.
    pub fn query(&self, name: &str, wait: Wait) -> Query {
        let (txn, point) = (txn(vec![get(name)]), self.catalog.point(self.delivered));
        Query { slots: txn.footprint().read, txn, point, want: Want::Results(None), wait }
    }
}

impl Outbox {
    /// Takes the messages that were sent, those to this member itself first.
    pub fn sent(&mut self) -> Vec<(MemberId, Message)> {
        let sent = self.outputs.drain(..).filter_map(|output| match output {
            Output::Send { to, message } => Some((to, message)),
            _ => None,
        });
        self.inbox.drain(..).chain(sent).collect()
    }
}
