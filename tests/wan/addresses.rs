//! Peers whose addresses change, or go away.

use crate::support::*;

const PUBLIC: &str = "{ name = 'a' }, { name = 'b' }, { name = 'c' }";

/// A write at the peer proves that it is back, since its old links carry nothing any more.
fn comes_back(mut testbed: Testbed, name: &str) {
    testbed.commit(name).unwrap();
    testbed.await_steady().unwrap();
    all_commit(&testbed);
}

#[test]
#[ignore = "needs root"]
fn a_peer_that_restarts_on_a_new_address_comes_back() {
    let mut testbed = up(PUBLIC);
    // The founder, which has no bootstrap address to fall back on.
    testbed.kill("a");
    testbed.network.change_address("a").unwrap();
    testbed.start("a").unwrap();
    comes_back(testbed, "a");
}

#[test]
#[ignore = "needs root"]
fn a_peer_whose_address_changes_while_it_runs_comes_back() {
    let mut testbed = up(PUBLIC);
    testbed.network.change_address("a").unwrap();
    let address = testbed.network.address("a").unwrap().to_string();
    await_statuses(&testbed, "all know its new address", |statuses| {
        let knows = |status| member(status, "a").addresses.iter().any(|at| at.contains(&address));
        statuses.iter().all(knows)
    });
    comes_back(testbed, "a");
}

#[test]
#[ignore = "needs root"]
fn a_peer_whose_nat_gets_a_new_address_comes_back() {
    let mut testbed = up("{ name = 'a' }, { name = 'b' }, { name = 'home', nat = 'cone' }");
    testbed.network.change_address("home").unwrap();
    comes_back(testbed, "home");
}

#[test]
#[ignore = "needs root"]
fn the_only_reachable_peer_is_found_again_by_its_name() {
    let mut testbed =
        up("{ name = 'hub', nat = 'forwarded', arguments = ['--advertise', 'hub.test'] },
        { name = 'a', nat = 'cone', arguments = ['--bootstrap', 'hub.test'] },
        { name = 'b', nat = 'symmetric', arguments = ['--bootstrap', 'hub.test:7400'] }");
    await_statuses(&testbed, "all know its name", |statuses| {
        let knows =
            |status| member(status, "hub").addresses.iter().any(|at| at.contains("hub.test"));
        statuses.iter().all(knows)
    });
    testbed.network.change_address("hub").unwrap();
    comes_back(testbed, "hub");
}

#[test]
#[ignore = "needs root"]
fn a_cluster_restarts_without_its_bootstrap_peer() {
    let mut testbed =
        up("{ name = 'first' }, { name = 'public' }, { name = 'home', nat = 'cone' }");
    await_link(&testbed, "home", "public", "tcp");
    testbed.call("first", async |client| client.put("colour", "red").await).wait().unwrap();
    testbed.await_steady().unwrap();
    for name in testbed.names().iter() {
        testbed.kill(name);
    }
    for name in ["public", "home"] {
        testbed.start(name).unwrap();
    }
    testbed.commit("home").unwrap();
    let item = testbed.call("home", async |client| client.get("colour").await).wait().unwrap();
    assert_eq!(item.unwrap().value, b"red");
}

/// Runs commands of `ip` on a host.
fn ip(testbed: &Testbed, host: &str, commands: impl IntoIterator<Item = String>) {
    for command in commands {
        let namespace = testbed.network.namespace(host).unwrap();
        let status = std::process::Command::new("ip")
            .args(["-n", &namespace])
            .args(command.split(' '))
            .status();
        assert!(status.unwrap().success(), "{command}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_host_with_many_bridges_and_a_tunnel_announces_its_real_address_first_and_no_far_end() {
    let mut testbed = Testbed::empty(Network::up(topology(PUBLIC)).unwrap(), BINARY).unwrap();
    let bridge = |number| {
        [
            format!("link add br-{number} type bridge"),
            format!("address add 10.{number}.0.1/16 dev br-{number}"),
            format!("link set br-{number} up"),
        ]
    };
    ip(&testbed, "a", (1..=12).flat_map(bridge));
    let tunnel = [
        "link add near type veth peer name far",
        "address add 172.31.0.1 peer 172.31.0.2 dev near",
        "link set near up",
        "link set far up",
    ];
    ip(&testbed, "a", tunnel.map(String::from));
    testbed.start("a").unwrap();
    let real = testbed.network.address("a").unwrap().to_string();
    let announced = until("it knows its addresses", || {
        let addresses = member(&testbed.status("a")?, "a").addresses.clone();
        ensure(addresses.iter().any(|at| at.contains("172.31.0.1")), || format!("{addresses:?}"))
            .map(|()| addresses)
    })
    .unwrap();
    assert!(
        announced[0].contains(&real) && !announced.iter().any(|at| at.contains("172.31.0.2")),
        "{announced:?}"
    );
    for name in ["b", "c"] {
        testbed.join(name).unwrap();
    }
    comes_back(testbed, "a");
}
