//! The classic anomalies. Each is tried under both isolations, within a group and across slots.

use pulsetree_storage::model::Keys;

use crate::support::*;

/// Gives the story a prefix, and two keys with it that hold 0.
fn everywhere(story: impl Fn(&mut World, &str, &str, &str)) {
    for isolation in [Isolation::Strict, Isolation::Interval] {
        for in_group in [true, false] {
            println!("{isolation:?}, in one group: {in_group}");
            let world = &mut cluster(&[1; 3], 1);
            isolate(world, isolation);
            let (prefix, [x, y]) = match in_group {
                true => ("{g}", ["{g}x", "{g}y"].map(String::from)),
                false => ("key", [B, C].map(|replica| key_held_by(world, &[replica]))),
            };
            for key in [&x, &y] {
                world.call(A, put(key, "0")).unwrap();
            }
            story(world, prefix, &x, &y);
        }
    }
}

fn one(key: &str) -> Keys {
    Keys::One(key.to_owned().into())
}

#[test]
fn no_dirty_read() {
    everywhere(|world, _, x, y| {
        let mut writer = Session::begin(world, A);
        writer.get(world, y);
        writer.put(x, "dirty");
        writer.put(y, "dirty");
        assert_eq!(writer.get(world, x), "dirty");
        assert_eq!(Session::begin(world, A).get(world, x), "0");
        world.call(B, put(y, "1")).unwrap();
        // Not even while its doomed commit is under way.
        let commit = world.submit(A, writer.sealed(world));
        assert_eq!(Session::begin(world, B).get(world, x), "0");
        assert!(world.await_answer(commit).unwrap().is_err());
        assert_eq!(read(world, C, x), "0");
    });
}

#[test]
fn no_non_repeatable_read() {
    everywhere(|world, _, x, _| {
        let mut reader = Session::begin(world, A);
        assert_eq!(reader.get(world, x), "0");
        world.call(A, put(x, "1")).unwrap();
        assert_eq!(reader.get(world, x), "0");
        reader.commit(world).unwrap();
    });
}

#[test]
fn no_lost_update() {
    everywhere(|world, _, x, y| {
        let [mut first, mut second] = [A, B].map(|peer| Session::begin(world, peer));
        for (session, name) in [(&mut first, "first"), (&mut second, "second")] {
            assert_eq!(session.get(world, x), "0");
            for key in [x, y] {
                session.put(key, name);
            }
        }
        assert_eq!([first.commit(world), second.commit(world)], [Ok(()), Err(one(x))]);
        assert_eq!([x, y].map(|key| read(world, C, key)), ["first"; 2]);
    });
}

#[test]
fn no_read_skew() {
    everywhere(|world, _, x, y| {
        let mut reader = Session::begin(world, A);
        assert_eq!(reader.get(world, x), "0");
        world.call(A, add(&[x, y])).unwrap();
        assert_eq!(reader.get(world, y), "0");
        reader.commit(world).unwrap();
    });
}

#[test]
fn no_write_skew() {
    everywhere(|world, _, x, y| {
        let [mut first, mut second] = [A, B].map(|peer| Session::begin(world, peer));
        for (session, seen, written) in [(&mut first, y, x), (&mut second, x, y)] {
            assert_eq!(session.get(world, seen), "0");
            session.put(written, "1");
        }
        assert_eq!([first.commit(world), second.commit(world)], [Ok(()), Err(one(x))]);
        assert_eq!(read(world, C, y), "0");
    });
}

#[test]
fn no_phantom_in_a_range_or_of_an_absent_key() {
    everywhere(|world, prefix, x, y| {
        for (round, in_range) in [("a", true), ("b", false)] {
            let new = [x, y].map(|key| format!("{key}{round}"));
            let seen =
                |other: &str| if in_range { Keys::prefix(prefix.as_bytes()) } else { one(other) };
            let [mut first, mut second] = [A, B].map(|peer| Session::begin(world, peer));
            for (session, own, other) in
                [(&mut first, &new[0], &new[1]), (&mut second, &new[1], &new[0])]
            {
                assert!(!session.read(world, seen(other)).contains(round));
                session.put(own, round);
            }
            assert_eq!([first.commit(world), second.commit(world)], [Ok(()), Err(seen(&new[0]))]);
        }
    });
}

/// The withdrawal precedes the deposit, which it did not see; the report sees only the deposit.
#[test]
fn no_read_only_anomaly() {
    for report_ends_first in [true, false] {
        everywhere(|world, _, checking, savings| {
            let mut withdrawal = Session::begin(world, A);
            assert_eq!([checking, savings].map(|key| withdrawal.get(world, key)), ["0"; 2]);
            withdrawal.put(checking, "-11");
            world.call(B, put(savings, "20")).unwrap();
            let mut report = Session::begin(world, C);
            assert_eq!([checking, savings].map(|key| report.get(world, key)), ["0", "20"]);
            let mut order = [report, withdrawal];
            order.rotate_left(usize::from(!report_ends_first));
            assert_eq!(order.map(|it| it.commit(world)).iter().flatten().count(), 1);
        });
    }
}

#[test]
fn nor_when_the_report_is_a_plain_range_read() {
    everywhere(|world, prefix, checking, savings| {
        let mut withdrawal = Session::begin(world, A);
        withdrawal.get(world, savings);
        withdrawal.put(checking, "-11");
        world.call(B, put(savings, "20")).unwrap();
        let keys = Keys::prefix(prefix.as_bytes());
        world
            .call(C, txn(vec![Op::Read { keys, limit: 9, revision: None, with_values: true }]))
            .unwrap();
        assert_eq!(withdrawal.commit(world), Err(one(savings)));
    });
}
