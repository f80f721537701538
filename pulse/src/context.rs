//! What every role may know of its member, and where it puts what it wants done.

use std::collections::VecDeque;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, MemberSet, Time};

use crate::message::{Message, SyncId};
use crate::pulse::Epoch;

/// How often a root starts a round if nothing asks for one.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(200);
/// It starts them this rarely once the log has stood still for `QUIET_AFTER`.
pub(crate) const HEARTBEAT_QUIET: Duration = Duration::from_secs(1);
pub(crate) const QUIET_AFTER: Duration = Duration::from_secs(3);
/// A root that is reachable counts as failed once it has gone this long without a round. An
/// unreachable one counts as failed at once.
const ROOT_TIMEOUT: Duration = Duration::from_millis(2500);

/// The roles only read this.
pub(crate) struct Context {
    pub me: MemberId,
    pub incarnation: Incarnation,
    /// The time of the latest input.
    pub now: Time,
    pub view: View,
}

/// The network as this member sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The members of this component, this one included.
    pub reachable: MemberSet,
    /// The member that the tree hangs from, if it claims to be an epoch's root.
    pub root: Option<(Epoch, MemberId)>,
    pub children: Vec<MemberId>,
    /// The reachable members, in the order in which they are wanted as root.
    pub candidates: Vec<MemberId>,
    pub round_trip_max: Duration,
    /// How long messages may wait in queues on the way.
    pub lag: Duration,
    /// The reachable members, the nearest first.
    pub nearest: Vec<MemberId>,
    /// Whether to spend messages outside the tree in order to save round trips. All members must understand those.
    pub has_shortcuts: bool,
}

impl View {
    pub(crate) fn root_timeout(&self) -> Duration {
        ROOT_TIMEOUT + 8 * self.round_trip_max + 3 * self.lag
    }
}

#[derive(Debug)]
pub enum Output {
    Send {
        to: MemberId,
        message: Message,
    },
    /// This sync and all before it are complete.
    Synced(SyncId),
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub outputs: VecDeque<Output>,
    /// The messages from one role of this member to another. The root is also an origin.
    pub local: VecDeque<Message>,
}

impl Outbox {
    pub fn send(&mut self, cx: &Context, to: MemberId, message: Message) {
        if to == cx.me {
            self.local.push_back(message);
        } else {
            self.outputs.push_back(Output::Send { to, message });
        }
    }
}
