//! How full the disk is.

/// One reading of the disk that holds the data directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskSpace {
    pub free_bytes: u64,
    pub reserve_bytes: u64,
    /// What the data directory takes.
    pub taken_bytes: u64,
}

impl DiskSpace {
    /// A disk that was low must get well clear of its reserve, or each write could change the answer.
    pub(in crate::node) fn ample_bytes(self) -> u64 {
        self.reserve_bytes.saturating_add(self.reserve_bytes / 4)
    }

    pub(in crate::node) fn is_low(self, was_low: bool) -> bool {
        self.free_bytes < if was_low { self.ample_bytes() } else { self.reserve_bytes }
    }
}
