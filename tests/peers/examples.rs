//! The programs in `examples/`, against a real cluster.

use std::path::Path;
use std::process::Command;

use crate::support::*;

const BANK: &str = "3 transfers were made; Ann has 10, and Bob has 90\n";

async fn output_of(mut command: Command) -> String {
    let cluster = cluster(3).await;
    let output =
        command.arg(&cluster.peers[1].api).output().expect("`cargo test` has built the examples");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn example(name: &str) -> Command {
    Command::new(Path::new(BINARY).with_file_name("examples").join(name))
}

#[tokio::test]
async fn the_bank_is_never_overdrawn() {
    assert_eq!(output_of(example("bank")).await, BANK);
}

#[tokio::test]
async fn a_worker_goes_with_its_lease() {
    let story =
        "example/workers/1 has appeared\nexample/workers/1 has gone\nit is too late to renew\n";
    assert_eq!(output_of(example("presence")).await, story);
}

#[tokio::test]
#[ignore = "needs Python"]
async fn the_bank_in_python_is_never_overdrawn() {
    let mut python = Command::new("python3");
    python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/bank.py"));
    assert_eq!(output_of(python).await, BANK);
}
