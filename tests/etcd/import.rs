//! `pulsetree import --from-etcd`, from a real etcd.

use pulsetree_testbed::real::etcd::Etcd;

use crate::support::*;

#[tokio::test]
#[ignore = "needs etcd and etcdctl"]
async fn keys_and_leases_come_over_from_an_etcd_that_has_users() {
    let etcd = Etcd::start(&installed("etcd"), 1, &["--max-txn-ops=1024"]).await.unwrap();
    let address = &etcd.addresses()[0];
    let (theirs, cluster) =
        (Channel::connect(address).await.unwrap(), Cluster::start(BINARY, &[&[]]).await);
    fill(&theirs, 5000, 100).await;
    let lease = grant(&theirs, 600).await.unwrap();
    write(&theirs, PutRequest { lease, ..put(b"\0", b"\xff\0") }).await;
    // After a page of small keys, the next is too large.
    for index in 0..70 {
        write(&theirs, put(format!("large/{index}"), vec![index; 1 << 20])).await;
    }
    for index in 0..16 {
        write(&theirs, put(format!("a/{index}"), "")).await;
    }
    let all = async |channel: &Channel| {
        let mut records = Vec::new();
        for [key, end] in [["\0", "large/5"], ["large/5", "\0"]] {
            let request = message!(RangeRequest { key: bytes(key), range_end: bytes(end) });
            records.extend(channel.range(request).await.unwrap().kvs);
        }
        records.into_iter().map(|it| (it.key, it.value, it.lease)).collect::<Vec<_>>()
    };
    let expected = all(&theirs).await;
    for line in ["user add root:secret", "user grant-role root root", "auth enable"] {
        let mut etcdctl = std::process::Command::new("etcdctl");
        etcdctl.env("ETCDCTL_API", "3").args(["--endpoints", address]).args(line.split(' '));
        assert!(etcdctl.output().unwrap().status.success(), "{line}");
    }

    let import = |options: &[&str], password| {
        let mut command =
            cluster.command(["import", "--api", &cluster.peers[0].api, "--from-etcd", address]);
        let output =
            command.args(options).env("PULSETREE_ETCD_PASSWORD", password).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    for (options, password, words) in [
        ([].as_slice(), "", "give --etcd-user"),
        (&["--etcd-user", "root"], "wrong", "authentication failed"),
        (&["--etcd-user", "root", "--prefix", "a/"], "secret", "imported 16 keys"),
        (&["--etcd-user", "root"], "secret", "imported 5087 keys"),
    ] {
        let text = import(options, password);
        assert!(text.contains(words), "{text}");
    }
    assert!(all(&connect(&cluster.peers[0]).await).await == expected);
    assert_eq!(cluster.client().lease(pulsetree::LeaseId(lease)).await.unwrap().ttl, 600);
}
