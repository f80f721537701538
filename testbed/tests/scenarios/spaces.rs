//! Spaces: what they share with the cluster, what they do without it, and how their members change.

use std::num::NonZeroU16;

use pulsetree::node::duties::{Cluster, Duty, Record, Records, Tenure};
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{
    Action, DirectoryEdit, Edit, Ending, Profile, Refusal, Replicas, Seat, SpaceId, SpaceRefusal,
};
use pulsetree_testbed::sim::{SimDisk, scale::Scale};

use crate::support::*;

const F: MemberId = MemberId(5);
const G: MemberId = MemberId(6);
const SHOP: [MemberId; 3] = [E, F, G];
const THREE: Replicas = Replicas::Count(NonZeroU16::new(3).unwrap());

/// Four peers at headquarters, and 100 ms away three in a shop, which has a space.
fn company() -> (World, SpaceId) {
    let mut world = spread(7, |from, to| if (from < 4) == (to < 4) { 0 } else { 100 });
    let id = world.create_space("shop", &SHOP, THREE);
    world.insist_in(id, E, &put("stock", "1"));
    (world, id)
}

fn lan(peers: usize) -> (World, SpaceId) {
    let mut world = cluster(&vec![1; peers], 3);
    let id = world.create_space("shop", &[A, B, C], THREE);
    world.insist_in(id, A, &put("stock", "1"));
    (world, id)
}

fn stock(world: &mut World, id: SpaceId, peer: MemberId) -> String {
    value(&world.insist_in(id, peer, &get("stock")).results)
}

fn edit(edit: DirectoryEdit) -> Request {
    Request::Administer(Action::EditDirectory(edit))
}

fn dismiss(world: &mut World, id: SpaceId, through: MemberId, peer: MemberId) -> Seat {
    let seat = world.seat_of(id, peer).unwrap();
    world.insist_in(id, through, &Request::Administer(Action::Dismiss(seat)));
    seat
}

fn root_peer(world: &World, id: SpaceId) -> MemberId {
    world.peer_of(id, world.world_of(Some(id)).unwrap().root().unwrap())
}

fn ask(
    world: &mut World,
    id: SpaceId,
    peer: MemberId,
    request: Request,
) -> Result<pulsetree_storage::dht::Reply, Error> {
    let member = world.member_of(peer, id).unwrap();
    world.in_space(Some(id), |space| space.call(member, request))
}

#[test]
fn a_space_commits_at_the_speed_of_its_lan_and_other_peers_get_none_of_it() {
    let (mut world, id) = company();
    world.run_for(10 * SECOND);
    let crossed = std::rc::Rc::new(std::cell::Cell::new(0));
    let tally = crossed.clone();
    world.tap(move |_, to, frame| {
        tally.set(
            tally.get()
                + usize::from(
                    to < E && matches!(message(frame), Some(pulsetree::node::Message::Tunnel(_))),
                ),
        );
        true
    });
    let before = catalog(&world).last_write();
    for member in [A, B, C] {
        for request in [put("stock", "2"), get("stock")] {
            assert!(
                world.in_space(Some(id), |space| timed(space, member, request)) < 15 * MILLISECOND
            );
        }
    }
    assert_eq!(
        (crossed.get(), catalog(&world).last_write(), read(&mut world, A, "stock")),
        (0, before, String::new())
    );
    assert!(timed(&mut world, E, put("stock", "3")) > 100 * MILLISECOND);
    assert_eq!(stock(&mut world, id, F), "2");
}

#[test]
fn the_failover_of_a_lan_does_not_wait_for_the_wan() {
    for (crash, limit) in [(Crash::Kill, 250), (Crash::PowerLoss, 1500)] {
        let mut world = spread(7, |from, to| if (from < 4) == (to < 4) { 0 } else { 600 });
        let id = world.create_space("shop", &SHOP, THREE);
        world.run_for(10 * SECOND);
        let (root, began) = (root_peer(&world, id), world.now());
        world.crash(root, crash);
        world.insist_in(id, SHOP.into_iter().find(|&it| it != root).unwrap(), &put("stock", "2"));
        assert!(world.now() - began < limit * MILLISECOND, "{crash:?}: {:?}", world.now() - began);
    }
}

