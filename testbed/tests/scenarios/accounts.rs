//! Requests that a peer has checked against accounts which it does not yet know to be restricted.

use pulsetree::node::Message;
use pulsetree_storage::catalog::{Action, Edit};

use crate::support::*;

fn edit(edit: Edit) -> Request {
    Request::Administer(Action::EditAccounts(vec![edit]))
}

/// Submits the request at C, which has not heard of a change that has been acknowledged at A.
fn submit_behind(change: Edit, request: Request) -> (World, Result<(), Error>) {
    let mut world = cluster(&[1; 3], 3);
    world.call(A, edit(Edit::AddUser("ann".into()))).unwrap();
    world.call(A, lease_op(7, LeaseOp::Grant { seconds: 600 })).unwrap();
    world.await_steady();
    world.tap(|_, to, frame| to != C || !matches!(message(frame), Some(Message::Order(_))));
    world.call(A, edit(change)).unwrap();
    let id = world.submit(C, request);
    world.run_for(SECOND / 20);
    world.untap();
    let answer = world.await_answer(id).unwrap().map(drop);
    (world, answer)
}

#[test]
fn no_request_that_starts_after_a_revocation_succeeds_on_the_old_accounts() {
    for request in
        [put("a", "1"), get("a"), lease_op(7, LeaseOp::Revoke), edit(Edit::AddUser("eve".into()))]
    {
        let (mut world, answer) = submit_behind(Edit::RemoveUser("ann".into()), request.clone());
        assert_eq!((answer, read(&mut world, B, "a")), (Err(Error::Restricted), String::new()));
        // Nothing had happened, so it still can, now that C knows.
        world.call(C, request).unwrap();
    }
}

#[test]
fn a_change_that_only_grants_disturbs_nothing() {
    assert_eq!(submit_behind(Edit::AddUser("bob".into()), put("a", "1")).1, Ok(()));
}

#[test]
fn the_number_of_copies_rises_and_falls_while_keys_stay() {
    let mut world = cluster(&[1; 5], 1);
    world.call(A, put("a", "1")).unwrap();
    for copies in [4, 2] {
        let replicas = pulsetree_storage::catalog::Replicas::Count(copies.try_into().unwrap());
        world
            .call(B, Request::Administer(Action::Replicate(replicas, Default::default())))
            .unwrap();
        world.run_for(SECOND);
        world.await_steady();
        let held: u64 = world.cores().map(|core| core.dht().key_count()).sum();
        assert_eq!((held, read(&mut world, C, "a")), (u64::from(copies), "1".into()));
    }
}

#[test]
fn fewer_copies_are_not_granted_late_if_the_root_has_died_meanwhile() {
    let mut world = cluster(&[1; 3], 3);
    let one = pulsetree_storage::catalog::Replicas::Count(std::num::NonZeroU16::MIN);
    let id = world.submit(B, Request::Administer(Action::Replicate(one, Default::default())));
    world.crash(A, Crash::Kill);
    world.await_answer(id);
    world.run_for(2 * SECOND);
    assert_eq!(world.core(B).unwrap().dht().catalog().copies(), 3);
}
