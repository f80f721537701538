//! The dashboard in a real browser. These leave their screenshots in `target/tmp`.

use std::time::Duration;

use pulsetree::{Client, Grants, Guard, Item, LeaseId, Op, Right, Txn};
use pulsetree_testbed::wan::Network;

use crate::browser::Browser;
use crate::support::*;

const URL: &str = "http://127.0.0.1:7401/";
const MARKUP: &str = "<img src=x onerror=document.title='run'>";
/// The host of a cluster that has only one.
const ONLY: &str = "only";

fn put(testbed: &Testbed, host: &str, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
    let (key, value): (Vec<u8>, Vec<u8>) = (key.into(), value.into());
    testbed.call(host, async |client| client.put(key, value).await).wait().unwrap();
}

fn get(testbed: &Testbed, key: &'static str) -> Option<Item> {
    testbed.call(ONLY, async move |client| client.get(key).await).wait().unwrap()
}

fn put_leased(testbed: &Testbed, key: impl Into<Vec<u8>>, lease: LeaseId) {
    let key: Vec<u8> = key.into();
    let task = testbed.call(ONLY, async move |client| client.put_leased(key, "up", lease).await);
    task.wait().unwrap();
}

fn grant(testbed: &Testbed) -> LeaseId {
    let task = testbed.call(ONLY, async |client| client.grant(Duration::from_secs(600)).await);
    task.wait().unwrap().id
}