#[test]
fn a_site_that_is_cut_off_elects_restarts_and_copies_alone() {
    let mut world = spread(9, |from, to| if (from < 5) == (to < 5) { 0 } else { 100 });
    let site = [5, 6, 7, 8].map(MemberId);
    world.conditions.tuning.policy.stale_after = 2 * SECOND;
    let id = world.create_space("shop", &site, THREE);
    world.partition(&site);
    let root = root_peer(&world, id);
    let other = site.into_iter().find(|&it| it != root).unwrap();
    world.crash(root, Crash::PowerLoss);
    world.insist_in(id, other, &put("stock", "2"));
    world.in_space(Some(id), |space| {
        space.run_until("the others have copied its slots", |space| {
            space.running().iter().all(|&it| catalog(space).ring().holding(it).current.len() == 512)
        });
    });
    for peer in site {
        world.crash(peer, Crash::PowerLoss);
    }
    for peer in site {
        world.start(peer);
    }
    world.insist_in(id, root, &add(&["stock"]));
    assert_eq!(stock(&mut world, id, other), "3");
    assert_eq!(world.call(other, put("stock", "0")), Err(Error::NoPrimary));
}

#[test]
fn members_without_a_link_reach_each_other_through_other_peers() {
    let mut world = cluster(&[1; 4], 3);
    for (from, to) in [(B, C), (C, B), (B, D), (D, B), (C, D), (D, C)] {
        world.cut(from, to);
    }
    world.run_for(5 * SECOND);
    let id = world.create_space("shop", &[B, C, D], THREE);
    world.insist_in(id, B, &put("stock", "2"));
    assert_eq!((stock(&mut world, id, D), world.received(A, id)), ("2".to_owned(), 0));
}

#[test]
fn in_a_large_cluster_the_members_of_a_space_link_to_each_other() {
    let mut world = cluster(&[1; 20], 3);
    world.run_for(15 * SECOND);
    let is_linked = |world: &World, other| world.core(B).unwrap().mesh().is_neighbour(other);
    let stranger = world.running().into_iter().rfind(|&it| !is_linked(&world, it)).unwrap();
    world.create_space("shop", &[B, stranger], THREE);
    world.run_for(15 * SECOND);
    assert!(is_linked(&world, stranger));
}

#[test]
fn a_space_whose_disks_hang_holds_up_no_other() {
    let (mut world, stuck) = lan(3);
    let id = world.create_space("other", &[A, B, C], THREE);
    world.in_space(Some(stuck), |space| {
        for member in space.running() {
            space.stall_disk(member, 20 * SECOND);
            space.submit(member, put("stock", "2"));
        }
    });
    world.run_for(5 * SECOND);
    assert!(
        world.in_space(Some(id), |space| timed(space, B, put("stock", "3"))) < 15 * MILLISECOND
    );
    assert!(timed(&mut world, B, put("stock", "4")) < 15 * MILLISECOND);
    assert!(ask(&mut world, stuck, B, put("stock", "5")).is_err());
}

#[test]
fn a_founder_that_was_down_takes_its_place_in_the_first_configuration() {
    let mut world = cluster(&[1; 3], 3);
    world.crash(C, Crash::Kill);
    let id = world.create_space("shop", &[A, B, C], THREE);
    world.insist_in(id, A, &put("stock", "1"));
    // It has copies that nobody could take over, so adding it again must not make it a stranger.
    world.seat(id, C);
    world.start(C);
    assert_eq!(
        (stock(&mut world, id, C), world.member_of(C, id)),
        ("1".to_owned(), Some(MemberId(2)))
    );
}

#[test]
fn a_space_moves_to_other_peers_and_the_directory_lists_a_superset_throughout() {
    let (mut world, id) = lan(6);
    let check = |world: &World| {
        let listed = Vec::from_iter(world.directory().get(id).unwrap().seats().map(|it| it.peer));
        assert!(
            catalog(world.world_of(Some(id)).unwrap())
                .seated()
                .all(|(_, seat, _)| listed.contains(&seat.peer))
        );
        listed
    };
    for peer in [D, E, F] {
        world.seat(id, peer);
    }
    world.run_until("they have joined", |world| {
        check(world).iter().all(|&peer| world.member_of(peer, id).is_some())
    });
    for peer in [A, B, C] {
        dismiss(&mut world, id, D, peer);
    }
    world.run_until("the first three are struck", |world| check(world) == [D, E, F]);
    world.await_space(id);
    assert_eq!([A, B, C].map(|peer| world.member_of(peer, id)), [None; 3]);
    assert_eq!(stock(&mut world, id, F), "1");
}

