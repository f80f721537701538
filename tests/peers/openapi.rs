//! `/openapi.json` against a running peer: methods, parameters, and a real answer to each operation.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::*;

struct Api<'a> {
    peer: &'a Peer,
    description: Value,
    tried: BTreeSet<(String, String)>,
}

impl Api<'_> {
    fn resolve<'a>(&'a self, value: &'a Value) -> &'a Value {
        value["$ref"].as_str().map_or(value, |path| self.description.pointer(&path[1..]).unwrap())
    }

    fn operations(&self) -> BTreeSet<(String, String)> {
        let paths = self.description["paths"].as_object().unwrap().iter();
        let all = paths.flat_map(|(path, item)| {
            item.as_object().unwrap().keys().map(|it| (path.clone(), it.to_uppercase()))
        });
        all.collect()
    }

    /// Stricter than JSON Schema, in that a field which is not described does not fit.
    fn fits(&self, schema: &Value, value: &Value) -> bool {
        let schema = self.resolve(schema);
        if let Some(choices) = schema["oneOf"].as_array() {
            return choices.iter().filter(|choice| self.fits(choice, value)).count() == 1;
        }
        if let Some(choices) = schema["anyOf"].as_array() {
            return choices.iter().any(|choice| self.fits(choice, value));
        }
        if schema.get("const").is_some_and(|only| only != value) {
            return false;
        }
        let is =
            |kind: &str| schema["type"] == kind || list(&schema["type"]).contains(&json!(kind));
        match value {
            Value::Null => is("null"),
            Value::Bool(_) => is("boolean"),
            Value::Number(number) => is("number") || (is("integer") && !number.is_f64()),
            Value::String(_) => {
                is("string") && schema["enum"].as_array().is_none_or(|it| it.contains(value))
            }
            Value::Array(items) => {
                is("array") && items.iter().all(|it| self.fits(&schema["items"], it))
            }
            Value::Object(fields) => {
                let fits = |(name, field): (&String, &Value)| {
                    let described =
                        schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
                    *described == true || (described.is_object() && self.fits(described, field))
                };
                is("object")
                    && fields.iter().all(fits)
                    && list(&schema["required"])
                        .iter()
                        .all(|it| fields.contains_key(it.as_str().unwrap()))
            }
        }
    }

    fn send(&self, method: &str, path: &str, body: &Value) -> Answer {
        let token = format!("Pulsetree-Token: {}", BASE64_STANDARD.encode(TOKEN));
        let body = if body.is_null() { String::new() } else { body.to_string() };
        http(self.peer, &format!("{method} {path}"), &[&token], body)
    }

    /// `request` is a method and a path, with a query and with `id` in place of its braces.
    #[track_caller]
    fn expect(&mut self, status: u16, request: &str, id: &str, body: Value) -> Value {
        let (method, target) = request.split_once(' ').unwrap();
        let template = target.split('?').next().unwrap();
        self.tried.insert((template.to_owned(), method.to_owned()));
        let operation = &self.description["paths"][template][method.to_lowercase()];
        if let Some(content) = operation["requestBody"]["content"].get("application/json") {
            assert!(self.fits(&content["schema"], &body), "{request} with {body}");
        }
        let answer = self.send(method, &filled(target, id), &body);
        assert_eq!(answer.status, status, "{request}: {}", String::from_utf8_lossy(&answer.body));
        let name = if status < 300 { status.to_string() } else { "default".to_owned() };
        let kind = answer.header("content-type").unwrap().split(';').next().unwrap();
        let content = &self.resolve(&operation["responses"][name])["content"][kind];
        assert!(content.is_object(), "{request} gave {kind}");
        if kind != "application/json" {
            return Value::Null;
        }
        assert!(self.fits(&content["schema"], &answer.json()), "{request} gave {}", answer.json());
        answer.json()
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn filled(template: &str, id: &str) -> String {
    ["{key}", "{id}", "{name}", "{space}"]
        .iter()
        .fold(template.to_owned(), |path, it| path.replace(it, id))
}

fn api(peer: &Peer) -> Api<'_> {
    Api {
        peer,
        description: http(peer, "GET /openapi.json", &[], "").json(),
        tried: BTreeSet::new(),
    }
}

