//! Tentative transactions and mirrors.

use std::sync::Arc;

use pulsetree_storage::model::Keys;
use pulsetree_storage::tentative::{self, Fate, Id, Reason, is_tentative};
use pulsetree_storage::txn::{Clause, Comparison, Guard, OpResult, Operand, Txn};

use crate::support::*;

fn mirroring(conditions: Conditions, peers: usize, replicas: u16) -> World {
    let mut conditions = conditions;
    conditions.tuning.mirrors = vec!["m/".into()];
    cluster_in(conditions, &vec![1; peers], replicas)
}

fn cut_off(world: &mut World, side: &[MemberId]) {
    world.heal();
    world.partition(side);
    world.run_until("only the other side has a root", |world| {
        world.cores().all(|core| core.dht().is_primary() != side.contains(&core.me()))
    });
}

fn guarded(key: &str, comparison: Comparison, operand: Operand, request: Request) -> Request {
    let Request::Transact { txn, .. } = request else { panic!() };
    let guards = vec![Guard { keys: Keys::One(key.to_owned().into()), comparison, operand }];
    let txn = vec![Clause { guards, ..txn.clauses()[0].clone() }].try_into().unwrap();
    Request::Transact { txn: Arc::new(txn), key: None }
}

fn peer_table(room: &str, guest: &str) -> Request {
    guarded(room, Comparison::Equal, Operand::ModRevision(Default::default()), put(room, guest))
}

fn run(
    world: &mut World,
    peer: MemberId,
    request: Request,
) -> Result<tentative::Accepted, tentative::Error> {
    let Request::Transact { txn, .. } = request else { panic!() };
    world.call_tentative(peer, txn)
}

fn write(world: &mut World, peer: MemberId, request: Request) -> Id {
    run(world, peer, request).unwrap().id.unwrap()
}

fn overlaid(world: &mut World, peer: MemberId, key: &str) -> String {
    value(&run(world, peer, get(key)).unwrap().reply.results)
}

fn await_held(world: &mut World, peers: &[MemberId], count: usize) {
    world.run_until("they hold that many", |world| {
        peers.iter().all(|&it| world.core(it).unwrap().offline().unsettled() == count)
    });
}

fn heal(world: &mut World) {
    world.heal();
    world.run_until("all is settled", |world| {
        let last = world.cores().map(|core| core.dht().catalog().last_write()).max().unwrap();
        world
            .cores()
            .all(|core| core.offline().unsettled() == 0 && core.offline().mirrored().1 == last)
    });
}

#[test]
fn a_double_booking_has_one_winner_and_the_losers_dependants_abort() {
    let world = &mut mirroring(Conditions::default(), 5, 2);
    cut_off(world, &[E]);
    world.call(A, peer_table("m/room", "ann")).unwrap();
    let booking = write(world, E, peer_table("m/room", "bob"));
    let bill = write(
        world,
        E,
        guarded("m/room", Comparison::Equal, Operand::Value("bob".into()), put("m/bill", "bob")),
    );
    let count = write(world, E, add(&["elsewhere"]));
    assert_eq!(
        [
            overlaid(world, E, "m/bill"),
            value(&world.call(E, local(get("m/bill"))).unwrap().results)
        ],
        ["bob", ""]
    );
    assert_eq!(run(world, E, peer_table("m/room", "cy")).unwrap().id, None);
    heal(world);
    let aborted =
        [Reason::Guard(Keys::One("m/room".into())), Reason::Dependency(booking)].map(Fate::Aborted);
    for peer in [A, E] {
        assert_eq!([booking, bill].map(|id| world.fate(peer, id).unwrap()), aborted);
        assert_eq!(world.fate(peer, count), Some(Fate::Committed));
        assert_eq!(
            ["m/room", "m/bill", "elsewhere"].map(|key| overlaid(world, peer, key)),
            ["ann", "", "1"]
        );
    }
}

