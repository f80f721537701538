//! Text that people wrote, on its way in and out.

use std::borrow::Cow;
use std::fmt::Write;

use encoding_rs::Encoding;

#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save it as UTF-8")]
pub(crate) struct BadEncoding {
    pub line: u64,
    pub encoding: &'static str,
}

/// The encoding of a text that starts so, and the length of its byte-order mark.
pub(crate) fn sniff(start: &[u8]) -> (&'static Encoding, usize) {
    // Without a mark, UTF-16 shows by the zero half of its first character, which here is ASCII.
    Encoding::for_bom(start).unwrap_or(match start {
        [1..=255, 0, ..] => (encoding_rs::UTF_16LE, 0),
        [0, 1..=255, ..] => (encoding_rs::UTF_16BE, 0),
        _ => (encoding_rs::UTF_8, 0),
    })
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, BadEncoding> {
    let (encoding, mark) = sniff(bytes);
    match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (text, false) => Ok(text),
        (text, true) => {
            let line = text
                .chars()
                .take_while(|&c| c != char::REPLACEMENT_CHARACTER)
                .filter(|&c| c == '\n')
                .count();
            Err(BadEncoding { line: line as u64 + 1, encoding: encoding.name() })
        }
    }
}

/// Escapes whatever a terminal or a log would act on.
pub(crate) fn printable(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_control(c) { text.extend(c.escape_default()) } else { text.push(c) }
        }
        for byte in chunk.invalid() {
            write!(text, "\\x{byte:02x}").expect("a string takes any write");
        }
    }
    text
}

/// Escapes control characters in lines of JSON, in a way that keeps their meaning.
pub(crate) fn printable_json(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for c in json.chars() {
        if is_control(c) && !matches!(c, '\n' | '\t') {
            write!(text, "\\u{:04x}", u32::from(c)).expect("a string takes any write");
        } else {
            text.push(c);
        }
    }
    text
}

/// Control characters, and those that reverse the direction of the text after them.
pub(crate) fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Writes a count with its noun, whose plural must end in s.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Makes `text` one word for a POSIX shell.
pub(crate) fn shell_word(text: &str) -> Cow<'_, str> {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:,".contains(c)) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_utf_16_read_as_the_clean_text() {
        let little: Vec<u8> = "{é}".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "\u{feff}{é}".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in ["{é}".as_bytes(), "\u{feff}{é}".as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).unwrap(), "{é}");
        }
        assert_eq!(decode(b"{\n\xe9}").unwrap_err().line, 2);
    }

    #[test]
    fn text_stays_text() {
        assert_eq!(printable(b"a\x1b[2J\n\xff\xc3\xa9"), "a\\u{1b}[2J\\n\\xffé");
        assert_eq!(printable_json("\"é\u{9b}2J\u{202e}\"\n"), "\"é\\u009b2J\\u202e\"\n");
        assert_eq!(shell_word("it's $(x)"), r"'it'\''s $(x)'");
    }
}
