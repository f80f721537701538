//! A checked workload: guarded transfers between accounts in different slots, and audits.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pulsetree::{
    Client, Comparison, Consistency, Error, ErrorKind, Guard, Item, Op, OpResult, Range, Txn,
};

use crate::support::*;

pub const ACCOUNTS: usize = 40;
const OPENING: i64 = 100;

#[derive(Clone, Default)]
pub struct Bank {
    opened: u64,
    /// What each transfer's client was told, by receipt: its revision, or that it was not done.
    told: Arc<Mutex<BTreeMap<String, Option<u64>>>>,
    /// One error of each code that a client has had.
    pub errors: Arc<Mutex<BTreeMap<String, Error>>>,
}

pub fn account(index: usize) -> String {
    format!("account/{index:02}")
}

fn balance(item: &Item) -> i64 {
    std::str::from_utf8(&item.value).unwrap().parse().unwrap()
}

impl Bank {
    /// Starts two clients that transfer at each peer, and one that audits.
    pub async fn open(cluster: &Cluster) -> (Self, Load) {
        let opening = (0..ACCOUNTS).map(|index| Op::put(account(index), OPENING.to_string()));
        let opened =
            cluster.client().txn(&opening.fold(Txn::new(), Txn::then)).await.unwrap().revision;
        cluster.await_steady().await;
        let (bank, mut load) = (Self { opened, ..Self::default() }, Load::default());
        for (index, peer) in cluster.peers.iter().chain(&cluster.peers).enumerate() {
            let (client, bank) = (peer.client(), bank.clone());
            load.spawn(move |turn| {
                bank.clone().transfer(client.clone(), format!("{index}-{turn}"))
            });
        }
        let consistencies = [Consistency::Local, Consistency::default()].into_iter().cycle();
        for (peer, consistency) in cluster.peers.iter().zip(consistencies) {
            let (client, bank) = (peer.client().with_consistency(consistency), bank.clone());
            load.spawn(move |_| bank.clone().audit(client.clone()));
        }
        (bank, load)
    }

    fn note(&self, error: &Error) {
        self.errors.lock().unwrap().insert(error.code().to_owned(), error.clone());
    }

    /// Moves 1 between two accounts and leaves a receipt that says which.
    pub async fn transfer(self, client: Client, id: String) -> bool {
        let from = fastrand::usize(..ACCOUNTS);
        let to = (from + fastrand::usize(1..ACCOUNTS)) % ACCOUNTS;
        let read =
            client.txn(&Txn::new().then(Op::get(account(from))).then(Op::get(account(to)))).await;
        let Ok([OpResult::Get(Some(payer)), OpResult::Get(Some(payee))]) =
            read.as_ref().map(|read| &read.results[..])
        else {
            self.note(&read.unwrap_err());
            tokio::time::sleep(Duration::from_millis(10)).await;
            return false;
        };
        let receipt = format!("receipt/{{{}}}/{id}", account(from));
        let txn = Txn::new()
            .when(Guard::mod_revision(&payer.key, Comparison::Equal, payer.mod_revision))
            .when(Guard::mod_revision(&payee.key, Comparison::Equal, payee.mod_revision))
            .then(Op::put(&payer.key, (balance(payer) - 1).to_string()))
            .then(Op::put(&payee.key, (balance(payee) + 1).to_string()))
            .then(Op::put(&receipt, format!("{from} {to}")));
        let revision = match client.txn(&txn).await.inspect_err(|error| self.note(error)) {
            Ok(response) => response.succeeded.then_some(response.revision),
            Err(error) if error.kind() == ErrorKind::Unknown => return false,
            Err(_) => None,
        };
        self.told.lock().unwrap().insert(receipt, revision);
        revision.is_some()
    }

    async fn audit(self, client: Client) -> bool {
        match client.range(&Range::prefix("account/")).await.inspect_err(|error| self.note(error)) {
            // A local read may be from before the accounts were opened.
            Ok(page) if page.revision < self.opened => assert_eq!(page.items, []),
            Ok(page) => assert_eq!(
                page.items.iter().map(balance).sum::<i64>(),
                OPENING * ACCOUNTS as i64,
                "half a transfer"
            ),
            Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
        }
        false
    }

    /// Every running peer must have exactly the transfers that clients were told of, and their sums.
    pub async fn check(&self, cluster: &Cluster) {
        let told = self.told.lock().unwrap().clone();
        for peer in cluster.running() {
            let all = items(&peer.client(), "").await;
            let (accounts, receipts) = all.split_at(ACCOUNTS);
            let revisions: BTreeMap<_, _> =
                receipts.iter().map(|item| (item.key.as_slice(), item.mod_revision)).collect();
            for (receipt, revision) in &told {
                assert_eq!(
                    revisions.get(receipt.as_bytes()),
                    revision.as_ref(),
                    "{receipt} at {}",
                    peer.name
                );
            }
            let mut expected = [OPENING; ACCOUNTS];
            for receipt in receipts {
                let (from, to) =
                    std::str::from_utf8(&receipt.value).unwrap().split_once(' ').unwrap();
                expected[from.parse::<usize>().unwrap()] -= 1;
                expected[to.parse::<usize>().unwrap()] += 1;
            }
            assert_eq!(accounts.iter().map(balance).collect::<Vec<_>>(), expected);
        }
    }
}
