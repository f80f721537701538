//! What every role may know of its member, and where it puts what it wants done.

use std::collections::VecDeque;
use std::time::Duration;

use pulsetree_base::tentative::Author;
use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;

use super::answer::{Accepted, Error};
use super::copy::Kind;
use super::message::Message;
use crate::dht::{self, Policy, Reply, Request, RequestId};

/// The roles' own requests to the DHT are numbered from here, above those of any client.
pub(super) const REQUESTS_FROM: u64 = 1 << 63;
/// How long a role waits before it repeats a request that failed.
pub(super) const RETRY_AFTER: Duration = Duration::from_millis(200);

/// The roles only read this. It is brought up to date at the start of each turn.
pub(super) struct Context {
    pub now: Time,
    pub started: Time,
    /// The time since 1970 when `now` was zero. It only orders and ages things, and may be wrong.
    pub zero: Duration,
    pub policy: Policy,
    pub author: Author,
    /// Whether this member is in the primary component.
    pub is_primary: bool,
    /// The revision of the last write that this member has delivered.
    pub last_write: Revision,
    /// The oldest revision that can still be read.
    pub horizon: Revision,
}

impl Context {
    pub fn new(now: Time, since_1970: Duration, policy: Policy, author: Author) -> Self {
        Self {
            now,
            started: now,
            zero: since_1970.saturating_sub(now - Time::ZERO),
            policy,
            author,
            is_primary: false,
            last_write: Revision(0),
            horizon: Revision(0),
        }
    }

    pub fn since_1970(&self) -> Duration {
        self.zero + (self.now - Time::ZERO)
    }
}

#[derive(Debug)]
pub enum Output {
    Send {
        to: MemberId,
        message: Message,
    },
    Answer(RequestId, Result<Accepted, Error>),
    /// The answer to [`Offline::read_mirror`](super::Offline::read_mirror).
    Read(RequestId, Result<Reply, dht::Error>),
}

/// The role that is to get the answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Asker {
    Evaluator,
    Follower(Kind),
    Settler,
    Nobody,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub outputs: VecDeque<Output>,
    /// The requests to give to the DHT at the end of the turn.
    pub requests: Vec<(RequestId, Asker, Request)>,
    issued: u64,
}

impl Outbox {
    pub fn ask(&mut self, asker: Asker, request: Request) -> RequestId {
        self.issued += 1;
        self.requests.push((self.last_request(), asker, request));
        self.last_request()
    }

    pub fn last_request(&self) -> RequestId {
        RequestId(REQUESTS_FROM + self.issued)
    }
}
