//! Answering the questions that peers put to this one's members.

use std::sync::Arc;

use pulsetree_storage::catalog::{Action, Change, Refusal, SpaceId, SpaceRefusal};
use pulsetree_storage::dht::{Error, Request};
use tokio::sync::{Semaphore, mpsc};

use super::Spaces;
use crate::client::json;
use crate::node::handle::Handle;
use crate::node::join::peer_table_for_joiner;
use crate::node::switch::{Answer, Failure, Inquiry, Parting, Question, Welcome};

const AT_ONCE_MAX: usize = 1024;

impl Spaces {
    pub(super) async fn answer_inquiries(self: Arc<Self>, mut inquiries: mpsc::Receiver<Inquiry>) {
        let room = Arc::new(Semaphore::new(AT_ONCE_MAX));
        while let Some(inquiry) = inquiries.recv().await {
            let (spaces, turn) = (self.clone(), room.clone().try_acquire_owned());
            tokio::spawn(async move {
                let outcome = match (inquiry.question(), &turn) {
                    (Some(question), Ok(_)) => spaces.answer(inquiry.space, question).await,
                    _ => Err(Failure::Busy),
                };
                inquiry.answer(&outcome);
            });
        }
    }

    async fn answer(&self, id: SpaceId, question: Question) -> Result<Answer, Failure> {
        let member = self.member(id).ok_or(Failure::Absent)?;
        let (handle, said) = (&member.handle, |is_so| if is_so { Answer::Yes } else { Answer::No });
        Ok(match question {
            Question::Fitness => said(member.is_fit(self.me())),
            Question::Status => Answer::Status(json::encode(&handle.status().await?).into()),
            Question::Join(profile) => {
                let (key, level) = (profile.key.clone(), self.setting.tuning.policy.level_max);
                change(handle, Action::Join { profile, replace: true, generation: 0, level })
                    .await?;
                let welcome = handle.inspect(move |driver| {
                    let (core, member) =
                        (&driver.core, driver.core.dht().catalog().with_key(&key)?);
                    Some(Welcome {
                        member,
                        base: core.order().base().clone(),
                        peer_table: peer_table_for_joiner(core),
                    })
                });
                Answer::Welcome(Box::new(
                    welcome.await?.ok_or(Error::from(SpaceRefusal::SeatSpent))?,
                ))
            }
            Question::Consent(seat, parting) => {
                handle
                    .inspect(move |it| match parting {
                        Parting::Gradual => it.core.dht().check_dismissal(seat, it.core.order()),
                        Parting::Abrupt => it.core.dht().check_loss(seat, it.core.order()),
                    })
                    .await??;
                Answer::Yes
            }
            Question::Dismiss(seat) => change(handle, Action::Dismiss(seat)).await?,
            Question::Reweigh(peer, weight) => {
                handle.catch_up().await?;
                let found = handle.inspect(move |driver| {
                    let (mut seated, reachable) = (
                        driver.core.dht().catalog().seated(),
                        &driver.core.mesh().component().members,
                    );
                    let (id, ..) = seated.find(|(_, seat, it)| seat.peer == peer && !it.leaving)?;
                    Some((id, reachable.contains(id)))
                });
                let Some((member, is_running)) = found.await? else { return Ok(Answer::No) };
                if weight.is_some() {
                    change(
                        handle,
                        Action::Change { member, change: Change { weight, ..Change::default() } },
                    )
                    .await?;
                }
                said(is_running)
            }
            Question::Close => match change(handle, Action::Close).await {
                Err(Error::Refused(Refusal::Space(SpaceRefusal::Deleted))) => Answer::Yes,
                outcome => outcome?,
            },
        })
    }
}

/// The peer that asks has logged who wants it.
async fn change(handle: &Handle, action: Action) -> Result<Answer, Error> {
    handle.request(Request::Administer(action)).await.map(|_| Answer::Yes)
}
