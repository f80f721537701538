//! Encryption and authentication of the API.

use std::os::unix::fs::PermissionsExt;

use base64::prelude::{BASE64_STANDARD, Engine};
use pulsetree::{Client, ClientBuilder, ErrorKind};
use rustix::process::Signal;

use crate::pki::*;
use crate::support::*;

const TLS: &str = "--tls-cert cert --tls-key key";

fn trusting(cluster: &Cluster, authority: &Authority) -> ClientBuilder {
    Client::builder([&cluster.peers[0].api]).ca_pem(authority.pem())
}

fn showing(builder: ClientBuilder, identity: &Identity) -> ClientBuilder {
    builder.identity_pem(&identity.certificate, &identity.key)
}

/// A write, small or large, is known not to have happened.
async fn assert_not_done(builder: ClientBuilder, code: &str, words: &str) {
    let client = builder.build().unwrap();
    for size in [1, 1 << 20] {
        let error = client.put("refused", vec![0; size]).await.unwrap_err();
        assert_eq!((error.kind(), error.code()), (ErrorKind::NotDone, code), "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}

fn command(cluster: &Cluster, line: &str) -> Ran {
    run(cluster, 0, &line.split_whitespace().collect::<Vec<_>>())
}

/// Sends SIGHUP, and returns what the peer logged until it had reloaded.
async fn reload(peer: &Peer) -> String {
    let before = peer.log().len();
    peer.signal(Signal::HUP);
    let news = async || Some(peer.log().split_off(before)).filter(|log| log.contains("reloaded"));
    eventually("the peer has reloaded", news).await
}

#[tokio::test]
async fn only_the_api_token_opens_the_api_and_only_the_cluster_token_administers() {
    let (mut cluster, _) = prepare();
    launch(&mut cluster, "", &format!("export PULSETREE_API_TOKEN={API_TOKEN}"));
    let peer = &cluster.peers[0];
    let client = Client::builder([&peer.api]).api_token(API_TOKEN).build().unwrap();
    serving(&client).await;

    for request in ["PUT /v1/kv/refused", "GET /v1/status", "GET /v1/admin/status", "GET /none"] {
        let answer = http(peer, request, &[], vec![0; 4 << 20]);
        answer.assert_error(401, "unauthenticated", "needs the API token");
        assert_eq!(answer.header("www-authenticate"), Some("Bearer realm=\"pulsetree\""));
    }
    assert_eq!(http(peer, "GET /health", &[], "").status, 200);
    for wrong in [TOKEN, &API_TOKEN[1..], &format!("{API_TOKEN}x")] {
        let builder = Client::builder([&peer.api]).api_token(wrong);
        assert_not_done(builder, "unauthenticated", "the API token is wrong").await;
    }
    assert_eq!(client.get("refused").await.unwrap(), None);

    let bearer = format!("Authorization: bearer {API_TOKEN}");
    let as_cluster_token = format!("Pulsetree-Token: {}", BASE64_STANDARD.encode(API_TOKEN));
    assert_eq!(http(peer, "GET /v1/admin/status", &[&bearer, &as_cluster_token], "").status, 403);
    write(&cluster, "cluster-token", TOKEN);
    let list = "peer list --data elsewhere --token-file cluster-token";
    command(&cluster, list).assert_failure(3, "needs the API token");
    assert!(
        command(&cluster, &format!("{list} --api-token-file token")).success().contains("peer0")
    );
}

#[tokio::test]
async fn a_client_certificate_must_be_current_and_from_the_ca() {
    let (mut cluster, ours) = prepare();
    launch(&mut cluster, &format!("{TLS} --tls-client-ca ca"), "true");
    let (builder, identity) = (trusting(&cluster, &ours), ours.issue());
    let client = showing(builder.clone(), &identity).build().unwrap();
    serving(&client).await;

    let words = "needs a client certificate";
    assert_not_done(builder.clone().api_token(API_TOKEN), "unauthenticated", words).await;
    let expired = ours.issue_with(|it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let foreign = Authority::new("theirs").issue();
    for identity in [&expired, &foreign].repeat(20) {
        let builder = showing(builder.clone(), identity);
        assert_not_done(builder, "tls", "refused the client certificate").await;
    }
    assert_eq!(client.get("refused").await.unwrap(), None);

    write(&cluster, "own", identity.certificate + &identity.key);
    let options = "--tls-ca ca --client-cert own --client-key own";
    command(&cluster, &format!("put colour red {options}")).success();
    assert_eq!(command(&cluster, &format!("get colour {options}")).success(), "red");
    assert!(command(&cluster, &format!("invite {options}")).success().contains(TOKEN));
    command(&cluster, "status --tls-ca token").assert_failure(2, "\"token\" is not PEM");
}

#[tokio::test]
async fn a_client_says_why_it_cannot_trust_or_understand_a_peer() {
    let (mut secure, ours) = prepare();
    launch(&mut secure, TLS, "true");
    serving(&trusting(&secure, &ours).build().unwrap()).await;
    let (peer, plain) = (&secure.peers[0], cluster(1).await);

    let theirs = Authority::new("theirs");
    assert_not_done(trusting(&secure, &theirs), "tls", "not from a trusted CA").await;
    assert_not_done(Client::builder([&peer.api]), "tls_required", "use https://").await;
    assert_not_done(trusting(&plain, &ours), "tls", "does not speak TLS").await;
    assert!(plain.peers[0].log().contains("TLS was sent to a port that speaks plain HTTP"));

    // The system's CAs are the default.
    write(&secure, "theirs", theirs.pem());
    let status_with_system_ca = |file| {
        let mut command = secure.command(["status", "--api", &format!("https://{}", peer.api)]);
        command.env("SSL_CERT_FILE", file).env_remove("SSL_CERT_DIR");
        run_with(command, b"")
    };
    status_with_system_ca("ca").success();
    status_with_system_ca("theirs").assert_failure(3, "not from a trusted CA");

    let misnamed = ours.issue_with(|it| it.subject_alt_names.clear());
    write(&secure, "cert", misnamed.certificate);
    write(&secure, "key", misnamed.key);
    reload(peer).await;
    assert_not_done(trusting(&secure, &ours), "tls", "not valid for name").await;
}

#[tokio::test]
async fn bad_settings_are_refused_before_anything_is_founded() {
    let (mut cluster, ours) = prepare();
    let Identity { certificate, key } = ours.issue();
    write(&cluster, "other", &key);
    write(&cluster, "locked", key.replace("PRIVATE", "ENCRYPTED PRIVATE"));
    write(&cluster, "cut", &certificate[..200]);
    write(&cluster, "empty", "");
    write(&cluster, "same", TOKEN);
    write(&cluster, "lines", "one\ntwo");
    let (loopback, everywhere) = (cluster.peers[0].api.clone(), "0.0.0.0:7401".to_owned());
    for (api, options, words) in [
        (&loopback, "--tls-cert cert", "--tls-key"),
        (&loopback, "--tls-client-ca ca", "--tls-cert"),
        (&loopback, "--tls-cert none --tls-key key", "certificate file \"none\": No such file"),
        (&loopback, "--tls-cert token --tls-key key", "\"token\" is not PEM"),
        (&loopback, "--tls-cert key --tls-key cert", "\"key\" holds no certificate"),
        (&loopback, "--tls-cert cert --tls-key cert", "\"cert\" holds no private key"),
        (&loopback, "--tls-cert cut --tls-key key", "\"cut\" is damaged"),
        (&loopback, "--tls-cert cert --tls-key other", "\"other\" does not match"),
        (&loopback, "--tls-cert cert --tls-key locked", "\"locked\" is encrypted"),
        (&loopback, &format!("{TLS} --tls-client-ca empty"), "CA file \"empty\" is empty"),
        (&loopback, "--api-token-file empty", "\"empty\" is empty"),
        (&loopback, "--api-token-file lines", "on one line"),
        (&loopback, "--api-token-file same", "must differ from the cluster token"),
        (&format!("https://{loopback}"), "", "wrong scheme"),
        (&everywhere, "", "no encryption or authentication"),
        (&everywhere, TLS, "no authentication; give --tls auto; or --require-auth"),
        (&everywhere, "--api-token-file token", "no encryption; give --tls auto; or --tls-cert"),
    ] {
        let peer = &cluster.peers[0];
        let mut start = cluster.command(["start", "--stop-with-stdin", "--api", api]);
        start.args(["--listen", &peer.listen, "--data", "peer0"]).args(options.split_whitespace());
        start.env("PULSETREE_TOKEN", TOKEN);
        let ran = run_with(start, b"");
        ran.assert_failure(2, words);
        assert!(!ran.err.contains("serving clients") && peer.disk_bytes() == 0, "{ran:?}");
    }

    // The cluster token is also known from the directory alone.
    cluster.peers[0].start();
    cluster.await_steady().await;
    cluster.peers[0].kill();
    cluster.peers[0].token = None;
    launch(&mut cluster, "--api-token-file same", "true");
    assert_eq!(cluster.peers[0].ended().await.code(), Some(2));
    assert!(cluster.peers[0].log().contains("must differ from the cluster token"));
}

#[tokio::test]
async fn files_saved_on_windows_read_like_clean_ones_and_shared_secrets_draw_a_warning() {
    let (mut cluster, ours) = prepare();
    for (name, is_utf_16) in [("cert", false), ("key", true), ("ca", true), ("token", true)] {
        let text = std::fs::read_to_string(cluster.path().join(name)).unwrap();
        let text = format!("\u{feff}{text}\n").replace('\n', "\r\n");
        let wide = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        write(&cluster, name, if is_utf_16 { wide } else { text.into_bytes() });
    }
    std::fs::set_permissions(cluster.path().join("key"), PermissionsExt::from_mode(0o644)).unwrap();
    launch(&mut cluster, &format!("{TLS} --tls-client-ca ca --api-token-file token"), "true");
    serving(&trusting(&cluster, &ours).api_token(API_TOKEN).build().unwrap()).await;
    command(&cluster, "status --tls-ca ca --api-token-file token").success();
    let log = cluster.peers[0].log();
    assert!(log.contains("\"key\" can be read by other users") && !log.contains("\"token\""));
}

#[tokio::test]
async fn renewed_files_take_effect_at_sighup_and_bad_ones_do_not() {
    let (mut cluster, old) = prepare();
    launch(&mut cluster, &format!("{TLS} --tls-client-ca ca --api-token-file token"), "true");
    let (peer, new) = (&cluster.peers[0], Authority::new("new"));
    let by_token = trusting(&cluster, &old).api_token(API_TOKEN);
    let by_certificate = showing(trusting(&cluster, &old), &old.issue());
    let connected = [by_token.clone(), by_certificate.clone()].map(|it| it.build().unwrap());
    for client in &connected {
        serving(client).await;
    }

    let renewed = new.issue();
    write(&cluster, "cert", renewed.certificate);
    write(&cluster, "ca", "");
    write(&cluster, "token", TOKEN);
    let log = reload(peer).await;
    for words in ["\"key\" does not match", "\"ca\" is empty", "must differ from the cluster token"]
    {
        assert!(log.contains(words), "{log}");
    }
    for client in [by_token, by_certificate].map(|it| it.build().unwrap()).iter().chain(&connected)
    {
        client.put("still", "served").await.unwrap();
    }

    write(&cluster, "key", renewed.key);
    write(&cluster, "ca", new.pem());
    write(&cluster, "token", "the-next-token-for-this-test");
    assert!(reload(peer).await.contains("failed=0"));
    for client in &connected {
        assert_eq!(client.put("refused", "").await.unwrap_err().code(), "unauthenticated");
    }
    let builder = trusting(&cluster, &new);
    for builder in
        [builder.clone().api_token("the-next-token-for-this-test"), showing(builder, &new.issue())]
    {
        builder.build().unwrap().put("again", "served").await.unwrap();
    }
}

#[tokio::test]
async fn no_secret_is_logged_or_shown() {
    let (mut cluster, ours) = prepare();
    let options = format!("{TLS} --tls-client-ca ca --api-token-file token");
    launch(&mut cluster, &options, "export PULSETREE_LOG=trace");
    let (peer, identity, wrong) = (&cluster.peers[0], ours.issue(), "a-mistyped-api-token");
    let builder = trusting(&cluster, &ours);
    let both = showing(builder.clone(), &identity).api_token(API_TOKEN);
    let client = both.clone().build().unwrap();
    serving(&client).await;
    let error = builder.api_token(wrong).build().unwrap().status().await.unwrap_err();
    let connection = open_http2(ours.connect(peer, "h2").await).await;
    for (name, token, status) in
        [("token", wrong, 401), ("token", API_TOKEN, 200), ("authorization", API_TOKEN, 200)]
    {
        assert_eq!(http2(&connection, "GET /v1/status", &[(name, token)], b"").await.0, status);
    }
    http(peer, "GET /v1/status", &[&format!("Authorization: Bearer {API_TOKEN}")], "");
    let key = std::fs::read_to_string(cluster.path().join("key")).unwrap();
    write(&cluster, "key", key.replace('\n', " "));
    assert!(reload(peer).await.contains("failed=1"));

    let mut shown = format!("{both:?} {client:?} {error:?}");
    for line in ["peer list --data peer0 --tls-ca ca", "peer list --help", "start --help"] {
        let mut command = cluster.command(line.split(' '));
        command.env("PULSETREE_LOG", "trace").env("PULSETREE_API", &peer.api);
        command.env("PULSETREE_API_TOKEN", API_TOKEN);
        let ran = run_with(command, b"");
        shown += &ran.err;
        shown += &ran.success();
    }
    shown += &peer.log();
    assert!(shown.contains("TRACE"));
    let keys = [&key, &identity.key].map(|key| key.lines().nth(2).unwrap());
    for secret in [API_TOKEN, wrong, TOKEN, &BASE64_STANDARD.encode(TOKEN)].iter().chain(&keys) {
        let as_numbers = format!("{:?}", secret.as_bytes());
        assert!(!shown.contains(secret), "{secret}");
        assert!(!shown.contains(as_numbers.trim_matches(['[', ']'])), "{secret}");
    }
}

#[tokio::test]
async fn a_certificate_is_the_user_that_it_names_and_others_keep_their_full_access() {
    let (mut cluster, authority) = prepare();
    launch(&mut cluster, &format!("{TLS} --tls-client-ca ca --api-token-file token"), "true");
    let named = |name: &str| {
        let identity =
            authority.issue_with(|it| it.distinguished_name.push(rcgen::DnType::CommonName, name));
        showing(trusting(&cluster, &authority), &identity)
    };
    let (ann, other) = (named("ann").build().unwrap(), named("other").build().unwrap());
    serving(&ann).await;
    let credential = command(&cluster, "user add ann --write ann/ --tls-ca ca").success();
    for client in [&ann, &Client::from_credential(&credential).unwrap()] {
        client.put("ann/a", "").await.unwrap();
        assert_eq!(client.put("b", "").await.unwrap_err().code(), "permission_denied");
    }
    other.put("b", "").await.unwrap();
    trusting(&cluster, &authority)
        .api_token(API_TOKEN)
        .build()
        .unwrap()
        .put("b", "")
        .await
        .unwrap();
    command(&cluster, "user remove ann").success();
    assert_not_done(named("ann"), "unauthenticated", "revoked").await;
    assert_not_done(named("other").credential(credential), "unauthenticated", "revoked").await;
}

#[tokio::test]
async fn an_expired_certificate_is_a_problem_that_the_commands_on_its_machine_still_show() {
    let (mut cluster, authority) = prepare();
    let Identity { certificate, key } =
        authority.issue_with(|it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    write(&cluster, "cert", certificate);
    write(&cluster, "key", key);
    launch(&mut cluster, &format!("{TLS} --api-token-file token"), "true");
    cluster.await_steady().await;
    let checked = command(&cluster, "status --check");
    assert!(checked.code == 1 && checked.out.contains("certificate has expired"), "{checked:?}");
    command(&cluster, "invite").success();
    command(&cluster, "backup copy").success();

    let Identity { certificate, key } = authority.issue();
    write(&cluster, "cert", certificate);
    write(&cluster, "key", key);
    reload(&cluster.peers[0]).await;
    assert!(!command(&cluster, "status").success().contains("certificate"));
}
