//! Paths that drop large packets and tell nobody.

use crate::support::*;

/// As over WireGuard.
const TUNNEL_BYTES: u16 = 1420;
/// Too few for QUIC, and for TCP with small segments.
const TINY_BYTES: u16 = 1000;
const OTHERS: [&str; 2] = ["root", "other"];

/// The host `far` has these further fields.
fn hosts(far: &str) -> String {
    format!(
        "{{ name = 'root', arguments = ['--root-priority', '1'] }},
         {{ name = 'other' }},
         {{ name = 'far' {far} }}"
    )
}

fn narrow_both_ways(network: &Network, others: &[&str], bytes_max: u16) {
    network.drop_large(&["far"], others, bytes_max).unwrap();
    network.drop_large(others, &["far"], bytes_max).unwrap();
}

fn put_large(testbed: &Testbed, name: &str) -> Result<u64, pulsetree::Error> {
    // Any other value would be compressed into a small packet.
    let mut value = [0; 4000];
    fastrand::Rng::with_seed(7).fill(&mut value);
    testbed.call(name, async move |client| client.put("large", value).await).wait()
}

/// Waits until large writes commit with this link between `far` and the root. Many more must then
/// commit at the first try, and leave the link as it is.
fn assert_moves_to(testbed: &Testbed, transport: Option<&str>) {
    let probe = || {
        ["root", "far"].iter().try_for_each(|name| put_large(testbed, name).map(drop))?;
        let found = link(testbed, "far", "root");
        ensure(found.as_deref() == transport, || format!("the link is {found:?}"))
    };
    until("large writes commit by the other way", probe).unwrap();
    for name in ["root", "far"].repeat(150) {
        put_large(testbed, name).unwrap();
        assert_eq!(link(testbed, "far", "root").as_deref(), transport);
    }
}

#[test]
#[ignore = "needs root"]
fn a_peer_behind_a_tunnel_moves_to_quic() {
    let testbed = up(&hosts(""));
    narrow_both_ways(&testbed.network, &OTHERS, TUNNEL_BYTES);
    assert_moves_to(&testbed, Some("quic"));
}

#[test]
#[ignore = "needs root"]
fn so_does_one_behind_nat_when_only_its_own_packets_are_dropped() {
    let testbed = up(&hosts(", nat = 'symmetric'"));
    testbed.network.drop_large(&["far"], &OTHERS, TUNNEL_BYTES).unwrap();
    assert_moves_to(&testbed, Some("quic"));
}

#[test]
#[ignore = "needs root"]
fn without_udp_it_keeps_tcp_with_small_segments() {
    let testbed = up(&hosts(", blocked = 'udp'"));
    narrow_both_ways(&testbed.network, &OTHERS, TUNNEL_BYTES);
    assert_moves_to(&testbed, Some("tcp"));
}

#[test]
#[ignore = "needs root"]
fn a_path_too_narrow_for_either_transport_is_relayed_until_it_is_mended() {
    for far in ["", ", blocked = 'udp'"] {
        let testbed = up(&hosts(far));
        testbed.network.drop_large(&["root"], &["far"], TINY_BYTES).unwrap();
        assert_moves_to(&testbed, None);
        testbed.network.heal().unwrap();
        let probe = || ensure(link(&testbed, "far", "root").is_some(), || "it is relayed".into());
        until("the link is back", probe).unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn a_peer_joins_through_a_tunnel_with_or_without_udp() {
    for (far, transport) in [("", "quic"), (", blocked = 'udp'", "tcp")] {
        let network = Network::up(topology(&hosts(far))).unwrap();
        narrow_both_ways(&network, &OTHERS, TUNNEL_BYTES);
        let mut testbed = Testbed::empty(network, BINARY).unwrap();
        for name in OTHERS.iter() {
            testbed.join(name).unwrap();
        }
        until("a large write commits", || Ok(put_large(&testbed, "root")?)).unwrap();
        testbed.join("far").unwrap();
        testbed.await_steady().unwrap();
        assert_moves_to(&testbed, Some(transport));
    }
}
