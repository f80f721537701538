//! What members put in the log.

use std::sync::Arc;

use pulsetree_base::{MemberId, codec};
use pulsetree_pulse::{Epoch, Revision};
use pulsetree_quorum::Weight;
use serde::{Deserialize, Serialize};

use crate::catalog::{Authority, DirectoryEdit, Edit, Isolation, Profile, Replicas, Seat};
use crate::model::{Key, Keys, LeaseId, Level, SlotSet};
use crate::txn::{Facts, Outcome, Txn};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Transact(Proposal),
    /// An interactive transaction. It is a variant of its own so that the root can tell it by its
    /// first byte.
    Interactive(Proposal),
    /// Ends a Paxos Commit through the log; `None` aborts it. The first such entry wins.
    Resolve {
        revision: Revision,
        outcome: Option<Outcome>,
    },
    /// The origin's store is durable through this revision.
    Checkpointed(Revision),
    /// The origin has nearly copied these slots, and applies their writes from here on.
    Follow {
        grant: Revision,
        slots: SlotSet,
    },
    /// The origin holds these slots whole and durably.
    Ready {
        grant: Revision,
        slots: SlotSet,
    },
    /// What [`Self::GiveUp`] is logged as at level 1.
    Stale(MemberId),
    /// The origin was stale or being drained, and can take slots again.
    Return,
    /// Versions that were replaced by this revision may go.
    Compact(Revision),
    /// Request keys last used by this revision are forgotten.
    Expire(Revision),
    /// What [`Self::Join`] is logged as at level 1. At any other, it is refused.
    JoinAtFirstLevel {
        profile: Profile,
        replace: bool,
        generation: u32,
    },
    Change {
        member: MemberId,
        change: Change,
    },
    /// The member gives up its vote and its slots.
    Leave(MemberId),
    /// The member has finished leaving.
    Remove(MemberId),
    /// The cluster token is this from now on.
    Rotate(Secret),
    Lease(LeaseId, LeaseOp),
    /// At level 1: the leases' clock has stood at this many minutes for a whole minute, and moves on.
    Elapse(u64),
    /// The keys with this prefix have this isolation from now on; with none, that of a shorter prefix.
    Isolate(Key, Option<Isolation>),
    /// Grants a short lease. While it lasts, only the transaction that names it may write these keys.
    Reserve(LeaseId, Vec<Keys>),
    /// Every member has reported that it can work at this level. One that cannot stops here.
    Raise(Level),
    /// With `replace`, the member that has the name now starts to leave. `generation` is that of
    /// the token which the joiner showed, and `level` the highest that it can work at.
    Join {
        profile: Profile,
        replace: bool,
        generation: u32,
        level: Level,
    },
    /// The leases' clock has stood at `from` for at least `by` milliseconds, and moves on.
    Tick {
        from: u64,
        by: u64,
    },
    /// The origin's disk is nearly full, or no longer is.
    LowSpace(bool),
    /// The member's slots go to others. It holds each until its replacement is whole. This and the
    /// next count only in the epoch of the root that saw the need: they may be sent again much later.
    Drain(MemberId, Epoch),
    /// The member's copies are given up, so that nothing waits for it any more.
    GiveUp(MemberId, Epoch),
    /// The write at the horizon, which is this revision, replaced a great deal. That may go too,
    /// although a watch can then no longer start there.
    Collect(Revision),
    /// A transaction that needs no votes if its observation still holds when it is delivered.
    Optimistic {
        /// This comes first, so that the root can tell it by the second byte.
        is_interactive: bool,
        proposal: Proposal,
        observation: Observation,
    },
    /// All the edits take effect, or none does.
    EditAccounts(Vec<Edit>),
    /// Gives the cluster its certificate authority. Without `replace`, one that it has stays.
    Authority {
        authority: Authority,
        replace: bool,
    },
    /// Each slot is to have so many copies from now on. Its origin fills in the epoch in which it saw that all
    /// replicas were there, and it counts only in that epoch.
    Replicate(Replicas, Epoch),
    /// A transaction that is never aborted for absence. Whoever knows its facts therefore knows its outcome.
    Firm(Proposal),
    /// Like [`Self::Return`], from a member that has kept outdated copies of these slots.
    ReturnWith(SlotSet),
    /// At this revision, the member's copies of these slots differed from most others. It must copy them anew.
    Condemn {
        member: MemberId,
        slots: SlotSet,
        at: Revision,
    },
    EditDirectory(DirectoryEdit),
    /// Like [`Self::Leave`], without waiting for the member's spaces to let it go.
    Expel(MemberId),
    /// In a space: the member that has this seat leaves, and the seat is never admitted again.
    Dismiss(Seat),
    /// In a space: it is deleted, and takes no more requests.
    Close,
}

