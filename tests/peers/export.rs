//! `export` and `import`.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use pulsetree::LeaseId;

use crate::support::*;

async fn contents(cluster: &Cluster) -> Vec<(Vec<u8>, Vec<u8>, Option<LeaseId>)> {
    items(&cluster.client(), "").await.into_iter().map(|it| (it.key, it.value, it.lease)).collect()
}

fn import(cluster: &Cluster, file: Option<&str>, bytes: impl AsRef<[u8]>) -> Ran {
    for name in file.iter() {
        std::fs::write(cluster.path().join(name), &bytes).unwrap();
    }
    let mut command = cluster.command(["import", "--api", &cluster.peers[0].api]);
    command.args(file);
    run_with(command, bytes.as_ref())
}

#[tokio::test]
async fn any_keys_and_leases_arrive_byte_for_byte_by_file_by_pipe_and_by_the_etcd_api() {
    let source = cluster(1).await;
    let client = source.client();
    fill(&client, 12_000).await;
    let every_byte: Vec<u8> = (0..=255).collect();
    client.put(&every_byte, &every_byte).await.unwrap();
    client.put("\u{feff} spaced \r\n", " \u{feff}\r\n\u{2028} ").await.unwrap();
    client.put("empty", "").await.unwrap();
    // As JSON, these are far over the limit for a request.
    client.put([0xff; 4096], vec![0xff; 3 << 19]).await.unwrap();
    client.put("zeros", vec![0; 3 << 19]).await.unwrap();
    for index in 0..150 {
        let lease = client.grant(Duration::from_secs(600 + index)).await.unwrap();
        client.put_leased(format!("leased/{index}"), "", lease.id).await.unwrap();
    }
    let (expected, lines) = (contents(&source).await, run(&source, 0, &["export"]).success());
    assert!(run(&source, 0, &["export", "file"]).success().starts_with("exported 12155 keys"));
    assert!(std::fs::read_to_string(source.path().join("file")).unwrap() == lines);
    assert_eq!(run(&source, 0, &["export", "--prefix", "leased/"]).success().lines().count(), 150);

    let ttls = async |cluster: &Cluster| {
        cluster
            .client()
            .leases()
            .await
            .unwrap()
            .iter()
            .map(|it| (it.id, it.ttl))
            .collect::<Vec<_>>()
    };
    for way in ["file", "pipe", "etcd"] {
        let copy = cluster(1).await;
        // The second time, all is there already.
        for _ in 0..2 {
            let ran = match way {
                "etcd" => run(&copy, 0, &["import", "--from-etcd", &source.peers[0].api]),
                _ => import(&copy, (way == "file").then_some("file"), &lines),
            };
            assert!(ran.success().starts_with("imported 12155 keys"), "{way}");
        }
        assert!(
            contents(&copy).await == expected && ttls(&copy).await == ttls(&source).await,
            "{way}"
        );
    }
}

#[tokio::test]
async fn a_file_reads_the_same_however_it_was_saved() {
    let cluster = cluster(1).await;
    let text = "\u{feff}\r\n {\"key\": \"é\", \"value\": \"old\"}  \r\n\r\n{\"key\": \"é\", \"value\": \" a\\r\\n\"}\t";
    let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [text.as_bytes(), &little, &little[2..], &big] {
        cluster.client().delete("é").await.unwrap();
        assert_eq!(import(&cluster, Some("file"), bytes).success(), "imported 2 keys\n");
        assert_eq!(contents(&cluster).await, [("é".into(), " a\r\n".into(), None)]);
    }
}