#[test]
fn peers_that_meet_without_a_majority_agree_on_the_loser_and_roll_it_back() {
    let world = &mut mirroring(Conditions::default(), 5, 2);
    cut_off(world, &[D, E]);
    world.partition(&[E]);
    let first = write(world, E, peer_table("m/room", "first"));
    world.run_for(2 * SECOND);
    let second = write(world, D, peer_table("m/room", "second"));
    let bill = write(world, D, txn(vec![Op::get("m/room".into()), Op::add("m/bills".into(), 1)]));
    assert_eq!(overlaid(world, D, "m/bills"), "1");
    cut_off(world, &[D, E]);
    await_held(world, &[D, E], 3);
    for peer in [D, E] {
        assert_eq!(
            [first, second, bill].map(|id| world.fate(peer, id).unwrap()),
            [false, true, true].map(|is_losing| Fate::Tentative { is_losing })
        );
        assert_eq!(["m/room", "m/bills"].map(|key| overlaid(world, peer, key)), ["first", ""]);
    }
    heal(world);
    assert_eq!(["m/room", "m/bills"].map(|key| read(world, A, key)), ["first", ""]);
}

#[test]
fn a_guard_is_tested_again_but_a_read_must_be_unchanged() {
    let world = &mut mirroring(Conditions::default(), 3, 0);
    world.call(A, put("m/stock", "5")).unwrap();
    heal(world);
    cut_off(world, &[C]);
    world.call(A, put("m/stock", "4")).unwrap();
    let copy = write(world, C, txn(vec![Op::get("m/stock".into()), Op::add("m/copies".into(), 1)]));
    let sale = write(
        world,
        C,
        guarded("m/stock", Comparison::Greater, Operand::Value("0".into()), add(&["m/sales"])),
    );
    heal(world);
    assert_eq!(
        [copy, sale].map(|id| world.fate(B, id).unwrap()),
        [Fate::Aborted(Reason::Changed(Keys::One("m/stock".into()))), Fate::Committed]
    );
}

#[test]
fn a_carrier_takes_writes_out_and_brings_outcomes_and_changes_back() {
    let world = &mut mirroring(Conditions::default(), 5, 2);
    cut_off(world, &[D, E]);
    let id = write(world, E, add(&["m/n"]));
    world.crash(E, Crash::PowerLoss);
    world.start(E);
    await_held(world, &[D, E], 1);
    world.call(A, add(&["m/n"])).unwrap();
    cut_off(world, &[E]);
    await_held(world, &[D], 0);
    world.run_for(SECOND);
    world.crash(D, Crash::PowerLoss);
    assert_eq!(
        (overlaid(world, E, "m/n").as_str(), world.fate(E, id)),
        ("1", Some(Fate::Tentative { is_losing: false }))
    );
    world.heal();
    world.partition(&[D, E]);
    world.start(D);
    await_held(world, &[E], 0);
    assert_eq!(
        (overlaid(world, E, "m/n").as_str(), world.fate(E, id)),
        ("2", Some(Fate::Committed))
    );
    assert_eq!(value(&world.call(E, local(get("m/n"))).unwrap().results), "2");
}

#[test]
fn a_committed_write_stays_in_the_overlay_until_the_data_under_it_has_it() {
    let world = &mut cluster(&[1; 5], 0);
    cut_off(world, &[D, E]);
    let id = write(world, E, add(&["n"]));
    await_held(world, &[D], 1);
    cut_off(world, &[E]);
    await_held(world, &[D], 0);
    // Only the outcome gets through, and none of the log.
    world.tap(|_, to, frame| {
        to != E || !matches!(message(frame), Some(pulsetree::node::Message::Order(_)))
    });
    world.heal();
    world.partition(&[D, E]);
    await_held(world, &[E], 0);
    assert_eq!((overlaid(world, E, "n").as_str(), world.fate(E, id)), ("1", Some(Fate::Committed)));
}

#[test]
fn what_has_no_reachable_copy_cannot_be_read_but_can_be_written() {
    let world = &mut mirroring(Conditions::default(), 3, 1);
    let key = key_held_by(world, &[A]);
    cut_off(world, &[C]);
    for request in [get(&key), peer_table(&key, "ann")] {
        assert_eq!(run(world, C, request), Err(Error::Unavailable.into()));
    }
    write(world, C, put(&key, "blind"));
    heal(world);
    assert_eq!(read(world, B, &key), "blind");
}

#[test]
fn a_chain_of_a_thousand_is_settled_in_a_few_commits() {
    let world = &mut mirroring(Conditions::default(), 5, 2);
    cut_off(world, &[E]);
    let mut revision = Default::default();
    for link in 0..1000 {
        let step = txn(vec![Op::add("m/n".into(), 1), Op::get("m/n".into())]);
        let reply =
            run(world, E, guarded("m/n", Comparison::Equal, Operand::ModRevision(revision), step))
                .unwrap()
                .reply;
        let [_, OpResult::Read { records, .. }] = &reply.results[..] else {
            panic!("link {link}: {reply:?}")
        };
        revision = records[0].mod_revision;
        assert!(is_tentative(revision));
    }
    heal(world);
    assert_eq!(read(world, A, "m/n"), "1000");
    assert!(world.count(|it| it.interactive_commits + it.conflicts) <= 8);
}