impl Action {
    /// The level that the cluster must have before this is logged.
    pub fn level(&self) -> Level {
        match self {
            Self::Transact(proposal) | Self::Interactive(proposal) => proposal.txn.level(),
            Self::Resolve { .. }
            | Self::Checkpointed(_)
            | Self::Follow { .. }
            | Self::Ready { .. }
            | Self::Stale(_)
            | Self::Return
            | Self::Compact(_)
            | Self::Expire(_)
            | Self::JoinAtFirstLevel { .. }
            | Self::Change { .. }
            | Self::Leave(_)
            | Self::Remove(_)
            | Self::Rotate(_)
            | Self::Lease(..)
            | Self::Elapse(_)
            | Self::Isolate(..)
            | Self::Reserve(..)
            | Self::Raise(_) => Level::FIRST,
            Self::Join { .. }
            | Self::Tick { .. }
            | Self::LowSpace(_)
            | Self::Drain(..)
            | Self::GiveUp(..)
            | Self::Collect(_)
            | Self::Optimistic { .. }
            | Self::EditAccounts(_)
            | Self::Authority { .. }
            | Self::Replicate(..)
            | Self::Firm(_)
            | Self::ReturnWith(_)
            | Self::Condemn { .. }
            | Self::EditDirectory(_)
            | Self::Expel(_)
            | Self::Dismiss(_)
            | Self::Close => Level::SECOND,
        }
    }

    /// Whether it is to be passed over in a pulse of this epoch.
    pub fn is_void_in(&self, epoch: Epoch) -> bool {
        matches!(self, Self::Drain(_, own) | Self::GiveUp(_, own) | Self::Replicate(_, own) if *own != epoch)
    }

    /// Whether a client can ask for it, so that it needs that client's permission.
    pub(crate) fn is_checked(&self) -> bool {
        match self {
            Self::Lease(_, lease_op) => !matches!(lease_op, LeaseOp::Lapse(_)),
            Self::Transact(_)
            | Self::Interactive(_)
            | Self::Optimistic { .. }
            | Self::Compact(_)
            | Self::Change { .. }
            | Self::Leave(_)
            | Self::Rotate(_)
            | Self::Isolate(..)
            | Self::Reserve(..)
            | Self::Raise(_)
            | Self::EditAccounts(_)
            | Self::Authority { .. }
            | Self::Replicate(..)
            | Self::Firm(_)
            | Self::EditDirectory(_)
            | Self::Expel(_)
            | Self::Dismiss(_)
            | Self::Close => true,
            Self::Resolve { .. }
            | Self::Checkpointed(_)
            | Self::Follow { .. }
            | Self::Ready { .. }
            | Self::Stale(_)
            | Self::Return
            | Self::Expire(_)
            | Self::JoinAtFirstLevel { .. }
            | Self::Remove(_)
            | Self::Elapse(_)
            | Self::Join { .. }
            | Self::Tick { .. }
            | Self::LowSpace(_)
            | Self::Drain(..)
            | Self::GiveUp(..)
            | Self::Collect(_)
            | Self::ReturnWith(_)
            | Self::Condemn { .. } => false,
        }
    }

    /// Encodes it for the log. `checked_at` is the last restriction of the accounts that its origin
    /// knew of. It follows the action, unless there has been none.
    pub(crate) fn encode(&self, checked_at: Revision) -> Vec<u8> {
        let mut bytes = codec::encode(self);
        if self.is_checked() && checked_at > Revision(0) {
            codec::encode_into(&checked_at, &mut bytes);
        }
        bytes
    }

