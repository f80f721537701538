//! The setting for the tests of the roles.

use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::Time;
use pulsetree_base::tentative::Author;
use pulsetree_pulse::Revision;

use super::context::{Context, Outbox};
use super::copy::Kind;
use super::evaluator::Evaluator;
use super::local::Local;
use super::view::Purpose;
use crate::dht::{self, Policy, Reply, RequestId};
use crate::disk::{Rows, StoreError};
use crate::model::{Key, Record};
pub use crate::testing::{get, put, record, txn};
use crate::txn::{Op, OpResult};

pub const FILLED_AT: Revision = Revision(5);

struct NoRows;

impl Rows for NoRows {
    fn first(&self, _: &[u8]) -> Result<Option<(Key, Bytes)>, StoreError> {
        Ok(None)
    }
}

/// A member that is cut off. It mirrors the prefix `m/`, which was empty at [`FILLED_AT`].
pub fn member(author: u64) -> (Context, Outbox, Local) {
    let mut cx = Context::new(Time::ZERO, Duration::ZERO, Policy::default(), Author(author));
    let mut local = Local::load(cx.now, Box::new(NoRows), vec!["m/".into()]).unwrap();
    cx.last_write = FILLED_AT;
    local.outcomes.skip_to(FILLED_AT);
    local.mirror.begin_fill(&mut local.table);
    local.end_fill(&cx, Kind::Mirror, FILLED_AT).unwrap();
    (cx, Outbox::default(), local)
}

/// Puts this run's first transactions in the backlog. They may read only from the mirror.
pub fn accept(cx: &Context, local: &mut Local, txns: impl IntoIterator<Item = Vec<Op>>) {
    let mut evaluator = Evaluator::default();
    for (id, ops) in (0..).zip(txns) {
        evaluator.submit(RequestId(id), txn(ops), Purpose::Tentative);
    }
    evaluator.turn(cx, &mut Outbox::default(), local).unwrap();
}

/// The replicas' answer to one read.
pub fn page(revision: u64, records: &[Record]) -> Result<Reply, dht::Error> {
    let results = vec![OpResult::Read { records: records.to_vec(), more: false }];
    Ok(Reply { revision: Revision(revision), succeeded: true, results })
}
