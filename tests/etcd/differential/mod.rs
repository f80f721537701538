//! The same random requests to pulsetree and to etcd 3.7, with revisions mapped by rank.
//!
//! Set `ETCD_SEED` for another run.

mod json;
mod listener;
mod promises;
mod random;

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use pulsetree_testbed::real::etcd::Etcd;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::support::*;
use json::{first_difference, header_revision, outcome, translate};
use listener::Listener;
use promises::{may_lack_both, narrow, puts_and_deletes_a_key, widen};
use random::Dice;

/// Watch streams are compared after so many requests.
const ROUND: usize = 125;
/// etcd ignores a request for progress while any watcher is catching up, and attends to such watchers
/// every 100 ms. So it is given time instead. Too short a pause could hide a difference, but not make one.
const ETCD_CATCH_UP: Duration = Duration::from_millis(250);

type Verdict<T = ()> = Result<T, String>;

struct Pair {
    dice: Dice,
    ours: Vec<Channel>,
    theirs: Channel,
    /// Our revision for each of etcd's, which start at 1.
    ranks: Vec<i64>,
    /// Our latest revision, which may have changed nothing.
    newest: i64,
    /// At our first peers, and at etcd.
    streams: Vec<(Listener, Listener)>,
    /// Changes each request on its way to pulsetree.
    plant: fn(&mut Value),
    tally: BTreeMap<String, usize>,
    _processes: (Etcd, Cluster),
}

async fn perform(channel: &Channel, op: Op) -> Result<Response, Failure> {
    Ok(match op {
        Op::RequestRange(it) => Response::ResponseRange(channel.range(it).await?),
        Op::RequestPut(it) => Response::ResponsePut(channel.put(it).await?),
        Op::RequestDeleteRange(it) => Response::ResponseDeleteRange(channel.delete(it).await?),
        Op::RequestTxn(it) => Response::ResponseTxn(channel.txn(it).await?),
    })
}

impl Pair {
    async fn new(seed: u64, plant: fn(&mut Value)) -> Self {
        let (cluster, ours) = five().await;
        let etcd = Etcd::start(&installed("etcd"), 1, &["--max-txn-ops=1024"]).await.unwrap();
        let theirs = Channel::connect(&etcd.addresses()[0]).await.unwrap();
        let listener = async |channel: &Channel| Listener {
            stream: channel.watch().await.unwrap(),
            heard: BTreeMap::new(),
        };
        let mut streams = Vec::new();
        for channel in &ours[..3] {
            streams.push((listener(channel).await, listener(&theirs).await));
        }
        let (dice, tally, _processes) = (Dice::new(seed), BTreeMap::new(), (etcd, cluster));
        let newest = revision(ours[0].range(get("a")).await.unwrap().header);
        Self { dice, ours, theirs, ranks: vec![newest], newest, streams, plant, tally, _processes }
    }

    fn count(&mut self, what: &str, count: usize) {
        *self.tally.entry(what.to_owned()).or_default() += count;
    }

    fn in_our_terms<Q: Serialize + DeserializeOwned>(&self, request: &Q) -> Q {
        let mut value = json!(request);
        let future = |rank| self.newest + rank - self.dice.latest;
        translate(&mut value, &|_, rank| {
            self.ranks.get(rank as usize - 1).copied().unwrap_or(future(rank))
        });
        (self.plant)(&mut value);
        serde_json::from_value(value).unwrap()
    }

    /// A header may name a revision that changed nothing. A key must name one of the ranked.
    async fn compare(
        &mut self,
        what: &dyn std::fmt::Debug,
        mut ours: Value,
        mut theirs: Value,
    ) -> Verdict {
        if let (Some(our), Some(their)) = (header_revision(&ours), header_revision(&theirs)) {
            if their > self.dice.latest {
                assert!(
                    our > self.newest && their == self.dice.latest + 1,
                    "{what:?}: {ours} {theirs}"
                );
                self.ranks.push(our);
            }
            (self.newest, self.dice.latest) = (self.newest.max(our), self.dice.latest.max(their));
        }
        if ours.get("failure").is_some() {
            // A write that is refused on the data has taken a revision all the same.
            self.newest = revision(self.ours[0].range(get("a")).await.unwrap().header);
        }
        translate(&mut theirs, &|_, revision| revision);
        translate(&mut ours, &|name, revision| match self.ranks.binary_search(&revision) {
            Ok(index) => index as i64 + 1,
            Err(index) if name == "revision" => index as i64,
            Err(_) => -revision,
        });
        self.count(theirs["failure"].as_str().unwrap_or("answers"), 1);
        first_difference(&ours, &theirs)
            .map_or(Ok(()), |it| Err(format!("{it}\nfor {:.3000}", format!("{what:?}"))))
    }

