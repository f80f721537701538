//! What spares interactive transactions: promotion, combination, backdating, reservations and holds.

use pulsetree_storage::txn::Failure;

use crate::support::*;

/// One that has read `seen`, and will write `written`.
fn copying(world: &mut World, peer: MemberId, seen: &str, written: &str) -> Session {
    let mut session = Session::begin(world, peer);
    let value = session.get(world, seen);
    session.put(written, &format!("saw {value}"));
    session
}

#[test]
fn writes_to_other_keys_of_its_group_do_not_abort_it() {
    let world = &mut cluster(&[1; 3], 2);
    let session = copying(world, B, "{g}a", "{g}b");
    for key in ["{g}b", "{g}c"] {
        world.call(C, put(key, "other")).unwrap();
    }
    session.commit(world).unwrap();
    assert_eq!((read(world, A, "{g}b").as_str(), world.count(|it| it.promoted)), ("saw ", 1));
}

#[test]
fn of_those_that_wait_together_the_reader_goes_first() {
    for (writer, reader) in [(B, B), (B, C)] {
        let [flush, delay] = [SECOND / 50, SECOND / 1000].map(|time| (time, time));
        let conditions = Conditions { flush, delay, ..Conditions::default() };
        let world = &mut cluster_in(conditions, &[1; 3], 0);
        let combined = |world: &World| {
            world.count(|it| it.combined) + world.core(A).unwrap().order().interleaved()
        };
        for _ in 0..20 {
            let (session, before) = (copying(world, reader, "a", "b"), combined(world));
            let answers =
                [world.submit(writer, put("a", "1")), world.submit(reader, session.sealed(world))];
            let [wrote, committed] =
                answers.map(|id| world.await_answer(id).unwrap().map(|it| it.revision));
            let has_met = combined(world) > before;
            assert!(!has_met || committed.unwrap() < wrote.unwrap());
            assert!(has_met || writer != reader);
        }
        assert!(combined(world) > 0);
    }
}

#[test]
fn it_commits_in_the_past_only_if_all_its_keys_are_under_interval_isolation_throughout() {
    let world = &mut cluster(&[1; 3], 1);
    let [seen, written] = [B, C].map(|replica| key_held_by(world, &[replica]));
    let commits = |world: &mut World, meanwhile: Option<Isolation>| {
        let session = copying(world, A, &seen, &written);
        world.call(B, add(&[&seen])).unwrap();
        if let Some(isolation) = meanwhile {
            isolate(world, isolation);
        }
        session.commit(world).is_ok()
    };
    let changes = [None, Some(Isolation::Interval), None, None, Some(Isolation::Strict)];
    assert_eq!(
        changes.map(|meanwhile| commits(world, meanwhile)),
        [false, false, true, true, false]
    );
    assert_eq!((read(world, A, &written).as_str(), world.count(|it| it.backdated)), ("saw 3", 2));
}

#[test]
fn a_reservation_keeps_writers_waiting_until_it_is_given_up_or_its_peer_dies() {
    let world = &mut cluster(&[1; 3], 0);
    let mut session = Session::reserving(world, B, 1, "a");
    assert_eq!(session.get(world, "a"), "");
    let waiting = world.submit(C, add(&["a"]));
    world.call(C, put("other", "free")).unwrap();
    world.run_for(SECOND);
    session.put("a", "10");
    session.commit(world).unwrap();
    world.call(B, lease_op(1, LeaseOp::Revoke)).unwrap();
    world.await_answer(waiting).unwrap().unwrap();

    Session::reserving(world, B, 2, "a");
    world.crash(B, Crash::Kill);
    world.insist(C, &add(&["a"]));
    assert_eq!(read(world, A, "a"), "12");
}

#[test]
fn a_repeat_of_what_has_run_is_answered_despite_a_reservation() {
    let world = &mut cluster(&[1; 3], 0);
    let first = world.call(B, keyed(add(&["a"]))).unwrap();
    Session::reserving(world, C, 1, "a");
    let began = world.now();
    assert_eq!(world.call(C, keyed(add(&["a"]))), Ok(first));
    assert!(world.now() - began < SECOND);
}

#[test]
fn a_commit_that_is_repeated_after_its_key_was_forgotten_does_not_run_again() {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.request_window = SECOND;
    let world = &mut cluster_in(conditions, &[1; 3], 0);
    let commit = keyed(copying(world, B, "a", "a").sealed(world));
    world.call(B, commit.clone()).unwrap();
    world.run_until("it is forgotten", |world| {
        world.cores().all(|core| core.dht().catalog().oldest_request().is_none())
    });
    assert_eq!(world.call(B, commit), Err(Error::Timeout));
}

#[test]
fn an_open_transaction_holds_compaction_back_until_its_peer_lets_go() {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.retention = SECOND;
    let world = &mut cluster_in(conditions, &[1; 3], 0);
    let [held, late] = ["b", "c"].map(|written| copying(world, B, "a", written));
    let snapshot = held.snapshot();
    world.with_dht(B, |dht| dht.set_hold(Some(snapshot)));
    for _ in 0..10 {
        world.call(C, put("other", "1")).unwrap();
        world.run_for(SECOND);
    }
    held.commit(world).unwrap();
    world.with_dht(B, |dht| dht.set_hold(None));
    world.run_until("it is compacted", |world| {
        world.cores().all(|core| core.dht().catalog().horizon() > snapshot)
    });
    let answer = world.call(B, late.sealed(world));
    assert!(matches!(answer, Err(Error::Failed(Failure::SnapshotGone(_)))), "{answer:?}");
}
