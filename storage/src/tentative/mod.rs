//! Working while cut off: tentative transactions, and mirrors.
//!
//! A [`Tentative`] transaction is run by one member, on committed data under an overlay of the
//! tentative writes that it knows, and stored there. Neighbours pull from each other's *backlogs*
//! what they lack. The root *settles* its backlog in batches: it judges each transaction at a
//! snapshot, and commits the survivors' writes as one ordinary transaction, which holds only if
//! nothing that they consulted has changed since.
//!
//! That transaction also writes the outcomes to the *ledger*, keys that no client sees. So the
//! outcomes are exactly as durable and as final as the writes, and no two roots can both settle
//! anything. Every member keeps a *copy* of the ledger, and another of the prefixes that it mirrors.
//! In the primary component watchers feed those. Outside it, neighbours replay their own.
//!
//! All this is a client of the [`Dht`]. It adds nothing to the log, and never touches the store.

mod backlog;
mod copy;
mod evaluate;
mod follow;
mod gossip;
mod outcomes;
mod record;
mod report;
mod settle;
mod state;
mod table;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;

pub use gossip::Message;
pub use outcomes::Reason;
pub use record::{Author, BadId, Id, Tentative, is_tentative};
pub use report::{Fate, Report};

use crate::dht::{self, Dht, Policy, Reply, RequestId, WatchId};
use crate::disk::{Rows, StoreError, TableWrite};
use crate::model::Key;
use crate::txn::Txn;
use backlog::Backlog;
use copy::Copy;
use table::Table;

/// Its own requests to the DHT are numbered from here, above any client's.
const REQUESTS_FROM: u64 = 1 << 63;
/// A write to the file that takes longer has stalled.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// A *turn* follows each of the DHT's. Give it the DHT's replies for which it [`asked`](Self::asked).
pub struct Offline {
    now: Time,
    started: Time,
    /// The time since 1970 when `now` was zero. It only orders and ages things, and may be wrong.
    epoch: Duration,
    policy: Policy,
    /// That of the last transaction which this run has accepted.
    last: Id,
    table: Table,
    backlog: Backlog,
    outcomes: Copy,
    /// Never ahead of the ledger, so that it is known which tentative writes it includes.
    mirror: Copy,
    gossip: gossip::Gossip,
    settler: settle::Settler,
    submitted: VecDeque<(RequestId, Arc<Txn>, Purpose)>,
    requests: BTreeMap<RequestId, Continuation>,
    requests_issued: u64,
    replies: VecDeque<(RequestId, Result<Reply, dht::Error>)>,
    messages: VecDeque<(MemberId, Message)>,
    /// Answers that wait for the next write of the table, and for the one under way.
    unstored: [Vec<(RequestId, Accepted)>; 2],
    /// The mirror's position and the last write, when committed transactions were last let go.
    released_at: Option<(Revision, Revision)>,
    /// Whether the ledger has changed since the whole overlay was last reviewed, and when that was.
    has_new_outcomes: bool,
    reviewed_at: Time,
    folds: view::Folds,
    writing_since: Option<Time>,
    outputs: VecDeque<Output>,
}

/// What a member starts from.
pub struct Boot {
    pub rows: Box<dyn Rows>,
    /// Random, and new for each run, so that not even a disk from the past can use an id twice.
    pub author: Author,
    pub since_1970: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Tentative,
    MirrorRead,
}

/// What to do with the answer to a request that was made of the DHT.
enum Continuation {
    Evaluate(evaluate::Job),
    Fill(copy::Kind),
    Settle,
    /// Its answer does not matter.
    Unanswered,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Accepted {
    /// `None` if the operations that ran write nothing.
    pub id: Option<Id>,
    /// Its revision is that of the committed data. Only the results of reads mean anything.
    pub reply: Reply,
}

/// Unless it is [`dht::Error::Timeout`], nothing was accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Dht(#[from] dht::Error),
    #[error("a tentative request cannot use leases or past revisions, or write internal keys")]
    Unfit,
    #[error(
        "a tentative transaction may have 1,000 guards and operations in 1 MiB, and read 1,000 keys of a range; split it"
    )]
    TooLarge,
    #[error("a tentative request may look at a million keys and tentative operations; split it")]
    TooCostly,
    #[error(
        "this peer's backlog of tentative transactions is full; it empties when the peer reaches the majority"
    )]
    Full,
}

#[derive(Debug)]
pub enum Output {
    Send {
        to: MemberId,
        message: Message,
    },
    Answer(RequestId, Result<Accepted, Error>),
    /// For [`Offline::read_mirror`].
    Read(RequestId, Result<Reply, dht::Error>),
}

/// The unsettled transactions among some rows, in order.
pub fn unsettled_in(rows: Box<dyn Rows>) -> Result<Vec<Arc<Tentative>>, StoreError> {
    Ok(Backlog::load(&Table::new(rows))?.unsettled().map(|entry| entry.tentative.clone()).collect())
}