#[test]
fn a_full_backlog_refuses_and_an_aborted_one_is_kept_for_its_time() {
    let mut conditions = Conditions::default();
    (conditions.tuning.policy.backlog_bytes, conditions.tuning.policy.aborted_for) =
        (20_000, 30 * SECOND);
    let world = &mut mirroring(conditions, 3, 0);
    cut_off(world, &[C]);
    world.call(A, put("text", "no number")).unwrap();
    let doomed = write(world, C, add(&["n", "text"]));
    let accepted = (0..100).take_while(|_| run(world, C, add(&["n"])).is_ok()).count();
    assert_eq!(run(world, C, add(&["n"])), Err(tentative::Error::Full));
    heal(world);
    assert_eq!(read(world, A, "n"), accepted.to_string());
    world.run_for(20 * SECOND);
    assert!(matches!(world.fate(B, doomed), Some(Fate::Aborted(Reason::Failed(_)))));
    world.run_for(20 * SECOND);
    assert_eq!(world.fate(B, doomed), Some(Fate::Forgotten));
}

#[test]
fn a_mirror_that_has_missed_compacted_changes_is_filled_afresh() {
    let mut conditions = Conditions::default();
    (conditions.tuning.policy.retention, conditions.tuning.policy.stale_after) = (SECOND, SECOND);
    let world = &mut mirroring(conditions, 3, 2);
    world.call(A, put("m/gone", "1")).unwrap();
    heal(world);
    world.crash(C, Crash::Kill);
    let puts = |from| {
        (from..from + 700)
            .map(|it| Op::Put { key: format!("m/{it}").into(), value: "x".into() })
            .collect()
    };
    for ops in [vec![Op::Delete(Keys::One("m/gone".into()))], puts(0), puts(700)] {
        world.insist(A, &txn(ops));
    }
    let last = world.insist(A, &put("other", "")).revision;
    world.run_until("it is compacted", |world| {
        world.core(A).unwrap().dht().catalog().horizon() == last
    });
    world.start(C);
    heal(world);
    cut_off(world, &[C]);
    let all =
        Op::Read { keys: Keys::prefix(b"m/"), limit: 10_000, revision: None, with_values: true };
    let results =
        world.call(C, Request::ReadLocal(Arc::new(Txn::of(vec![all]).unwrap()))).unwrap().results;
    assert_eq!(value(&results), "x".repeat(1400));
}

#[test]
fn a_guard_that_holds_on_a_busy_key_does_not_stop_the_backlog() {
    let world = &mut mirroring(Conditions::default(), 3, 0);
    world.call(A, put("m/busy", "0")).unwrap();
    heal(world);
    cut_off(world, &[C]);
    let order = guarded("m/busy", Comparison::Greater, Operand::Version(0), add(&["m/orders"]));
    let id = (0..3000).map(|_| write(world, C, order.clone())).last().unwrap();
    world.heal();
    for _ in 0..10_000 {
        world.submit(A, add(&["m/busy"]));
        world.run_for(SECOND / 4000);
    }
    assert_eq!(world.fate(A, id), Some(Fate::Committed));
}

#[test]
fn of_two_that_swap_on_one_tentative_revision_one_wins_although_the_value_stays() {
    let world = &mut mirroring(Conditions::default(), 5, 0);
    cut_off(world, &[D, E]);
    write(world, D, put("m/lock", ""));
    await_held(world, &[E], 1);
    world.partition(&[E]);
    let ids = [D, E].map(|peer| {
        let results = run(world, peer, get("m/lock")).unwrap().reply.results;
        let [OpResult::Read { records, .. }] = &results[..] else { panic!() };
        write(
            world,
            peer,
            guarded(
                "m/lock",
                Comparison::Equal,
                Operand::ModRevision(records[0].mod_revision),
                put("m/lock", ""),
            ),
        )
    });
    heal(world);
    assert_eq!(ids.iter().filter(|&&id| world.fate(A, id) == Some(Fate::Committed)).count(), 1);
}

