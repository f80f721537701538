//! Both sides of a partition write.

use pulsetree::{Comparison, Guard, Op, TentativeState, Txn};

use crate::support::*;

#[test]
#[ignore = "needs root"]
fn after_healing_each_tentative_transaction_has_one_outcome_everywhere() {
    let names = ["a", "b", "c", "ship", "tender"];
    let testbed = up(&names
        .map(|name| format!("{{ name = '{name}', arguments = ['--mirror', 'cabin/'] }}"))
        .join(","));
    await_statuses(&testbed, "the mirrors are whole", |all| {
        all.iter().all(|it| it.mirror_revision.is_some())
    });
    testbed.network.partition(&["ship", "tender"]).unwrap();
    await_statuses(&testbed, "two are cut off", |all| {
        all.iter().filter(|it| it.primary).count() == 3
    });
    let write = |name: &str, txn: Txn| {
        testbed
            .call(name, |client| async move { client.tentative(&txn).await })
            .wait()
            .unwrap()
            .id
            .unwrap()
    };
    let mut expected = Vec::new();
    for (name, fate) in [("a", TentativeState::Committed), ("ship", TentativeState::Aborted)] {
        let booking = Txn::new().when(Guard::absent("cabin/7")).then(Op::put("cabin/7", name));
        let bill = Txn::new()
            .when(Guard::value("cabin/7", Comparison::Equal, name))
            .then(Op::add("bills", 1));
        expected.extend([booking, bill].map(|txn| (write(name, txn), fate)));
    }
    for name in names.repeat(4) {
        let blind =
            Txn::new().then(Op::add("sales", 1)).then(Op::put(format!("seen/{name}"), "yes"));
        expected.push((write(name, blind), TentativeState::Committed));
    }
    testbed.network.heal().unwrap();
    await_statuses(&testbed, "all is settled", |all| {
        all.iter().all(|it| it.primary && it.tentative == 0)
    });
    for name in names {
        for &(id, fate) in &expected {
            let ask = || {
                Ok(testbed
                    .call(name, |client| async move { client.tentative_wait(id).await })
                    .wait()?)
            };
            assert_eq!(until("it has heard", ask).unwrap().state, fate, "{id} at {name}");
        }
        for (key, value) in
            [("cabin/7", "a"), ("bills", "1"), ("sales", "20"), ("seen/tender", "yes")]
        {
            let item =
                testbed.call(name, |client| async move { client.get(key).await }).wait().unwrap();
            assert_eq!(item.unwrap().value, value.as_bytes());
        }
    }
}
