//! The JSON that clients send, as both ends see it.
//!
//! Bytes are a string where they are UTF-8, and otherwise go in a twin field ending in `_base64`.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Comparison, Isolation, LeaseId, PrefixIsolation};

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("our types have only string keys").into()
}

/// Reads an object that a person or a program wrote.
pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8], expected: &str) -> Result<T, String> {
    let text = crate::text::decode(bytes).map_err(|error| format!("malformed JSON: {error}"))?;
    // serde would take a list for the fields in their order.
    if !text.trim_start().starts_with('{') {
        return Err(format!("malformed JSON: expected {expected}"));
    }
    serde_json::from_str(&text).map_err(|error| {
        format!("malformed JSON: {}{}", explain(&error), quote_hint(&text, &error))
    })
}

/// Word processors and chat programs replace straight quotes.
pub(crate) fn quote_hint(text: &str, error: &serde_json::Error) -> &'static str {
    let is_suspect = !error.is_data() && text.contains(['“', '”', '„', '‘', '’']);
    if is_suspect { "; it has curly quotes, and JSON takes only straight ones (\")" } else { "" }
}

/// The parser's message, without the names of Rust's types.
pub(crate) fn explain(error: &serde_json::Error) -> String {
    let plain = [
        ("expected i64", "expected a whole number"),
        ("expected u64", "expected a whole number from 0"),
        ("expected u32", "expected a whole number from 0 to 4294967295"),
        ("expected i32", "expected a whole number of 32 bits"),
        ("expected a sequence", "expected a list"),
        ("invalid type: sequence", "invalid type: list"),
        ("invalid type: map", "invalid type: object"),
        ("unknown variant", "unknown name"),
        (
            "unknown field `space`",
            "no request spans spaces, and only the path names one: unknown field `space`",
        ),
    ];
    plain.into_iter().fold(error.to_string(), |text, (rust, words)| text.replace(rust, words))
}

/// Converts between bytes and a pair of twin fields.
pub(crate) struct Blob;

impl Blob {
    pub fn split(bytes: impl AsRef<[u8]>) -> (Option<String>, Option<String>) {
        match std::str::from_utf8(bytes.as_ref()) {
            Ok(text) => (Some(text.to_owned()), None),
            Err(_) => (None, Some(BASE64_STANDARD.encode(bytes))),
        }
    }

    pub fn optional(
        name: &str,
        text: Option<String>,
        base64: Option<String>,
    ) -> Result<Option<Bytes>, String> {
        match (text, base64) {
            (Some(_), Some(_)) => Err(format!("give `{name}` or `{name}_base64`, not both")),
            (None, Some(base64)) => match BASE64_STANDARD.decode(base64) {
                Ok(bytes) => Ok(Some(bytes.into())),
                Err(error) => Err(format!("`{name}_base64` is not base64: {error}")),
            },
            (text, None) => Ok(text.map(Bytes::from)),
        }
    }

    pub fn required(
        name: &str,
        text: Option<String>,
        base64: Option<String>,
    ) -> Result<Bytes, String> {
        Self::optional(name, text, base64)?.ok_or_else(|| format!("missing field `{name}`"))
    }
}

/// Declares a request object: optional fields that are left out when unset, and no others.
macro_rules! object {
    ($(#[$doc:meta])* $name:ident { $($field:ident: $kind:ty),* $(; $required:ident: $required_kind:ty)? }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(deny_unknown_fields, expecting = "an object")]
        #[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct $name {
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$kind>,)*
            $(pub $required: $required_kind,)?
        }
    };
}

mod accounts;
#[cfg(feature = "peer")]
mod activity;
mod spaces;

pub(crate) use accounts::*;
#[cfg(feature = "peer")]
pub(crate) use activity::*;
pub(crate) use spaces::*;

pub(crate) const ONE_KIND_OF_KEYS: &str =
    "name the keys by exactly one of `key`, `prefix`, and `start` with or without `end`";

/// A transaction has up to 1,024 guards and operations, nested up to 16 deep.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an object with `if`, `then` and `else`")]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Txn {
    #[serde(rename = "if", skip_serializing_if = "Vec::is_empty")]
    pub guards: Vec<Guard>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub then: Vec<Op>,
    #[serde(rename = "else", skip_serializing_if = "Vec::is_empty")]
    pub otherwise: Vec<Op>,
}