#[tokio::test]
async fn a_bad_line_is_named_and_keeps_a_whole_file_out() {
    let cluster = cluster(1).await;
    let good = "{\"key\": \"a\", \"value\": \"1\"}\n".repeat(2000);
    let (deep, long) =
        (format!("{{\"version\": {}", "[".repeat(100_000)), "x".repeat((3 << 19) + 1));
    let long = format!(r#"{{"key": "b", "value": "{long}"}}"#);
    for (line, words) in [
        (br#"{"key": "b", "value": "1"#.as_slice(), "line 2001: EOF while parsing"),
        (br#"{"key": "b", "value": 1}"#, "line 2001: invalid type: integer `1`, expected a string"),
        (br#"{"key": "b"}"#, "line 2001: missing field `value`"),
        (br#"{"key": "b", "valeu": ""}"#, "line 2001: unknown field `valeu`"),
        (br#"{"key": "", "value": ""}"#, "line 2001: a key must not be empty"),
        (br#"{"key": "b", "value": "", "lease": "7"}"#, "line 2001: give both"),
        (
            br#"{"key_base64": "/wBwdWxzZXRyZWUAYQ==", "value": ""}"#,
            "line 2001: the key has the prefix",
        ),
        (b"key,value", "line 2001: expected an object"),
        (b"{\"key\": \"\xe9\", \"value\": \"\"}", "line 2001 is not valid UTF-8"),
        (deep.as_bytes(), "line 2001: "),
        (long.as_bytes(), "line 2001: a value of 1572865 bytes"),
    ] {
        import(&cluster, Some("file"), [good.as_bytes(), line].concat()).assert_failure(2, words);
    }
    assert!(contents(&cluster).await.is_empty());
    import(&cluster, None, good + "{").assert_failure(4, "imported 2000 keys before that");
    let nobody = free_address().to_string();
    run(&cluster, 0, &["import", "--from-etcd", &nobody]).assert_failure(3, "Connection refused");
    let failed = run(&cluster, 0, &["export", "--api", &nobody]);
    import(&cluster, None, failed.out).assert_failure(2, "line 1: the export failed here");
    run(&cluster, 0, &["import", "file", "--etcd-user", "a"])
        .assert_failure(2, "cannot be used with");
    run(&cluster, 0, &["export", "."]).assert_failure(3, "not a regular file");
}

#[tokio::test]
async fn a_prefix_limits_an_import_and_an_export_writes_through_a_link() {
    let cluster = cluster(1).await;
    let [file, link] = ["file", "link"].map(|name| cluster.path().join(name));
    std::fs::write(&file, "{\"key\": \"a\", \"value\": \"1\"}\n{\"key\": \"b\", \"value\": \"2\"}")
        .unwrap();
    assert_eq!(
        run(&cluster, 0, &["import", "file", "--prefix", "b"]).success(),
        "imported 1 key\n"
    );
    std::os::unix::fs::symlink(&file, &link).unwrap();
    run(&cluster, 0, &["export", "link"]).success();
    assert!(std::fs::read_to_string(file).unwrap().starts_with(r#"{"key":"b","value":"2","#));
}

#[tokio::test]
async fn a_lease_outlasts_a_slow_import_and_one_that_ends_fails_it() {
    for is_revoked in [false, true] {
        let cluster = cluster(1).await;
        let (client, mut command) =
            (cluster.client(), cluster.command(["import", "--api", &cluster.peers[0].api]));
        let mut import = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let leased = "{\"key\": \"a\", \"value\": \"\", \"lease\": \"7\", \"ttl\": 3}\n";
        let lines = leased.to_owned() + &"{\"key\": \"b\", \"value\": \"\"}\n".repeat(5000);
        import.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
        eventually("the first batch is in", async || client.get("a").await.unwrap()).await;
        if is_revoked {
            client.revoke(LeaseId(7)).await.unwrap();
        } else {
            let longer = client.grant(Duration::from_secs(4)).await.unwrap().id;
            eventually("a longer lease has run out", async || client.lease(longer).await.err())
                .await;
            assert!(client.get("a").await.unwrap().is_some());
        }
        assert_eq!(import.wait().unwrap().code(), Some(if is_revoked { 4 } else { 0 }));
    }
}
