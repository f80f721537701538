//! Small requests that cause much work get the right answers. `pulsetree-testbed heavy` measures them.

use clap::ValueEnum;
use pulsetree_testbed::bench::heavy::{Case, measure};

use crate::support::*;

#[tokio::test]
async fn each_heavy_request_is_answered_rightly_while_other_keys_are_served() {
    for &case in Case::value_variants() {
        let outcome = measure(BINARY.as_ref(), case, 20).await.unwrap();
        assert!(outcome.copied.is_none_or(|(read, sent)| read < 3 * sent), "{:?}", outcome.copied);
    }
}

#[tokio::test]
async fn compacting_gives_up_history_and_refuses_the_future() {
    let cluster = cluster(1).await;
    let client = cluster.client();
    let [old, new] =
        [client.put("key", "old").await.unwrap(), client.put("key", "new").await.unwrap()];
    assert!(run(&cluster, 0, &["compact"]).success().contains(&format!("is {new}")));
    assert_eq!(client.compact(Some(old)).await.unwrap(), new);
    http(&cluster.peers[0], &format!("GET /v1/kv/key?revision={old}"), &[], "").assert_error(
        410,
        "compacted",
        "",
    );
    assert_eq!(client.compact(Some(new + 100)).await.unwrap_err().code(), "future_revision");
}