#[test]
fn a_peer_that_is_added_again_cannot_vote_with_empty_files_in_a_laggards_configuration() {
    let mut world = cluster(&[1; 7], 3);
    world.conditions.tuning.policy.stale_after = 2 * SECOND;
    let id = world.create_space("shop", &[A, B, C], THREE);
    world.crash(C, Crash::Kill);
    for peer in [D, E] {
        world.seat(id, peer);
    }
    world.run_until("they vote", |world| {
        world
            .world_of(Some(id))
            .unwrap()
            .cores()
            .all(|it| it.order().configuration().newest().weight_total() == 5)
    });
    let first = world.member_of(B, id);
    dismiss(&mut world, id, A, B);
    world.run_until("it has left", |world| {
        world.seat_of(id, B).is_none() && world.member_of(B, id).is_none()
    });
    world.insist_in(id, A, &put("stock", "2"));
    world.seat(id, B);
    world.run_until("it has new files", |world| world.member_of(B, id).is_some());
    assert_ne!(world.member_of(B, id), first);
    // In all that C knows of, it and B are a majority.
    world.partition(&[B, C]);
    world.start(C);
    world.run_for(15 * SECOND);
    assert_eq!(ask(&mut world, id, C, get("stock")), Err(Error::NoPrimary));
    world.heal();
    assert_eq!(stock(&mut world, id, C), "2");
}

#[test]
fn a_seat_that_was_dismissed_is_never_admitted() {
    let (mut world, id) = lan(5);
    world.crash(D, Crash::Kill);
    world.seat(id, D);
    let seat = dismiss(&mut world, id, A, D);
    world.run_until("it is struck", |world| world.seat_of(id, D).is_none());
    let late =
        world.join_request(seat.profile(&profile("p3", 1), pulsetree_quorum::Weight(1)), true);
    assert_eq!(ask(&mut world, id, A, late), Err(SpaceRefusal::SeatSpent.into()));
}

#[test]
fn a_strike_that_comes_late_spares_a_seat_that_was_granted_since() {
    let (mut world, id) = lan(4);
    let old = world.seat_of(id, C).unwrap();
    world.seat(id, C);
    world.call(A, edit(DirectoryEdit::Strike(id, old))).unwrap();
    assert!(world.seat_of(id, C).is_some_and(|seat| seat.granted > old.granted));
}

/// With B down and C's files gone or old, A's write is only on A. C and B must not go on without it.
#[test]
fn a_member_whose_files_are_missing_or_older_stays_out_until_it_is_admitted_anew() {
    for is_missing in [true, false] {
        let (mut world, id) = lan(7);
        let member = world.member_of(C, id).unwrap();
        let copy = SimDisk::with(world.world_of(Some(id)).unwrap().disk(member).contents().clone());
        world.crash(B, Crash::Kill);
        world.crash(C, Crash::Kill);
        world.start(C);
        world.insist_in(id, C, &put("stock", "2"));
        for peer in [A, C] {
            world.crash(peer, Crash::Kill);
        }
        world.run_for(SECOND);
        match is_missing {
            true => world.lose_files(C, id),
            false => world.in_space(Some(id), |space| space.replace_disk(member, copy)),
        }
        for peer in [B, C] {
            world.start(peer);
        }
        world.run_for(15 * SECOND);
        assert!(world.has_failed(C, id));
        assert_eq!(ask(&mut world, id, B, get("stock")), Err(Error::NoPrimary));
        world.start(A);
        assert_eq!(stock(&mut world, id, B), "2");
        world.seat(id, C);
        world.await_space(id);
        assert_eq!(
            (stock(&mut world, id, C), world.member_of(C, id)),
            ("2".to_owned(), Some(MemberId(3)))
        );
    }
}

#[test]
fn each_log_counts_its_own_writes_so_a_copy_from_the_same_run_is_found_out() {
    let (mut world, id) = lan(3);
    let member = world.member_of(C, id).unwrap();
    let copy = SimDisk::with(world.world_of(Some(id)).unwrap().disk(member).contents().clone());
    world.insist_in(id, C, &put("stock", "2"));
    world.run_for(3 * SECOND);
    world.crash(C, Crash::Kill);
    world.run_for(SECOND);
    world.in_space(Some(id), |space| space.replace_disk(member, copy));
    world.start(C);
    world.run_until("the others have told it", |world| world.has_failed(C, id));
    world.insist(C, &put("in default", ""));
}

