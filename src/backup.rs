//! The backup file.
//!
//! After a line that names the format come frames, each a length of four bytes (little-endian) and
//! an encoded value: a [`Header`], then `Some(record)` for each key, then `None`. The file ends
//! with the SHA-256 of all before it. In format 2, zeros ahead of that checksum fill the file up to a
//! multiple of 512 bytes, because `etcdctl snapshot save` accepts no other length. Format 3 is
//! format 2 with one more frame after the header, for the users and the cluster's CA.

use std::io::{self, Read, Write};
use std::num::NonZeroU16;

use pulsetree_base::codec;
use pulsetree_overlay::net::append_frame;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Replicas, Security};
use pulsetree_storage::model::{LeaseId, Record};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const MAGIC: &[u8] = b"pulsetree backup ";
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    /// Every release reads this one.
    Plain,
    Padded,
    /// This is used only if the cluster has users or a CA.
    WithUsers,
}

impl Format {
    /// What follows the magic words.
    fn name(self) -> &'static [u8; 2] {
        match self {
            Self::Plain => b"1\n",
            Self::Padded => b"2\n",
            Self::WithUsers => b"3\n",
        }
    }

    /// What comes between so many bytes and the checksum.
    fn padding(self, bytes: usize) -> Vec<u8> {
        let end = if self == Self::Plain { bytes } else { bytes.next_multiple_of(SECTOR_BYTES) };
        vec![0; end - bytes]
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    pub revision: Revision,
    pub replicas: Replicas,
    /// Each with its seconds.
    pub leases: Vec<(LeaseId, u64)>,
    #[serde(skip)]
    pub security: Security,
}

impl Header {
    /// `replicas` is as in the status.
    pub fn new(
        revision: Revision,
        replicas: Option<u16>,
        leases: Vec<(LeaseId, u64)>,
        security: Security,
    ) -> Self {
        let replicas = replicas.and_then(NonZeroU16::new).map_or(Replicas::All, Replicas::Count);
        Self { revision, replicas, leases, security }
    }
}

pub(crate) struct Writer<W> {
    file: W,
    format: Format,
    hasher: Sha256,
    length: usize,
}

impl<W: Write> Writer<W> {
    /// Uses `format` unless that has no place for what the header holds.
    pub fn new(file: W, format: Format, header: &Header) -> io::Result<Self> {
        let format =
            if header.security == Security::default() { format } else { Format::WithUsers };
        let mut writer = Self { file, format, hasher: Sha256::new(), length: 0 };
        writer.frame([MAGIC, format.name()].concat(), header)?;
        if format == Format::WithUsers {
            writer.frame(Vec::new(), &header.security)?;
        }
        Ok(writer)
    }

    pub fn write(&mut self, record: Record) -> io::Result<()> {
        self.frame(Vec::new(), &Some(record))
    }

    pub fn file_mut(&mut self) -> &mut W {
        &mut self.file
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.frame(Vec::new(), &None::<Record>)?;
        self.put(&self.format.padding(self.length))?;
        self.file.write_all(&self.hasher.finalize())?;
        self.file.flush().map(|()| self.file)
    }

    fn frame(&mut self, mut bytes: Vec<u8>, value: &impl Serialize) -> io::Result<()> {
        append_frame(value, &mut bytes);
        self.put(&bytes)
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.length += bytes.len();
        self.file.write_all(bytes)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadBackup {
    #[error("it is not a pulsetree backup")]
    Foreign,
    #[error("it is compressed; pipe it in through `gunzip`, and give - as the file")]
    Compressed,
    #[error("it has a newer format; install a newer pulsetree")]
    Newer,
    #[error("it is cut short or damaged")]
    Short,
    #[error("it is damaged")]
    Damaged,
    #[error(transparent)]
    Io(io::Error),
}

pub(crate) struct Reader<R> {
    file: R,
    format: Format,
    hasher: Sha256,
    length: usize,
}

impl<R: Read> Reader<R> {
    pub fn new(file: R) -> Result<(Self, Header), BadBackup> {
        let mut reader = Self { file, format: Format::Plain, hasher: Sha256::new(), length: 0 };
        match reader.take(MAGIC.len()) {
            Err(BadBackup::Io(error)) => return Err(BadBackup::Io(error)),
            Ok(magic) if magic == MAGIC => {}
            Ok(magic) if magic.starts_with(GZIP_MAGIC) => return Err(BadBackup::Compressed),
            _ => return Err(BadBackup::Foreign),
        }
        let name = reader.take(Format::Plain.name().len())?;
        let known = [Format::Plain, Format::Padded, Format::WithUsers]
            .into_iter()
            .find(|it| name == it.name());
        reader.format = known.ok_or(BadBackup::Newer)?;
        let mut header: Header = reader.frame()?;
        if reader.format == Format::WithUsers {
            header.security = reader.frame()?;
        }
        Ok((reader, header))
    }

    /// `None` means that the file has ended, and that all of it was sound.
    pub fn read(&mut self) -> Result<Option<Record>, BadBackup> {
        let record: Option<Record> = self.frame()?;
        if record.is_none() {
            self.take(self.format.padding(self.length).len())?;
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
        self.length += count;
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
        check_damage(Format::Plain);
        assert_eq!(check_damage(Format::Padded) % SECTOR_BYTES, 32);
        assert_eq!(check_damage(Format::WithUsers) % SECTOR_BYTES, 32);
    }

    /// Returns the length of the file.
    fn check_damage(format: Format) -> usize {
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
            format,
            &Header {
                revision: Revision(3),
                replicas: Replicas::All,
                leases: vec![(LeaseId(7), 9)],
                security: Security::default(),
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
        bytes.len()
    }
}
