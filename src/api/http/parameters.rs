//! The parameters of the routes, as `/openapi.json` describes them.

use super::openapi::Kind::{self, Flag, Integer, Limit, OneOf, Text};
use super::openapi::{Parameter, Place};
use crate::client::protocol;

const fn path(name: &'static str, description: &'static str) -> Parameter {
    Parameter { place: Place::Path, name, kind: Text, description }
}

const fn query(name: &'static str, kind: Kind, description: &'static str) -> Parameter {
    Parameter { place: Place::Query, name, kind, description }
}

const fn header(name: &'static str, kind: Kind, description: &'static str) -> Parameter {
    Parameter { place: Place::Header, name, kind, description }
}

pub const KEY: Parameter =
    path("key", "The key, percent-encoded. It may have 4 KiB, and may contain slashes.");
pub const ID: Parameter = path("id", "The id, as the peer gave it out.");
pub const NAME: Parameter = path("name", "The name, percent-encoded.");

pub const PREFIX: Parameter = query("prefix", Text, "Only the keys that start with this.");
pub const LIMIT: Parameter = query(
    "limit",
    Limit { most: 10_000, default: 1000 },
    "The most keys. A page also ends at about 4 MiB.",
);
pub const AFTER: Parameter = query("after", Text, "Only the keys after this one.");
pub const KEYS_ONLY: Parameter = query("keys_only", Flag, "Leave the values empty.");
pub const REVISION: Parameter =
    query("revision", Integer, "Read the data as it was at this revision.");
pub const READ: Parameter = query(
    "read",
    OneOf(&["linearizable", "local", "tentative"]),
    "The default is linearizable. The other two need no majority, and may give old data.",
);
pub const READ_COMMITTED: Parameter = query(
    "read",
    OneOf(&["linearizable", "local"]),
    "The default is linearizable. A local read needs no majority, and may give old data.",
);
pub const TXN: Parameter = query("txn", Text, "Do it inside this interactive transaction.");
pub const MODE: Parameter = query(
    "mode",
    OneOf(&["tentative"]),
    "Have this peer accept the write, with or without a majority.",
);
pub const LEASE: Parameter = query("lease", Integer, "Delete the key when this lease ends.");

pub const ONE_KEY: Parameter = query("key", Text, "Only this key.");
pub const START: Parameter = query("start", Text, "Only the keys from this one on.");
pub const END: Parameter = query("end", Text, "With start, only the keys before this one.");
pub const FROM: Parameter =
    query("from", Integer, "The first revision. By default the watch begins with the next change.");
pub const PREVIOUS: Parameter = query("previous", Flag, "Add what each change replaced.");

pub const AFTER_ID: Parameter = query("after", Text, "The `next` field of the page before.");
pub const LIMIT_IDS: Parameter =
    query("limit", Limit { most: 1000, default: 1000 }, "The most transactions.");
pub const RULE_PREFIX: Parameter = Parameter {
    place: Place::RequiredQuery,
    ..query("prefix", Text, "The prefix, exactly as it was set.")
};

pub const IF_MATCH: Parameter =
    header("If-Match", Text, "Write only if the key has this ETag, or with * if it exists.");
pub const IF_NONE_MATCH: Parameter =
    header("If-None-Match", Text, "With *, write only if the key is absent.");
pub const IDEMPOTENCY_KEY: Parameter = header(
    protocol::IDEMPOTENCY_KEY,
    Text,
    "Up to 256 bytes. A repeat with the same key, at any peer, returns the first result.",
);
pub const IDEMPOTENCY_SEQUENCE: Parameter = header(
    protocol::IDEMPOTENCY_SEQUENCE,
    Integer,
    "A number that rises with each write under one idempotency key.",
);
pub const LAST_EVENT_ID: Parameter =
    header("Last-Event-ID", Integer, "Resume after this revision.");

pub const FORCE: Parameter =
    query("force", Flag, "Go ahead without the consent of the spaces concerned.");