    /// Decodes an entry of the log into its action, and the restriction that it was checked at.
    pub fn decode(bytes: &[u8]) -> Result<(Self, Revision), codec::Malformed> {
        let (action, rest) = codec::decode_front(bytes)?;
        Ok((action, if rest.is_empty() { Revision(0) } else { codec::decode(rest)? }))
    }

    /// Returns the action that logs a transaction.
    pub(crate) fn of(proposal: Proposal, observation: Option<Observation>) -> Self {
        match (observation, proposal.txn.read_set().is_some()) {
            (Some(observation), is_interactive) => {
                Self::Optimistic { is_interactive, proposal, observation }
            }
            (None, true) => Self::Interactive(proposal),
            (None, false) => Self::Transact(proposal),
        }
    }

    pub fn txn(&self) -> Option<&Arc<Txn>> {
        match self {
            Self::Transact(proposal)
            | Self::Interactive(proposal)
            | Self::Firm(proposal)
            | Self::Optimistic { proposal, .. } => Some(&proposal.txn),
            _ => None,
        }
    }

    pub(crate) fn is_interactive(encoded: &[u8]) -> bool {
        matches!(encoded, [1, ..] | [26, 1, ..])
    }
}

/// What happens to a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LeaseOp {
    Grant {
        seconds: u64,
    },
    Renew,
    Revoke,
    /// The root saw it run out. That counts only if it has not been renewed since this revision.
    Lapse(Revision),
}

/// Text that must not be logged.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub txn: Arc<Txn>,
    /// These are used if the ring at the transaction's revision calls for Paxos Commit.
    pub acceptors: Vec<MemberId>,
    /// With a revision by which, as the origin knew, the key had not been used for this request.
    pub key: Option<(RequestKey, Revision)>,
}

/// What all the slots that decide a transaction said of it, as of a revision before its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Observation {
    pub at: Revision,
    pub facts: Facts,
}

/// Lets a request be repeated without being applied twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestKey {
    pub(crate) id: [u8; 16],
    pub(crate) sequence: u64,
    pub(crate) digest: u64,
}

impl RequestKey {
    /// A client may use one `name` for request after request, with a rising `sequence`. Only the
    /// last is remembered, so a busy client costs no more than an idle one.
    pub fn new(name: &[u8], sequence: u64, txn: &Txn) -> Self {
        use xxhash_rust::xxh3::{xxh3_64, xxh3_128};
        let digest = xxh3_64(&codec::encode(txn));
        Self { id: xxh3_128(name).to_le_bytes(), sequence, digest }
    }
}

/// New settings for a member; `None` leaves one as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub weight: Option<Weight>,
    pub zone: Option<Option<String>>,
    pub root_priority: Option<i32>,
}

impl Change {
    pub fn apply_to(self, profile: Profile) -> Profile {
        Profile {
            weight: self.weight.unwrap_or(profile.weight),
            zone: self.zone.unwrap_or(profile.zone),
            root_priority: self.root_priority.unwrap_or(profile.root_priority),
            ..profile
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::txn::ReadSet;

    #[test]
    fn an_interactive_transaction_is_told_by_its_first_bytes() {
        let (at, plain) = (Revision(1), Txn::of(Vec::new()).unwrap());
        let read_set = ReadSet {
            snapshot: at,
            reads: Vec::new(),
            sealed_after: at,
            reservation: LeaseId::NONE,
            may_backdate: false,
        };
        for txn in [plain.clone().with_read_set(read_set).unwrap(), plain].map(Arc::new) {
            for observation in [None, Some(Observation { at, facts: Facts::default() })] {
                let proposal = Proposal { txn: txn.clone(), acceptors: Vec::new(), key: None };
                let bytes = codec::encode(&Action::of(proposal, observation));
                assert_eq!(Action::is_interactive(&bytes), txn.read_set().is_some());
            }
        }
    }
}
