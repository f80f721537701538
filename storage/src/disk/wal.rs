//! A small file of records in sequence, which makes the log's changes durable before redb has them.
//!
//! A commit in redb writes eight or so scattered pages, and takes four times as long to flush as one
//! record here. The file is written in full when it is made, so that a flush has only data to write.
//!
//! A record starts at a sector. It is its *lap* and its body's length, as little-endian numbers of
//! eight and four bytes; the body; and eight bytes of XXH3 over those, seeded with the salt plus the
//! record's offset. Each time redb has taken the records over, a new lap starts at the front.

use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;

use redb::{StorageBackend, StorageError};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::DiskError;

const FILE_BYTES: usize = 1 << 20;
const SECTOR_BYTES: usize = 512;
const HEAD_BYTES: usize = 12;
const SUM_BYTES: usize = 8;

/// For reading a file whole. If each of a peer's spaces took a buffer of its own, the allocator would keep most of them.
static BUFFER: Mutex<Vec<u8>> = Mutex::new(Vec::new());

pub(super) struct WriteAheadLog {
    file: Box<dyn StorageBackend>,
    lap: Lap,
    end: usize,
    /// The lap that the first sector names.
    front: u64,
}

/// Which records count. redb keeps it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Lap {
    number: u64,
    /// Unknown to clients, so that no value left from an earlier lap can pass for a record.
    salt: u64,
    /// The lap that the first sector named when this one started. It names that or this, always.
    front: u64,
    /// Whether it was started at an orderly close, and so has no records.
    is_last: bool,
}

impl WriteAheadLog {
    pub fn create(file: impl StorageBackend) -> Result<Self, DiskError> {
        let zero = || {
            file.set_len(FILE_BYTES as u64)?;
            // In pages, or the system may cache it in larger pieces, and flush those whole.
            (0..FILE_BYTES as u64).step_by(4096).try_for_each(|at| file.write(at, &[0; 4096]))?;
            file.sync_data()
        };
        zero().map_err(StorageError::from)?;
        let lap = Lap { number: 0, salt: RandomState::new().hash_one(0), front: 0, is_last: false };
        Ok(Self { file: Box::new(file), lap, end: 0, front: 0 })
    }

    /// Also returns the bodies of the lap's records. Start a new lap before appending.
    pub fn open(file: impl StorageBackend, lap: Lap) -> Result<(Self, Vec<Vec<u8>>), DiskError> {
        let damaged =
            |what: &str| Err(DiskError::Damaged(format!("the file with its tail {what}")));
        let is_whole = file.len().map_err(StorageError::from)? == FILE_BYTES as u64;
        let (mut shared, mut own, mut bodies) = (BUFFER.try_lock(), Vec::new(), Vec::new());
        let bytes = shared.as_deref_mut().unwrap_or(&mut own);
        bytes.clear();
        bytes.resize(FILE_BYTES, 0);
        if is_whole {
            // After a kill, the system may hold a record that the disk does not.
            file.sync_data().and_then(|()| file.read(0, bytes)).map_err(StorageError::from)?;
        }
        let front = bytes.first_chunk().copied().map_or(0, u64::from_le_bytes);
        if lap.is_last && front == 0 && (!is_whole || lap.front != 0) {
            return Ok((Self::create(file)?, bodies));
        } else if !is_whole {
            return damaged("is missing or cut short");
        } else if front != lap.front && front != lap.number {
            return damaged("is older or newer than it");
        }
        let mut wal = Self { file: Box::new(file), lap, end: 0, front };
        for offset in (0..FILE_BYTES).step_by(SECTOR_BYTES) {
            match wal.parse(bytes, offset) {
                Some((number, _)) if number > lap.number => return damaged("is newer than it"),
                // Only the last record can have been cut short, since each is flushed before the next.
                Some(_) if offset != wal.end => return damaged("has lost a record"),
                Some((_, body)) => {
                    wal.end += size(body);
                    bodies.push(body.to_vec());
                }
                None => {}
            }
        }
        Ok((wal, bodies))
    }

    /// The lap and the body of the record at `offset`, if it is whole and not of an earlier lap.
    fn parse<'a>(&self, bytes: &'a [u8], offset: usize) -> Option<(u64, &'a [u8])> {
        let (number, rest) = bytes[offset..].split_first_chunk()?;
        let number = Some(u64::from_le_bytes(*number)).filter(|&it| it >= self.lap.number)?;
        let length = u32::from_le_bytes(*rest.first_chunk()?) as usize;
        let (record, rest) = bytes[offset..].split_at_checked(HEAD_BYTES.checked_add(length)?)?;
        (*rest.first_chunk()? == self.sum(record, offset)).then(|| (number, &record[HEAD_BYTES..]))
    }

    fn sum(&self, record: &[u8], offset: usize) -> [u8; SUM_BYTES] {
        xxh3_64_with_seed(record, self.lap.salt.wrapping_add(offset as u64)).to_le_bytes()
    }

    /// Whether a record with a body of this size would fit.
    pub fn has_room(&self, body_bytes: usize) -> bool {
        self.end + HEAD_BYTES + body_bytes + SUM_BYTES <= FILE_BYTES
    }

    /// Returns whether there was room. If so, the record has been flushed.
    pub fn append(&mut self, body: &[u8]) -> Result<bool, DiskError> {
        if !self.has_room(body.len()) {
            return Ok(false);
        }
        let mut record = Vec::with_capacity(size(body));
        record.extend(self.lap.number.to_le_bytes());
        record.extend((body.len() as u32).to_le_bytes());
        record.extend_from_slice(body);
        record.extend(self.sum(&record, self.end));
        let flushed =
            self.file.write(self.end as u64, &record).and_then(|()| self.file.sync_data());
        flushed.map_err(StorageError::from)?;
        (self.end, self.front) = (self.end + size(body), self.lap.number);
        Ok(true)
    }

    /// The new lap must be durable before anything is appended.
    pub fn start_lap(&mut self, is_last: bool) -> Lap {
        self.lap = Lap { number: self.lap.number + 1, front: self.front, is_last, ..self.lap };
        self.end = 0;
        self.lap
    }
}

fn size(body: &[u8]) -> usize {
    (HEAD_BYTES + body.len() + SUM_BYTES).next_multiple_of(SECTOR_BYTES)
}