#[tokio::test]
async fn the_methods_and_parameters_are_those_that_the_routes_take() {
    let cluster = cluster(1).await;
    run(&cluster, 0, &["space", "create", "1", "--peers", "peer0"]).success();
    let api = api(&cluster.peers[0]);
    let operations = api.operations();
    for (path, method) in &operations {
        let refusal = api.send("TRACE", &filled(path, "1"), &Value::Null);
        let allowed = refusal.header("allow").unwrap().split(',').filter(|it| *it != "HEAD");
        // In a space, the method that removes a peer from the cluster is taken too, in order to say why it does not work there.
        let route = path.replace("/spaces/{space}/admin/peers", "/admin/peers");
        let described =
            operations.iter().filter(|(other, _)| *other == route).map(|(_, it)| it.as_str());
        assert_eq!(allowed.collect::<BTreeSet<_>>(), described.collect(), "{path}");

        // The first release ignored the parameters of one route, which still does so unless it is given one of its own.
        let query = if path.contains("/peers/") { "unheard-of&force" } else { "unheard-of" };
        let answer = api.send(method, &format!("{}?{query}", filled(path, "1")), &Value::Null);
        let message = if answer.status == 400 {
            answer.json()["error"]["message"].clone()
        } else {
            json!("")
        };
        let taken = message.as_str().unwrap().split_once("takes: ").map_or("none", |(_, it)| it);
        let parameters = list(&api.description["paths"][path][method.to_lowercase()]["parameters"]);
        let described =
            parameters.iter().map(|it| api.resolve(it)).filter(|it| it["in"] == "query");
        assert_eq!(
            taken.split(", ").filter(|it| *it != "none").collect::<BTreeSet<_>>(),
            described.map(|it| it["name"].as_str().unwrap()).collect(),
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn every_operation_answers_as_described() {
    let cluster = Cluster::start(BINARY, &[&["--mirror", "a"], &[]]).await;
    let (mut api, none) = (api(&cluster.peers[0]), || Value::Null);
    let id_in = |answer: Value| answer["id"].as_str().unwrap().to_owned();

    api.expect(200, "POST /v1/leases", "", json!({"id": 7, "ttl": 600}));
    api.expect(200, "PUT /v1/kv/{key}?lease=7", "a%FF", json!("text"));
    api.expect(200, "GET /v1/kv/{key}", "a%FF", none());
    api.expect(404, "GET /v1/kv/{key}", "absent", none());
    api.expect(200, "DELETE /v1/kv/{key}", "absent", none());
    api.expect(200, "GET /v1/kv", "", none());
    api.expect(200, "POST /v1/compact", "", json!({}));
    api.expect(200, "PUT /v1/admin/level", "", json!({"level": 1}));
    api.expect(400, "GET /v1/watch?previous=perhaps", "", none());
    let ops = json!([
        {"put": {"key": "a", "value": "x"}}, {"get": {"key": "a"}}, {"get": {"key": "absent"}},
        {"add": {"key": "n", "by": 1}}, {"min": {"key": "n", "value": 1}}, {"max": {"key": "n", "value": 1}},
        {"append": {"key": "a", "value": "y"}}, {"range": {"prefix": "a", "limit": 5}},
        {"delete": {"start": "x", "end": "y"}}, {"txn": {"else": []}},
    ]);
    let guard = json!({"key": "a", "version": 5, "is": "less"});
    api.expect(200, "POST /v1/txn", "", json!({"if": [guard], "then": ops}));

    let id = id_in(api.expect(200, "POST /v1/transactions", "", json!({"writes": [{"key": "b"}]})));
    api.expect(200, &format!("PUT /v1/kv/{{key}}?txn={id}"), "b", json!(1));
    api.expect(200, "POST /v1/transactions/{id}/commit", &id, json!({}));
    let id = id_in(api.expect(200, "POST /v1/transactions", "", json!({"timeout": 60})));
    api.expect(200, "DELETE /v1/transactions/{id}", &id, none());

    let doomed = json!({"then": [{"add": {"key": "a", "by": 1}}]});
    let id = id_in(api.expect(202, "POST /v1/txn?mode=tentative", "", doomed));
    cluster.peers[0].client().tentative_wait(id.parse().unwrap()).await.unwrap();
    api.expect(200, "GET /v1/tentative", "", none());
    api.expect(200, "GET /v1/tentative/{id}", &id, none());
    api.expect(202, "POST /v1/tentative/{id}/retry", &id, none());
    api.expect(200, "DELETE /v1/tentative/{id}", &id, none());

    api.expect(
        200,
        "PUT /v1/admin/isolation",
        "",
        json!({"prefix": "s/", "isolation": "interval"}),
    );
    api.expect(200, "PATCH /v1/admin/peers/{name}", "peer1", json!({"zone": "west"}));
    api.expect(200, "PUT /v1/admin/replicas", "", json!({"replicas": null}));
    let grants = json!({"permissions": [{"prefix": "a", "access": "read"}], "rights": ["monitor"], "roles": []});
    api.expect(200, "POST /v1/roles", "", json!({"name": "r", "grants": grants}));
    api.expect(
        200,
        "POST /v1/users",
        "",
        json!({"name": "r", "grants": grants, "password": "p", "enable": false}),
    );
    api.expect(200, "POST /v1/login", "", json!({"name": "r", "password": "p"}));
    api.expect(200, "PATCH /v1/roles/{name}", "r", json!({"revoke": grants}));
    api.expect(200, "PATCH /v1/users/{name}", "r", json!({"grant": grants, "password": null}));
    api.expect(200, "PUT /v1/auth", "", json!({"enabled": false}));
    for request in [
        "GET /v1/leases",
        "GET /v1/leases/{id}",
        "GET /v1/leases/{id}/keys",
        "POST /v1/leases/{id}/renew",
        "DELETE /v1/leases/{id}",
        "GET /v1/status",
        "GET /v1/admin/status",
        "GET /v1/ring",
        "GET /v1/activity",
        "GET /v1/auth",
        "GET /v1/backup/settings",
        "GET /v1/users",
        "GET /v1/roles",
        "POST /v1/admin/ca",
        "GET /metrics",
        "GET /health",
        "GET /livez",
        "GET /readyz",
        "GET /version",
        "GET /openapi.json",
        "GET /",
        "DELETE /v1/admin/isolation?prefix=s/",
    ] {
        api.expect(200, request, "7", none());
    }
    for request in
        ["POST /v1/users/{name}/rotate", "DELETE /v1/users/{name}", "DELETE /v1/roles/{name}"]
    {
        api.expect(200, request, "r", none());
    }
    api.expect(200, "POST /v1/spaces", "", json!({"name": "peer1", "peers": ["peer0", "peer1"]}));
    eventually("the space is up", async || cluster.client().space("peer1").put("a", "").await.ok())
        .await;
    api.expect(200, "PUT /v1/spaces/{space}/members/{name}", "peer1", json!({"weight": 2}));
    for request in [
        "GET /v1/spaces",
        "GET /v1/spaces/{space}",
        "GET /v1/status",
        "DELETE /v1/spaces/{space}/members/{name}",
        "DELETE /v1/spaces/{space}",
    ] {
        api.expect(200, request, "peer1", none());
    }
    api.expect(200, "DELETE /v1/admin/peers/{name}", "peer1", none());
    api.expect(200, "PUT /v1/admin/token", "", json!({"token": "another token for this test"}));
    for (path, method) in api.operations().difference(&api.tried) {
        // The same handler serves it in a space, so it must be described as the one that has been tried.
        let rest = path
            .strip_prefix("/v1/spaces/{space}")
            .unwrap_or_else(|| panic!("{method} {path} has not been tried"));
        let twin = [format!("/v1{rest}"), rest.to_owned()]
            .into_iter()
            .find(|it| api.tried.contains(&(it.clone(), method.clone())))
            .unwrap();
        let responses =
            |path: &str| &api.description["paths"][path][method.to_lowercase()]["responses"];
        assert_eq!(responses(path), responses(&twin));
    }
}
