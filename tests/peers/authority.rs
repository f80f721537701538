//! `--tls auto`, and the credentials that go with it.

use pulsetree::{Client, ErrorCode, Grants};

use crate::support::*;

const AUTO: &[&str] = &["--tls", "auto"];

#[tokio::test]
async fn one_credential_reaches_every_peer_through_failures_and_a_restore() {
    let mut cluster = Cluster::start(BINARY, &[AUTO; 3]).await;
    assert!(run(&cluster, 1, &["invite"]).success().contains("start --tls auto --bootstrap"));
    let credential = run(&cluster, 0, &["user", "add", "shop", "--write", "shop/"]).success();
    let shop = Client::from_credential(&credential).unwrap();
    shop.put("shop/a", "1").await.unwrap();
    let stranger = Client::builder([&cluster.peers[0].api])
        .credential(&credential)
        .api_token("pt_0")
        .build()
        .unwrap();
    assert_eq!(stranger.get("shop/a").await.unwrap_err().error_code(), ErrorCode::Unauthenticated);
    run(&cluster, 2, &["backup", "backup"]).success();
    cluster.peers[0].kill();
    eventually("another peer serves", async || shop.get("shop/a").await.ok()).await.unwrap();

    let mut restored = restore(&cluster.path().join("backup")).await;
    restored.peers[0].stop().await;
    assert!(!restored.peers[0].data.join("local.credential").exists());
    restored.peers[0].arguments = AUTO.iter().map(|&it| it.into()).collect();
    restored.peers[0].start();
    let connect = |credential: &str| {
        Client::builder([&restored.peers[0].api]).credential(credential).build().unwrap()
    };
    let shop = connect(&credential);
    assert_eq!(
        eventually("the old credential works", async || shop.get("shop/a").await.ok())
            .await
            .unwrap()
            .value,
        b"1"
    );
    assert_eq!(shop.get("other").await.unwrap_err().error_code(), ErrorCode::PermissionDenied);

    run(&restored, 0, &["auth", "replace-ca"]).success();
    let is_distrusted = async || {
        connect(&credential)
            .get("shop/a")
            .await
            .err()
            .filter(|it| it.error_code() == ErrorCode::Tls)
    };
    eventually("the old CA is not trusted", is_distrusted).await;
    connect(&run(&restored, 0, &["user", "rotate", "shop"]).success()).get("shop/a").await.unwrap();
}

#[tokio::test]
async fn the_certificate_that_is_made_for_kubernetes_is_its_user_until_a_rotation() {
    let cluster = Cluster::start(BINARY, &[AUTO]).await;
    let root = cluster.peers[0].operator();
    let credential = eventually("there is a CA", async || {
        root.add_user("k8s", &Grants::new().write("/registry/")).await.ok()
    })
    .await;
    std::fs::write(cluster.path().join("line"), credential).unwrap();
    let printed = run(
        &cluster,
        0,
        &["credential", "kubernetes", "--credential-file", "line", "--dir", "out"],
    )
    .success();
    assert!(
        printed.contains(&format!("K3S_DATASTORE_ENDPOINT=https://{}\n", cluster.peers[0].api)),
        "{printed}"
    );
    let read = |name| std::fs::read(cluster.path().join("out").join(name)).unwrap();
    let builder = Client::builder([&cluster.peers[0].api]).ca_pem(read("ca.pem"));
    let client =
        builder.clone().identity_pem(read("client.pem"), read("client.key")).build().unwrap();
    eventually("the peer has its certificate", async || client.put("/registry/a", "").await.ok())
        .await;
    assert_eq!(client.get("other").await.unwrap_err().error_code(), ErrorCode::PermissionDenied);
    assert_eq!(
        builder.build().unwrap().get("other").await.unwrap_err().error_code(),
        ErrorCode::Unauthenticated
    );
    root.rotate_user("k8s").await.unwrap();
    assert_eq!(
        client.get("/registry/a").await.unwrap_err().error_code(),
        ErrorCode::Unauthenticated
    );
}
