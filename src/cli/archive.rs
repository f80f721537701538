//! The backup file.
//!
//! After a line that names the format come frames, each a length of four bytes (little-endian) and
//! an encoded value: a [`Header`], then `Some(record)` for each key, then `None`. The file ends
//! with the SHA-256 of all before it.

use std::io::{self, Read, Write};

use pulsetree_base::codec;
use pulsetree_overlay::net::append_frame;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Replicas;
use pulsetree_storage::model::{LeaseId, Record};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const MAGIC: &[u8] = b"pulsetree backup ";
const FORMAT: &[u8; 2] = b"1\n";

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub revision: Revision,
    pub replicas: Replicas,
    /// Each with its seconds.
    pub leases: Vec<(LeaseId, u64)>,
}

pub(super) struct Writer<W> {
    file: W,
    hasher: Sha256,
}

impl<W: Write> Writer<W> {
    pub fn new(file: W, header: &Header) -> io::Result<Self> {
        let mut writer = Self { file, hasher: Sha256::new() };
        writer.frame([MAGIC, FORMAT].concat(), header)?;
        Ok(writer)
    }

    pub fn write(&mut self, record: Record) -> io::Result<()> {
        self.frame(Vec::new(), &Some(record))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.frame(Vec::new(), &None::<Record>)?;
        self.file.write_all(&self.hasher.finalize())?;
        self.file.flush()
    }

    fn frame(&mut self, mut bytes: Vec<u8>, value: &impl Serialize) -> io::Result<()> {
        append_frame(value, &mut bytes);
        self.hasher.update(&bytes);
        self.file.write_all(&bytes)
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum BadBackup {
    #[error("it is not a pulsetree backup")]
    Foreign,
    #[error("it has a newer format; install a newer pulsetree")]
    Newer,
    #[error("it is cut short or damaged")]
    Short,
    #[error("it is damaged")]
    Damaged,
    #[error(transparent)]
    Io(io::Error),
}

pub(super) struct Reader<R> {
    file: R,
    hasher: Sha256,
}

impl<R: Read> Reader<R> {
    pub fn new(file: R) -> Result<(Self, Header), BadBackup> {
        let mut reader = Self { file, hasher: Sha256::new() };
        match reader.take(MAGIC.len()) {
            Err(BadBackup::Io(error)) => return Err(BadBackup::Io(error)),
            Ok(magic) if magic == MAGIC => {}
            _ => return Err(BadBackup::Foreign),
        }
        if reader.take(FORMAT.len())? != FORMAT {
            return Err(BadBackup::Newer);
        }
        let header = reader.frame()?;
        Ok((reader, header))
    }

    /// `None` means that the file has ended, and that all of it was sound.
    pub fn read(&mut self) -> Result<Option<Record>, BadBackup> {
        let record: Option<Record> = self.frame()?;
        if record.is_none() {
            let digest = self.hasher.clone().finalize();
            if self.take(digest.len())? != *digest || !matches!(self.take(1), Err(BadBackup::Short))
            {
                return Err(BadBackup::Damaged);
            }
        }
        Ok(record)
    }

    fn frame<T: DeserializeOwned>(&mut self) -> Result<T, BadBackup> {
        let length = u32::from_le_bytes(self.take(4)?.try_into().expect("four bytes")) as usize;
        if length > codec::BYTES_MAX {
            return Err(BadBackup::Damaged);
        }
        codec::decode(&self.take(length)?).map_err(|_| BadBackup::Damaged)
    }

    fn take(&mut self, count: usize) -> Result<Vec<u8>, BadBackup> {
        let mut bytes = vec![0; count];
        self.file.read_exact(&mut bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => BadBackup::Short,
            _ => BadBackup::Io(error),
        })?;
        self.hasher.update(&bytes);
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(bytes: &[u8]) -> Result<Vec<Record>, BadBackup> {
        let (mut reader, _) = Reader::new(bytes)?;
        std::iter::from_fn(|| reader.read().transpose()).collect()
    }

    #[test]
    fn any_changed_missing_or_added_byte_is_noticed() {
        let record = Record {
            key: "k".into(),
            value: "v".into(),
            create_revision: Revision(1),
            mod_revision: Revision(2),
            version: 2,
            lease: LeaseId(7),
        };
        let mut bytes = Vec::new();
        let mut writer = Writer::new(
            &mut bytes,
            &Header {
                revision: Revision(3),
                replicas: Replicas::All,
                leases: vec![(LeaseId(7), 9)],
            },
        )
        .unwrap();
        writer.write(record.clone()).unwrap();
        writer.finish().unwrap();
        assert_eq!(read_all(&bytes).unwrap(), [record]);
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 1;
            assert!(
                read_all(&changed).is_err() && read_all(&bytes[..index]).is_err(),
                "at {index}"
            );
        }
        assert!(read_all(&[&bytes[..], b"x"].concat()).is_err());
    }
}