    async fn kv(&mut self, op: Op) -> Verdict {
        let peer = self.ours[self.dice.rng.usize(..5)].clone();
        let own = self.in_our_terms(&RequestOp { request: Some(op.clone()) }).request.unwrap();
        let is_stale = |op: &Op| matches!(op, Op::RequestRange(range) if range.serializable);
        let may_lag = match &op {
            Op::RequestTxn(it) => {
                it.success.iter().chain(&it.failure).flat_map(|it| &it.request).all(is_stale)
            }
            op => is_stale(op),
        };
        if may_lag {
            let all = message!(RangeRequest {
                key: bytes([0]),
                range_end: bytes([0]),
                serializable: true,
                count_only: true
            });
            let is_current =
                async || revision(peer.range(all.clone()).await.unwrap().header) >= self.newest;
            eventually("the replicas catch up", async || is_current().await.then_some(())).await;
        }
        let answer = async |own| {
            outcome(perform(&peer, own).await.map(|it| ResponseOp { response: Some(it) }))
        };
        let ours = eventually("a serializable read is current", async || {
            let ours = answer(own.clone()).await;
            (!may_lag || header_revision(&ours).is_none_or(|it| it >= self.newest)).then_some(ours)
        })
        .await;
        if let Op::RequestTxn(txn) = &op
            && puts_and_deletes_a_key(txn)
        {
            // In a branch that does not run, it is checked but has no effect.
            let checked =
                self.theirs.txn(message!(TxnRequest { failure: ops([op.clone()]) })).await;
            self.count("duplicates that etcd overlooks", checked.is_ok().into());
            let promised =
                Failure::Status(3, "etcdserver: duplicate key given in txn request".into());
            return self.compare(&op, ours, outcome(checked.and(Err::<(), _>(promised)))).await;
        }
        let mut wide = op.clone();
        widen(&mut wide);
        let mut theirs = perform(&self.theirs, wide).await;
        let no_key = Failure::Status(3, "etcdserver: key not found".into());
        if may_lack_both(&op)
            && matches!(theirs, Err(Failure::Status(5, _)))
            && ours == outcome(Err::<(), _>(no_key.clone()))
        {
            theirs = Err(no_key);
        }
        for response in theirs.iter_mut() {
            narrow(&op, response);
        }
        self.compare(&op, ours, outcome(theirs.map(|it| ResponseOp { response: Some(it) }))).await
    }

    async fn call<Q, A>(&mut self, method: &str, request: Q, tidy: fn(&mut A)) -> Verdict<bool>
    where
        Q: Message + Serialize + DeserializeOwned + std::fmt::Debug,
        A: Message + Default + Serialize,
    {
        let peer = self.ours[self.dice.rng.usize(..5)].clone();
        let mut answers = [
            peer.call(method, &self.in_our_terms(&request)).await,
            self.theirs.call(method, &request).await,
        ];
        for item in answers.iter_mut().flatten() {
            tidy(item);
        }
        let (is_done, [ours, theirs]) = (answers[1].is_ok(), answers.map(outcome));
        self.compare(&(method, request), ours, theirs).await.map(|()| is_done)
    }

    async fn lease(&mut self) -> Verdict<bool> {
        let id = self.dice.lease();
        match self.dice.rng.u8(..10) {
            0..4 => {
                let ttl = if self.dice.one_in(20) {
                    9_000_000_001
                } else {
                    self.dice.rng.i64(3600..7200)
                };
                self.call(GRANT, LeaseGrantRequest { id, ttl }, |_: &mut LeaseResponse| {}).await
            }
            4..6 => self.call(REVOKE, Lease { id }, |_: &mut Done| {}).await,
            6 => self.call(KEEP_ALIVE, Lease { id }, |_: &mut LeaseResponse| {}).await,
            7 => {
                let tidy = |it: &mut LeaseLeasesResponse| it.leases.sort_by_key(|lease| lease.id);
                self.call("etcdserverpb.Lease/LeaseLeases", Empty {}, tidy).await
            }
            _ => {
                let tidy = |it: &mut LeaseTimeToLiveResponse| {
                    it.ttl = it.ttl.signum();
                    it.keys.sort();
                };
                let keys = self.dice.rng.bool();
                self.call(TIME_TO_LIVE, LeaseTimeToLiveRequest { id, keys }, tidy).await
            }
        }
    }

    async fn ask(&mut self, index: usize, verb: Verb) -> Verdict {
        // A watch from now starts at its peer's revision.
        self.ours[index].range(get("a")).await.unwrap();
        let own = self.in_our_terms(&WatchRequest { request: Some(verb.clone()) }).request.unwrap();
        let (ours, theirs) = &mut self.streams[index];
        let (ours, theirs) = (json!(ours.ask(own).await), json!(theirs.ask(verb.clone()).await));
        self.compare(&verb, ours, theirs).await
    }

