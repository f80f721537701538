//! Looking a message over before it is decoded.
//!
//! An empty operation takes two bytes on the wire and hundreds once decoded, so a limit on the
//! bytes alone would not bound the memory.

use prost::encoding::{DecodeContext, WireType, decode_key, skip_field};
use pulsetree_storage::txn::{NESTING_MAX, OPERATIONS_MAX};

use super::status::{self, Status};

/// Enough for the largest transaction with every field spelled out.
const JSON_VALUES_MAX: usize = 20 * OPERATIONS_MAX;
/// Each transaction nests an object, a list and an operation.
const JSON_DEPTH_MAX: usize = 3 * NESTING_MAX + 1;

/// Refuses an encoded `TxnRequest` that has too many parts, or is nested too deep.
pub(super) fn check_txn(bytes: &[u8]) -> Result<(), Status> {
    count_parts(bytes, 1, &mut 0)
}

fn count_parts(txn: &[u8], depth: usize, parts: &mut usize) -> Result<(), Status> {
    if depth > NESTING_MAX {
        return Err(status::TOO_MANY);
    }
    each_message(txn, |field, part| {
        *parts += usize::from(field <= 3);
        match field {
            _ if *parts > OPERATIONS_MAX => Err(status::TOO_MANY),
            2 | 3 => each_message(part, |field, inner| match field {
                4 => count_parts(inner, depth + 1, parts),
                _ => Ok(()),
            }),
            _ => Ok(()),
        }
    })
}

/// Visits the fields that have a length.
fn each_message(
    mut bytes: &[u8],
    mut visit: impl FnMut(u32, &[u8]) -> Result<(), Status>,
) -> Result<(), Status> {
    while !bytes.is_empty() {
        let (field, kind) = decode_key(&mut bytes).map_err(Status::malformed)?;
        let mut contents = bytes;
        skip_field(kind, field, &mut bytes, DecodeContext::default()).map_err(Status::malformed)?;
        if kind == WireType::LengthDelimited {
            let length =
                prost::decode_length_delimiter(&mut contents).map_err(Status::malformed)?;
            visit(field, &contents[..length])?;
        }
    }
    Ok(())
}

/// Finds the end of a JSON object that arrives in pieces.
#[derive(Default)]
pub(super) struct JsonScanner {
    depth: usize,
    values: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl JsonScanner {
    /// How much of `piece` belongs to the object, if it ends there.
    pub fn scan(&mut self, piece: &[u8]) -> Result<Option<usize>, Status> {
        for (index, &byte) in piece.iter().enumerate() {
            match byte {
                _ if self.is_escaped => self.is_escaped = false,
                b'\\' if self.is_in_string => self.is_escaped = true,
                _ if self.depth == 0 && byte != b'{' => {
                    return Err(Status::malformed("expected a JSON object"));
                }
                b'"' => self.is_in_string = !self.is_in_string,
                _ if self.is_in_string => {}
                b'{' | b'[' => (self.depth, self.values) = (self.depth + 1, self.values + 1),
                b',' => self.values += 1,
                b'}' | b']' if self.depth == 1 => {
                    *self = Self::default();
                    return Ok(Some(index + 1));
                }
                b'}' | b']' => self.depth -= 1,
                _ => {}
            }
            if self.depth > JSON_DEPTH_MAX || self.values > JSON_VALUES_MAX {
                return Err(status::TOO_MANY);
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_ends_at_the_same_place_wherever_it_is_cut() {
        let (object, rest) = (r#"{"a":"}\"\\","b":[{},{"c":"{["}]}"#, r#"{"next":1}"#);
        let text = [object, rest].concat().into_bytes();
        for cut in 0..object.len() {
            let mut scanner = JsonScanner::default();
            assert_eq!(scanner.scan(&text[..cut]), Ok(None));
            assert_eq!(scanner.scan(&text[cut..]), Ok(Some(object.len() - cut)));
        }
    }
}
