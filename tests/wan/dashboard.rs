//! The dashboard in a real browser. These leave their screenshots in `target/tmp`.

use pulsetree::{Guard, Op, Txn};
use pulsetree_testbed::wan::Network;

use crate::browser::Browser;
use crate::support::*;

const URL: &str = "http://127.0.0.1:7401/";
const MARKUP: &str = "<img src=x onerror=document.title='run'>";

fn put(testbed: &Testbed, host: &str, key: impl Into<Vec<u8>>, value: &str) {
    let (key, value) = (key.into(), value.to_owned());
    testbed.call(host, async |client| client.put(key, value).await).wait().unwrap();
}

#[test]
#[ignore = "needs root and Chromium"]
fn it_follows_a_partition_and_its_healing() {
    let host = |name| format!("{{ name = '{name}', arguments = ['--mirror', ''] }}");
    let mut testbed = up(&["office", "depot", "ship"].map(host).join(","));
    for number in 1..=20 {
        put(&testbed, "depot", format!("cabin/{number:02}"), "free");
    }
    let browser = Browser::open(&testbed, "ship", URL);
    browser.expect("#standing", "In the primary component");
    browser.expect("#tiles dd", "3 of 3|3 of 3|1|20");
    browser.expect("#tree .peer.own.good", "ship");
    browser.expect("#tree text", " ms");
    browser.expect("#ring", "512 of 512");

    browser.expect("#keys td", "cabin/15|free");
    browser.click("#next");
    browser.expect("#keys td", "cabin/20|free");
    let load = testbed.call("ship", async move |client| {
        for _ in 0..300 {
            let sales = (0..fastrand::u8(4..12)).map(|_| client.add("sales", 1));
            futures::future::try_join_all(sales).await.unwrap();
            client.get("sales").await.unwrap();
        }
    });
    let has_figures = "return /writes here [1-9]/.test(throughput.textContent) && /write median [1-9]/.test(latency.textContent)";
    until("the charts have figures", || ensure(browser.run(has_figures) == true, String::new))
        .unwrap();
    load.wait();
    browser.enter("#prefix", "cabin/2");
    browser.expect("#keys tbody tr:only-child", "cabin/20");
    let [light, dark] = browser.photograph("dashboard");
    assert_ne!(light, dark);

    testbed.network.partition(&["ship"]).unwrap();
    browser.expect("#standing", "Not in the primary component");
    browser.expect("#absent", "office · weight 1 · unreachable");
    browser.expect("#problems", "reaches weight 1 of 3 and needs 2");
    browser.expect("#ring", "1,024 unreachable");
    let booking = Txn::new().when(Guard::absent("cabin/21")).then(Op::put("cabin/21", MARKUP));
    testbed.call("ship", async move |client| client.tentative(&booking).await).wait().unwrap();
    browser.expect("#tentative td", "tentative");
    browser.enter("#prefix", "cabin/1");
    browser.expect("#keys-note", "without a majority");
    browser.photograph("dashboard-cut-off");

    testbed.commit("office").unwrap();
    put(&testbed, "office", "cabin/21", "ann");
    put(&testbed, "office", format!("{MARKUP}\u{202e}\x1b"), MARKUP);
    put(&testbed, "office", *b"<\xff", "");
    testbed.network.heal().unwrap();
    browser.expect("#standing", "In the primary component");
    browser.expect("#tentative td", "aborted|its guard on the key");
    browser.click("#tentative button");
    browser.expect("#content", MARKUP);
    browser.enter("#prefix", "<");
    browser.expect("#keys td", &format!(r"{MARKUP}\u{{202e}}\u{{1b}}|{MARKUP}"));
    browser.expect("#keys td", r"<\xff");
    browser.click("#keys button");
    browser.expect("#value", MARKUP);
    assert_eq!(browser.run("return document.images.length"), 1);
    assert_eq!(browser.errors(), "");

    testbed.kill("ship");
    browser.expect("#trouble", "What is shown is old");
}

#[test]
#[ignore = "needs root and Chromium"]
fn it_asks_for_the_token_shows_names_as_text_and_has_room_for_64_peers() {
    let network = Network::up(Topology::parse("host = [{ name = 'a' }]").unwrap()).unwrap();
    let (testbed, data) = (Testbed::empty(network, BINARY).unwrap(), tempfile::tempdir().unwrap());
    let peer = testbed.network.spawn("a", BINARY.as_ref(), |command| {
        command.args(["start", "--stop-with-stdin", "--name", MARKUP, "--zone", MARKUP, "--data"]);
        command.arg(data.path()).env("PULSETREE_API_TOKEN", "an-api-token-for-this-test");
    });
    let listens = || {
        ensure(
            testbed.status("a").is_err_and(|it| it.to_string().contains("API token")),
            String::new,
        )
    };
    until("the peer listens", listens).unwrap();
    let browser = Browser::open(&testbed, "a", URL);
    browser.expect("#login", "needs its API token");
    browser.enter("#token", "wrong");
    browser.expect("#trouble", "the API token is wrong");
    browser.enter("#token", "an-api-token-for-this-test");
    browser.expect("#name", MARKUP);
    browser.expect("#problems", "Use three peers");
    browser.click("#tree .peer");
    browser.expect("#chosen", &format!("zone {MARKUP}"));
    assert_eq!(browser.run("return document.images.length"), 1);

    let overlaps = browser.run(
        "const status = await (await import('./dashboard/api.js')).getJson('v1/status');
        const { drawTree } = await import('./dashboard/tree.js');
        const name = (index) => `host-${index}.eu-west.example`;
        const peers = Array.from({ length: 64 }, (_, index) => ({
            ...status.peers[0], name: name(index), parent_round_trip_ms: 123,
            parent: index ? name(Math.max(0, Math.floor((index - 2) / 3))) : null,
        }));
        drawTree({ ...status, peers }, null);
        const boxes = [...document.querySelectorAll('#tree rect')].map((it) => it.getBoundingClientRect());
        const meet = (a, b) => a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
        return [boxes.length, boxes.filter((a) => boxes.some((b) => meet(a, b))).length, tree.scrollWidth - tree.clientWidth];",
    );
    assert_eq!(overlaps, serde_json::json!([64, 0, 0]));
    let deep = browser.run(
        "const status = await (await import('./dashboard/api.js')).getJson('v1/status');
        const peers = Array.from({ length: 64 }, (_, index) => ({
            ...status.peers[0], name: `lisbon-${index}`, parent: index ? `lisbon-${(index - 1) >> 1}` : null,
        }));
        (await import('./dashboard/tree.js')).drawTree({ ...status, peers }, null);
        const names = [...document.querySelectorAll('#tree .name')].map((it) => it.textContent);
        return [names.filter((it) => it.startsWith('lisbon-')).length, tree.scrollWidth - tree.clientWidth];",
    );
    assert_eq!(deep, serde_json::json!([64, 0]), "seven levels fit, with whole names");
    assert_eq!(browser.errors(), "");
    assert!(peer.unwrap().wait().unwrap().success());
}
