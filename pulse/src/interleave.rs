//! Letting the layer above choose how the origins' actions alternate within a pulse.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::{Batch, Synchronizer};

/// Is shown each origin's actions for the next pulse. It may return the index of the origin of each
/// next action, and a count to add to [`Synchronizer::interleaved`]. It cannot reorder one origin's.
pub type Interleaving = fn(&[Vec<&Bytes>]) -> Option<(Vec<usize>, u64)>;

impl Synchronizer {
    pub fn set_interleaving(&mut self, interleaving: Interleaving) {
        self.interleaving = interleaving;
    }

    pub fn interleaved(&self) -> u64 {
        self.interleaved
    }

    pub(crate) fn interleave(&mut self, batches: Vec<Batch>) -> Vec<Batch> {
        let (mut origins, mut sequences) = (Vec::new(), Vec::<Vec<&Batch>>::new());
        for batch in &batches {
            match origins.iter().position(|&origin| origin == batch.origin) {
                Some(sequence) => sequences[sequence].push(batch),
                None => {
                    origins.push(batch.origin);
                    sequences.push(vec![batch]);
                }
            }
        }
        if sequences.len() < 2 {
            return batches;
        }
        let actions: Vec<_> = sequences
            .iter()
            .map(|sequence| sequence.iter().flat_map(|it| &it.actions).collect())
            .collect();
        let Some((turns, count)) = (self.interleaving)(&actions) else { return batches };
        self.interleaved += count;
        let mut rest: Vec<VecDeque<_>> = sequences
            .iter()
            .map(|sequence| sequence.iter().flat_map(|it| singles(it)).collect())
            .collect();
        let chosen: Vec<_> =
            turns.into_iter().filter_map(|sequence| rest.get_mut(sequence)?.pop_front()).collect();
        chosen.into_iter().chain(rest.into_iter().flatten()).collect()
    }
}

/// A batch for each action.
fn singles(batch: &Batch) -> impl Iterator<Item = Batch> + '_ {
    let tickets = std::iter::successors(Some(batch.first), |ticket| Some(ticket.next()));
    tickets.zip(&batch.actions).map(|(first, action)| Batch {
        first,
        actions: vec![action.clone()],
        ..*batch
    })
}
