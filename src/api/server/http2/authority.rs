//! Accepting requests whose `:authority` is not a host and a port.
//!
//! gRPC's clients put their target there, which may be a list of addresses or the path of a socket.
//! etcd never looks at it, but h2 resets every such stream. So such a value is replaced before h2
//! reads it. Its replacement has the same length, because HPACK's tables on both sides count that.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::http::uri::Authority;
use bytes::{Buf, Bytes};
use httlib_huffman::DecoderSpeed;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::api::server::socket::HTTP2_PREFACE;

const FRAME_HEAD_BYTES: usize = 9;
/// h2 refuses larger frames.
const PAYLOAD_BYTES_MAX: usize = 16 << 10;
const HEADERS: u8 = 1;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
const PRIORITY_BYTES: usize = 5;
/// The place of `:authority` in HPACK's static table.
const AUTHORITY_INDEX: usize = 1;
const AUTHORITY: &[u8] = b":authority";
const PLACEHOLDER: u8 = b'-';

pub(super) struct Mended<T> {
    stream: T,
    filter: Filter,
    /// What the filter has let go, and h2 has yet to read.
    ready: Bytes,
}

struct Filter {
    /// How many of the next bytes need no look.
    passing: usize,
    /// The start of a frame that does.
    held: Vec<u8>,
}

impl Filter {
    fn new() -> Self {
        Self { passing: HTTP2_PREFACE.len(), held: Vec::new() }
    }

    /// Returns how many of `bytes` go through as they are. What follows those is a frame that is
    /// not yet whole or that must be mended.
    fn pass(&mut self, bytes: &[u8]) -> usize {
        let mut at = 0;
        loop {
            let step = self.passing.min(bytes.len() - at);
            (at, self.passing) = (at + step, self.passing - step);
            let Some((length, kind)) = frame_head(&bytes[at..]) else { return at };
            if kind == HEADERS
                && length <= FRAME_HEAD_BYTES + PAYLOAD_BYTES_MAX
                && bytes[at..].get(..length).is_none_or(|frame| find_fault(frame).is_some())
            {
                return at;
            }
            self.passing = length;
        }
    }

    /// Returns how many of `bytes` go through as they are, and what follows them.
    fn take(&mut self, bytes: &[u8]) -> (usize, Vec<u8>) {
        let unchanged = if self.held.is_empty() { self.pass(bytes) } else { 0 };
        let (mut held, mut output) = (std::mem::take(&mut self.held), Vec::new());
        held.extend_from_slice(&bytes[unchanged..]);
        let mut rest = held.as_slice();
        loop {
            let passed;
            (passed, rest) = rest.split_at(self.pass(rest));
            output.extend_from_slice(passed);
            let whole = frame_head(rest).and_then(|(length, _)| rest.split_at_checked(length));
            let Some((frame, later)) = whole else { break };
            mend(frame, &mut output);
            rest = later;
        }
        let taken = held.len() - rest.len();
        if taken < held.len() {
            held.drain(..taken);
            self.held = held;
        }
        (unchanged, output)
    }
}

/// Returns a frame's whole length and its type.
fn frame_head(bytes: &[u8]) -> Option<(usize, u8)> {
    let &[a, b, c, kind, ..] = bytes.first_chunk::<FRAME_HEAD_BYTES>()?;
    Some((FRAME_HEAD_BYTES + u32::from_be_bytes([0, a, b, c]) as usize, kind))
}

fn mend(frame: &[u8], output: &mut Vec<u8>) {
    let (place, length) = find_fault(frame).expect("any other whole frame has passed");
    let start = output.len();
    output.extend_from_slice(&frame[..place.start]);
    put_length(length, output);
    output.resize(output.len() + length, PLACEHOLDER);
    output.extend_from_slice(&frame[place.end..]);
    let payload = (output.len() - start - FRAME_HEAD_BYTES) as u32;
    output[start..start + 3].copy_from_slice(&payload.to_be_bytes()[1..]);
}

/// Returns where a frame of headers has an authority that h2 would refuse, and that value's length.
/// Anything malformed is left for h2 to deal with.
fn find_fault(frame: &[u8]) -> Option<(Range<usize>, usize)> {
    let has = |flag| usize::from(frame[4] & flag != 0);
    let at = FRAME_HEAD_BYTES + has(PADDED) + PRIORITY_BYTES * has(PRIORITY);
    let padding = has(PADDED) * usize::from(*frame.get(FRAME_HEAD_BYTES)?);
    let mut fields = Fields { bytes: &frame[..frame.len().checked_sub(padding)?], at };
    loop {
        let name = match fields.bytes.get(fields.at)? {
            0x80.. => fields.number(7).map(|_| None),
            0x40.. => fields.number(6).map(Some),
            0x20.. => fields.number(5).map(|_| None),
            _ => fields.number(4).map(Some),
        };
        let is_authority = match name? {
            None => continue,
            Some(0) => fields.string()?.is(AUTHORITY),
            Some(index) => index == AUTHORITY_INDEX,
        };
        let (start, value) = (fields.at, fields.string()?);
        if is_authority {
            let value = value.decode()?;
            let is_refused = !value.is_empty() && Authority::try_from(value.as_slice()).is_err();
            return is_refused.then_some((start..fields.at, value.len()));
        }
    }
}

