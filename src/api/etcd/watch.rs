//! The Watch service: a stream of requests, and the watchers that they make.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::OptionFuture;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Denial;
use pulsetree_storage::dht::{Error, Notice, Watch, WatchId};
use tokio::time::{Instant, sleep_until};

use super::call::Source;
use super::inbox::Inbox;
use super::proto::watch_request::Request;
use super::proto::{WatchCreateRequest, WatchRequest, WatchResponse};
use super::status::{self, Status};
use super::watcher::Watcher;
use super::{Node, Wire, convert, given, signed};
use crate::node::Watchers;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
/// A proxy closes an HTTP/1 answer after a minute of silence. On HTTP/2, pings prevent that.
const GATEWAY_SILENCE_MAX: Duration = Duration::from_secs(30);
/// The id of a response that is about no watcher, or about all.
const NO_ID: i64 = -1;
const EMPTY_RANGE: &str = "mvcc: watcher range is empty";
const DUPLICATE_ID: &str = "mvcc: duplicate watch ID provided on the WatchStream";
const FORBIDDEN: &str = "rpc error: code = PermissionDenied desc = etcdserver: permission denied";
const LARGE_REVISION: &str = "pulsetree: the events of one revision take more than 64 MiB";

pub(super) struct WatchStream {
    node: Arc<Node>,
    inbox: Inbox,
    /// What one request or one batch gave. Nothing more is taken until it is empty.
    outbox: VecDeque<WatchResponse>,
    set: Watchers,
    watchers: BTreeMap<WatchId, Box<Watcher>>,
    by_id: BTreeMap<i64, WatchId>,
    next_id: i64,
    /// When periodic notices are due, if any watcher wants them.
    tick: Option<Instant>,
    round: Option<Round>,
    /// Requests for progress that came during the round.
    rounds_owed: usize,
}

/// A request for progress, which is answered when every watcher has reached `revision`.
struct Round {
    revision: Revision,
    behind: BTreeSet<WatchId>,
}

impl Source for WatchStream {
    type Item = WatchResponse;

    async fn next(&mut self) -> Result<Option<WatchResponse>, Status> {
        let mut silent_since = Instant::now();
        loop {
            while self.outbox.is_empty() && self.attend_rounds() {}
            if let Some(response) = self.outbox.pop_front() {
                return Ok(Some(response));
            }
            let silence = (self.inbox.wire == Wire::Json)
                .then(|| Box::pin(sleep_until(silent_since + GATEWAY_SILENCE_MAX)));
            tokio::select! {
                request = self.inbox.next::<WatchRequest>(), if !self.inbox.is_ended() => {
                    match request?.and_then(|request| request.request) {
                        Some(Request::CreateRequest(request)) => Box::pin(self.create(request)).await?,
                        Some(Request::CancelRequest(request)) => self.cancel(request.watch_id, "", 0),
                        Some(Request::ProgressRequest(_)) => self.rounds_owed += 1,
                        None => {}
                    }
                }
                notice = self.set.next() => self.handle_notice(notice.ok_or(status::STOPPED)?)?,
                Some(()) = OptionFuture::from(self.tick.map(sleep_until)) => self.handle_tick(),
                Some(()) = OptionFuture::from(silence) => {
                    (self.rounds_owed, silent_since) = (1, Instant::now());
                }
            }
        }
    }
}

impl WatchStream {
    pub fn new(node: Arc<Node>, inbox: Inbox) -> Self {
        let (outbox, watchers, by_id, next_id, tick, round, rounds_owed) = Default::default();
        let set = node.handle.watchers();
        Self { node, inbox, outbox, set, watchers, by_id, next_id, tick, round, rounds_owed }
    }

    async fn create(&mut self, request: WatchCreateRequest) -> Result<(), Status> {
        let mut response = WatchResponse { created: true, ..Default::default() };
        let added = match self.check(&request) {
            Ok(watch) => match self.set.add(watch).await {
                Err(Error::Denied(Denial::Forbidden(..))) => Err(FORBIDDEN.to_owned()),
                added => Ok(added?),
            },
            Err(reason) => Err(reason),
        };
        match added {
            Ok((inner, revision)) => {
                let id = if request.watch_id == 0 { self.unused_id() } else { request.watch_id };
                let start = given(request.start_revision).map_or(revision, Revision::previous);
                self.watchers.insert(inner, Box::new(Watcher::new(id, &request, start)));
                self.by_id.insert(id, inner);
                if request.progress_notify {
                    self.tick.get_or_insert_with(|| Instant::now() + PROGRESS_INTERVAL);
                }
                (response.header, response.watch_id) = (self.node.header(revision), id);
            }
            Err(reason) => {
                (response.header, response.watch_id) = (self.node.latest_header(), NO_ID);
                (response.canceled, response.cancel_reason) = (true, reason);
            }
        }
        self.outbox.push_back(response);
        Ok(())
    }

