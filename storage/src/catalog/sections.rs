//! The catalog's encoding: that of level 1, followed from level 2 on by further sections.

use bytes::Bytes;
use pulsetree_base::codec;
use serde::de::DeserializeOwned;

use super::{Catalog, Later};
use crate::model::Level;

impl Catalog {
    pub fn encode(&self) -> Bytes {
        let mut bytes = codec::encode(self);
        if self.level() > Level::FIRST {
            codec::encode_into(&self.later, &mut bytes);
            codec::encode_into(&self.recent_writes, &mut bytes);
            codec::encode_into(&self.security, &mut bytes);
            codec::encode_into(&self.condemned, &mut bytes);
            codec::encode_into(&self.directory, &mut bytes);
            codec::encode_into(&self.seats, &mut bytes);
        }
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, codec::Malformed> {
        let (mut catalog, mut rest): (Self, _) = codec::decode_front(bytes)?;
        let later: Later = take_section(&mut rest)?;
        if later.level > Level::FIRST {
            catalog.later = later;
            catalog.recent_writes = take_section(&mut rest)?;
            catalog.security = take_section(&mut rest)?;
            catalog.condemned = take_section(&mut rest)?;
            catalog.directory = take_section(&mut rest)?;
            catalog.seats = take_section(&mut rest)?;
        }
        codec::decode::<()>(rest)?;
        catalog.leases.is_ticking = catalog.level() >= Level::SECOND;
        Ok(catalog)
    }
}

/// A section that is missing is empty.
fn take_section<T: DeserializeOwned + Default>(rest: &mut &[u8]) -> Result<T, codec::Malformed> {
    if rest.is_empty() {
        return Ok(T::default());
    }
    let section;
    (section, *rest) = codec::decode_front(rest)?;
    Ok(section)
}
