//! Feeds arbitrary bytes to the decoders of what peers send.

#![no_main]

use std::fmt::Debug;

use pulsetree_base::codec;
use pulsetree_overlay::mesh::Frame;
use pulsetree_storage::catalog::{Action, Catalog};
use pulsetree_storage::{dht, tentative};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Whatever decodes must survive being encoded and decoded again.
fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(bytes: &[u8]) {
    if let Ok(value) = codec::decode::<T>(bytes) {
        assert_eq!(codec::decode::<T>(&codec::encode(&value)).unwrap(), value);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match bytes {
        [0, rest @ ..] => check::<Frame<pulsetree_pulse::Message>>(rest),
        [1, rest @ ..] => check::<Frame<dht::Message>>(rest),
        [2, rest @ ..] => check::<Action>(rest),
        [3, rest @ ..] => {
            if let Ok(catalog) = Catalog::decode(rest) {
                assert_eq!(Catalog::decode(&catalog.encode()).unwrap(), catalog);
            }
        }
        [4, rest @ ..] => check::<Frame<tentative::Message>>(rest),
        _ => {}
    }
});