#[test]
fn a_deletion_is_decided_in_the_space_and_its_name_then_gets_a_new_space() {
    let (mut world, id) = company();
    world.partition(&SHOP);
    world.insist_in(id, E, &Request::Administer(Action::Close));
    world.run_for(5 * SECOND);
    for request in [put("stock", "2"), get("stock"), local(get("stock"))] {
        assert_eq!(ask(&mut world, id, F, request), Err(SpaceRefusal::Deleted.into()));
    }
    assert!(world.directory().get(id).is_some());
    world.heal();
    world.run_until("its files are gone", |world| {
        SHOP.iter().all(|&peer| world.member_of(peer, id).is_none())
    });
    let again = world.create_space("shop", &SHOP, THREE);
    assert_eq!(
        (stock(&mut world, again, E), world.directory().ending(id)),
        (String::new(), Some(Ending::Deleted))
    );
}

#[test]
fn a_write_that_is_ordered_after_the_deletion_has_no_effect() {
    let (mut world, id) = company();
    world.partition(&SHOP);
    world.in_space(Some(id), |space| {
        let before = catalog(space).last_write();
        let asked = [Request::Administer(Action::Close), put("stock", "2")]
            .map(|request| space.submit(A, request));
        let [closed, written] = asked.map(|request| space.await_answer(request).unwrap());
        assert!(closed.is_ok() && written.is_err_and(|error| !error.is_unknown()));
        assert_eq!(catalog(space).last_write(), before);
    });
}

#[test]
fn a_directory_that_is_old_or_lacks_the_space_deletes_and_founds_nothing() {
    let (mut world, id) = lan(4);
    let (founding, held) = (Cluster::of(catalog(&world)), world.disk(C).contents().records.clone());
    assert_eq!(Cluster::default().duties(C, &held, id, None), [Duty::Start]);
    dismiss(&mut world, id, A, C);
    world.run_until("it has forgotten the space", |world| {
        world.disk(C).contents().records.get(id).is_none()
    });
    assert_eq!(founding.duties(C, &world.disk(C).contents().records, id, None), []);
    assert!(matches!(founding.duties(C, &Records::default(), id, None)[..], [Duty::Found(..)]));
}

#[test]
fn a_peer_is_removed_from_the_cluster_only_once_its_spaces_have_let_it_go() {
    let (mut world, id) = company();
    world.partition(&SHOP);
    world.insist(A, &Request::Administer(Action::Leave(G)));
    world.run_for(30 * SECOND);
    assert!(catalog(&world).members().contains_key(&G));
    world.heal();
    world.run_until("it is gone", |world| !catalog(world).members().contains_key(&G));
    assert_eq!(catalog(world.world_of(Some(id)).unwrap()).members().len(), 2);
    assert_eq!(stock(&mut world, id, E), "1");
}

#[test]
fn the_only_peer_of_a_space_goes_only_by_force() {
    let mut world = cluster(&[1; 4], 3);
    let id = world.create_space("shop", &[D], THREE);
    world.crash(D, Crash::Kill);
    world.run_for(SECOND);
    let only = Err(Error::from(SpaceRefusal::OnlyPeer { peer: "p3".into(), space: "shop".into() }));
    assert_eq!(world.call(A, Request::Administer(Action::Leave(D))), only);
    assert_eq!(
        world.call(A, world.join_request(Profile { key: "new".into(), ..profile("p3", 1) }, true)),
        only
    );
    world.call(A, Request::Administer(Action::Expel(D))).unwrap();
    world.run_until("it is gone", |world| !catalog(world).members().contains_key(&D));
    assert_eq!(world.directory().get(id).unwrap().seats().count(), 0);
}

#[test]
fn a_space_lets_a_peer_go_that_was_expelled_without_its_consent() {
    let (mut world, id) = lan(5);
    world.crash(C, Crash::Kill);
    world.insist(A, &Request::Administer(Action::Expel(C)));
    world.run_until("the space has two members", |world| {
        catalog(world.world_of(Some(id)).unwrap()).members().len() == 2
    });
}

#[test]
fn a_peer_that_rejoins_takes_the_place_of_its_old_self_in_each_space() {
    let (mut world, id) = lan(4);
    world.crash(C, Crash::Kill);
    let heir = world.join(A, Profile { key: "new".into(), ..profile("p2", 1) }, true);
    world.run_until("the old one is gone", |world| !catalog(world).members().contains_key(&C));
    world.await_space(id);
    assert_eq!(
        Vec::from_iter(world.directory().get(id).unwrap().seats().map(|it| it.peer)),
        [A, B, heir]
    );
    assert_eq!(stock(&mut world, id, heir), "1");
}