/// Grants a lease whose id is too large for JavaScript's numbers. The Rust client cannot choose ids.
fn grant_large(browser: &Browser) -> LeaseId {
    let id = i64::MAX - 2;
    let body = format!(r#"{{"id":{id},"ttl":600}}"#);
    let script =
        format!("return (await fetch('v1/leases', {{ method: 'POST', body: '{body}' }})).ok");
    assert_eq!(browser.run(&script), true);
    LeaseId(id)
}

fn up_alone() -> Testbed {
    up(&format!("{{ name = '{ONLY}' }}"))
}

/// Clicks a key or a folder in the list.
fn choose(browser: &Browser, name: &str) {
    browser.click(&format!("#keys a[title='{name}']"));
    browser.expect(if name.ends_with('/') { "#crumbs" } else { "#key-name" }, name);
}

fn start_editing(browser: &Browser, name: &str) {
    choose(browser, name);
    browser.click("#edit");
    browser.expect("#editor-title", name);
}

fn save(browser: &Browser, button: &str) {
    browser.click(button);
    browser.expect_true("editor.hidden");
}

/// How many of the page's requests have been answered with this status.
fn answered(browser: &Browser, status: u16) -> u64 {
    let all = "performance.getEntriesByType('resource')";
    let script = format!("return {all}.filter((it) => it.responseStatus === {status}).length");
    browser.run(&script).as_u64().unwrap()
}

/// Waits until the page has made some more requests, which takes it several refreshes.
fn let_it_poll(browser: &Browser) {
    let before = answered(browser, 200);
    until("the page polls", || ensure(answered(browser, 200) > before + 15, String::new)).unwrap();
}

#[test]
#[ignore = "needs root and Chromium"]
fn it_follows_a_partition_its_healing_and_the_loss_of_a_peer() {
    let host = |name| format!("{{ name = '{name}', arguments = ['--mirror', ''] }}");
    let mut testbed = up(&["office", "depot", "ship"].map(host).join(","));
    for number in 1..=20 {
        put(&testbed, "depot", format!("cabin/{number:02}"), "free");
    }
    let load = testbed.call("ship", async move |client| {
        for _ in 0..100 {
            let sales = (0..fastrand::u8(4..12)).map(|_| client.add("sales", 1));
            futures::future::try_join_all(sales).await.unwrap();
            client.get("sales").await.unwrap();
        }
    });
    load.wait();
    let browser = Browser::open(&testbed, "ship", URL);
    browser.expect("#standing.good", "Healthy");
    browser.expect("#tiles dd", "3 of 3|3 of 3|1|");
    browser.expect("#tree .peer.own.good", "ship");
    browser.expect("#tree .trip", " ms");
    browser.expect("#ring", "512 of 512");
    // The writes had ended before the page was opened, so only the peer can have told of them.
    browser.expect_true("document.querySelector('#throughput .series.good').getBBox().height > 0");
    browser.expect_true("document.querySelector('#latency .series.good').getBBox().width > 0");
    let version = env!("CARGO_PKG_VERSION");
    browser.expect("#peers td:nth-child(3)", &[version; 3].join("|"));
    browser.expect("#peers tr:first-child td:nth-child(4)", "iB used, ");
    browser.expect("#peers td:nth-child(5)", "none|none|none");
    browser.expect("#events", "This peer started.");
    let [light, dark] = browser.photograph("dashboard");
    assert_ne!(light, dark);

    testbed.network.partition(&["ship"]).unwrap();
    browser.expect("#standing.error", "Cannot write: no majority");
    browser.expect("#absent", "office · weight 1 · unreachable");
    browser.expect("#problems", "reaches weight 1 of 3 and needs 2");
    browser.expect("#ring", "1,024 unreachable");
    browser.expect("#events", "office became unreachable.");
    assert_eq!(browser.run("return document.body.textContent.includes('primary comp')"), false);
    browser.photograph("dashboard-cut-off");
    let booking = Txn::new().when(Guard::absent("cabin/21")).then(Op::put("cabin/21", MARKUP));
    testbed.call("ship", async move |client| client.tentative(&booking).await).wait().unwrap();
    browser.click("#to-keys");
    choose(&browser, "cabin/");
    browser.expect("#keys a", "19|20");
    browser.expect("#keys-note", "without a majority");
    browser.click("#to-tentative");
    browser.expect("#tentative td", "tentative");

    testbed.commit("office").unwrap();
    put(&testbed, "office", "cabin/21", "ann");
    testbed.network.heal().unwrap();
    browser.expect("#standing.good", "Healthy");
    browser.expect("#tentative td", "aborted|its guard on the key");
    browser.click("#tentative button");
    browser.expect("#content", MARKUP);
    assert_eq!(browser.run("return document.images.length"), 1);

    browser.click("#to-cluster");
    testbed.kill("depot");
    browser.expect("#standing.warning", "Working, with 1 peer down");
    browser.expect("#peers td", "unreachable|–|–|–");
    assert_eq!(browser.errors(), "");

    testbed.kill("ship");
    browser.expect("#trouble", "What is shown is old");
    browser.expect("#standing.error", "No answer");
}

#[test]
#[ignore = "needs root and Chromium"]
fn it_shows_keys_as_live_folders_with_history_and_hides_their_values() {
    let testbed = up_alone();
    let many = (0..300).fold(Txn::new(), |txn, it| txn.then(Op::put(format!("big/{it:03}"), "")));
    testbed.call(ONLY, async move |client| client.txn(&many).await).wait().unwrap();
    for value in ["first secret", "second secret", "two\nlines"] {
        put(&testbed, ONLY, "shop/motd", value);
    }
    let browser = Browser::open(&testbed, ONLY, &format!("{URL}#keys/"));
    browser.expect("#keys a", "big/|");
    browser.expect("#keys .folder", "shop/");
    choose(&browser, "big/");
    browser.expect("#keys tr:last-child a", "049");
    browser.click("#next");
    browser.expect("#keys tr:first-child a", "050");
    browser.enter("#prefix", "299");
    browser.expect("#keys tr:only-child a", "299");
    browser.click("#crumbs a");
    choose(&browser, "shop/");
    put(&testbed, ONLY, "shop/stock/tea", "4");
    browser.expect("#keys a", "motd|stock/");

    choose(&browser, "motd");
    browser.expect("#history td:first-child", "3|2|1");
    browser.expect("#history-end", "created the key");
    assert_eq!(browser.run("return /secret|two.lines/s.test(document.body.textContent)"), false);
    browser.click("#reveal");
    browser.expect("#value", "two\nlines");
    browser.photograph("dashboard-keys");
    put(&testbed, ONLY, "shop/motd", "fourth\r\nvalue");
    browser.expect("#value", "fourth\nvalue");
    browser.click("#conceal");
    browser.expect_true("!document.body.textContent.includes('fourth')");
    browser.expect("#history td:first-child", "4|3|2|1");
    browser.click("#history tr:last-child button");
    browser.expect("#value", "first secret");
    browser.click("#restore");
    save(&browser, "#save");
    assert_eq!(get(&testbed, "shop/motd").unwrap().value, b"first secret");

    put(&testbed, ONLY, "shop/old", "1");
    put(&testbed, ONLY, "shop/old", "2");
    testbed.call(ONLY, async |client| client.compact(None).await).wait().unwrap();
    choose(&browser, "old");
    browser.expect("#history-end", "compacted");

    put(&testbed, ONLY, format!("{MARKUP}\u{202e}\x1b\n"), MARKUP);
    put(&testbed, ONLY, *b"<\xff", "");
    browser.click("#crumbs a");
    browser.expect("#keys .folder", "big/");
    browser.enter("#prefix", "<");
    browser.expect("#keys tr:first-child a", &format!(r"{MARKUP}\u{{202e}}\u{{1b}}↵"));
    browser.expect("#keys tr:last-child a", r"<\xff");
    browser.click("#keys a");
    browser.expect("#key-name", MARKUP);
    browser.click("#reveal");
    browser.expect("#value", MARKUP);
    assert_eq!(browser.run("return document.images.length"), 1);
    assert_eq!(browser.errors(), "");
}

#[test]
#[ignore = "needs root and Chromium"]
fn its_edits_are_guarded_and_keep_leases_line_ends_and_bytes() {
    let testbed = up_alone();
    let browser = Browser::open(&testbed, ONLY, &format!("{URL}#keys/app/"));
    let lease = grant_large(&browser);
    put_leased(&testbed, "app/leased", lease);
    put(&testbed, ONLY, "app/contested", "old");
    let unusual: [(&str, &[u8], &[u8]); 3] = [
        ("app/windows", b"\xef\xbb\xbfa\r\nb", b"\r\nc"),
        ("app/mixed", b"a\r\nb\n\xc3\xa9\r", b"\nc"),
        ("app/binary", b"\xff\0\\x41\r\n", b"\nc"),
    ];
    for (key, value, added) in unusual {
        put(&testbed, ONLY, key, value);
        start_editing(&browser, key.strip_prefix("app/").unwrap());
        browser.append("#draft", "\nc");
        save(&browser, "#save");
        assert_eq!(get(&testbed, key).unwrap().value, [value, added].concat(), "{key}");
    }
    start_editing(&browser, "leased");
    browser.fill("#draft", "down");
    save(&browser, "#save");
    let item = get(&testbed, "app/leased").unwrap();
    assert_eq!(item.value, b"down");
    assert_eq!(item.lease, Some(lease));

    start_editing(&browser, "contested");
    browser.fill("#draft", "mine");
    put(&testbed, ONLY, "app/contested", "theirs");
    browser.click("#save");
    browser.expect("#editor-trouble", "changed while you were editing it, and is now at version 2");
    assert_eq!(get(&testbed, "app/contested").unwrap().value, b"theirs");
    browser.photograph("dashboard-conflict");
    put(&testbed, ONLY, "app/contested", "theirs again");
    browser.click("#overwrite");
    browser.expect("#editor-trouble", "now at version 3");
    save(&browser, "#overwrite");
    assert_eq!(get(&testbed, "app/contested").unwrap().value, b"mine");

    browser.expect("#facts div:first-child dd", "4");
    browser.click("#delete");
    browser.expect("#doom", "version 4");
    put(&testbed, ONLY, "app/contested", "needed");
    browser.click("#destroy");
    browser.expect("#key-trouble", "it was not deleted");
    browser.expect("#facts div:first-child dd", "5");
    browser.click("#delete");
    browser.click("#destroy");
    browser.expect("#gone", "does not exist");
    assert!(get(&testbed, "app/contested").is_none());

    browser.click("#new");
    browser.fill("#draft", "fresh");
    browser.enter("#draft-name", "leased");
    browser.expect("#editor-trouble", "exists already");
    browser.fill("#draft-name", "other");
    save(&browser, "#save");
    assert_eq!(get(&testbed, "app/other").unwrap().value, b"fresh");
    assert_eq!(get(&testbed, "app/leased").unwrap().value, b"down");
    assert_eq!(browser.errors(), "");
}

#[test]
#[ignore = "needs root and Chromium"]
fn it_shows_leases_and_who_holds_a_lock() {
    let testbed = up_alone();
    let browser = Browser::open(&testbed, ONLY, &format!("{URL}#leases/"));
    browser.expect("#locks", "No lock is held.");
    // The holder's key is the older one, but not the first in order.
    let (holder, waiter) = (grant_large(&browser), grant(&testbed));
    for lease in [holder, waiter] {
        put_leased(&testbed, format!("jobs/nightly/{:x}", lease.0), lease);
    }
    put_leased(&testbed, "workers/ann", waiter);
    browser.expect("#locks td", &format!("jobs/nightly|{holder}|"));
    browser.expect("#locks td:last-child", &waiter.to_string());
    browser.expect("#leases td", &holder.to_string());
    browser.expect("#leases td", "of 10 min");
    browser.expect("#leases a", "workers/ann");
    browser.photograph("dashboard-leases");

    testbed.call(ONLY, async move |client| client.revoke(holder).await).wait().unwrap();
    browser.expect("#locks td", &format!("jobs/nightly|{waiter}|"));
    browser.expect("#locks td:last-child", "nobody");
    browser.click("#leases a:last-child");
    browser.expect("#key-name", "workers/ann");
    browser.expect("#facts dd", &waiter.to_string());
    assert_eq!(browser.errors(), "");
}

#[test]
#[ignore = "needs root and Chromium"]
fn a_user_signs_in_gets_what_it_may_use_and_is_signed_out() {
    let testbed = up_alone();
    for key in ["config/region", "secret/plan", "shop/motd"] {
        put(&testbed, ONLY, key, "text");
    }
    let shared = grant(&testbed);
    for key in ["secret/worker", "shop/worker"] {
        put_leased(&testbed, key, shared);
    }
    let task = testbed
        .call(ONLY, async |client| client.add_user("admin", &Grants::new().role("root")).await);
    let credential = task.wait().unwrap();
    let admin = || Client::builder(["127.0.0.1:7401"]).credential(&credential).build().unwrap();
    let set_password = |password: &'static str| {
        let admin = admin();
        let task =
            testbed.call(ONLY, async move |_| admin.set_password("shop", Some(password)).await);
        task.wait().unwrap();
    };
    let regrant = |given: Grants, taken: Grants| {
        let admin = admin();
        let task =
            testbed.call(ONLY, async move |_| admin.change_user("shop", &given, &taken).await);
        task.wait().unwrap();
    };
    let (client, grants) = (admin(), Grants::new().write("shop/").write("empty/").read("config/"));
    testbed.call(ONLY, async move |_| client.add_user("shop", &grants).await).wait().unwrap();
    set_password("the first password");

    let browser = Browser::open(&testbed, ONLY, URL);
    browser.run("performance.setResourceTimingBufferSize(100_000)");
    browser.fill("#user-name", "shop");
    browser.photograph("dashboard-sign-in");
    browser.enter("#password", "a wrong password");
    browser.expect("#login-trouble", "The name or the password is wrong.");
    browser.enter("#password", "the first password");
    browser.expect("#user", "shop");
    browser.expect("#standing.plain", "Connected");
    browser.expect("#keys a", "config/|empty/|shop/");
    assert!(!browser.shows("#to-cluster"));
    choose(&browser, "config/");
    choose(&browser, "region");
    browser.expect("#read-only", "not change it");
    assert!(!browser.shows("#edit") && !browser.shows("#delete") && !browser.shows("#new"));
    assert_eq!(answered(&browser, 403), 0);
    browser.click("#to-leases");
    browser.expect("#leases td", "not yours to read");
    let_it_poll(&browser);
    assert_eq!(answered(&browser, 403), 1, "only the peer knows whose keys a lease has");

    regrant(Grants::new().right(Right::Monitor), Grants::new());
    browser.click("#to-cluster");
    browser.expect("#peers", ONLY);
    regrant(Grants::new(), Grants::new().right(Right::Monitor));
    browser.expect("#standing.plain", "Connected");
    choose(&browser, "shop/");
    start_editing(&browser, "motd");
    browser.fill("#draft", "not lost");
    set_password("the second password");
    browser.expect("#login-trouble", "You have been signed out");
    assert!(!browser.shows("#main"));
    browser.enter("#password", "the second password");
    save(&browser, "#save");
    browser.click("#reveal");
    browser.expect("#value", "not lost");

    browser.click("#sign-out");
    browser.expect("#login", "Sign in");
    assert_eq!(browser.run("return sessionStorage.length"), 0);
    assert_eq!(browser.run("return document.body.textContent.includes('motd')"), false);
    browser.enter("#token", &credential);
    browser.expect("#user", "admin");
    browser.click("#to-keys");
    browser.expect("#keys a", "secret/");
    assert_eq!(browser.errors(), "");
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
    browser.expect("#login", "the API token");
    browser.enter("#token", "wrong");
    browser.expect("#login-trouble", "token is wrong");
    browser.enter("#token", "an-api-token-for-this-test");
    browser.expect("#name", MARKUP);
    browser.expect("#problems", "Use three peers");
    browser.click("#tree .peer");
    browser.expect("#chosen", &format!("zone {MARKUP}"));
    assert_eq!(browser.run("return document.images.length"), 1);

    let overlaps = browser.run(
        "const status = await (await import('./dashboard/api.js')).ask('v1/status');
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
        "const status = await (await import('./dashboard/api.js')).ask('v1/status');
        const peers = Array.from({ length: 64 }, (_, index) => ({
            ...status.peers[0], name: `lisbon-${index}`, parent: index ? `lisbon-${(index - 1) >> 1}` : null,
        }));
        (await import('./dashboard/tree.js')).drawTree({ ...status, peers }, null);
        const names = [...document.querySelectorAll('#tree .name')].map((it) => it.textContent);
        return [names.filter((it) => it.startsWith('lisbon-')).length, tree.scrollWidth - tree.clientWidth];",
    );
    assert_eq!(deep, serde_json::json!([64, 0]), "seven levels fit, with whole names");
    let trips = browser.run(
        "const status = await (await import('./dashboard/api.js')).ask('v1/status');
        const peers = [null, 0, 40].map((milliseconds, index) => ({
            ...status.peers[0], name: `p${index}`, parent: index ? 'p0' : null, parent_round_trip_ms: milliseconds,
        }));
        (await import('./dashboard/tree.js')).drawTree({ ...status, peers }, null);
        return [...document.querySelectorAll('#tree .trip')].map((it) => it.textContent);",
    );
    assert_eq!(trips, serde_json::json!(["< 3 ms", "~40 ms"]), "links between other peers");
    assert_eq!(browser.errors(), "");
    assert!(peer.unwrap().wait().unwrap().success());
}

