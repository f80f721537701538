use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::*;

/// A watch stream, and what each of its watchers has heard since the last comparison.
pub struct Listener {
    pub stream: WatchStream,
    pub heard: BTreeMap<i64, Heard>,
}

#[derive(Default)]
pub struct Heard {
    pub events: Vec<Event>,
    compacted: i64,
    /// No later event may be at or before this.
    through: i64,
}

fn modified(event: &Event) -> i64 {
    event.kv.as_ref().unwrap().mod_revision
}

impl Listener {
    /// Returns the next response that is not about events or compaction.
    pub async fn listen(&mut self) -> Option<WatchResponse> {
        let response = hear(&mut self.stream).await;
        if response.events.is_empty() && response.compact_revision == 0 {
            return Some(response);
        }
        let heard = self.heard.get_mut(&response.watch_id).expect("only watchers have events");
        assert!(response.events.is_sorted_by_key(modified), "{response:?}");
        assert!(
            response.events.iter().all(|event| modified(event) > heard.through),
            "{response:?}"
        );
        heard.through = response.events.last().map_or(heard.through, modified);
        heard.compacted = response.compact_revision;
        heard.events.extend(response.events);
        None
    }

    pub async fn ask(&mut self, verb: Verb) -> WatchResponse {
        self.stream.ask(verb);
        loop {
            let Some(response) = self.listen().await else { continue };
            if response.created && !response.canceled {
                self.heard.insert(response.watch_id, Heard::default());
            }
            return response;
        }
    }

    pub fn count(&self) -> usize {
        self.heard.values().map(|it| it.events.len() + usize::from(it.compacted > 0)).sum()
    }

    /// etcd orders the events of one revision by operation, and pulsetree by key.
    pub fn drain(&mut self) -> Value {
        let report = self.heard.iter_mut().map(|(id, heard)| {
            let mut events = std::mem::take(&mut heard.events);
            events.sort_by_key(|event| (modified(event), event.kv.as_ref().unwrap().key.clone()));
            json!({ "id": id, "events": events, "compact_revision": heard.compacted.to_string() })
        });
        let report = report.collect();
        self.heard.retain(|_, heard| heard.compacted == 0);
        report
    }
}