#[test]
fn of_two_recoveries_of_one_space_only_the_first_is_listed_and_the_old_members_then_stop() {
    let (mut world, id) = company();
    world.partition(&SHOP);
    let adopt = |new, peer| {
        edit(DirectoryEdit::Adopt {
            id: SpaceId(new),
            name: "shop".into(),
            peer,
            replaces: Some(id),
        })
    };
    let record = Record::new("shop", Seat::REBUILT, Tenure::Claimed { replaces: Some(id) });
    let mut records = Records::default();
    records.set(SpaceId(2), Some(record), Revision(0));
    world.insist(A, &adopt(1, A));
    assert_eq!(
        world.call(B, adopt(2, B)),
        Err(Error::Refused(Refusal::Space(SpaceRefusal::Exists("shop".into()))))
    );
    assert_eq!(
        Cluster::of(catalog(&world)).duties(B, &records, SpaceId(2), None),
        [Duty::SetAside]
    );
    world.insist_in(id, E, &put("stock", "2"));
    world.heal();
    world.run_until("the old members have stopped", |world| {
        world.world_of(Some(id)).unwrap().running().is_empty()
    });
    assert_eq!(world.directory().ending(id), Some(Ending::Abandoned));
}

#[test]
fn a_revocation_names_the_peers_of_spaces_that_have_not_stored_it() {
    let (mut world, _) = company();
    world.partition(&SHOP);
    world.insist(
        A,
        &Request::Administer(Action::EditAccounts(vec![
            Edit::AddUser("till".into()),
            Edit::RemoveUser("till".into()),
        ])),
    );
    world.run_for(10 * SECOND);
    let unaware =
        |world: &World| Vec::from_iter(catalog(world).unaware_of_restriction().map(|(id, _)| id));
    assert_eq!(unaware(&world), SHOP);
    world.heal();
    world.run_until("all have it", |world| unaware(world).is_empty());
}

#[test]
fn with_four_spaces_the_busiest_of_sixteen_peers_has_a_third_of_the_work_at_most() {
    let mut scale = Scale::new(0);
    scale.grow_to(16);
    let spread = scale.spread();
    assert!(
        spread.with_many.actions_delivered * 3.0 < spread.with_one.actions_delivered,
        "{spread}"
    );
    assert!(spread.with_many.bytes_received * 3.0 < spread.with_one.bytes_received, "{spread}");
}

#[test]
fn a_space_does_not_consent_to_lose_a_peer_that_is_still_handing_over_the_only_copy() {
    let mut world = cluster(&[1; 3], 3);
    let id = world.create_space("shop", &[A, B, C], Replicas::Count(NonZeroU16::MIN));
    let seat = world.seat_of(id, C).unwrap();
    let verdicts = |world: &World| {
        let core = world.world_of(Some(id)).unwrap().core(A).unwrap();
        (core.dht().check_dismissal(seat, core.order()), core.dht().check_loss(seat, core.order()))
    };
    let expected = (Ok(()), Err(Error::Refused(Refusal::LastCopy("p2".into()))));
    assert_eq!(verdicts(&world), expected);
    world.in_space(Some(id), |space| space.stall_disk(C, 20 * SECOND));
    dismiss(&mut world, id, A, C);
    assert_eq!(verdicts(&world), expected);
}

#[test]
fn a_peer_that_is_expelled_while_it_runs_hands_nothing_over_and_is_banned_at_once() {
    let (mut world, _) = lan(5);
    world.stall_disk(D, 60 * SECOND);
    world.insist(A, &Request::Administer(Action::Expel(C)));
    world.run_for(3 * SECOND);
    assert!(!catalog(&world).members().contains_key(&C));
}

#[test]
fn a_leaving_peer_that_has_become_the_last_of_a_space_stays_until_another_is_added() {
    let mut world = cluster(&[1; 4], 3);
    let id = world.create_space("shop", &[B, C], THREE);
    world.insist_in(id, B, &put("stock", "1"));
    dismiss(&mut world, id, B, C);
    world.call(A, Request::Administer(Action::Leave(B))).unwrap();
    world.run_for(20 * SECOND);
    assert!(catalog(&world).members()[&B].leaving);
    world.seat(id, D);
    world.run_until("it is gone", |world| !catalog(world).members().contains_key(&B));
    assert_eq!(stock(&mut world, id, D), "1");
}
