//! Operations that a replica works out from what is stored, so that no client need read it first.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Failure;
use crate::model::Key;

/// No append makes a value longer than a put could.
pub const VALUE_BYTES_MAX: usize = 3 << 19;
/// No longer value is a number.
const NUMBER_BYTES_MAX: usize = 32;

/// An absent key takes the operand as it is.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Update {
    /// These three take a decimal integer, and give the new one.
    Add(i64),
    Min(i64),
    Max(i64),
    /// Gives the new length.
    Append(Bytes),
}

/// As much of a value as decides whether updates of it fail. Merging takes the greater.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) enum Outline {
    #[default]
    NoKey,
    Short(Bytes),
    Long(u32),
}

impl Outline {
    pub fn of(value: &[u8]) -> Self {
        match value.len() {
            0..=NUMBER_BYTES_MAX => Self::Short(Bytes::copy_from_slice(value)),
            length => Self::Long(length as u32),
        }
    }
}

impl Update {
    /// The new value, and the result.
    pub(crate) fn apply(&self, key: &Key, old: Option<&[u8]>) -> Result<(Bytes, i64), Failure> {
        let number = || {
            let text = old
                .map(|old| std::str::from_utf8(old).ok().filter(|it| it.len() <= NUMBER_BYTES_MAX));
            let number = text.map(|text| text?.parse::<i64>().ok());
            number.map(|number| number.ok_or_else(|| Failure::NotANumber(key.clone()))).transpose()
        };
        let new = match *self {
            Self::Add(by) => number()?
                .unwrap_or(0)
                .checked_add(by)
                .ok_or_else(|| Failure::Overflow(key.clone()))?,
            Self::Min(limit) => number()?.map_or(limit, |old| old.min(limit)),
            Self::Max(limit) => number()?.map_or(limit, |old| old.max(limit)),
            Self::Append(ref tail) => {
                let length = grown(key, old.map_or(0, <[u8]>::len), tail)?;
                return Ok(([old.unwrap_or_default(), tail].concat().into(), length.into()));
            }
        };
        Ok((new.to_string().into(), new))
    }

    /// Applies the update to an outline of a value.
    pub(super) fn foresee(&self, key: &Key, old: &Outline) -> Result<Outline, Failure> {
        match (old, self) {
            (Outline::NoKey, _) => Ok(Outline::of(&self.apply(key, None)?.0)),
            (Outline::Short(old), _) => Ok(Outline::of(&self.apply(key, Some(old))?.0)),
            (Outline::Long(length), Self::Append(tail)) => {
                grown(key, *length as usize, tail).map(Outline::Long)
            }
            (Outline::Long(_), _) => Err(Failure::NotANumber(key.clone())),
        }
    }
}

fn grown(key: &Key, length: usize, tail: &[u8]) -> Result<u32, Failure> {
    let length = Some(length + tail.len()).filter(|&length| length <= VALUE_BYTES_MAX);
    length.map(|length| length as u32).ok_or_else(|| Failure::TooLong(key.clone()))
}
