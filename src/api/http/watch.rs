//! `GET /v1/watch`: changes as server-sent events, one for each revision.

use std::convert::Infallible;
use std::io::Write;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Uri, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::StreamExt;
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Batch, Error, Notice, Watch, WatchId};
use pulsetree_storage::store;
use pulsetree_storage::txn::Failure;
use tokio::sync::watch::Receiver;
use tokio::time::{Instant, sleep_until};

use super::error::ApiError;
use super::request::{self, Parameters};
use super::{Peer, from_json};
use crate::api::body::UNBUFFERED;
use crate::client::json;
use crate::node::Watchers;
use crate::{Event, to_json};

/// A quiet stream tells how far it has got this often, which also shows that it is alive.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(3);

pub(super) async fn watch(
    State(peer): State<Peer>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let parameters =
        Parameters::parse(&uri, &["key", "prefix", "start", "end", "from", "previous", "read"])?;
    let [key, prefix, start, end] =
        ["key", "prefix", "start", "end"].map(|name| parameters.bytes(name));
    let is_everything = key.is_none() && start.is_none();
    let keys = from_json::keys(key, prefix.or(is_everything.then(Bytes::new)), start, end)?;
    let last_seen = request::header(&headers, "Last-Event-ID")?;
    let last_seen =
        last_seen.map(|text| request::number("Last-Event-ID", text).map(Revision)).transpose()?;
    let from = last_seen.map(Revision::next).or(parameters.number("from")?.map(Revision));
    let watch = Watch::new(keys, from, parameters.flag("previous")?)?;

    let (handle, is_local) = (peer.handle()?, parameters.is_local()?);
    if !is_local {
        handle.catch_up().await?;
    }
    let mut watchers = handle.watchers();
    let (id, latest) = watchers.add(watch).await?;
    watchers.nudge(id, Revision(0));
    let mut stream = Stream {
        watchers,
        id,
        rootless_since: (!is_local).then(|| handle.rootless_since()),
        told: from.map_or(latest, Revision::previous),
        open: None,
        was_cut_off: false,
        progress_at: Instant::now() + PROGRESS_INTERVAL,
    };
    // Where it starts goes first, so that a client can resume before it has seen any change.
    let mut first = Vec::new();
    stream.write_progress(&mut first);
    let batch = stream.next_batch().await?;
    let first = stream.piece(&batch, first)?;
    let rest =
        futures::stream::unfold(Some(stream), async |stream| Some(stream?.next_piece().await));
    let pieces = futures::stream::iter([first]).chain(rest).map(Ok::<_, Infallible>);
    let head = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    Ok((head, [UNBUFFERED], Body::from_stream(pieces)).into_response())
}

struct Stream {
    watchers: Watchers,
    id: WatchId,
    /// If set, the stream ends when the peer is cut off, so that the client goes to another.
    rootless_since: Option<Receiver<Option<tokio::time::Instant>>>,
    /// The last id sent.
    told: Revision,
    /// The revision whose message has been begun.
    open: Option<Revision>,
    was_cut_off: bool,
    progress_at: Instant,
}

impl Stream {
    async fn next_piece(mut self) -> (Bytes, Option<Self>) {
        let is_in_message = self.open.is_some();
        match self.next_batch().await.and_then(|batch| self.piece(&batch, Vec::new())) {
            Ok(piece) => (piece, Some(self)),
            // A client drops a message that the stream ends in.
            Err(_) if is_in_message => (Bytes::new(), None),
            Err(error) => {
                let body = json::encode(&ApiError::from(error).into_body());
                ([b"event: error\ndata: ", &*body, b"\n\n"].concat().into(), None)
            }
        }
    }

    /// Fails if unread answers have taken all the room. The client then resumes later.
    fn piece(&mut self, batch: &Batch, mut piece: Vec<u8>) -> Result<Bytes, Error> {
        self.write(batch, &mut piece);
        match self.open {
            _ if !piece.is_empty() => {}
            Some(_) => piece.push(b' '),
            None => self.write_progress(&mut piece),
        }
        request::hold(piece.into())
    }

    async fn next_batch(&mut self) -> Result<Batch, Error> {
        loop {
            tokio::select! {
                biased;
                () = sleep_until(self.progress_at) => {}
                next = self.watchers.next() => return match next.ok_or(Error::Stopping)?.1? {
                    Notice::Events(batch) => Ok(batch),
                    Notice::Compacted(horizon) => Err(Failure::Compacted(horizon).into()),
                },
            }
            // Twice in a row, so that an election ends nothing.
            let is_cut_off = self.rootless_since.as_ref().is_some_and(|it| it.borrow().is_some());
            if std::mem::replace(&mut self.was_cut_off, is_cut_off) && is_cut_off {
                return Err(Error::NoPrimary);
            }
            self.progress_at = Instant::now() + PROGRESS_INTERVAL;
            self.watchers.nudge(self.id, Revision(0));
        }
    }

    fn write(&mut self, batch: &Batch, piece: &mut Vec<u8>) {
        for event in batch.events.iter() {
            let revision = event.revision();
            if self.open == Some(revision) {
                piece.push(b',');
            } else {
                self.close(piece);
                self.open = Some(revision);
                let _ = write!(piece, "data: {{\"revision\":{revision},\"events\":[");
            }
            piece.extend(json::encode(&describe(event)));
        }
        if self.open.is_some_and(|open| open <= batch.through) {
            self.close(piece);
        }
        self.told = self.told.max(batch.through);
    }

    fn close(&mut self, piece: &mut Vec<u8>) {
        if let Some(revision) = self.open.take() {
            let _ = write!(piece, "]}}\nid: {revision}\n\n");
        }
    }

    fn write_progress(&self, piece: &mut Vec<u8>) {
        let _ =
            write!(piece, "event: progress\ndata: {{\"revision\":{0}}}\nid: {0}\n\n", self.told);
    }
}

fn describe(event: &store::Event) -> Event {
    Event {
        key: event.record.key.to_vec(),
        item: (!event.is_deletion()).then(|| to_json::item(event.record.clone())),
        previous: event.previous.clone().map(to_json::item),
    }
}