#[test]
fn a_page_of_a_large_overlay_depends_only_on_what_it_shows() {
    let world = &mut mirroring(Conditions::default(), 3, 0);
    cut_off(world, &[C]);
    write(world, C, txn(vec![Op::Delete(Keys::One("m/".into()))]));
    for key in 10..22 {
        write(world, C, put(&format!("m/{key}"), &"x".repeat(900_000)));
    }
    world.call(A, put("m/room", "ann")).unwrap();
    write(world, C, peer_table("m/room", "bob"));
    let page = Op::Read { keys: Keys::prefix(b"m/"), limit: 1, revision: None, with_values: true };
    let id = write(world, C, txn(vec![page, Op::add("n".into(), 1)]));
    heal(world);
    assert_eq!(world.fate(A, id), Some(Fate::Committed));
}

#[test]
fn a_deleted_prefix_reads_as_empty_however_large_and_a_put_into_it_stands_alone() {
    let world = &mut mirroring(Conditions::default(), 3, 0);
    for key in 0..7 {
        world.call(A, put(&format!("m/a/{key}"), &"x".repeat(1 << 20))).unwrap();
    }
    heal(world);
    cut_off(world, &[C]);
    world.call(A, put("m/room", "ann")).unwrap();
    let keys = Keys::prefix(b"m/a/");
    write(
        world,
        C,
        guarded(
            "m/room",
            Comparison::Equal,
            Operand::Version(0),
            txn(vec![Op::Delete(keys.clone())]),
        ),
    );
    let page =
        run(world, C, txn(vec![Op::Read { keys, limit: 9, revision: None, with_values: true }]));
    assert_eq!(page.unwrap().reply.results, [OpResult::Read { records: Vec::new(), more: false }]);
    write(world, C, put("m/a/0", "new"));
    let id = write(
        world,
        C,
        guarded("m/a/0", Comparison::Equal, Operand::Value("new".into()), add(&["n"])),
    );
    heal(world);
    assert_eq!(world.fate(A, id), Some(Fate::Committed));
}

#[test]
fn no_client_can_reserve_the_outcomes() {
    let reserve = pulsetree_storage::catalog::Action::Reserve(
        pulsetree_storage::model::LeaseId(1),
        vec![Keys::prefix(b"\xff\0pulsetree\0")],
    );
    let refusal = pulsetree_storage::catalog::Refusal::InternalKey;
    assert_eq!(cluster(&[1], 0).call(A, Request::Administer(reserve)), Err(refusal.into()));
}

#[test]
fn ranges_pass_over_the_outcomes() {
    let world = &mut cluster(&[1], 0);
    let puts = [&b"a"[..], b"\xff\xff"].map(|key| Op::Put { key: key.into(), value: "x".into() });
    let id = write(world, A, txn(puts.into()));
    world.run_until("it is settled", |world| world.core(A).unwrap().offline().unsettled() == 0);
    assert_eq!(world.dump(A).len(), 2);
    assert_eq!(
        world.call(A, txn(vec![Op::Delete(Keys::prefix(b""))])).unwrap().results,
        [OpResult::Deleted(2)]
    );
    world.run_for(SECOND);
    assert_eq!((world.dump(A).len(), world.fate(A, id)), (0, Some(Fate::Committed)));
}

#[test]
fn a_range_waits_for_an_undecided_write_beyond_the_outcomes() {
    let world = &mut cluster_in(pessimistic(), &[1; 5], 1);
    let ring = world.core(A).unwrap().dht().catalog().ring().clone();
    let holds = |member, key: &[u8]| {
        ring.holding(member).current.contains(pulsetree_storage::model::Slot::of(key))
    };
    let other = [B, C].into_iter().find(|&member| !holds(member, b"{tentative}")).unwrap();
    let (key, elsewhere) = (&b"\xff\xff{tentative}"[..], key_held_by(world, &[other]));
    world.tap(|_, _, frame| step(frame).is_none());
    write(
        world,
        A,
        txn(vec![Op::Put { key: key.into(), value: "x".into() }, Op::get(elsewhere.into())]),
    );
    world.run_until("it is under way", |world| {
        world.cores().any(|core| core.dht().unfinished() > 0)
    });
    let keys = Keys::prefix(b"\xff");
    let read =
        world.submit(A, txn(vec![Op::Read { keys, limit: 9, revision: None, with_values: true }]));
    world.run_for(SECOND / 10);
    world.untap();
    assert_eq!(value(&world.await_answer(read).unwrap().unwrap().results), "x");
}
