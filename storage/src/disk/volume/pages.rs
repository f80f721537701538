//! Checksums for the pages of a redb file, kept in a second file.
//!
//! A row's own checksum cannot show that the row is missing, which is what a damaged key or branch
//! looks like. redb notices such damage only by reading the whole file. With these checksums each
//! page is verified when it is read, so a large store still opens at once.
//!
//! They are flushed before the pages, and a commit becomes visible only by a later flush, so every
//! page of a commit has its checksum. The first page is redb's header, which checks itself.

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use redb::{BackendError, StorageBackend};

use crate::disk::{Backend, PAGE_BYTES, checksum, lock};

type Sum = [u8; 4];
/// Checksums are written in blocks of this many.
const BLOCK_SUMS: usize = 1024;

#[derive(Clone)]
pub(super) struct Pages(Arc<Shared>);

struct Shared {
    data: Box<dyn StorageBackend>,
    file: Arc<dyn Backend>,
    sums: Mutex<Sums>,
}

struct Sums {
    by_page: Vec<Sum>,
    unwritten_blocks: BTreeSet<usize>,
    is_trusted: bool,
    is_erased: bool,
}

impl Pages {
    pub fn new(data: impl StorageBackend, file: Arc<dyn Backend>) -> Result<Self, BackendError> {
        let count =
            (data.len()? as usize / PAGE_BYTES).min(file.len()? as usize / size_of::<Sum>());
        let mut by_page = vec![Sum::default(); count];
        file.read(0, by_page.as_flattened_mut())?;
        let sums =
            Sums { by_page, unwritten_blocks: BTreeSet::new(), is_trusted: true, is_erased: false };
        Ok(Self(Arc::new(Shared { data: Box::new(data), file, sums: Mutex::new(sums) })))
    }

    fn sums(&self) -> MutexGuard<'_, Sums> {
        lock(&self.0.sums)
    }

    pub fn file(&self) -> &Arc<dyn Backend> {
        &self.0.file
    }

    /// Empties their file for good. With only some of them back, it would be trusted at the next
    /// start, and sound pages would seem damaged.
    pub fn erase(&self) -> Result<(), BackendError> {
        self.sums().is_erased = true;
        self.0.file.set_len(0).and_then(|()| self.0.file.sync_data())
    }

    /// Stops verifying, until [`Self::rebuild`].
    pub fn distrust(&self) {
        self.sums().is_trusted = false;
    }

    /// Takes the pages as they are to be right.
    pub fn rebuild(&self) -> Result<(), BackendError> {
        let (length, mut buffer) = (self.len()?, vec![0; BLOCK_SUMS * PAGE_BYTES]);
        for offset in (0..length).step_by(buffer.len()) {
            let size = buffer.len().min((length - offset) as usize);
            self.0.data.read(offset, &mut buffer[..size])?;
            self.note(offset, &buffer[..size]);
        }
        self.sums().is_trusted = true;
        self.sync_data()
    }

    fn note(&self, offset: u64, bytes: &[u8]) {
        let computed: Vec<_> = whole_pages(offset, bytes).collect();
        let mut sums = self.sums();
        for (page, sum) in computed {
            if sums.by_page.len() <= page {
                sums.by_page.resize(page + 1, Sum::default());
            }
            sums.by_page[page] = sum;
            sums.unwritten_blocks.insert(page / BLOCK_SUMS);
        }
    }
}

/// The number and checksum of each page in `bytes`. Beyond its header, redb moves only whole pages.
fn whole_pages(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, Sum)> + '_ {
    let pages = (offset as usize / PAGE_BYTES..).zip(bytes.chunks(PAGE_BYTES));
    pages
        .filter(|(page, _)| *page > 0)
        .map(|(page, bytes)| (page, checksum(&[&(page as u64).to_le_bytes()], bytes)))
}

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.data.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.data.read(offset, out)?;
        for (page, sum) in whole_pages(offset, out) {
            let sums = self.sums();
            if sums.is_trusted && sums.by_page.get(page) != Some(&sum) {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("page {page} fails its checksum"),
                )
                .into());
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        // redb shortens the file only once no durable commit has a page beyond the new end.
        let (count, mut sums) = (len as usize / PAGE_BYTES, self.sums());
        sums.by_page.truncate(count);
        sums.unwritten_blocks.retain(|block| block * BLOCK_SUMS < count);
        drop(sums);
        let bytes = (count * size_of::<Sum>()) as u64;
        if self.0.file.len()? > bytes {
            self.0.file.set_len(bytes)?;
        }
        self.0.data.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let blocks: Vec<(u64, Vec<Sum>)> = {
            let sums = &mut *self.sums();
            let block = |index: usize| {
                let offset = (index * BLOCK_SUMS * size_of::<Sum>()) as u64;
                (
                    offset,
                    sums.by_page[index * BLOCK_SUMS..].iter().copied().take(BLOCK_SUMS).collect(),
                )
            };
            let unwritten = std::mem::take(&mut sums.unwritten_blocks);
            unwritten.into_iter().filter(|_| !sums.is_erased).map(block).collect()
        };
        if let Some((offset, last)) = blocks.last() {
            let end = offset + last.as_flattened().len() as u64;
            if self.0.file.len()? < end {
                self.0.file.set_len(end)?;
            }
            blocks
                .iter()
                .try_for_each(|(offset, block)| self.0.file.write(*offset, block.as_flattened()))?;
            self.0.file.sync_data()?;
        }
        self.0.data.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.note(offset, data);
        self.0.data.write(offset, data)
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.data.fmt(f)
    }
}
