//! Runs the shell blocks of the README and the docs, each section on fresh hosts.
//!
//! `manual.sh` says what stands in for a second terminal, and which commands are only parsed.

use std::fs;
use std::path::Path;

use pulsetree_testbed::wan::Network;

use crate::support::*;

const HOSTS: [&str; 9] =
    ["first", "second", "third", "office", "old-laptop", "etcd", "north-1", "north-2", "south-1"];
const SHOPS: &str = "export PULSETREE_TOKEN=a-token-for-the-manual; pulsetree start; for shop in north-1 north-2 south-1; do \
    on $shop pulsetree start --bootstrap first.example --zone ${shop%-*}; on $shop await has_said 'ready: '; done";

/// What the text around a block takes for granted, by some words of that block. A section that
/// starts no peer, and is not listed, gets one.
const SCENES: [(&str, &str); 10] = [
    ("pulsetree space create", SHOPS),
    ("pulsetree backup -", "pulsetree start"),
    ("pulsetree del logs/", "pulsetree start; pulsetree put logs/1 old"),
    ("--rejoin", "pulsetree start; pulsetree invite"),
    ("pulsetree backup", "pulsetree start; pulsetree put a 1"),
    (
        "pulsetree export",
        "pulsetree start; pulsetree put app/a 1; on second pulsetree start --api 0.0.0.0:7401 --insecure-api",
    ),
    ("--from-etcd", "pulsetree start; on etcd pulsetree start --api 0.0.0.0:2379 --insecure-api"),
    ("peer remove old-laptop", "pulsetree start; others='second old-laptop' pulsetree invite"),
    ("--mirror cabin/", "export PULSETREE_TOKEN=a-token-for-the-manual; on office pulsetree start"),
    ("add --tentative", "await sh -c '\"$BINARY\" status | grep -q ^mirror'; stop office"),
];

/// The `sh` blocks under each heading of the second level.
fn sections(page: &str) -> Vec<Vec<&str>> {
    let blocks = |section| {
        str::split(section, "```sh\n").skip(1).map(|it: &str| it.split("```").next().unwrap())
    };
    page.split("\n## ")
        .map(|section| blocks(section).collect::<Vec<_>>())
        .filter(|it| !it.is_empty())
        .collect()
}

fn script(blocks: &[&str]) -> String {
    let scene =
        |block: &str| SCENES.iter().find(|(words, _)| block.contains(words)).map(|(_, it)| *it);
    let needs_peer = scene(blocks[0]).is_none()
        && !blocks[0].contains("pulsetree start")
        && ["pulsetree ", "curl ", "etcdctl "].iter().any(|word| blocks[0].contains(word));
    let mut script = String::from(if needs_peer { "pulsetree start\n" } else { "" });
    for block in blocks {
        for line in scene(block).into_iter().chain(block.lines()) {
            script += &match line.split_once(" # ").filter(|(_, it)| it.contains("exits with 1")) {
                Some((command, _)) => format!("code=0; {command} || code=$?; [ $code = 1 ]\n"),
                None => format!("{line}\n"),
            };
        }
    }
    script.replace(".example", ".test")
}

fn hosts() -> Testbed {
    let hosts = HOSTS.map(|name| format!("{{ name = '{name}' }}")).join(",");
    let topology = Topology::parse(format!("default = {{ round_trip_ms = 0 }}\nhost = [{hosts}]"));
    Testbed::empty(Network::up(topology.unwrap()).unwrap(), BINARY).unwrap()
}

/// Runs the script on the first host, in an empty directory.
fn succeeds(testbed: &Testbed, script: &str) -> bool {
    let (namespaces, directory) =
        (testbed.network.namespace("first").unwrap(), tempfile::tempdir().unwrap());
    let shell = testbed.network.spawn("first", Path::new("bash"), |command| {
        command.args(["-c", &format!("{}\n{script}", include_str!("manual.sh"))]);
        command.current_dir(directory.path()).env("BINARY", BINARY);
        command.env("NAMESPACES", namespaces.strip_suffix("first").unwrap());
    });
    shell.unwrap().wait().unwrap().success()
}

#[test]
#[ignore = "needs root, curl, openssl and etcdctl"]
fn the_commands_of_the_readme_and_the_docs_work() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = fs::read_dir(source.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let (testbed, mut count) = (hosts(), 0);
    for path in
        docs.chain([source.join("README.md")]).filter(|it| it.extension() == Some("md".as_ref()))
    {
        for script in sections(&fs::read_to_string(&path).unwrap()).iter().map(|it| script(it)) {
            assert!(succeeds(&testbed, &script), "in {path:?}:\n{script}");
            count += 1;
        }
    }
    assert!(count > 15, "only {count} sections have commands");
}

/// Two of the five commands are the line that `invite` prints, on the second and third host.
#[test]
#[ignore = "needs root, curl and python3"]
fn after_five_commands_of_the_readme_an_application_on_a_fourth_host_can_only_read() {
    let readme = include_str!("../../README.md");
    let blocks =
        sections(readme).into_iter().find(|it| it[0].starts_with("cargo install")).unwrap();
    let (setup, add_user) = (blocks[1], blocks[2].trim());
    assert_eq!((setup.lines().count(), add_user.lines().count()), (2, 1));
    let script = format!(
        r#"{setup}
        credential=$({add_user})
        pulsetree put config/colour red
        elsewhere() {{ env -C testbed PULSETREE_CREDENTIAL="$credential" ip netns exec "${{NAMESPACES}}office" "$@"; }}
        [ "$(elsewhere "$BINARY" get config/colour)" = red ]
        [[ $(elsewhere "$BINARY" put config/colour blue 2>&1 || true) = *permission_denied* ]]
        eval "$(elsewhere "$BINARY" credential python)"
        [[ $PULSETREE_URL = https://* ]]
        request=$(elsewhere "$BINARY" credential python | sed -n 's/^# //p' | sed s,KEY,config/colour,)
        elsewhere python3 -c "import os, ssl, urllib.request; $request"
        stop first
        await elsewhere "$BINARY" get config/colour"#
    );
    assert!(succeeds(&hosts(), &script));
}
