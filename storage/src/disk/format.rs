//! The versions of the files' contents.

use redb::{ReadableTable, WriteTransaction};

use super::{DiskError, read_meta, write_meta};

const ROW: &str = "format";

/// A file starts at the first, and is raised only once no peer may go back to a release that lacks
/// the next. Each format includes the rows of those before it, so raising one converts nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Format {
    First = 1,
    /// The store may keep values in pieces, and the log may keep pulses that its base covers.
    Second = 2,
}

impl Format {
    pub const LATEST: Self = Self::Second;

    /// `None` if the file has not been set up.
    pub fn read(
        meta: &impl ReadableTable<&'static str, &'static [u8]>,
    ) -> Result<Option<Self>, DiskError> {
        let known = |number: u32| {
            let found = [Self::First, Self::Second].into_iter().find(|&it| it as u32 == number);
            found.ok_or(DiskError::Format(number))
        };
        read_meta(meta, ROW)?.map(known).transpose()
    }

    pub fn write(self, write: &WriteTransaction) -> Result<(), DiskError> {
        write_meta(write, ROW, &(self as u32))
    }

    /// Makes the file's format at least this one, and returns what it then is.
    pub fn raise(self, write: &WriteTransaction) -> Result<Self, DiskError> {
        let stored = Self::read(&write.open_table(super::META)?)?;
        match stored.filter(|&stored| stored >= self) {
            Some(stored) => Ok(stored),
            None => self.write(write).map(|()| self),
        }
    }
}
