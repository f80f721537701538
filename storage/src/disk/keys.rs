//! A version's place as bytes that sort in the same order.

use pulsetree_pulse::Revision;

use super::DiskError;
use crate::model::Cursor;

const ESCAPE: u8 = 0xff;

/// The revision in eight bytes, big-endian, then the key.
pub(super) fn value_key(revision: Revision, key: &[u8]) -> Vec<u8> {
    [&revision.0.to_be_bytes(), key].concat()
}

pub(super) fn parse_value_key(bytes: &[u8]) -> Result<Cursor, DiskError> {
    let (revision, key) = bytes.split_first_chunk().ok_or_else(damaged)?;
    Ok(Cursor { revision: Revision(u64::from_be_bytes(*revision)), key: key.to_vec().into() })
}

/// The key, with 0xff after each zero byte; a zero; how many bytes the revision needs; and those, big-endian.
pub(super) fn index_key(key: &[u8], revision: Revision) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(key.len() + 16);
    for part in key.split_inclusive(|&byte| byte == 0) {
        bytes.extend_from_slice(part);
        bytes.extend(part.ends_with(&[0]).then_some(ESCAPE));
    }
    let digits = &revision.0.to_be_bytes()[revision.0.leading_zeros() as usize / 8..];
    bytes.extend([0, digits.len() as u8]);
    bytes.extend_from_slice(digits);
    bytes
}

pub(super) fn parse_index_key(bytes: &[u8]) -> Result<Cursor, DiskError> {
    let mut key = Vec::with_capacity(bytes.len());
    Ok(Cursor { revision: parse_index_key_into(bytes, &mut key)?, key: key.into() })
}

/// Leaves the key in `key`.
pub(super) fn parse_index_key_into(
    mut bytes: &[u8],
    key: &mut Vec<u8>,
) -> Result<Revision, DiskError> {
    key.clear();
    loop {
        bytes = match bytes {
            [0, ESCAPE, rest @ ..] => {
                key.push(0);
                rest
            }
            [0, _, digits @ ..] => {
                let revision = digits.iter().fold(0, |sum, &digit| sum << 8 | u64::from(digit));
                return Ok(Revision(revision));
            }
            [byte, rest @ ..] => {
                key.push(*byte);
                rest
            }
            [] => return Err(damaged()),
        }
    }
}

fn damaged() -> DiskError {
    DiskError::Damaged("a key is cut short".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_come_back_and_keep_their_order() {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut place = || {
            let key: Vec<_> =
                (0..rng.u8(..4)).map(|_| rng.choice([0, 1, 8, 0xff]).unwrap()).collect();
            Cursor {
                key: key.into(),
                revision: Revision(rng.u64(..) >> rng.u8(..64) >> rng.u8(..2)),
            }
        };
        for _ in 0..20_000 {
            let places = [place(), place()];
            let indexed = places.clone().map(|it| index_key(&it.key, it.revision));
            let ([a, b], valued) =
                (&places, places.clone().map(|it| value_key(it.revision, &it.key)));
            assert_eq!(
                indexed[0].cmp(&indexed[1]),
                (&a.key, a.revision).cmp(&(&b.key, b.revision))
            );
            assert_eq!(valued[0].cmp(&valued[1]), a.cmp(b));
            assert_eq!(parse_index_key(&indexed[0]).unwrap(), *a);
            assert_eq!(parse_value_key(&valued[0]).unwrap(), *a);
        }
    }
}