impl Offline {
    pub fn new(
        now: Time,
        boot: Boot,
        policy: Policy,
        mirrors: Vec<Key>,
    ) -> Result<Self, StoreError> {
        let mut table = Table::new(boot.rows);
        let mirror = Copy::load(&mut table, copy::Kind::Mirror, mirrors)?;
        let mut outcomes = Copy::load(&mut table, copy::Kind::Outcomes, vec![outcomes::prefix()])?;
        // A position is stored with every change, so there was none in between.
        outcomes.skip_to(mirror.position());
        Ok(Self {
            now,
            started: now,
            epoch: boot.since_1970.saturating_sub(now - Time::ZERO),
            policy,
            last: Id { author: boot.author, sequence: 0 },
            backlog: Backlog::load(&table)?,
            table,
            outcomes,
            mirror,
            gossip: Default::default(),
            settler: Default::default(),
            submitted: VecDeque::new(),
            requests: BTreeMap::new(),
            requests_issued: REQUESTS_FROM,
            replies: VecDeque::new(),
            messages: VecDeque::new(),
            unstored: Default::default(),
            released_at: None,
            has_new_outcomes: false,
            reviewed_at: now,
            folds: Default::default(),

            writing_since: None,
            outputs: VecDeque::new(),
        })
    }

    /// Runs a transaction on committed data under the overlay. It gets one [`Output::Answer`].
    pub fn submit(&mut self, id: RequestId, txn: Arc<Txn>) {
        self.submitted.push_back((id, txn, Purpose::Tentative));
    }

    /// Takes a local read, if the mirror has all that it needs. It then gets one [`Output::Read`].
    pub fn read_mirror(&mut self, id: RequestId, txn: &Arc<Txn>) -> bool {
        let is_taken = self.mirror.serves(txn);
        self.submitted.extend(is_taken.then(|| (id, txn.clone(), Purpose::MirrorRead)));
        is_taken
    }

    pub fn handle_message(&mut self, from: MemberId, message: Message) {
        self.messages.push_back((from, message));
    }

    pub fn asked(&self, id: RequestId) -> bool {
        id.0 >= REQUESTS_FROM
    }

    pub fn handle_reply(&mut self, id: RequestId, reply: Result<Reply, dht::Error>) {
        self.replies.push_back((id, reply));
    }

    /// Whether the watcher is its own. It looks at those in every turn.
    pub fn watches(&self, id: WatchId) -> bool {
        self.outcomes.watches(id) || self.mirror.watches(id)
    }

    pub fn turn(&mut self, now: Time, dht: &mut Dht, is_root: bool) -> Result<(), StoreError> {
        self.now = now;
        let until = self.backlog.meter.spent() + self.policy.turn_cost;
        while self.backlog.meter.spent() <= until
            && let Some((id, txn, purpose)) = self.submitted.pop_front()
        {
            self.begin(dht, id, txn, purpose)?;
        }
        let until = self.backlog.meter.spent() + self.policy.turn_cost;
        while self.backlog.meter.spent() <= until
            && let Some((id, reply)) = self.replies.pop_front()
        {
            match self.requests.remove(&id) {
                Some(Continuation::Evaluate(job)) => self.finish(dht, job, reply)?,
                Some(Continuation::Fill(kind)) => self.handle_page(dht, kind, reply)?,
                Some(Continuation::Settle) => self.advance_batch(dht, reply),
                Some(Continuation::Unanswered) | None => {}
            }
        }
        while let Some((from, message)) = self.messages.pop_front() {
            self.hear(dht, from, message)?;
        }
        self.follow(dht)?;
        self.release(dht);
        self.gossip(dht)?;
        if is_root && dht.is_primary() {
            return self.start_batch(dht);
        }
        self.rest(dht);
        Ok(())
    }

    fn ask(&mut self, dht: &mut Dht, next: Continuation, request: dht::Request) {
        self.requests_issued += 1;
        self.requests.insert(RequestId(self.requests_issued), next);
        dht.submit(self.now, RequestId(self.requests_issued), request);
    }

    fn since_1970(&self) -> Duration {
        self.epoch + (self.now - Time::ZERO)
    }

    fn has_room(&self) -> bool {
        self.table.unwritten_bytes() < self.policy.memtable_bytes
    }

    /// Store it, then call [`Self::handle_written`]. There is one at a time.
    pub fn take_write(&mut self) -> Option<TableWrite> {
        let write = self.table.take_write()?;
        self.unstored.swap(0, 1);
        self.writing_since = Some(self.now);
        Some(write)
    }

    /// Whether the file is not finishing its writes.
    pub fn is_stalled(&self) -> bool {
        self.writing_since.is_some_and(|since| self.now - since > WRITE_TIMEOUT)
    }

    pub fn handle_written(&mut self) {
        self.writing_since = None;
        self.table.handle_written();
        let answers = self.unstored[1].drain(..);
        self.outputs.extend(answers.map(|(id, accepted)| Output::Answer(id, Ok(accepted))));
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Besides this, it needs a turn every 100 ms.
    pub fn poll_timeout(&self) -> Option<Time> {
        if self.replies.is_empty() && self.submitted.is_empty() {
            self.gossip.poll_timeout()
        } else {
            Some(self.now)
        }
    }

    /// How many transactions it holds whose outcome it does not know.
    pub fn unsettled(&self) -> usize {
        self.backlog.unsettled_count()
    }

    /// It knows of all that was settled up to here.
    pub fn outcomes_through(&self) -> Revision {
        self.outcomes.position()
    }

    /// The prefixes that it has a whole copy of, and the revision of that.
    pub fn mirrored(&self) -> (&[Key], Revision) {
        (self.mirror.prefixes(), self.mirror.position())
    }
}
