//! The root and the tree, on graphs that are not alike all over.

use crate::support::*;

#[test]
#[ignore = "needs root"]
fn every_peer_of_a_chain_commits_across_slots() {
    let testbed = up_shipped("chain");
    all_commit(&testbed);
    assert_eq!(link(&testbed, "a", "c"), None);
    assert!(
        testbed.statuses().unwrap().iter().any(|status| status.counters.optimistic_commits > 0)
    );
}

#[test]
#[ignore = "needs root"]
fn the_root_moves_to_the_majority_and_the_tree_crosses_the_continent_once() {
    let testbed = up_shipped("virginia-oregon-california");
    let in_virginia = |name: &str| name.starts_with('v');
    await_statuses(&testbed, "the root is in Virginia, with one edge to the west", |statuses| {
        let edges: Vec<_> = statuses
            .iter()
            .filter_map(|status| {
                Some(in_virginia(status.parent.as_ref()?) != in_virginia(&status.name))
            })
            .collect();
        statuses.iter().all(|status| status.root.as_deref().is_some_and(in_virginia))
            && (edges.len(), edges.iter().filter(|&&crosses| crosses).count()) == (4, 1)
    });
    all_commit(&testbed);
}

#[test]
#[ignore = "needs root"]
fn the_heavy_peer_goes_on_alone_and_the_two_light_ones_do_not() {
    let mut testbed =
        up("{ name = 'a' }, { name = 'b' }, { name = 'heavy', arguments = ['--weight', '3'] }");
    testbed.network.partition(&["heavy"]).unwrap();
    await_statuses(&testbed, "only the heavy peer is primary", |statuses| {
        let views = statuses.iter().map(|status| (status.primary, status.weight_connected));
        views.eq([(false, 2), (false, 2), (true, 3)])
    });
    testbed.call("heavy", async |client| client.put("colour", "red").await).wait().unwrap();
    let refusal = testbed.call("a", async |client| client.put("colour", "blue").await).wait();
    assert_eq!(refusal.unwrap_err().code(), "no_primary");

    testbed.network.heal().unwrap();
    testbed.await_steady().unwrap();
    let item = testbed.call("a", async |client| client.get("colour").await).wait().unwrap();
    assert_eq!(item.unwrap().value, b"red");
}
