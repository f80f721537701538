//! Putting questions to the members of a space.

use std::time::Duration;

use pulsetree_base::{MemberId, codec};
use pulsetree_storage::catalog::{Listing, Refusal, SpaceId, SpaceRefusal};
use pulsetree_storage::dht::Error;
use tokio::sync::oneshot;

use super::question::{Answer, Failure, Parting, Question};
use super::{Inquiry, Switch};
use crate::node::core::Parcel;
use crate::node::duties::Cluster;

/// How long a member may take over a look at its state, and over a change, besides the round trips.
const LOOK_TIMEOUT: Duration = Duration::from_secs(1);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(6);

impl Switch {
    /// The peers of a space that this one can reach: itself first, and then the nearest.
    pub fn nearest(&self, listing: &Listing) -> Vec<MemberId> {
        let ways = self.ways().unwrap_or_default();
        let mut peers = Vec::from_iter(
            listing.seats().map(|it| it.peer).filter(|it| *it == self.me || ways.contains_key(it)),
        );
        // Peers that are equally near share the load.
        peers.sort_by_key(|peer| {
            (ways.get(peer).map(|way| way.round_trip), peer.0.wrapping_sub(self.me.0))
        });
        peers
    }

    pub async fn ask(
        &self,
        peer: MemberId,
        space: SpaceId,
        question: &Question,
    ) -> Result<Answer, Failure> {
        let is_look =
            matches!(question, Question::Fitness | Question::Status | Question::Consent(..));
        let way = self.ways().and_then(|ways| ways.get(&peer).copied());
        let delay = way.map_or(Duration::ZERO, |way| 4 * way.round_trip + 2 * way.lag);
        let ((answer, answered), question) = (oneshot::channel(), codec::encode(question).into());
        if peer == self.me {
            let reply = Box::new(|bytes| drop(answer.send(bytes)));
            self.inquiries
                .try_send(Inquiry { space, question, reply })
                .map_err(|_| Failure::Busy)?;
        } else {
            let mut state = self.state();
            let number = state.next_number();
            if !self.send(&mut state, peer, Parcel::Question(number, space, question)) {
                return Err(Failure::Absent);
            }
            state.asked.insert((peer, number), answer);
            self.dispatch(state);
        }
        let timeout = delay + if is_look { LOOK_TIMEOUT } else { CHANGE_TIMEOUT };
        let bytes = tokio::time::timeout(timeout, answered).await.ok().and_then(Result::ok);
        let lost = if is_look { Failure::Absent } else { Failure::Unknown };
        bytes.and_then(|bytes| codec::decode(&bytes).ok()).unwrap_or(Err(lost))
    }

    /// Asks one member after another, until one answers or refuses. Each question may be asked twice.
    pub async fn ask_space(
        &self,
        space: SpaceId,
        listing: &Listing,
        question: &Question,
    ) -> Result<Answer, Failure> {
        let mut worst = Failure::Absent;
        for peer in self.nearest(listing) {
            let failure = match self.ask(peer, space, question).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            let is_final = matches!(failure, Failure::Refused(_));
            worst = std::cmp::max_by_key(worst, failure, Failure::rank);
            if is_final {
                break;
            }
        }
        Err(worst)
    }

    /// Asks each space of `peer` whether it could let that go now, which changes nothing. Returns the names of those that could not, with why.
    pub async fn objections(
        &self,
        cluster: &Cluster,
        peer: MemberId,
        parting: Parting,
    ) -> Vec<(String, SpaceRefusal)> {
        let asks = cluster.directory.of_peer(peer).map(|(id, listing)| async move {
            let cause = match self
                .ask_space(id, listing, &Question::Consent(listing.seat(peer)?, parting))
                .await
            {
                Ok(_) | Err(Failure::Refused(Refusal::Space(SpaceRefusal::Deleted))) => {
                    return None;
                }
                Err(failure) => Error::from(failure).to_string(),
            };
            let (peer, space) = (cluster.peers[&peer].name.clone(), listing.name.clone());
            Some((
                space.clone(),
                match listing.seats().count() {
                    1 => SpaceRefusal::OnlyPeer { peer, space },
                    _ => SpaceRefusal::NoConsent { peer, space, cause },
                },
            ))
        });
        futures::future::join_all(Vec::from_iter(asks)).await.into_iter().flatten().collect()
    }
}
