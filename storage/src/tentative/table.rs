//! Ordered rows on disk, under the changes that are not written yet.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use pulsetree_base::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::disk::{Rows, StoreError, TableWrite};
use crate::model::{Key, successor};

pub(super) struct Table {
    disk: Box<dyn Rows>,
    fresh: BTreeMap<Key, Option<Bytes>>,
    flushing: Option<TableWrite>,
    /// The sizes of `fresh` and of `flushing`.
    bytes: [usize; 2],
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    codec::decode_stored(bytes)
        .map_err(|error| StoreError(format!("a row for offline work is {error}")))
}

impl Table {
    pub fn new(disk: Box<dyn Rows>) -> Self {
        Self { disk, fresh: BTreeMap::new(), flushing: None, bytes: [0; 2] }
    }

    /// Returns the row's size.
    pub fn set(&mut self, key: Key, value: &impl Serialize) -> usize {
        let value = Bytes::from(codec::encode(value));
        let bytes = key.len() + value.len();
        self.bytes[0] += 100 + bytes;
        self.fresh.insert(key, Some(value));
        bytes
    }

    pub fn remove(&mut self, key: Key) {
        self.bytes[0] += 100 + key.len();
        self.fresh.insert(key, None);
    }

    fn layers(&self) -> impl Iterator<Item = &BTreeMap<Key, Option<Bytes>>> {
        [&self.fresh].into_iter().chain(self.flushing.as_deref())
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>, StoreError> {
        let row = match self.layers().find_map(|layer| layer.get(key)) {
            Some(row) => row.clone(),
            None => self.disk.first(key)?.filter(|(found, _)| found == key).map(|(_, row)| row),
        };
        row.map(|row| decode(&row)).transpose()
    }

    /// The rows that start with `prefix`, from `from` on.
    pub fn rows(
        &self,
        prefix: Key,
        mut from: Key,
    ) -> impl Iterator<Item = Result<(Key, Bytes), StoreError>> {
        let mut stored: Option<Option<(Key, Bytes)>> = None;
        let mut next = move || loop {
            if stored.as_ref().is_none_or(|row| row.as_ref().is_some_and(|(key, _)| *key < from)) {
                stored = Some(self.disk.first(&from)?);
            }
            let recent = self.layers().filter_map(|layer| layer.range(from.clone()..).next());
            let older = stored.clone().flatten().map(|(key, row)| (key, Some(row)));
            // Of equal keys this takes the first, which is the newest.
            let first = recent
                .map(|(key, row)| (key.clone(), row.clone()))
                .chain(older)
                .min_by(|a, b| a.0.cmp(&b.0));
            let Some((key, row)) = first.filter(|(key, _)| key.starts_with(&prefix)) else {
                return Ok(None);
            };
            from = successor(&key);
            if let Some(row) = row {
                return Ok(Some((key, row)));
            }
        };
        std::iter::from_fn(move || next().transpose())
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.bytes.iter().sum()
    }

    pub fn take_write(&mut self) -> Option<TableWrite> {
        if self.flushing.is_some() || self.fresh.is_empty() {
            return None;
        }
        self.bytes.swap(0, 1);
        Some(self.flushing.insert(Arc::new(std::mem::take(&mut self.fresh))).clone())
    }

    pub fn handle_written(&mut self) {
        (self.flushing, self.bytes[1]) = (None, 0);
    }
}
