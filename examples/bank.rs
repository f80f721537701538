//! Moves money between two accounts from several tasks at once, without ever overdrawing.
//!
//! Run it with `cargo run --example bank [ADDRESS]`.

use std::error::Error;

use pulsetree::{Client, Item, Op, Txn};

type Failure = Box<dyn Error + Send + Sync>;

const ANN: &str = "example/account/ann";
const BOB: &str = "example/account/bob";

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:7401".to_owned());
    let client = Client::new([address])?;
    client.txn(&Txn::new().then(Op::put(ANN, "100")).then(Op::put(BOB, "0"))).await?;

    // Five transfers of 30 race for a balance of 100, so exactly three of them can be made.
    let transfers: Vec<_> = (0..5).map(|_| tokio::spawn(transfer(client.clone(), 30))).collect();
    let mut made = 0;
    for transfer in transfers {
        made += u32::from(transfer.await??);
    }
    let (ann, bob) = (balance(client.get(ANN).await?)?, balance(client.get(BOB).await?)?);
    println!("{made} transfers were made; Ann has {ann}, and Bob has {bob}");
    Ok(())
}

/// Returns whether Ann had enough. If another transaction changes her balance between the read and
/// the commit, `transact` runs the closure again.
async fn transfer(client: Client, amount: i64) -> Result<bool, Failure> {
    client
        .transact(async |mut txn| {
            let has_enough = balance(txn.get(ANN).await?)? >= amount;
            if has_enough {
                txn.add(ANN, -amount);
                txn.add(BOB, amount);
            }
            Ok(has_enough)
        })
        .await
}

/// Numbers are stored as decimal text, and a missing key counts as zero.
fn balance(item: Option<Item>) -> Result<i64, Failure> {
    item.map_or(Ok(0), |item| Ok(String::from_utf8(item.value)?.parse()?))
}