    /// Takes pulsetree's progress notice at its word, so one that overtakes events is a difference.
    async fn compare_watches(&mut self) -> Verdict {
        tokio::time::sleep(ETCD_CATCH_UP).await;
        for index in 0..self.streams.len() {
            self.ours[index].range(get("a")).await.unwrap();
            let (ours, theirs) = &mut self.streams[index];
            let notice = ours.ask(Verb::ProgressRequest(Empty {})).await;
            assert_eq!((notice.watch_id, revision(notice.header)), (-1, self.newest));
            // The refusal comes after the events that etcd has sent by now.
            let empty = message!(WatchCreateRequest { key: bytes("b"), range_end: bytes("a") });
            assert!(theirs.ask(Verb::CreateRequest(empty)).await.canceled);
            let catch_up = async {
                while theirs.count() < ours.count() {
                    theirs.listen().await;
                }
            };
            let _ = tokio::time::timeout(Duration::from_secs(10), catch_up).await;
            let (count, ours, theirs) = (ours.count(), ours.drain(), theirs.drain());
            self.count("events", count);
            self.compare(&"the watchers", ours, theirs).await?;
        }
        Ok(())
    }

    async fn round(&mut self) -> Verdict {
        for _ in 0..ROUND {
            match self.dice.rng.u8(..25) {
                0..3 => self.lease().await.map(drop)?,
                3 => {
                    let (index, create) =
                        (self.dice.rng.usize(..self.streams.len()), self.dice.watch());
                    self.ask(index, Verb::CreateRequest(create)).await?
                }
                _ => {
                    let op = self.dice.request();
                    self.kv(op).await?
                }
            }
        }
        self.compare_watches().await?;
        for index in 0..self.streams.len() {
            let ids: Vec<_> = self.streams[index].0.heard.keys().copied().collect();
            for watch_id in ids {
                if self.dice.one_in(4) {
                    self.ask(index, Verb::CancelRequest(WatchCancelRequest { watch_id })).await?;
                    let (ours, theirs) = &mut self.streams[index];
                    assert!(
                        [ours, theirs]
                            .map(|it| it.heard.remove(&watch_id).unwrap())
                            .iter()
                            .all(|it| it.events.is_empty())
                    );
                }
            }
        }
        let revision = self.dice.revision().max(2);
        if self.dice.one_in(2)
            && self.call(COMPACT, CompactionRequest { revision }, |_: &mut Done| {}).await?
        {
            self.dice.compacted = revision;
        }
        Ok(())
    }

    async fn rounds(&mut self, count: usize) -> Verdict {
        for _ in 0..count {
            self.round().await?;
        }
        Ok(())
    }
}

fn seed() -> u64 {
    std::env::var("ETCD_SEED").map_or(1, |text| text.parse().expect("ETCD_SEED is a number"))
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn random_requests_get_the_answers_and_events_that_etcd_gives() {
    let mut pair = Pair::new(seed(), |_| {}).await;
    pair.rounds(40).await.unwrap_or_else(|it| panic!("seed {}: {it}", seed()));
    println!("{:#?}", pair.tally);
    assert!(pair.tally["answers"] > 3000 && pair.tally["events"] > 1000 && pair.tally.len() >= 12);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn so_do_requests_whose_ranges_take_several_pages() {
    let (mut pair, count) = (Pair::new(seed(), |_| {}).await, 11_000);
    (pair.dice.keys, pair.dice.deletion_max) = ((0..count + 20).map(nth).collect(), 30);
    let everything = DeleteRangeRequest { prev_kv: true, ..erase(folder("many")) };
    let run = async {
        pair.ask(
            0,
            Verb::CreateRequest(WatchCreateRequest { prev_kv: true, ..watch(folder("many"), 0) }),
        )
        .await?;
        for request in filling(count, 400) {
            pair.kv(Op::RequestTxn(request)).await?;
            pair.compare_watches().await?;
        }
        for _ in 0..90 {
            let op = pair.dice.request();
            pair.kv(op).await?;
        }
        pair.kv(Op::RequestDeleteRange(everything)).await?;
        pair.compare_watches().await
    };
    run.await.unwrap_or_else(|it| panic!("seed {}: {it}", seed()));
    assert!(pair.tally["events"] > 2 * count - 1000);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_planted_difference_in_answers_or_in_events_is_found() {
    fn forget(value: &mut Value, message: &str, field: &str) {
        value.get_mut(message).and_then(Value::as_object_mut).map(|it| it.remove(field));
    }
    let mut pair = Pair::new(1, |it| forget(it, "request_range", "max_create_revision")).await;
    assert!(pair.rounds(40).await.unwrap_err().starts_with("response_range."));
    let mut pair = Pair::new(1, |it| forget(it, "create_request", "prev_kv")).await;
    assert!(pair.rounds(40).await.unwrap_err().ends_with("\"the watchers\""));
}
