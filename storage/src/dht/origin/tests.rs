use super::*;
use crate::catalog::Admission;
use crate::dht::replica::Replica;
use crate::dht::testing::*;
use crate::store::Store;
use crate::txn::{Op, OpResult};

/// A, with one request under way.
struct Asked {
    cx: Context,
    out: Outbox,
    store: Store,
    order: Synchronizer,
    origin: Origin,
}

impl Asked {
    fn new(op: Op, is_primary: bool) -> Self {
        let ((mut cx, mut out, store), mut origin) = (member(A), Origin::default());
        cx.is_primary = is_primary;
        origin.submit(
            &cx,
            &mut out,
            cx.now,
            RequestId(1),
            Request::Transact { txn: txn(vec![op]), key: None },
        );
        let mut asked = Self { order: order(&cx), cx, out, store, origin };
        assert_eq!(asked.turn(0), None);
        asked
    }

    /// Takes a turn after so many milliseconds, and returns the results of any reply.
    fn turn(&mut self, wait: u64) -> Option<Result<Vec<OpResult>, Error>> {
        let Self { cx, out, store, order, origin } = self;
        let local = Local { store, replica: &Replica::default() };
        cx.wait(wait);
        origin.attend(cx, out);
        origin.read_synced(cx, out, local);
        origin.start_waiting(cx, out, local, order, false);
        let Output::Reply(_, reply) = out.outputs.pop_front()? else { panic!("not a reply") };
        Some(reply.map(|reply| reply.results))
    }

    fn deliver(&mut self, is_one_phase: bool) {
        let point = self.cx.catalog.point(START.previous());
        let ordering = Ordering {
            is_firm: false,
            admission: Admission::New,
            point,
            is_one_phase,
            outcome: None,
            is_overtaken: false,
        };
        self.origin.handle_ordered(&self.cx, &mut self.out, Ticket(0), ordering);
    }
}

#[test]
fn a_plain_put_is_answered_as_soon_as_it_is_delivered() {
    let mut asked = Asked::new(put("a", "1"), true);
    asked.deliver(true);
    assert_eq!(asked.turn(0), Some(Ok(vec![OpResult::Put])));
}

#[test]
fn a_paxos_commit_is_answered_only_with_its_decision() {
    let mut asked = Asked::new(put("a", "1"), true);
    asked.deliver(false);
    assert_eq!(asked.turn(0), None);
    asked.origin.handle_concluded(&asked.cx, &mut asked.out, START, None);
    assert_eq!(asked.turn(0), Some(Err(Error::Aborted)));
}

#[test]
fn a_write_that_times_out_is_unknown_only_if_it_was_proposed() {
    assert_eq!(Asked::new(put("a", "1"), true).turn(5000), Some(Err(Error::Timeout)));
    assert_eq!(Asked::new(put("a", "1"), false).turn(4000), Some(Err(Error::NoPrimary)));
}

#[test]
fn a_linearizable_read_waits_for_the_delivery_of_what_the_root_had_sealed() {
    let mut asked = Asked::new(get("a"), true);
    asked.origin.handle_synced(SyncId(1), START.next());
    assert_eq!(asked.turn(0), None);
    asked.cx.delivered = START.next();
    assert_eq!(asked.turn(0), Some(Ok(vec![OpResult::Read { records: Vec::new(), more: false }])));
}
