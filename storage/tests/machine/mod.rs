//! Two files in memory, on a machine that loses power and fills up.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use pulsetree_storage::disk::Backend;
use redb::{BackendError, StorageBackend};

const SECTOR_BYTES: usize = 512;

/// Once its budget of operations is spent, they all fail.
#[derive(Debug, Default)]
pub struct Machine {
    pub files: [Image; 2],
    pub budget: Option<u32>,
    /// Whether the budget counts only the other operations.
    pub has_free_writes: bool,
    /// Those punched in a file while it had its name.
    pub holes: u32,
    pub renames: u32,
    pub replacements: [Option<Image>; 2],
    /// The files that have lost each name, and may still be open.
    unnamed: [Vec<Image>; 2],
    /// Whether each name's last change could still be undone by a power loss.
    is_rename_unflushed: [bool; 2],
    inodes: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Image {
    pub cached: Vec<u8>,
    flushed: Vec<u8>,
    /// Where the two may differ.
    dirty: Vec<Range<usize>>,
    inode: u32,
}

#[derive(Clone, Debug)]
pub struct File {
    machine: Arc<Mutex<Machine>>,
    name: usize,
    inode: u32,
}

impl Machine {
    pub fn with(files: [Image; 2]) -> Arc<Mutex<Self>> {
        let inodes = files[0].inode.max(files[1].inode);
        Arc::new(Mutex::new(Self { files, inodes, ..Self::default() }))
    }

    fn spend(&mut self, cost: u32) -> io::Result<()> {
        if self.budget == Some(0) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.budget = self.budget.map(|budget| budget - cost);
        Ok(())
    }

    fn image(&mut self, &File { name, inode, .. }: &File) -> &mut Image {
        let named = [&mut self.files[name]].into_iter().chain(&mut self.replacements[name]);
        named.chain(&mut self.unnamed[name]).find(|image| image.inode == inode).unwrap()
    }
}

impl Image {
    fn resize(&mut self, length: usize) {
        self.dirty.push(length.min(self.cached.len())..self.cached.len());
        self.cached.resize(length, 0);
    }

    fn write(&mut self, offset: usize, data: &[u8]) {
        self.dirty.push(offset..offset + data.len());
        self.cached[offset..][..data.len()].copy_from_slice(data);
    }

    fn flush(&mut self) {
        let length = self.cached.len();
        self.flushed.resize(length, 0);
        for Range { start, end } in self.dirty.drain(..) {
            let bytes = start.min(length)..end.min(length);
            self.flushed[bytes.clone()].copy_from_slice(&self.cached[bytes]);
        }
    }
}

impl File {
    /// As a peer does, this flushes the directory.
    pub fn open(machine: &Arc<Mutex<Machine>>, name: usize) -> Self {
        let mut state = machine.lock().unwrap();
        state.is_rename_unflushed[name] = false;
        Self { machine: machine.clone(), name, inode: state.files[name].inode }
    }

    fn change(&self, cost: u32, change: impl FnOnce(&mut Image)) -> io::Result<()> {
        let mut machine = self.machine.lock().unwrap();
        machine.spend(cost).map(|()| change(machine.image(self)))
    }
}

impl StorageBackend for File {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.machine.lock().unwrap().image(self).cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut machine = self.machine.lock().unwrap();
        let bytes = machine.image(self).cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(bytes.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.change(1, |image| image.resize(len as usize))?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.change(1, Image::flush)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let cost = u32::from(!self.machine.lock().unwrap().has_free_writes);
        Ok(self.change(cost, |image| image.write(offset as usize, data))?)
    }
}

impl Backend for File {
    fn punch_hole(&self, bytes: Range<u64>) -> io::Result<()> {
        self.write(bytes.start, &vec![0; (bytes.end - bytes.start) as usize])
            .map_err(io::Error::other)?;
        let mut machine = self.machine.lock().unwrap();
        machine.holes += u32::from(machine.files[self.name].inode == self.inode);
        Ok(())
    }

    /// Enough for a rewrite, but not so much that no holes are punched first.
    fn free_bytes(&self) -> io::Result<u64> {
        Ok(22 << 20)
    }

    fn create_replacement(&self) -> io::Result<Arc<dyn Backend>> {
        let mut machine = self.machine.lock().unwrap();
        machine.spend(1)?;
        machine.inodes += 1;
        let inode = machine.inodes;
        let old = machine.replacements[self.name].replace(Image { inode, ..Image::default() });
        assert!(old.is_none(), "a replacement was left behind");
        Ok(Arc::new(Self { inode, ..self.clone() }))
    }

    fn remove_replacement(&self) -> io::Result<()> {
        let mut machine = self.machine.lock().unwrap();
        if machine.replacements[self.name].is_some() {
            machine.spend(1)?;
            machine.replacements[self.name] = None;
        }
        Ok(())
    }

    fn rename_replacement(&self) -> io::Result<()> {
        let machine = &mut *self.machine.lock().unwrap();
        machine.spend(1)?;
        let replacement = machine.replacements[self.name].take().unwrap();
        machine.unnamed[self.name]
            .push(std::mem::replace(&mut machine.files[self.name], replacement));
        machine.renames += 1;
        let flushed = machine.spend(1);
        machine.is_rename_unflushed[self.name] = flushed.is_err();
        flushed
    }
}

/// The machine after a power loss: each unflushed sector, change of length and rename may or may
/// not have reached the disk.
pub fn power_cycle(machine: &Mutex<Machine>, rng: &mut fastrand::Rng) -> Arc<Mutex<Machine>> {
    let (machine, share) = (machine.lock().unwrap(), rng.choice([0.0, 0.5, 0.95, 1.0]).unwrap());
    let mut after = Machine { inodes: machine.inodes, ..Machine::default() };
    for name in 0..2 {
        let (file, replacement) = match &machine.files[name] {
            file if machine.is_rename_unflushed[name] && rng.bool() => {
                (machine.unnamed[name].last().unwrap(), Some(file))
            }
            file => (file, machine.replacements[name].as_ref()),
        };
        after.files[name] = survivor(file, share, rng);
        after.replacements[name] = replacement.map(|image| survivor(image, share, rng));
    }
    Arc::new(Mutex::new(after))
}

fn survivor(image: &Image, share: f32, rng: &mut fastrand::Rng) -> Image {
    let mut flushed = image.flushed.clone();
    if rng.f32() < share {
        flushed.resize(image.cached.len(), 0);
    }
    for (old, new) in flushed.chunks_mut(SECTOR_BYTES).zip(image.cached.chunks(SECTOR_BYTES)) {
        if old.len() == new.len() && rng.f32() < share {
            old.copy_from_slice(new);
        }
    }
    Image { cached: flushed.clone(), flushed, dirty: Vec::new(), inode: image.inode }
}
