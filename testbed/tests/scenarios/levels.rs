//! Upgrades. The world checks that a peer of level 1 is never sent anything of a later one.

use pulsetree::node::{Frame, Message};
use pulsetree_storage::catalog::{Action, Catalog, Refusal};
use pulsetree_storage::dht;

use crate::support::*;

fn older_cluster() -> World {
    cluster_in(with(|policy| policy.level_max = Level::FIRST), &[1; 3], 3)
}

fn restart_with(world: &mut World, member: MemberId, level: Level) {
    world.conditions.tuning.policy.level_max = level;
    world.crash(member, Crash::Kill);
    world.start(member);
    world.await_steady();
    world.run_for(5 * SECOND);
}

#[test]
fn the_level_rises_only_when_every_member_is_there_and_has_been_upgraded() {
    let mut world = older_cluster();
    world.call(A, lease_op(1, LeaseOp::Grant { seconds: 1000 })).unwrap();
    restart_with(&mut world, A, Level::LATEST);
    restart_with(&mut world, B, Level::LATEST);
    for action in [Action::Raise(Level::SECOND), Action::LowSpace(true)] {
        let refusal = Refusal::LevelTooLow(Level::SECOND, vec!["p2".into()]);
        assert_eq!(world.call(B, Request::Administer(action)), Err(refusal.into()));
    }
    world.call(B, Request::Administer(Action::Raise(Level::FIRST))).unwrap();
    // The first release decodes a catalog that has nothing after it.
    assert!(pulsetree_base::codec::decode::<Catalog>(&catalog(&world).encode()).is_ok());

    world.crash(B, Crash::Kill);
    restart_with(&mut world, C, Level::LATEST);
    assert_eq!(
        (catalog(&world).level(), dht(&world, A).holding_back(Level::SECOND)),
        (Level::FIRST, vec!["p1".into()])
    );
    restart_with(&mut world, B, Level::FIRST);
    assert_eq!(catalog(&world).level(), Level::FIRST);
    restart_with(&mut world, B, Level::LATEST);
    assert!(world.cores().all(|core| core.dht().catalog().level() == Level::SECOND));
    assert_eq!(Catalog::decode(&catalog(&world).encode()).unwrap(), *catalog(&world));
    assert!(
        dht(&world, A).lease(pulsetree_storage::model::LeaseId(1)).unwrap().remaining
            > 900 * SECOND
    );
}

#[test]
fn a_replica_that_has_yet_to_deliver_the_raise_answers_a_later_query_in_the_old_way() {
    let mut world = cluster_in(with(|policy| policy.level_max = Level::FIRST), &[1; 3], 1);
    restart_with(&mut world, B, Level::LATEST);
    let key = key_held_by(&world, &[B]);
    world.call(A, put(&key, "value")).unwrap();
    world.tap(|_, _, frame| {
        if let Frame::Data { message: Message::Dht(message), .. } = frame
            && let dht::Message::Query(tag, query) = message
        {
            *message = dht::Message::QueryWithin(*tag, query.clone(), 0);
        }
        true
    });
    assert_eq!(read(&mut world, A, &key), "value");
}

#[test]
fn an_older_peer_may_join_only_until_the_level_has_risen() {
    let mut world = older_cluster();
    restart_with(&mut world, A, Level::LATEST);
    restart_with(&mut world, B, Level::LATEST);
    world.conditions.tuning.policy.level_max = Level::FIRST;
    let older = world.join(A, profile("older", 1), false);
    restart_with(&mut world, C, Level::LATEST);
    assert_eq!(dht(&world, A).holding_back(Level::SECOND), ["older"]);

    world.call(A, Request::Administer(Action::Leave(older))).unwrap();
    world.run_until("the level rises", |world| catalog(world).level() == Level::SECOND);
    world.conditions.tuning.policy.level_max = Level::FIRST;
    let request = world.join_request(profile("late", 1), false);
    assert_eq!(world.call(A, request), Err(Refusal::OldRelease(Level::SECOND).into()));
}

#[test]
fn a_key_deleted_across_the_raise_does_not_come_back_from_a_store_of_the_first_level() {
    let conditions = with(|policy| {
        (policy.level_max, policy.log_bytes_max, policy.memtable_bytes) =
            (Level::FIRST, 100_000, 2000);
    });
    let mut world = cluster_in(conditions, &[1; 3], 3);
    world.call(A, put("deleted", "")).unwrap();
    restart_with(&mut world, A, Level::LATEST);
    restart_with(&mut world, B, Level::LATEST);
    world.hang(B, File::Store, 3600 * SECOND);
    world.crash(C, Crash::Kill);
    world.start(C);
    world.run_until("the level rises", |world| catalog(world).level() == Level::SECOND);
    world.crash(B, Crash::Kill);
    world.insist(A, &txn(vec![Op::Delete(pulsetree_storage::model::Keys::prefix(b"deleted"))]));
    while !is_stale(&world, B) {
        world.insist(A, &put("large", &"v".repeat(5000)));
        world.run_for(SECOND);
    }
    compact(&mut world);
    for _ in 0..5 {
        world.insist(A, &put("large", ""));
        world.run_for(5 * SECOND);
    }
    let base = |world: &World| world.disk(B).contents().base.summary.revision;
    let before = base(&world);
    world.start(B);
    world.run_until("its log has a snapshot", |world| base(world) > before);
    world.crash(B, Crash::Kill);
    world.hang(B, File::Store, Duration::ZERO);
    world.start(B);
    world.await_steady();
    assert_eq!(world.dump(B), world.dump(A));
}

#[test]
fn the_actions_of_the_second_level_keep_their_bytes() {
    use pulsetree_pulse::{Epoch, Revision};
    let join = Action::Join {
        profile: profile("p", 1),
        replace: true,
        generation: 3,
        level: Level::SECOND,
    };
    for (action, bytes) in [
        (Action::Raise(Level::SECOND), &[19, 2][..]),
        (join, &[20, 1, b'p', 1, b'p', 1, 0, 0, 0, 1, 3, 2]),
        (Action::Tick { from: 1, by: 2 }, &[21, 1, 2]),
        (Action::LowSpace(true), &[22, 1]),
        (Action::Drain(B, Epoch(2)), &[23, 1, 2]),
        (Action::GiveUp(B, Epoch(2)), &[24, 1, 2]),
        (Action::Collect(Revision(7)), &[25, 7]),
    ] {
        assert_eq!(pulsetree_base::codec::encode(&action), bytes, "{action:?}");
    }
}
