//! Headless Chromium on a testbed host, driven through WebDriver. It can reach nothing outside.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Child;

use base64::prelude::{BASE64_STANDARD, Engine};
use pulsetree_testbed::wan::HostRuntime;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const PORT: u16 = 9515;
const WIDTH: u64 = 1280;
const HEIGHT: u64 = 900;
const PHONE_WIDTH: u64 = 390;

pub struct Browser {
    runtime: HostRuntime,
    driver: Child,
    session: String,
    _home: TempDir,
}

impl Browser {
    pub fn open(testbed: &Testbed, host: &str, url: &str) -> Self {
        let home = TempDir::new().unwrap();
        let driver = testbed.network.spawn(host, Path::new("chromedriver"), |command| {
            command
                .arg(format!("--port={PORT}"))
                .env("HOME", home.path())
                .env("TMPDIR", home.path());
        });
        let runtime = testbed.network.runtime(host).unwrap();
        let mut browser =
            Self { runtime, driver: driver.unwrap(), session: "/session".into(), _home: home };
        until("chromedriver listens", || {
            let is_up =
                browser.runtime.spawn(async { TcpStream::connect(("127.0.0.1", PORT)).is_ok() });
            ensure(is_up.wait(), || "is chromium-driver installed?".into())
        })
        .unwrap();
        // Chromium's sandbox refuses root.
        let options =
            json!({"args": ["--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars"]});
        let wanted =
            json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "WARNING"}});
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser.resize(WIDTH, HEIGHT);
        browser.post("/url", json!({ "url": url }));
        browser
    }

    fn request(&self, method: &str, path: &str, body: Value) -> std::io::Result<Value> {
        let (body, path) = (body.to_string(), format!("{}{path}", self.session));
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let exchange = async move {
            let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", PORT))?);
            stream.get_mut().write_all(request.as_bytes())?;
            let head: Vec<_> = stream
                .by_ref()
                .lines()
                .map_while(Result::ok)
                .take_while(|it| !it.is_empty())
                .collect();
            let length = head.iter().find_map(|it| {
                it.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok()
            });
            Ok(serde_json::from_reader::<_, Value>(stream.take(length.unwrap_or(0)))?["value"]
                .take())
        };
        self.runtime.spawn(exchange).wait()
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let value = self.request("POST", path, body).unwrap();
        assert!(value.get("error").is_none(), "{path}: {}", value["message"]);
        value
    }

    /// The body of an async function.
    pub fn run(&self, script: &str) -> Value {
        self.post(
            "/execute/sync",
            json!({"script": format!("return (async () => {{ {script} }})()"), "args": []}),
        )
    }

    /// Waits until the texts of all visible elements that match, joined by bars, have these words.
    pub fn expect(&self, selector: &str, words: &str) {
        let script = format!(
            "return [...document.querySelectorAll({})].filter(it => it.checkVisibility()).map(it => it.textContent).join('|')",
            json!(selector)
        );
        let probe = || {
            let text = self.run(&script);
            ensure(text.as_str().unwrap().contains(words), || format!("it has {text}"))
        };
        until(&format!("{selector} has {words:?}"), probe).unwrap();
    }

    /// Waits until an expression is true.
    pub fn expect_true(&self, expression: &str) {
        let probe = || {
            let value = self.run(&format!("return {expression}"));
            ensure(value == true, || format!("it is {value}"))
        };
        until(expression, probe).unwrap();
    }

    /// Whether the first element that matches is visible.
    pub fn shows(&self, selector: &str) -> bool {
        self.run(&format!("return document.querySelector({})?.checkVisibility()", json!(selector)))
            == true
    }

    /// With the mouse's own events, so the element must be in reach.
    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.find(selector)), json!({}));
    }

    /// Types after what the field has.
    pub fn append(&self, selector: &str, text: &str) {
        self.post(&format!("{}/value", self.find(selector)), json!({ "text": text }));
    }

    /// Types in place of what the field has.
    pub fn fill(&self, selector: &str, text: &str) {
        self.post(&format!("{}/clear", self.find(selector)), json!({}));
        self.append(selector, text);
    }

    /// Types it, and then Enter.
    pub fn enter(&self, selector: &str, text: &str) {
        self.fill(selector, &format!("{text}\u{e007}"));
    }

    /// Waits until the element is visible.
    fn find(&self, selector: &str) -> String {
        until(&format!("{selector} shows"), || ensure(self.shows(selector), String::new)).unwrap();
        let found = self.post("/element", json!({"using": "css selector", "value": selector}));
        format!(
            "/element/{}",
            found.as_object().unwrap().values().next().unwrap().as_str().unwrap()
        )
    }

    /// What scripts and the content security policy have reported. Refused requests are left out.
    pub fn errors(&self) -> String {
        let entries = self.post("/se/log", json!({"type": "browser"}));
        let own = entries.as_array().unwrap().iter().filter(|entry| entry["source"] != "network");
        own.map(Value::to_string).collect()
    }

    /// Writes `NAME-narrow.png`, `NAME-light.png` and `NAME-dark.png` to `target/tmp`, and checks
    /// that the page fits a phone. Returns the two colours of the page.
    pub fn photograph(&self, name: &str) -> [Value; 2] {
        self.resize(PHONE_WIDTH, HEIGHT);
        self.expect_true("document.documentElement.scrollWidth <= innerWidth");
        self.save_picture(&format!("{name}-narrow"), PHONE_WIDTH);
        ["light", "dark"].map(|scheme| {
            self.emulate(
                "setEmulatedMedia",
                json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
            );
            self.save_picture(&format!("{name}-{scheme}"), WIDTH);
            self.run("return getComputedStyle(document.body).backgroundColor")
        })
    }

    fn save_picture(&self, name: &str, width: u64) {
        self.resize(width, HEIGHT);
        let height =
            self.run("await new Promise(requestAnimationFrame); return document.body.offsetHeight");
        self.resize(width, height.as_u64().unwrap().max(HEIGHT));
        let picture = self.request("GET", "/screenshot", json!({})).unwrap();
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png"));
        std::fs::write(path, BASE64_STANDARD.decode(picture.as_str().unwrap()).unwrap()).unwrap();
    }

    fn resize(&self, width: u64, height: u64) {
        let metrics =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.emulate("setDeviceMetricsOverride", metrics);
    }

    fn emulate(&self, command: &str, parameters: Value) {
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": format!("Emulation.{command}"), "params": parameters}),
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.request("DELETE", "", json!({}));
        let _ = self.driver.kill().and_then(|()| self.driver.wait());
    }
}