#[test]
#[ignore = "needs root and Chromium"]
fn it_shows_each_space_with_its_own_peers_tree_keys_and_health() {
    let host = |(name, site)| format!("{{ name = '{name}', site = '{site}' }}");
    let hosts =
        [("office", "hq"), ("depot", "hq"), ("vault", "hq"), ("till", "shop"), ("store", "shop")];
    let testbed = up(&hosts.map(host).join(","));
    for site in ["hq", "shop"] {
        testbed.create_space(site).unwrap();
        testbed
            .call("till", async move |client| {
                client.space(site).put(format!("of-{site}"), "").await
            })
            .wait()
            .unwrap();
    }
    let browser = Browser::open(&testbed, "till", URL);
    browser.expect("#spaces td:first-child", "hq|shop");
    browser.expect("#spaces tr:last-child td:nth-child(3)", "till, store");
    browser.expect("#spaces .pill.good", "healthy");
    testbed.network.partition(&["till", "store"]).unwrap();
    browser.expect("#standing.error", "Cannot write: no majority");
    browser.expect("#spaces tr:first-child .pill", "out of reach");
    browser.photograph("dashboard-spaces");
    browser.click("#spaces a[href='?space=shop']");
    browser.expect("#tiles dd", "2 of 2|2 of 2|");
    browser.expect("#tree .peer.own.good", "till");
    browser.photograph("dashboard-space");
    browser.click("#to-keys");
    browser.expect("#keys a", "of-shop");
    testbed.network.heal().unwrap();
    browser.expect_true("space.options.length === 3");
    browser.append("#space", "hq");
    browser.expect("#keys a", "of-hq");
}
