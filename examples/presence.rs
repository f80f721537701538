//! Announces a worker under a lease, and watches it disappear when nobody renews that lease.
//!
//! Run it with `cargo run --example presence [ADDRESS]`.

use std::time::Duration;

use pulsetree::{Client, Error, ErrorCode, Watch};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:7401".to_owned());
    let client = Client::new([address])?;
    let mut watcher = client.watch(&Watch::prefix("example/workers/")).await?;

    // A real worker would call `client.renew(lease.id)` a few times within each period.
    let lease = client.grant(Duration::from_secs(2)).await?;
    client.put_leased("example/workers/1", "ready", lease.id).await?;

    for _ in 0..2 {
        for event in watcher.next().await?.events {
            let key = String::from_utf8_lossy(&event.key);
            println!("{key} {}", if event.item.is_some() { "has appeared" } else { "has gone" });
        }
    }

    match client.renew(lease.id).await {
        Err(error) if error.error_code() == ErrorCode::NoSuchLease => {
            println!("it is too late to renew")
        }
        other => println!("the lease was renewed for {} s", other?.ttl),
    }
    Ok(())
}
