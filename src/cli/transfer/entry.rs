//! One key of an export, and its line of JSON.

use bytes::Bytes;
use pulsetree_storage::txn::{Op, Txn, VALUE_BYTES_MAX};
use serde::{Deserialize, Serialize};

use crate::client::json::{self, Blob};
use crate::client::protocol::LEASE_SECONDS_MAX;
use crate::{Item, LeaseId};

/// What an export ends with if it fails, so that no import takes it for whole.
pub(super) const CUT_SHORT: &str = "the export failed here";
/// For a key whose lease has ended since it was read, and which should soon go too.
pub(super) const TTL_OF_ENDED: u64 = 10;

pub(super) struct Entry {
    pub key: Bytes,
    pub value: Bytes,
    /// With its seconds.
    pub lease: Option<(LeaseId, u64)>,
}

/// The format of exports. It does not follow the API's items, which may gain fields.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    mod_revision: Option<u64>,
    create_revision: Option<u64>,
    version: Option<u64>,
    /// Text, since tools whose numbers are doubles would round etcd's ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl: Option<u64>,
}

impl Line {
    pub fn new(item: Item, ttl: Option<u64>) -> Self {
        let ((key, key_base64), (value, value_base64)) =
            (Blob::split(item.key), Blob::split(item.value));
        let [mod_revision, create_revision, version] =
            [item.mod_revision, item.create_revision, item.version].map(Some);
        let lease = item.lease.map(|id| id.to_string());
        Self {
            key,
            key_base64,
            value,
            value_base64,
            mod_revision,
            create_revision,
            version,
            lease,
            ttl,
        }
    }
}

impl Entry {
    pub fn parse(line: &str) -> Result<Self, String> {
        if line == CUT_SHORT {
            return Err(CUT_SHORT.into());
        } else if line.starts_with("pulsetree backup") {
            return Err("this is a backup; use `pulsetree restore`".into());
        } else if !line.starts_with('{') {
            return Err(
                r#"expected an object on each line, such as {"key": "a", "value": "1"}"#.into()
            );
        }
        let read: Line = serde_json::from_str(line).map_err(|error| {
            json::explain(&error).replace(" at line 1 column", " at column")
                + json::quote_hint(line, &error)
        })?;
        let lease = match (read.lease.map(|id| id.parse()), read.ttl) {
            (None, None) => None,
            (Some(Ok(0) | Err(_)), _) => {
                return Err(r#"`lease` must be an id, such as "5120""#.into());
            }
            (Some(Ok(id)), Some(ttl)) => Some((LeaseId(id), ttl)),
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
