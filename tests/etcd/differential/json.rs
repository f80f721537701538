//! Messages are compared as JSON, so that no field can be forgotten.

use serde::Serialize;
use serde_json::{Value, json};

use crate::support::Failure;

/// Applies `map` to every revision, and drops what names a cluster or its leader.
pub fn translate(value: &mut Value, map: &impl Fn(&str, i64) -> i64) {
    match value {
        Value::Array(items) => {
            for item in items.iter_mut() {
                translate(item, map);
            }
        }
        Value::Object(fields) => {
            fields.retain(|name, _| {
                !["cluster_id", "member_id", "raft_term"].contains(&name.as_str())
            });
            for (name, field) in fields {
                match field.as_str().and_then(|text| text.parse().ok()) {
                    Some(revision @ 1..) if name.ends_with("revision") => {
                        *field = map(name, revision).to_string().into()
                    }
                    _ => translate(field, map),
                }
            }
        }
        _ => {}
    }
}

pub fn first_difference(ours: &Value, theirs: &Value) -> Option<String> {
    let inner = match (ours, theirs) {
        _ if ours == theirs => return None,
        (Value::Array(a), Value::Array(b)) => a
            .iter()
            .zip(b)
            .enumerate()
            .find_map(|(index, (a, b))| Some(format!("{index}.{}", first_difference(a, b)?))),
        (Value::Object(a), Value::Object(_)) => a
            .iter()
            .find_map(|(name, a)| Some(format!("{name}.{}", first_difference(a, &theirs[name])?))),
        _ => None,
    };
    inner.or_else(|| {
        Some(format!(": ours {:.900}, etcd's {:.900}", ours.to_string(), theirs.to_string()))
    })
}

pub fn outcome(outcome: Result<impl Serialize, Failure>) -> Value {
    outcome.map_or_else(|failure| json!({ "failure": failure.to_string() }), |it| json!(it))
}

pub fn header_revision(outcome: &Value) -> Option<i64> {
    let message =
        if outcome["header"].is_null() { outcome.as_object()?.values().next()? } else { outcome };
    message["header"]["revision"].as_str()?.parse().ok()
}
