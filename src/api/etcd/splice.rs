//! Sending a large answer piece by piece, with each tail in its place among the parts that are in memory.

use std::collections::VecDeque;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures::stream;
use http_body_util::StreamBody;
use hyper::body::Frame;
use prost::encoding::{WireType, encode_key, encode_varint, message};

use pulsetree_pulse::Revision;

use super::budget::MemoryBudget;
use super::call::Reply;
use super::proto::response_op::Response as Op;
use super::proto::{DeleteRangeResponse, KeyValue, RangeResponse, TxnResponse};
use super::range::{MESSAGE_BYTES_MAX, Tail};
use super::status::{self, Code, Status};
use super::wire::{self, Answer, Wire};

/// Records are encoded in pieces of about this size, which stay in the processor's cache until they are sent.
const PIECE_BYTES: usize = 64 << 10;

/// A field's number in protobuf, and its name in JSON.
type Field = (u32, &'static str);

/// An answer to the KV service.
pub(super) struct Listing<A> {
    pub answer: A,
    /// The request's revision, if it may have written.
    pub written: Option<Revision>,
    pub tails: Tails,
    pub budget: MemoryBudget,
}

/// The tails of an answer's lists of records, which are numbered in the order of the answer.
#[derive(Default)]
pub(super) struct Tails {
    tails: VecDeque<(usize, Box<Tail>)>,
    lists_added: usize,
    lists_taken: usize,
}

/// An encoded message.
#[derive(Default)]
pub(super) struct Parts(VecDeque<Part>);

enum Part {
    Bytes(Vec<u8>),
    /// They take so many bytes in protobuf.
    Records {
        records: VecDeque<KeyValue>,
        field: u32,
        bytes: usize,
    },
    Tail {
        tail: Box<Tail>,
        field: u32,
        is_first: bool,
    },
}

pub(super) trait Splice: Answer {
    fn splice(self, wire: Wire, tails: &mut Tails) -> Parts;
}

impl Tails {
    /// Call this for each range and each deletion, in order.
    pub fn add(&mut self, tail: Option<Box<Tail>>) {
        self.tails.extend(tail.map(|tail| (self.lists_added, tail)));
        self.lists_added += 1;
    }

    fn take(&mut self) -> Option<Box<Tail>> {
        self.lists_taken += 1;
        self.tails.front().filter(|(list, _)| *list < self.lists_taken)?;
        self.tails.pop_front().map(|(_, tail)| tail)
    }
}

impl<A: Splice> Reply for Listing<A> {
    fn into_response(mut self, wire: Wire) -> Response {
        if self.tails.tails.is_empty()
            && (wire == Wire::Json || self.answer.encoded_len() <= PIECE_BYTES)
        {
            return (self.answer, self.budget).into_response(wire);
        }
        let failure =
            move |status: Status| self.written.into_iter().fold(status, Status::unreported);
        let mut parts = self.answer.splice(wire, &mut self.tails);
        if wire == Wire::Grpc {
            if parts.bytes() > MESSAGE_BYTES_MAX {
                return wire.refuse(&failure(status::HUGE_ANSWER));
            }
            parts.0.push_front(Part::Bytes(wire::prefix(parts.bytes()).into()));
        }
        let frames = stream::unfold(Some((parts, self.budget)), move |state| async move {
            let (mut parts, mut budget) = state?;
            // The piece that was given last has been sent by now.
            budget.shrink_to(parts.bytes_in_memory());
            match parts.next(wire).await.map_err(failure) {
                Ok(Some(bytes)) => Some((Ok(Frame::data(bytes)), Some((parts, budget)))),
                // The status has been sent, so only a broken transfer can tell of the failure.
                Err(status) if wire == Wire::Json => Some((Err(status.message), None)),
                end => Some((Ok(wire.end(end.err().as_ref())?), None)),
            }
        });
        wire.respond(Body::new(StreamBody::new(frames)))
    }
}

impl Splice for RangeResponse {
    fn splice(mut self, wire: Wire, tails: &mut Tails) -> Parts {
        let records = std::mem::take(&mut self.kvs);
        Parts::with_records(wire, &self, (2, "kvs"), records, tails.take())
    }
}

impl Splice for DeleteRangeResponse {
    fn splice(mut self, wire: Wire, tails: &mut Tails) -> Parts {
        let records = std::mem::take(&mut self.prev_kvs);
        Parts::with_records(wire, &self, (3, "prev_kvs"), records, tails.take())
    }
}

impl Splice for TxnResponse {
    fn splice(mut self, wire: Wire, tails: &mut Tails) -> Parts {
        let (responses, field) = (std::mem::take(&mut self.responses), (3, "responses"));
        let mut parts = Parts::open(wire, &self, field);
        for (index, response) in responses.into_iter().flat_map(|it| it.response).enumerate() {
            let (inner, (number, name)) = match response {
                Op::ResponseRange(it) => (it.splice(wire, tails), (1, "response_range")),
                Op::ResponsePut(it) => (Parts::of(wire, &it), (2, "response_put")),
                Op::ResponseDeleteRange(it) => {
                    (it.splice(wire, tails), (3, "response_delete_range"))
                }
                Op::ResponseTxn(it) => (it.splice(wire, tails), (4, "response_txn")),
            };
            if wire == Wire::Grpc {
                parts.0.extend(inner.into_field(number).into_field(field.0).0);
            } else {
                parts.push(format!("{}{{\"{name}\":", if index > 0 { "," } else { "" }));
                parts.0.extend(inner.0);
                parts.push("}");
            }
        }
        parts.close(wire)
    }
}

impl Parts {
    fn of(wire: Wire, message: &impl Answer) -> Self {
        let bytes = if wire == Wire::Grpc { message.encode_to_vec() } else { wire.encode(message) };
        Self([Part::Bytes(bytes)].into())
    }

    /// Encodes a message that lacks a repeated field, and begins that field.
    fn open(wire: Wire, message: &impl Answer, (_, name): Field) -> Self {
        let mut parts = Self::of(wire, message);
        if let (Wire::Json, Some(Part::Bytes(object))) = (wire, parts.0.front_mut()) {
            object.pop();
            let comma = if object.len() > 1 { "," } else { "" };
            object.extend(format!("{comma}\"{name}\":[").bytes());
        }
        parts
    }

    fn close(mut self, wire: Wire) -> Self {
        if wire == Wire::Json {
            self.push("]}");
        }
        self
    }

    fn with_records(
        wire: Wire,
        message: &impl Answer,
        field: Field,
        records: Vec<KeyValue>,
        tail: Option<Box<Tail>>,
    ) -> Self {
        if records.is_empty() && tail.is_none() {
            return Self::of(wire, message);
        }
        let mut parts = Self::open(wire, message, field);
        let (field, is_first) = (field.0, records.is_empty());
        if wire == Wire::Grpc {
            let bytes = message::encoded_len_repeated(field, &records);
            parts.0.push_back(Part::Records { records: records.into(), field, bytes });
        } else {
            parts.push(encode_records(wire, field, &records, true));
        }
        parts.0.extend(tail.map(|tail| Part::Tail { tail, field, is_first }));
        parts.close(wire)
    }

    /// Makes this protobuf message a field of another.
    fn into_field(mut self, number: u32) -> Self {
        let mut head = Vec::new();
        encode_key(number, WireType::LengthDelimited, &mut head);
        encode_varint(self.bytes() as u64, &mut head);
        self.0.push_front(Part::Bytes(head));
        self
    }

    fn push(&mut self, bytes: impl Into<Vec<u8>>) {
        self.0.push_back(Part::Bytes(bytes.into()));
    }

    /// Their length in protobuf.
    fn bytes(&self) -> usize {
        let bytes = |part: &Part| match part {
            Part::Bytes(bytes) => bytes.len(),
            Part::Records { bytes, .. } => *bytes,
            Part::Tail { tail, .. } => tail.bytes,
        };
        self.0.iter().map(bytes).sum()
    }

    fn bytes_in_memory(&self) -> usize {
        let bytes = |part: &Part| match part {
            Part::Bytes(bytes) => bytes.len(),
            Part::Records { records, bytes, .. } => {
                bytes + records.capacity() * size_of::<KeyValue>()
            }
            Part::Tail { .. } => 0,
        };
        self.0.iter().map(bytes).sum()
    }

    async fn next(&mut self, wire: Wire) -> Result<Option<Bytes>, Status> {
        loop {
            match self.0.front_mut() {
                None => return Ok(None),
                Some(Part::Bytes(bytes)) if bytes.is_empty() => {}
                Some(Part::Bytes(bytes)) => return Ok(Some(std::mem::take(bytes).into())),
                Some(Part::Records { records, .. }) if records.is_empty() => {}
                Some(Part::Records { records, field, bytes }) => {
                    let mut piece = Vec::with_capacity(PIECE_BYTES.min(*bytes));
                    while let Some(record) = records.front()
                        && (piece.is_empty()
                            || piece.len() + message::encoded_len(*field, record) <= PIECE_BYTES)
                    {
                        message::encode(*field, record, &mut piece);
                        records.pop_front();
                    }
                    *bytes -= piece.len();
                    return Ok(Some(piece.into()));
                }
                Some(Part::Tail { tail, .. }) if tail.bytes == 0 => {}
                Some(Part::Tail { tail, field, is_first }) => {
                    let budget = MemoryBudget::for_page().await?;
                    if let Some(records) = tail.next(*field).await? {
                        let bytes =
                            encode_records(wire, *field, &records, std::mem::take(is_first));
                        return Ok(Some(budget.hold(bytes)));
                    }
                }
            }
            self.0.pop_front();
        }
    }
}

impl Tail {
    /// Fails, rather than give the message another length than it was said to have.
    async fn next(&mut self, field: u32) -> Result<Option<Vec<KeyValue>>, Status> {
        let records = self.walk.next().await?.into_iter().flatten();
        let records: Vec<_> = records.map(|record| self.walk.selection.show(record)).collect();
        let left = self.bytes.checked_sub(message::encoded_len_repeated(field, &records));
        let left = left.filter(|&left| left == 0 || !records.is_empty());
        self.bytes = left.ok_or(Status::new(Code::Unknown, "two reads of one revision differ"))?;
        Ok(Some(records).filter(|records| !records.is_empty()))
    }
}

fn encode_records(wire: Wire, field: u32, records: &[KeyValue], is_first: bool) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(message::encoded_len_repeated(field, records));
    for (index, record) in records.iter().enumerate() {
        if wire == Wire::Grpc {
            message::encode(field, record, &mut bytes);
        } else {
            bytes.extend((index > 0 || !is_first).then_some(b','));
            bytes.extend(wire.encode(record));
        }
    }
    bytes
}