    /// Fails with the reason to give the client.
    fn check(&self, request: &WatchCreateRequest) -> Result<Watch, String> {
        // Copies, since slices would keep the connection's buffers for as long as the watcher lives.
        let key = Bytes::copy_from_slice(if request.key.is_empty() { &[0] } else { &request.key });
        let keys = convert::keys(&key, &Bytes::copy_from_slice(&request.range_end))
            .map_err(|it| it.message)?;
        if request.start_revision < 0 {
            Err(status::COMPACTED.message.into())
        } else if !keys.contains(&key) {
            Err(EMPTY_RANGE.into())
        } else if request.watch_id == NO_ID
            || (request.watch_id != 0 && self.by_id.contains_key(&request.watch_id))
        {
            Err(DUPLICATE_ID.into())
        } else {
            Watch::new(keys, given(request.start_revision), request.prev_kv)
                .map_err(|invalid| Status::from(invalid).message.into())
        }
    }

    fn unused_id(&mut self) -> i64 {
        while self.by_id.contains_key(&self.next_id) {
            self.next_id += 1;
        }
        self.next_id += 1;
        self.next_id - 1
    }

    fn cancel(&mut self, watch_id: i64, reason: &str, compact_revision: i64) {
        let Some(inner) = self.by_id.remove(&watch_id) else { return };
        self.set.remove(inner);
        self.watchers.remove(&inner);
        self.round.as_mut().map(|round| round.behind.remove(&inner));
        // Unless it asked for this, a client might resume from the header, beyond events that it lacks.
        let was_asked = compact_revision == 0 && reason.is_empty();
        self.outbox.push_back(WatchResponse {
            header: self.node.header(if was_asked {
                self.node.handle.revision()
            } else {
                Revision(0)
            }),
            watch_id,
            canceled: true,
            compact_revision,
            cancel_reason: reason.to_owned(),
            ..Default::default()
        });
    }

    fn handle_notice(
        &mut self,
        (inner, notice): (WatchId, Result<Notice, Error>),
    ) -> Result<(), Status> {
        let Some(watcher) = self.watchers.get_mut(&inner) else { return Ok(()) };
        let id = watcher.id;
        match notice {
            Err(Error::Denied(Denial::Forbidden(..))) => self.cancel(id, FORBIDDEN, 0),
            Err(error) => return Err(error.into()),
            Ok(Notice::Compacted(oldest)) => self.cancel(id, "", signed(oldest)),
            Ok(Notice::Events(batch)) => match watcher.take(&batch, &self.node, &mut self.outbox) {
                Ok(()) => {
                    if let Some(round) =
                        self.round.as_mut().filter(|it| it.revision <= watcher.through)
                    {
                        round.behind.remove(&inner);
                    }
                }
                Err(status) if status.is_passing() => return Err(status),
                Err(_) => self.cancel(id, LARGE_REVISION, 0),
            },
        }
        Ok(())
    }

    fn handle_tick(&mut self) {
        let revision = self.node.handle.revision();
        self.tick = None;
        for (&inner, watcher) in self.watchers.iter_mut().filter(|(_, it)| it.wants_progress) {
            self.tick.get_or_insert_with(|| Instant::now() + PROGRESS_INTERVAL);
            if std::mem::replace(&mut watcher.is_quiet, true) && watcher.has_begun(revision) {
                watcher.notice_at = Some(revision);
                self.set.nudge(inner, revision);
            }
        }
    }

    /// Returns whether a round ended.
    fn attend_rounds(&mut self) -> bool {
        if self.round.is_none() && self.rounds_owed > 0 {
            self.rounds_owed -= 1;
            let revision = self.node.handle.revision();
            let behind = self.watchers.iter().filter(|(_, watcher)| watcher.through < revision);
            let round = self
                .round
                .insert(Round { revision, behind: behind.map(|(&inner, _)| inner).collect() });
            for &inner in &round.behind {
                self.set.nudge(inner, revision);
            }
        }
        let Some(round) = self.round.take_if(|round| round.behind.is_empty()) else { return false };
        let latest = self.node.handle.revision().max(round.revision);
        let reached = self.watchers.values().map(|it| it.through).fold(latest, Revision::min);
        // One notice for all is true only if none is behind it, and harmless only if none is ahead.
        if reached >= round.revision && self.watchers.values().all(|it| it.told <= reached) {
            for watcher in self.watchers.values_mut() {
                watcher.told = reached;
            }
            let header = self.node.header(reached);
            self.outbox.push_back(WatchResponse { header, watch_id: NO_ID, ..Default::default() });
        } else {
            let begun = self.watchers.values_mut().filter(|it| it.has_begun(latest));
            self.outbox.extend(begun.map(|watcher| watcher.progress(&self.node)));
        }
        true
    }
}