impl Txn {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        parse(bytes, "an object with `if`, `then` and `else`")
    }

    pub fn may_write(&self) -> bool {
        self.then.iter().chain(&self.otherwise).any(|op| match op {
            Op::Txn(nested) => nested.may_write(),
            op => !matches!(op, Op::Get(_) | Op::Range(_)),
        })
    }
}

object!(
    /// A condition. It names keys as a `Span` does, and has exactly one of `value`, `mod_revision`,
    /// `create_revision`, `version` and `lease`. A `mod_revision` of 0 means that the key is absent.
    Guard {
    key: String,
    key_base64: String,
    prefix: String,
    prefix_base64: String,
    start: String,
    start_base64: String,
    end: String,
    end_base64: String,
    value: String,
    value_base64: String,
    mod_revision: u64,
    create_revision: u64,
    version: u64,
    lease: i64,
    is: Comparison
});

/// One operation of a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) enum Op {
    Get(Get),
    Range(Range),
    Put(Put),
    Add(Add),
    Min(Limit),
    Max(Limit),
    Append(Append),
    Delete(Span),
    Txn(Txn),
}

impl Op {
    /// What it writes, unless it nests.
    pub fn written(&self) -> Option<Span> {
        match self {
            Self::Put(Put { key, key_base64, .. })
            | Self::Add(Add { key, key_base64, .. })
            | Self::Min(Limit { key, key_base64, .. })
            | Self::Max(Limit { key, key_base64, .. })
            | Self::Append(Append { key, key_base64, .. }) => {
                Some(Span { key: key.clone(), key_base64: key_base64.clone(), ..Span::default() })
            }
            Self::Delete(span) => Some(span.clone()),
            Self::Get(_) | Self::Range(_) | Self::Txn(_) => None,
        }
    }
}

object!(Get { key: String, key_base64: String, revision: u64 });
object!(
    /// Reads a page of keys. `limit` is from 1 to 10,000, and 1,000 by default. With `keys_only`, the values are empty.
    Range {
    prefix: String,
    prefix_base64: String,
    start: String,
    start_base64: String,
    end: String,
    end_base64: String,
    after: String,
    after_base64: String,
    limit: u32,
    revision: u64,
    keys_only: bool
});
object!(Put { key: String, key_base64: String, value: String, value_base64: String, lease: i64 });
object!(Add { key: String, key_base64: String; by: i64 });
object!(Limit { key: String, key_base64: String; value: i64 });
object!(Append { key: String, key_base64: String, value: String, value_base64: String });
object!(
    /// Some keys: exactly one of `key`, `prefix`, and `start` with or without `end`, which is excluded.
    Span {
    key: String,
    key_base64: String,
    prefix: String,
    prefix_base64: String,
    start: String,
    start_base64: String,
    end: String,
    end_base64: String
});

/// A live key. Its `version` counts the writes since it was last absent, and `tentative` marks a
/// value whose write is not settled.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Item {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    mod_revision: u64,
    create_revision: u64,
    version: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<i64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    tentative: bool,
}

impl From<crate::Item> for Item {
    fn from(
        crate::Item { key, value, mod_revision, create_revision, version, lease, tentative }: crate::Item,
    ) -> Self {
        let ((key, key_base64), (value, value_base64)) = (Blob::split(key), Blob::split(value));
        Self {
            key,
            key_base64,
            value,
            value_base64,
            mod_revision,
            create_revision,
            version,
            lease: lease.map(|id| id.0),
            tentative,
        }
    }
}

impl TryFrom<Item> for crate::Item {
    type Error = String;

    fn try_from(item: Item) -> Result<Self, String> {
        let Item { mod_revision, create_revision, version, .. } = item;
        let key = Blob::required("key", item.key, item.key_base64)?.into();
        let value = Blob::required("value", item.value, item.value_base64)?.into();
        Ok(Self {
            key,
            value,
            mod_revision,
            create_revision,
            version,
            lease: item.lease.map(LeaseId),
            tentative: item.tentative,
        })
    }
}

/// A key alone.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Key {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
}

