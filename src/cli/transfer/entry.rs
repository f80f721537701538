//! One key of an export, and its line of JSON.

use bytes::Bytes;
use pulsetree_storage::txn::{Op, Txn, VALUE_BYTES_MAX};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::api::LEASE_SECONDS_MAX;
use crate::api::json::{self, Blob};
use crate::{Item, LeaseId};

pub(super) struct Entry {
    pub key: Bytes,
    pub value: Bytes,
    /// With its seconds.
    pub lease: Option<(LeaseId, u64)>,
}

#[derive(Serialize)]
pub(super) struct Written {
    #[serde(flatten)]
    pub item: Item,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Read {
    key: Option<String>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    lease: Option<LeaseId>,
    ttl: Option<u64>,
    #[serde(rename = "mod_revision")]
    _modified: Option<IgnoredAny>,
    #[serde(rename = "create_revision")]
    _created: Option<IgnoredAny>,
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
}

impl Entry {
    pub fn parse(line: &str) -> Result<Self, String> {
        if !line.starts_with('{') {
            return Err(
                r#"expected an object on each line, such as {"key": "a", "value": "1"}"#.into()
            );
        }
        let read: Read = serde_json::from_str(line)
            .map_err(|error| json::explain(&error).replace(" at line 1 column", " at column"))?;
        let lease = match (read.lease.filter(|id| id.0 != 0), read.ttl) {
            (None, None) => None,
            (Some(id), Some(ttl)) => Some((id, ttl)),
            _ => return Err("give both `lease` and `ttl`, or neither".into()),
        };
        let key = Blob::required("key", read.key, read.key_base64)?;
        Self { key, value: Blob::required("value", read.value, read.value_base64)?, lease }
            .checked()
    }

    /// Fails if a peer would refuse it.
    pub fn checked(self) -> Result<Self, String> {
        let put = Op::Put { key: self.key.clone(), value: Bytes::new() };
        if Txn::of(vec![put]).map_err(|invalid| invalid.to_string())?.writes_internal_keys() {
            Err("the key has the prefix that pulsetree keeps for itself".into())
        } else if self.value.len() > VALUE_BYTES_MAX {
            Err(format!("a value of {} bytes is too long; the limit is 1.5 MiB", self.value.len()))
        } else if self.lease.is_some_and(|(_, ttl)| !(1..=LEASE_SECONDS_MAX).contains(&ttl)) {
            Err(format!("`ttl` must be from 1 to {LEASE_SECONDS_MAX} seconds"))
        } else {
            Ok(self)
        }
    }
}
