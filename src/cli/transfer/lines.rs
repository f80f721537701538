//! The lines of a file of any length, in UTF-8 or UTF-16.

use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult};

use crate::text::{BadEncoding, sniff};

const CHUNK_BYTES: usize = 64 << 10;
/// JSON may take six bytes for each of a value's.
const LINE_BYTES_MAX: usize = 10 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum BadLine {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Encoding(BadEncoding),
    #[error("line {0} is longer than 10 MiB")]
    TooLong(u64),
    #[error("it is compressed; pipe it through gunzip")]
    Compressed,
}

pub(super) struct Lines<R> {
    source: R,
    decoder: Option<Decoder>,
    text: String,
    /// Where the next line starts in `text`, and how far that is known not to end.
    start: usize,
    searched: usize,
    number: u64,
    /// Why nothing follows `text`.
    end: Option<End>,
}

enum End {
    Whole,
    Malformed(&'static str),
}

impl<R: Read> Lines<R> {
    pub fn new(source: R) -> Self {
        Self {
            source,
            decoder: None,
            text: String::new(),
            start: 0,
            searched: 0,
            number: 0,
            end: None,
        }
    }

    /// The next that is not blank, without the space around it, and its number.
    pub fn next(&mut self) -> Result<Option<(u64, String)>, BadLine> {
        loop {
            let found = self.text[self.searched..].find(['\n', '\r']).map(|at| self.searched + at);
            let end = match (found, &self.end) {
                // A line feed may yet follow.
                (Some(at), None) if at + 1 == self.text.len() => None,
                (Some(at), _) => Some(at),
                (None, None) => None,
                (None, Some(End::Malformed(encoding))) => {
                    return Err(BadLine::Encoding(BadEncoding { line: self.number + 1, encoding }));
                }
                (None, Some(End::Whole)) if self.start == self.text.len() => return Ok(None),
                (None, Some(End::Whole)) => Some(self.text.len()),
            };
            let Some(end) = end else {
                self.fill()?;
                continue;
            };
            // Files that were joined have a mark at the start of each.
            let line = self.text[self.start..end]
                .trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            let length = if self.text[end..].starts_with("\r\n") { 2 } else { 1 };
            self.start = self.text.len().min(end + length);
            (self.searched, self.number) = (self.start, self.number + 1);
            if !line.is_empty() {
                return Ok(Some((self.number, line.to_owned())));
            }
        }
    }

    fn fill(&mut self) -> Result<(), BadLine> {
        self.text.drain(..std::mem::take(&mut self.start));
        self.searched = self.text.strip_suffix(['\n', '\r']).unwrap_or(&self.text).len();
        if self.text.len() > LINE_BYTES_MAX {
            return Err(BadLine::TooLong(self.number + 1));
        }
        let mut bytes = Vec::with_capacity(CHUNK_BYTES);
        let is_last =
            self.source.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut bytes)? < CHUNK_BYTES;
        if self.decoder.is_none() && bytes.starts_with(&[0x1f, 0x8b]) {
            return Err(BadLine::Compressed);
        }
        let decoder =
            self.decoder.get_or_insert_with(|| sniff(&bytes).0.new_decoder_with_bom_removal());
        self.text.reserve(
            decoder
                .max_utf8_buffer_length_without_replacement(bytes.len())
                .expect("a chunk is small"),
        );
        self.end =
            match decoder.decode_to_string_without_replacement(&bytes, &mut self.text, is_last).0 {
                DecoderResult::Malformed(..) => Some(End::Malformed(decoder.encoding().name())),
                DecoderResult::InputEmpty => is_last.then_some(End::Whole),
                DecoderResult::OutputFull => {
                    unreachable!("there was room for the most that it could make")
                }
            };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<(u64, String)>, String> {
        let mut lines = Lines::new(bytes);
        std::iter::from_fn(|| lines.next().map_err(|error| error.to_string()).transpose()).collect()
    }

    #[test]
    fn lines_are_the_same_in_any_encoding_and_wherever_a_chunk_ends() {
        for length in (CHUNK_BYTES - 8..CHUNK_BYTES).chain(CHUNK_BYTES / 2 - 8..CHUNK_BYTES / 2) {
            let long = format!("{}é𝄞", "x".repeat(length - 6));
            for ending in ["\n", "\r\n", "\r"] {
                let text = [&long, "", " \t", "{a} ", "b"].join(ending);
                let marked = format!("\u{feff}{text}{ending}");
                let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<_> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
                    let expected = [(1, long.clone()), (4, "{a}".into()), (5, "b".into())];
                    assert!(read(bytes).unwrap() == expected, "{length} {ending:?}");
                }
            }
        }
    }

    #[test]
    fn a_bad_byte_and_an_endless_line_are_named() {
        assert!(read(b"a\n\nb\xe9\nc").unwrap_err().starts_with("line 3 is not valid UTF-8"));
        assert!(read(b"a\0\n\0b").unwrap_err().starts_with("line 2 is not valid UTF-16LE"));
        let endless = Lines::new(io::repeat(b'x')).next();
        assert!(matches!(endless, Err(BadLine::TooLong(1))));
    }
}