/// A block of headers in HPACK's encoding (RFC 7541).
struct Fields<'a> {
    bytes: &'a [u8],
    at: usize,
}

struct Literal<'a> {
    bytes: &'a [u8],
    is_huffman: bool,
}

impl<'a> Fields<'a> {
    fn byte(&mut self) -> Option<usize> {
        self.at += 1;
        self.bytes.get(self.at - 1).map(|&byte| byte.into())
    }

    /// Reads a number that starts in the last `bits` of the next byte.
    fn number(&mut self, bits: u32) -> Option<usize> {
        let mask = (1 << bits) - 1;
        let mut number = self.byte()? & mask;
        if number < mask {
            return Some(number);
        }
        for shift in [0, 7, 14, 21] {
            let byte = self.byte()?;
            number += (byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn string(&mut self) -> Option<Literal<'a>> {
        let is_huffman = *self.bytes.get(self.at)? >= 0x80;
        let length = self.number(7)?;
        self.at += length;
        Some(Literal { bytes: self.bytes.get(self.at - length..self.at)?, is_huffman })
    }
}

impl Literal<'_> {
    fn is(&self, text: &[u8]) -> bool {
        self.bytes.len() <= text.len() && self.decode().is_some_and(|it| it == text)
    }

    fn decode(&self) -> Option<Vec<u8>> {
        if !self.is_huffman {
            return Some(self.bytes.to_vec());
        }
        let mut text = Vec::new();
        httlib_huffman::decode(self.bytes, &mut text, DecoderSpeed::FourBits).ok().map(|()| text)
    }
}

/// Writes the length of a string that is not Huffman-coded.
fn put_length(length: usize, output: &mut Vec<u8>) {
    output.push(length.min(0x7f) as u8);
    let Some(mut rest) = length.checked_sub(0x7f) else { return };
    while rest >= 0x80 {
        output.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    output.push(rest as u8);
}

impl<T> Mended<T> {
    pub fn new(stream: T) -> Self {
        Self { stream, filter: Filter::new(), ready: Bytes::new() }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Mended<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        while self.ready.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            let is_ended = buffer.filled().len() == before;
            let (unchanged, later) = self.filter.take(&buffer.filled()[before..]);
            buffer.set_filled(before + unchanged);
            self.ready = later.into();
            if is_ended || unchanged > 0 {
                return Poll::Ready(Ok(()));
            }
        }
        let count = self.ready.len().min(buffer.remaining());
        buffer.put_slice(&self.ready[..count]);
        self.ready.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Mended<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    fn literal(text: &[u8], is_huffman: bool) -> Vec<u8> {
        let (mut coded, mut bytes) = (Vec::new(), Vec::new());
        httlib_huffman::encode(text, &mut coded).unwrap();
        let text = if is_huffman { &coded } else { text };
        put_length(text.len(), &mut bytes);
        bytes[0] |= u8::from(is_huffman) << 7;
        [&bytes, text].concat()
    }

    /// Gives the filter a connection's bytes in pieces of this size.
    fn filtered(frames: &[u8], size: usize) -> Vec<u8> {
        let (mut filter, mut output) = (Filter::new(), Vec::new());
        for piece in [HTTP2_PREFACE, frames].concat().chunks(size) {
            let (unchanged, later) = filter.take(piece);
            output.extend(piece[..unchanged].iter().chain(&later));
        }
        output.split_off(HTTP2_PREFACE.len())
    }

    #[test]
    fn only_a_refused_authority_is_replaced_however_it_is_written_and_cut() {
        let long = "[::1]:7401,".repeat(30);
        let names = [vec![0x41], vec![0x01], [vec![0x40], literal(AUTHORITY, true)].concat()];
        for authority in ["a:1,b:2", "tmp%2Fsocket", &long, "fine.example:7401"] {
            for (name, is_huffman) in names.iter().flat_map(|it| [(it, false), (it, true)]) {
                let frames = |value: Vec<u8>| {
                    let fields = [&[0x83, 0x44], &*literal(b"/a:1,b:2", false), name, &value];
                    let padded = [&[2, 0, 0, 0, 0, 0], &*fields.concat(), &[0x86, 0, 0]].concat();
                    let headers = frame(HEADERS, PADDED | PRIORITY, &padded);
                    [frame(0, 0, b"\x41\x07a:1,b:2"), headers.clone(), headers].concat()
                };
                let sent = frames(literal(authority.as_bytes(), is_huffman));
                let mended = frames(literal(&vec![PLACEHOLDER; authority.len()], false));
                let expected = if authority.starts_with("fine") { &sent } else { &mended };
                for size in (1..60).chain([10_000]) {
                    assert_eq!(filtered(&sent, size), *expected, "{authority} in {size}");
                }
            }
        }
    }

    #[test]
    fn any_bytes_leave_the_frames_whole() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..100_000 {
            let mut payload = vec![0x41, rng.u8(..20) | rng.u8(..) & 0x80];
            payload.extend((0..rng.u8(..30)).map(|_| rng.choice([0xff, 0xfe, 0]).unwrap()));
            let from = rng.usize(..=payload.len());
            rng.fill(&mut payload[from..]);
            let output = filtered(&frame(HEADERS, rng.u8(..) & rng.u8(..), &payload), 1000);
            assert_eq!(frame_head(&output), Some((output.len(), HEADERS)));
        }
    }
}
