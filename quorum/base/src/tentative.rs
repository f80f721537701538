//! The names of tentative transactions.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// One run of one member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Author(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id {
    pub author: Author,
    /// It counts from 1. An author's transactions are carried and settled in this order.
    pub sequence: u64,
}

impl Id {
    /// These bytes sort as the ids do.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.author.0) << 64 | u128::from(self.sequence)).to_be_bytes()
    }

    /// The id whose bytes `key` ends with.
    pub fn ending(key: &[u8]) -> Option<Self> {
        let number = u128::from_be_bytes(*key.last_chunk()?);
        Some(Self { author: Author((number >> 64) as u64), sequence: number as u64 })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.author.0, self.sequence)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the id of a tentative transaction looks like 5f0c29d1a7b34e68-1")]
pub struct BadId;

impl FromStr for Id {
    type Err = BadId;

    fn from_str(text: &str) -> Result<Self, BadId> {
        let (author, sequence) = text.split_once('-').ok_or(BadId)?;
        let author = Author(u64::from_str_radix(author, 16).map_err(|_| BadId)?);
        Ok(Self { author, sequence: sequence.parse().ok().filter(|&it| it > 0).ok_or(BadId)? })
    }
}
