//! Random requests, in etcd's revisions, of which some are wrong on purpose.

use fastrand::Rng;

use crate::support::*;

const LEASES: [i64; 5] = [-7, 1, 2, 3, 1 << 60];

pub struct Dice {
    pub rng: Rng,
    /// In order.
    pub keys: Vec<Bytes>,
    /// How many keys a deletion may span.
    pub deletion_max: usize,
    pub latest: i64,
    pub compacted: i64,
    /// Whether reads or writes may fail on the data. If both do, etcd names the write's fault first.
    reads_may_fail: bool,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        let names: [&[u8]; 9] =
            [b"\0", b"a", b"a\0", b"a/", b"b", b"{g}", b"{g}/", b"\xff", b"\xff\xff"];
        let endings: [&[u8]; 4] = [b"", b"1", b"2", b"{h}"];
        let mut keys: Vec<Bytes> =
            names.iter().flat_map(|name| endings.map(|end| [*name, end].concat().into())).collect();
        keys.sort();
        let (rng, deletion_max) = (Rng::with_seed(seed), keys.len());
        Self { rng, keys, deletion_max, latest: 1, compacted: 0, reads_may_fail: false }
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn sometimes<T: Default>(&mut self, count: u32, draw: impl FnOnce(&mut Self) -> T) -> T {
        if self.one_in(count) { draw(self) } else { T::default() }
    }

    fn key(&mut self) -> Bytes {
        let key = self.keys[self.rng.usize(..self.keys.len())].clone();
        if self.one_in(200) { Bytes::new() } else { key }
    }

    fn span(&mut self) -> (Bytes, Bytes) {
        let (a, b) = (self.key(), self.key());
        match self.rng.u8(..16) {
            0..5 => (a, Bytes::new()),
            5..7 => (a, bytes([0])),
            7..10 => (bytes([0]), bytes([0])),
            10 => (a, b),
            _ => (a.clone().min(b.clone()), a.max(b)),
        }
    }

    fn value(&mut self) -> Bytes {
        (0..self.rng.usize(..3)).map(|_| b"xy\0\xff"[self.rng.usize(..4)]).collect()
    }

    pub fn lease(&mut self) -> i64 {
        LEASES[self.rng.usize(..LEASES.len())]
    }

    /// Mostly a recent one.
    pub fn revision(&mut self) -> i64 {
        match self.rng.u8(..8) {
            0 => self.rng.i64(-1..=self.latest),
            // The near future has no rank: the next write may come after a gap.
            1 => self.latest + 1000 * self.rng.i64(0..2),
            _ => self.rng.i64((self.latest - 40).max(1)..=self.latest),
        }
    }

    pub fn range(&mut self) -> RangeRequest {
        let ((key, range_end), revision) = (self.span(), self.sometimes(4, Self::revision));
        let is_readable = (self.compacted..=self.latest).contains(&revision);
        let limits = [-1, 1, 1, 2, 3, 7, 150, 1500];
        RangeRequest {
            key,
            range_end,
            limit: self.sometimes(2, |it| limits[it.rng.usize(..limits.len())]),
            revision: if is_readable || self.reads_may_fail { revision } else { 0 },
            sort_order: self.sometimes(2, |it| it.rng.i32(0..3)),
            sort_target: self.sometimes(2, |it| it.rng.i32(0..5)),
            serializable: self.one_in(6),
            keys_only: self.one_in(5),
            count_only: self.one_in(10),
            min_mod_revision: self.sometimes(8, Self::revision),
            max_mod_revision: self.sometimes(8, Self::revision),
            min_create_revision: self.sometimes(10, Self::revision),
            max_create_revision: self.sometimes(10, Self::revision),
        }
    }

    pub fn put(&mut self) -> PutRequest {
        let mut request =
            message!(PutRequest { key: self.key(), value: self.value(), prev_kv: self.one_in(3) });
        if !self.reads_may_fail {
            request.lease = self.sometimes(4, Self::lease);
            (request.ignore_value, request.ignore_lease) = (self.one_in(12), self.one_in(12));
        }
        if request.ignore_value && !self.one_in(8) {
            request.value.clear();
        }
        request
    }

    pub fn delete(&mut self) -> DeleteRangeRequest {
        let first = self.rng.usize(..self.keys.len());
        let length = if self.one_in(10) { self.deletion_max } else { 3 };
        let end = self.keys.get(first + self.rng.usize(..=length)).cloned().unwrap_or(bytes([0]));
        let range_end = if self.one_in(2) { end } else { Bytes::new() };
        DeleteRangeRequest { key: self.keys[first].clone(), range_end, prev_kv: self.one_in(2) }
    }

    fn compare(&mut self) -> Compare {
        let (key, range_end) =
            if self.one_in(4) { self.span() } else { (self.key(), Bytes::new()) };
        let mut compare = message!(Compare {
            key,
            range_end,
            result: self.rng.i32(0..4),
            target: self.rng.i32(0..5)
        });
        match if self.one_in(20) { self.rng.i32(0..6) } else { compare.target } {
            0 => compare.version = self.rng.i64(-1..4),
            1 => compare.create_revision = self.sometimes(2, Self::revision),
            2 => compare.mod_revision = self.sometimes(2, Self::revision),
            3 => compare.value = self.value(),
            4 => compare.lease = self.sometimes(2, Self::lease),
            _ => {}
        }
        compare
    }

    pub fn txn(&mut self, depth: u8) -> TxnRequest {
        let compare = (0..self.rng.usize(..3)).map(|_| self.compare()).collect();
        let [success, failure] =
            [5, 4].map(|most| (0..self.rng.usize(..most)).map(|_| self.op(depth)).collect());
        TxnRequest { compare, success, failure }
    }

    fn op(&mut self, depth: u8) -> RequestOp {
        let request = match self.rng.u8(..12) {
            0..4 => Op::RequestRange(self.range()),
            4..6 => Op::RequestDeleteRange(self.delete()),
            6..8 if depth > 0 => Op::RequestTxn(self.txn(depth - 1)),
            _ => Op::RequestPut(self.put()),
        };
        RequestOp { request: Some(request).filter(|_| !self.one_in(500)) }
    }

    pub fn request(&mut self) -> Op {
        self.reads_may_fail = self.one_in(3);
        match self.rng.u8(..16) {
            0..4 => Op::RequestRange(self.range()),
            4..8 => Op::RequestPut(self.put()),
            8 => Op::RequestDeleteRange(self.delete()),
            _ => Op::RequestTxn(self.txn(2)),
        }
    }

    pub fn watch(&mut self) -> WatchCreateRequest {
        let (key, range_end) = self.span();
        // A later start has no rank yet. At the compacted revision itself, etcd loses the previous values.
        let start = self.sometimes(2, Self::revision).clamp(0, self.latest + 1);

        let start_revision = if start == self.compacted { 0 } else { start };
        WatchCreateRequest {
            key,
            range_end,
            start_revision,
            filters: (0..2).filter(|_| self.one_in(5)).collect(),
            prev_kv: self.one_in(2),
            // etcd keeps the id of a watcher that compaction has ended.
            watch_id: if start >= self.compacted {
                self.sometimes(3, |it| it.rng.i64(1000..1004))
            } else {
                0
            },
            fragment: self.one_in(4),
            progress_notify: false,
        }
    }
}
