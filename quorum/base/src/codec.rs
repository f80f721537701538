//! The one binary encoding, on disk and between peers.
//!
//! It is not self-describing: never reorder fields or variants, and add variants only at the end.

use bincode::config::{Configuration, Limit, LittleEndian, Varint};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most that one encoded value from a peer may take. The largest catalog must fit.
pub const BYTES_MAX: usize = 32 << 20;

// bincode charges an integer at its full width, which is up to eight times its encoded size.
const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 8 * BYTES_MAX }>> =
    bincode::config::standard().with_limit();

#[derive(Debug, thiserror::Error)]
#[error("malformed data: {0}")]
pub struct Malformed(String);

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// Appends the encoding of `value` to `bytes`.
pub fn encode_into<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, CONFIG)
        .expect("our types encode, and a vector takes any write");
}

/// Decodes a value that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    if bytes.len() > BYTES_MAX {
        return Err(Malformed(format!("{} bytes are too many", bytes.len())));
    }
    decode_stored(bytes)
}

/// Decodes a value of any size, which this peer has stored under a checksum. Whatever was written
/// must be readable, or the peer could not start again.
pub fn decode_stored<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    match decode_front(bytes)? {
        (value, []) => Ok(value),
        (_, rest) => Err(Malformed(format!("{} bytes left over", rest.len()))),
    }
}

/// Decodes the value that `bytes` start with, and also returns what follows it. If they are more
/// than [`BYTES_MAX`], they must be this peer's own, since the lengths in them are then trusted.
pub fn decode_front<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), Malformed> {
    let decoded = if bytes.len() > BYTES_MAX {
        bincode::serde::decode_from_slice(bytes, CONFIG.with_no_limit())
    } else {
        bincode::serde::decode_from_slice(bytes, CONFIG)
    };
    let (value, used) = decoded.map_err(|error| Malformed(error.to_string()))?;
    Ok((value, &bytes[used..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_fixed() {
        let value = (7_u64, 300_u64, -2_i64, Some("ab".to_owned()), vec![true]);
        let bytes = [7, 251, 44, 1, 3, 1, 2, b'a', b'b', 1, 1];
        assert_eq!(encode(&value), bytes);
        assert_eq!(decode::<(u64, u64, i64, Option<String>, Vec<bool>)>(&bytes).unwrap(), value);
    }

    #[test]
    fn only_a_stored_value_may_pass_the_limit() {
        let value = "a".repeat(BYTES_MAX);
        let bytes = encode(&value);
        assert!(decode::<String>(&bytes).is_err());
        assert!(decode_stored::<String>(&bytes).unwrap() == value);
        assert!(decode_stored::<String>(&encode(&(u64::MAX / 2))).is_err());
    }

    #[test]
    fn a_huge_length_and_trailing_bytes_are_refused() {
        assert!(decode::<String>(&encode(&(u64::MAX / 2))).is_err());
        assert!(decode::<Vec<u64>>(&encode(&(u64::MAX / 2))).is_err());
        assert!(decode::<u8>(&[1, 2]).is_err());
    }
}
