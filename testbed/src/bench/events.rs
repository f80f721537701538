//! The time from a put to its event, with many watchers and under a load of other puts.

use std::time::Duration;

use bytes::Bytes;
use pulsetree::etcd_proto::WatchCreateRequest;
use pulsetree::etcd_proto::watch_request::Request;
use tokio::time::{Instant, interval};

use super::load::{self, Load};
use super::{BenchError, Result, median};
use crate::real::grpc::{Channel, WatchStream};

const WATCHERS: usize = 1000;
const WATCHERS_PER_CONNECTION: usize = 10;
const PROBE_INTERVAL: Duration = Duration::from_millis(10);
/// Both stores can take this many puts a second.
const LOAD_RATE: f64 = 3000.0;

fn key(watcher: usize) -> Bytes {
    format!("watched/{watcher}").into()
}

/// Returns the median in milliseconds. Each watcher has a key and a stream of its own.
pub(super) async fn measure(addresses: Vec<String>, load: Load) -> Result<f64> {
    let (mut channels, mut streams) = (Vec::new(), Vec::<WatchStream>::new());
    for address in addresses.iter().cycle().take(WATCHERS / WATCHERS_PER_CONNECTION) {
        let channel = Channel::connect(address).await?;
        for _ in 0..WATCHERS_PER_CONNECTION {
            let mut stream = channel.watch().await?;
            let request = WatchCreateRequest { key: key(streams.len()), ..Default::default() };
            stream.ask(Request::CreateRequest(request));
            stream.next().await?;
            streams.push(stream);
        }
        channels.push(channel);
    }
    let (load, window) = (Load { rate: Some(LOAD_RATE), ..load }, load.window());
    let probe = async {
        let (mut times, mut pace) = (Vec::new(), interval(PROBE_INTERVAL));
        while Instant::now() < window.end {
            pace.tick().await;
            let (watcher, began) = (fastrand::usize(..WATCHERS), Instant::now());
            let put = channels[fastrand::usize(..channels.len())]
                .put(load::put(key(watcher), Bytes::new()));
            let event = async { Ok((streams[watcher].next().await?, began.elapsed())) };
            let (written, (heard, time)) = tokio::try_join!(put, event)?;
            let revision = heard.and_then(|mut it| it.events.pop()?.kv).map(|it| it.mod_revision);
            if revision != written.header.map(|header| header.revision) {
                return Err(BenchError::Wrong("a watcher heard of another write"));
            }
            times.extend(window.contains(&began).then_some(time.as_secs_f64() * 1e3));
        }
        Ok(median(times))
    };
    Ok(tokio::try_join!(probe, load.run(addresses, window.clone()))?.0)
}
