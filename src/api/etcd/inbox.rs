//! Cutting a request's body into messages, in bounded memory.

use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::compression::Compression;
use super::outline::JsonScanner;
use super::status::{self, Code, Status};
use super::wire::{PREFIX_BYTES, Question, Wire};
use crate::api::body::{BODY_TIMEOUT, discard, reserve};
use crate::client::protocol::BODY_BYTES_MAX;

pub(super) struct Inbox {
    pub wire: Wire,
    pub compression: Compression,
    body: Body,
    bytes_max: usize,
    /// What has arrived and has not been looked at.
    unread: Bytes,
    /// The start of a message that came in pieces.
    partial: Vec<u8>,
    scanner: JsonScanner,
    /// For that message, until the next is asked for.
    budget: Option<SemaphorePermit<'static>>,
    deadline: Option<Instant>,
    is_ended: bool,
}

impl Inbox {
    pub fn new(wire: Wire, body: Body) -> Self {
        // Base64 takes a third more, and the names of the fields some.
        let bytes_max = if wire == Wire::Json { BODY_BYTES_MAX * 3 / 2 } else { BODY_BYTES_MAX };
        let (compression, unread, partial, scanner, budget, deadline, is_ended) =
            Default::default();
        Self {
            wire,
            compression,
            body,
            bytes_max,
            unread,
            partial,
            scanner,
            budget,
            deadline,
            is_ended,
        }
    }

    pub fn limit(&mut self, bytes_max: usize) {
        self.bytes_max = bytes_max;
    }

    /// Whether `next` has said that there is no more.
    pub fn is_ended(&self) -> bool {
        self.is_ended
    }

    /// It is safe to cancel.
    pub async fn next<Q: Question>(&mut self) -> Result<Option<Q>, Status> {
        self.next_bytes().await?.map(|bytes| self.wire.decode(bytes)).transpose()
    }

    /// The message of a call that has just one.
    pub async fn only(&mut self) -> Result<Bytes, Status> {
        self.deadline = Some(Instant::now() + BODY_TIMEOUT);
        match (self.next_bytes().await?, self.wire) {
            (Some(bytes), _) => Ok(bytes),
            (None, Wire::Json) => Ok(Bytes::from_static(b"{}")),
            (None, Wire::Grpc) => Err(Status::malformed("it has no message")),
        }
    }

    /// Reads on for a while, so that a client which is still sending gets to see its answer.
    pub fn close(self) {
        if !self.is_ended && !self.body.is_end_stream() {
            tokio::spawn(discard(self.body));
        }
    }

    pub fn release(&mut self) {
        self.budget = None;
    }

    async fn next_bytes(&mut self) -> Result<Option<Bytes>, Status> {
        if self.partial.is_empty() {
            self.release();
        }
        loop {
            let message = if self.wire == Wire::Grpc { self.cut_grpc()? } else { self.cut_json()? };
            if self.unread.is_empty() {
                // Even an empty slice would keep the connection's buffer.
                self.unread = Bytes::new();
            }
            if message.is_some() {
                self.deadline = None;
                return Ok(message);
            }
            let frame = match self.deadline {
                Some(deadline) => timeout_at(deadline, self.body.frame()).await.map_err(|_| {
                    Status::new(Code::DeadlineExceeded, "the request took too long to arrive")
                })?,
                None => self.body.frame().await,
            };
            match frame {
                Some(Ok(frame)) => self.unread = frame.into_data().unwrap_or_default(),
                None if self.partial.is_empty() => {
                    self.is_ended = true;
                    return Ok(None);
                }
                _ => return Err(Status::malformed("it broke off")),
            }
        }
    }

    fn cut_grpc(&mut self) -> Result<Option<Bytes>, Status> {
        // Most messages come in one piece, and are not copied.
        if self.partial.is_empty()
            && let Some(end) = self.framed_length(&self.unread)?
            && end <= self.unread.len()
        {
            let framed = self.unread.split_to(end);
            return self.unframe(framed).map(Some);
        }
        loop {
            let end = self.framed_length(&self.partial)?;
            if end == Some(self.partial.len()) {
                let framed = std::mem::take(&mut self.partial).into();
                return self.unframe(framed).map(Some);
            }
            if self.unread.is_empty() {
                return Ok(None);
            }
            self.keep((end.unwrap_or(PREFIX_BYTES) - self.partial.len()).min(self.unread.len()))?;
        }
    }

    /// Takes a whole message with its prefix.
    fn unframe(&mut self, framed: Bytes) -> Result<Bytes, Status> {
        if framed[0] == 0 {
            return Ok(framed.slice(PREFIX_BYTES..));
        }
        let message = self.compression.expand(&framed[PREFIX_BYTES..], self.bytes_max)?;
        self.budget = Some(reserve(message.len())?);
        Ok(message.into())
    }

    /// Returns a message's length with its prefix, once that prefix has come.
    fn framed_length(&self, bytes: &[u8]) -> Result<Option<usize>, Status> {
        let Some([_, length @ ..]) = bytes.first_chunk::<PREFIX_BYTES>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(*length) as usize;
        if length > self.bytes_max {
            Err(status::TOO_LARGE)
        } else {
            Ok(Some(PREFIX_BYTES + length))
        }
    }

    fn cut_json(&mut self) -> Result<Option<Bytes>, Status> {
        if self.partial.is_empty() {
            self.unread = self.unread.slice_ref(self.unread.trim_ascii_start());
        }
        if self.unread.is_empty() {
            return Ok(None);
        }
        let end = self.scanner.scan(&self.unread)?;
        let count = end.unwrap_or(self.unread.len());
        if self.partial.len() + count > self.bytes_max {
            return Err(status::TOO_LARGE);
        }
        self.keep(count)?;
        Ok(end.map(|_| std::mem::take(&mut self.partial).into()))
    }

    fn keep(&mut self, count: usize) -> Result<(), Status> {
        let more = reserve(count)?;
        match &mut self.budget {
            Some(budget) => budget.merge(more),
            None => self.budget = Some(more),
        }
        self.deadline.get_or_insert_with(|| Instant::now() + BODY_TIMEOUT);
        self.partial.extend_from_slice(&self.unread.split_to(count));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::proto::Lease;
    use super::*;

    #[tokio::test]
    async fn messages_are_the_same_however_the_body_is_cut() {
        let leases = [0, 300, i64::MIN].map(|id| Lease { id });
        for wire in [Wire::Grpc, Wire::Json] {
            let gap = if wire == Wire::Json { b"\r\n".as_slice() } else { b"" };
            let bytes = leases.map(|lease| wire.encode(&lease)).join(gap);
            for size in 1..=bytes.len() {
                let pieces: Vec<_> =
                    bytes.chunks(size).map(|piece| std::io::Result::Ok(piece.to_vec())).collect();
                let mut inbox = Inbox::new(wire, Body::from_stream(futures::stream::iter(pieces)));
                for lease in leases {
                    assert_eq!(inbox.next().await, Ok(Some(lease)));
                }
                assert_eq!(inbox.next::<Lease>().await, Ok(None));
            }
        }
    }
}
