//! `/openapi.json`, made from the table of routes and from the types that the handlers read and write.

use std::borrow::Cow;

use axum::http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::gate::{Gate, Scope};
use crate::api::admission::need::Need;
use crate::client::json;
use crate::client::protocol::CLUSTER_TOKEN;

pub(super) const SPACE: Parameter = Parameter {
    place: Place::Path,
    name: "space",
    kind: Kind::Text,
    description: "The name of a space.",
};
const INTRODUCTION: &str = "Any peer answers any request, except that the requests of an interactive transaction must go to the peer that began it. In JSON, bytes that are not UTF-8 go in a twin field whose name ends in _base64. A request may have no unknown fields, but later versions may add fields and names to answers. A request may have 1.5 MiB. Integers have 64 bits.";

/// One method of one path.
pub(super) struct Operation {
    pub method: Method,
    /// As the router takes it, so that `{*name}` may contain slashes.
    pub path: &'static str,
    /// Generated clients name their functions after this, so it must not change.
    pub id: &'static str,
    pub summary: &'static str,
    pub parameters: &'static [Parameter],
    /// The body of the request, and whether it is required.
    pub request: Option<(Body, bool)>,
    /// Each status of success, with what it means and its body.
    pub answers: Vec<(u16, &'static str, Body)>,
    pub gate: Gate,
    pub scope: Scope,
}

#[derive(Clone, Copy)]
pub(super) enum Body {
    Json(fn(&mut SchemaGenerator) -> Schema),
    /// A body of this media type.
    Other(&'static str),
}

#[derive(Clone, Copy)]
pub(super) struct Parameter {
    pub place: Place,
    pub name: &'static str,
    pub kind: Kind,
    pub description: &'static str,
}

#[derive(Clone, Copy)]
pub(super) enum Place {
    Path,
    Query,
    RequiredQuery,
    Header,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Text,
    Flag,
    Integer,
    /// A count from 1 to `most`.
    Limit {
        most: usize,
        default: usize,
    },
    OneOf(&'static [&'static str]),
}

impl Body {
    pub fn of<T: JsonSchema>() -> Self {
        Self::Json(SchemaGenerator::subschema_for::<T>)
    }

    fn describe(self, schemas: &mut SchemaGenerator) -> Value {
        match self {
            Self::Json(schema) => json!({"application/json": {"schema": schema(schemas)}}),
            Self::Other(media_type) => json!({media_type: {}}),
        }
    }
}

impl Parameter {
    fn describe(&self) -> Value {
        let (place, required) = match self.place {
            Place::Path => ("path", true),
            Place::Query => ("query", false),
            Place::RequiredQuery => ("query", true),
            Place::Header => ("header", false),
        };
        let schema = match self.kind {
            Kind::Text => json!({"type": "string"}),
            Kind::Flag => json!({"type": "boolean"}),
            Kind::Integer => json!({"type": "integer"}),
            Kind::Limit { most, default } => {
                json!({"type": "integer", "minimum": 1, "maximum": most, "default": default})
            }
            Kind::OneOf(names) => json!({"type": "string", "enum": names}),
        };
        let Self { name, description, .. } = self;
        json!({"name": name, "in": place, "required": required, "description": description, "schema": schema})
    }
}

impl Operation {
    fn describe(&self, schemas: &mut SchemaGenerator) -> Value {
        let parameters: Vec<_> = self.parameters.iter().map(Parameter::describe).collect();
        let mut operation = json!({
            "operationId": self.id,
            "summary": self.summary,
            "parameters": parameters,
            "responses": {"default": {"$ref": "#/components/responses/Error"}},
        });
        if let Some((body, required)) = self.request {
            operation["requestBody"] =
                json!({"required": required, "content": body.describe(schemas)});
        }
        for (status, description, body) in &self.answers {
            operation["responses"][status.to_string()] =
                json!({"description": description, "content": body.describe(schemas)});
        }
        operation["security"] = match self.gate {
            Gate::Client(Need::Nothing) => json!([]),
            Gate::Client(_) => json!([{}, {"apiToken": []}]),
            Gate::Operator(_) => {
                json!([{"clusterToken": []}, {"clusterToken": [], "apiToken": []}, {"apiToken": []}])
            }
            Gate::ClusterToken => {
                json!([{"clusterToken": []}, {"clusterToken": [], "apiToken": []}])
            }
        };
        if let Gate::Client(Need::Right(right)) | Gate::Operator(right) = self.gate {
            operation["description"] = format!(
                "A user needs the right to {}.",
                format!("{right:?}").to_lowercase().replace("backup", "back up")
            )
            .into();
        }
        operation
    }
}

pub(super) fn describe(operations: impl IntoIterator<Item = Operation>) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut schemas =
        settings.with(|it| it.definitions_path = "/components/schemas".into()).into_generator();
    let mut paths = Map::new();
    for operation in operations {
        let item = paths.entry(operation.path.replace('*', "")).or_insert_with(|| json!({}));
        item[operation.method.as_str().to_lowercase()] = operation.describe(&mut schemas);
        if operation.scope == Scope::AnySpace {
            let mut twin = operation.describe(&mut schemas);
            twin["operationId"] = format!("{}InSpace", operation.id).into();
            twin["parameters"].as_array_mut().expect("it is a list").push(SPACE.describe());
            let path = format!(
                "/v1/spaces/{{space}}{}",
                operation.path.trim_start_matches("/v1").replace('*', "")
            );
            paths.entry(path).or_insert_with(|| json!({}))
                [operation.method.as_str().to_lowercase()] = twin;
        }
    }
    let error = Body::of::<json::ErrorBody>().describe(&mut schemas);
    let license = env!("CARGO_PKG_LICENSE");
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "pulsetree",
            "version": "1",
            "description": INTRODUCTION,
            "license": {"name": license, "identifier": license},
        },
        "servers": [{"url": "/"}],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "apiToken": {"type": "http", "scheme": "bearer", "description": "A user's credential or token, or the peer's API token."},
                "clusterToken": {"type": "apiKey", "in": "header", "name": CLUSTER_TOKEN, "description": "The cluster token, in base64."},
            },
            "responses": {
                "Error": {"description": "The request was refused, or its outcome is unknown.", "content": error},
            },
            "schemas": schemas.take_definitions(true),
        },
    })
}

/// Gives a public type the schema of the type that it is sent as.
macro_rules! sent_as {
    ($($public:ty => $sent:ty),* $(,)?) => {$(
        impl JsonSchema for $public {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                <$sent>::schema_name()
            }

            fn json_schema(schemas: &mut SchemaGenerator) -> Schema {
                schemas.subschema_for::<$sent>()
            }
        }
    )*};
}

sent_as! {
    crate::Item => json::Item,
    crate::LeaseId => i64,
    crate::Permission => json::Permission,
    crate::PrefixIsolation => json::Rule,
    crate::TentativeId => String,
    crate::Txn => json::Txn,
}