impl Key {
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        let (key, key_base64) = Blob::split(bytes);
        Self { key, key_base64 }
    }

    pub fn into_bytes(self) -> Result<Vec<u8>, String> {
        Blob::required("key", self.key, self.key_base64).map(Into::into)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Event {
    #[serde(flatten)]
    kind: EventKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    previous: Option<crate::Item>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum EventKind {
    Put(crate::Item),
    Delete(Key),
}

impl From<crate::Event> for Event {
    fn from(crate::Event { key, item, previous }: crate::Event) -> Self {
        Self {
            kind: item.map_or_else(|| EventKind::Delete(Key::new(key)), EventKind::Put),
            previous,
        }
    }
}

impl TryFrom<Event> for crate::Event {
    type Error = String;

    fn try_from(Event { kind, previous }: Event) -> Result<Self, String> {
        Ok(match kind {
            EventKind::Put(item) => Self { key: item.key.clone(), item: Some(item), previous },
            EventKind::Delete(key) => Self { key: key.into_bytes()?, item: None, previous },
        })
    }
}

object!(
    /// `writes` are keys to reserve. `timeout` is how many seconds it may be idle, from 1 to 600.
    Begin { writes: Vec<Span>, timeout: u64 });

/// An interactive transaction that has begun. Its `revision` is its snapshot.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Begun {
    pub id: String,
    pub revision: u64,
}

object!(
    /// The isolation of the keys under a prefix.
    Rule { prefix: String, prefix_base64: String; isolation: Isolation });

impl From<PrefixIsolation> for Rule {
    fn from(PrefixIsolation { prefix, isolation }: PrefixIsolation) -> Self {
        let (prefix, prefix_base64) = Blob::split(prefix);
        Self { prefix, prefix_base64, isolation }
    }
}

impl TryFrom<Rule> for PrefixIsolation {
    type Error = String;

    fn try_from(Rule { prefix, prefix_base64, isolation }: Rule) -> Result<Self, String> {
        Ok(Self { prefix: Blob::required("prefix", prefix, prefix_base64)?.into(), isolation })
    }
}

object!(
    /// `ttl` is in seconds, from 1 to 315,360,000. Without an `id`, the peer picks one.
    Grant { id: i64; ttl: u64 });

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Leases {
    pub leases: Vec<crate::Lease>,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct LeaseKeys {
    pub keys: Vec<Key>,
}

/// The revision at which a write took effect.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Written {
    pub revision: u64,
}

/// Which peer holds which slots.
#[derive(Serialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Ring {
    pub slots: usize,
    /// How many copies each slot should have.
    pub copies: usize,
    pub peers: Vec<Holding>,
}

/// The `slots` that a peer holds whole, and the `incoming` ones that it is copying.
#[derive(Serialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Holding {
    pub name: String,
    pub connected: bool,
    pub slots: Vec<usize>,
    pub incoming: Vec<usize>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct PeerChange {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
    /// `null` takes the zone away.
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub zone: Option<Option<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root_priority: Option<i32>,
}

fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// A status of 4xx or 503 means that this attempt was not and will not be applied. 504 means that
/// the outcome is unknown.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(rename = "Error"))]
pub(crate) struct ErrorBody {
    pub error: ErrorDetail,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct ErrorDetail {
    /// A name that stays the same, such as `no_primary`.
    pub code: String,
    /// What is wrong, and what to do about it.
    pub message: String,
    /// For a conflict, what was read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read: Option<Box<Span>>,
}

/// The new token has from 16 to 1,024 bytes.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct NewToken {
    pub token: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct NewLevel {
    pub level: std::num::NonZeroU32,
}

/// The copies of each key. `null` means one on every peer.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct NewReplicas {
    #[serde(deserialize_with = "Option::deserialize")]
    pub replicas: Option<std::num::NonZeroU16>,
}

/// What a backup has besides keys and leases. `users_base64` is opaque, and has the hashes of the users' secrets.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct BackupSettings {
    pub replicas: Option<u16>,
    pub users_base64: Option<String>,
    /// The other spaces, which a backup of `default` leaves out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spaces: Vec<String>,
}

/// The oldest revision to keep, or that is kept. A request without one means the latest.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Compaction {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revision: Option<u64>,
}

/// An answer that has nothing to say.
#[derive(Serialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Empty {}

#[derive(Serialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Health {
    pub healthy: bool,
    /// Tools that were made for etcd look for this field.
    pub health: &'static str,
}

/// The version of etcd whose API is served.
#[derive(Serialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct EtcdVersion {
    pub etcdserver: &'static str,
    pub etcdcluster: &'static str,
}
