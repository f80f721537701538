//! What to do about an error of the storage, in terms of the commands and of the HTTP API. The storage
//! knows of neither, and says only what is wrong.

use pulsetree_storage::catalog::{AccountRefusal, Denial, Refusal, SpaceRefusal};
use pulsetree_storage::dht::Error;

/// The error's message, followed by any advice.
pub(crate) fn explain(error: &Error) -> String {
    let advice = match error {
        Error::NoPrimary => {
            "; try another peer. Here only local reads (--read local, or read=local) and tentative writes work"
        }
        Error::Denied(Denial::Anonymous) => {
            "; set PULSETREE_CREDENTIAL to what `pulsetree user add` printed, or on the peer's own machine give its --data"
        }
        Error::SpaceUnreachable | Error::SpaceWithoutRoot => {
            "; try another peer, or see `pulsetree space list`"
        }
        Error::LogFull => "; see `pulsetree status`",
        Error::Timeout => ", so repeat it only with an Idempotency-Key",
        Error::KeyReused => "; use a new key",
        Error::Superseded => "; the Idempotency-Sequence must rise",
        Error::Refused(refusal) => return explain_refusal(refusal),
        _ => "",
    };
    format!("{error}{advice}")
}

/// The refusal's message, followed by any advice.
pub(crate) fn explain_refusal(refusal: &Refusal) -> String {
    let advice = match refusal {
        Refusal::NameTaken(_) => {
            "; choose another with --name, or use --rejoin if this machine is that peer and lost its data"
        }
        Refusal::Absent(_) => "; start it or remove it first",
        Refusal::Account(AccountRefusal::NoUser(_)) => "; see `pulsetree user list`",
        Refusal::Account(AccountRefusal::UserExists(_)) => {
            "; `pulsetree user rotate` makes a new credential for it"
        }
        Refusal::Account(AccountRefusal::NoRole(_)) => "; see `pulsetree role list`",
        Refusal::Account(AccountRefusal::PermissionNotGranted(_)) => {
            "; see `pulsetree user list` or `role list`"
        }
        Refusal::Space(SpaceRefusal::Unknown(_)) => "; see `pulsetree space list`",
        Refusal::Space(SpaceRefusal::OnlyPeer { .. }) => {
            "; add another peer to that space first, or delete it. If this peer is lost, see --force in `pulsetree peer remove --help`"
        }
        Refusal::Space(SpaceRefusal::NoConsent { .. }) => {
            "; see `pulsetree space show`, or --force in `pulsetree peer remove --help`"
        }
        Refusal::NoSuchMember
        | Refusal::Space(SpaceRefusal::NoPeer(_) | SpaceRefusal::EmptyZone(_)) => {
            "; see `pulsetree peer list`"
        }
        Refusal::LastCopy(_) => {
            "; start the peers that are down, or add one. If the keys are gone for good, see `pulsetree recover`"
        }
        Refusal::OldToken => "; run `pulsetree invite` on a running peer to get the new one",
        Refusal::OldRelease(_) => "; install a newer pulsetree on it, without --max-level",
        Refusal::LevelTooLow(..) => {
            "; upgrade and start each of those, without --max-level, or remove it"
        }
        _ => "",
    };
    format!("{refusal}{advice}")
}
