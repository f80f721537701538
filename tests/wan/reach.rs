//! Peers that cannot simply dial each other.

use crate::support::*;

#[test]
#[ignore = "needs root"]
fn peers_behind_nat_vote_hold_slots_and_one_becomes_the_root() {
    let testbed = up("{ name = 'public' },
        { name = 'cone', nat = 'cone' },
        { name = 'chosen', nat = 'symmetric', arguments = ['--root-priority', '5'] }");
    await_statuses(&testbed, "the preferred peer is the root of three voters", |statuses| {
        statuses.iter().all(|status| {
            (status.root.as_deref(), status.weight_connected) == (Some("chosen"), 3)
                && status.peers.iter().all(|peer| peer.slots == 512)
        })
    });
    all_commit(&testbed);
}

#[test]
#[ignore = "needs root"]
fn cone_nats_get_a_direct_link_and_a_symmetric_one_stays_relayed() {
    let mut testbed = up("{ name = 'public' },
        { name = 'a', nat = 'cone' },
        { name = 'b', nat = 'cone' },
        { name = 'symmetric', nat = 'symmetric' }");
    await_link(&testbed, "a", "b", "quic");
    all_commit(&testbed);
    assert_eq!(["a", "b"].map(|other| link(&testbed, "symmetric", other)), [None, None]);

    // The punched link needs no third peer.
    testbed.kill("public");
    await_statuses(&testbed, "only the cones reach each other", |statuses| {
        statuses.iter().map(|status| status.weight_connected).eq([2, 2, 1])
    });
}

#[test]
#[ignore = "needs root"]
fn either_transport_is_enough() {
    let testbed = up("{ name = 'open' },
        { name = 'no-udp', blocked = 'udp' },
        { name = 'no-tcp', blocked = 'tcp' }");
    await_link(&testbed, "no-udp", "open", "tcp");
    await_link(&testbed, "no-tcp", "open", "quic");
    all_commit(&testbed);
    assert_eq!(link(&testbed, "no-tcp", "no-udp"), None);
}

#[test]
#[ignore = "needs root"]
fn ipv6_is_enough() {
    let testbed =
        up("{ name = 'a', ip = 'v6' }, { name = 'b', ip = 'v6' }, { name = 'c', ip = 'v6' }");
    await_link(&testbed, "b", "c", "tcp");
    all_commit(&testbed);
}

#[test]
#[ignore = "needs root"]
fn a_forwarded_port_is_enough() {
    let testbed = up("{ name = 'forwarded', nat = 'forwarded' },
        { name = 'cone', nat = 'cone' },
        { name = 'symmetric', nat = 'symmetric' }");
    all_commit(&testbed);
}

#[test]
#[ignore = "needs root"]
fn peers_on_a_lan_join_by_mdns() {
    let testbed = up("{ name = 'a', nat = 'cone', arguments = ['--mdns'] },
        { name = 'b', shares_nat_with = 'a', arguments = ['--bootstrap', 'mdns'] },
        { name = 'c', shares_nat_with = 'a', arguments = ['--bootstrap', 'mdns'] }");
    all_commit(&testbed);
}

#[test]
#[ignore = "needs root"]
fn a_relay_that_a_majority_depends_on_is_named_and_leaves_no_failure_to_spare() {
    let hosts = "{ name = 'public' },
        { name = 'a', nat = 'symmetric' },
        { name = 'b', nat = 'symmetric' },
        { name = 'second' }";
    let mut testbed = Testbed::empty(Network::up(topology(hosts)).unwrap(), BINARY).unwrap();
    for name in ["public", "a", "b"].iter() {
        testbed.join(name).unwrap();
    }
    await_statuses(&testbed, "all blame the relay", |statuses| {
        statuses.iter().all(|status| {
            let [problem] = status.problems.as_slice() else { return false };
            (status.failures_tolerated, problem.code.as_str()) == (0, "fragile")
                && problem.message.ends_with("only through public.")
        })
    });

    testbed.join("second").unwrap();
    await_statuses(&testbed, "a second relay mends it", |statuses| {
        statuses.iter().all(|status| status.failures_tolerated == 1 && status.problems.is_empty())
    });
    testbed.kill("public");
    testbed.commit("a").unwrap();
}
