//! A credential: one line with all that a client needs to reach a cluster as some user.
//!
//! It is the user's token, a dot, and the rest in URL-safe base64. A peer takes the whole line in
//! place of the token too.

use std::fmt;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use pulsetree_base::codec;
use serde::{Deserialize, Serialize};

use super::trust::Trust;
use crate::material::{Material, Unusable};

/// Every token that a peer makes starts with this.
pub(crate) const TOKEN_PREFIX: &str = "pt_";
const FORMAT: u8 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Credential {
    #[serde(skip)]
    pub token: String,
    pub user: String,
    /// The URLs of some peers.
    pub endpoints: Vec<String>,
    pub trust: Trust,
    /// The user's home space, if it has one.
    pub space: Option<String>,
}

impl Credential {
    /// Line breaks and spaces from pasting are ignored.
    pub fn parse(material: &Material) -> Result<Self, Unusable> {
        let text: String = material.text()?.split_whitespace().collect();
        if text.is_empty() {
            return Err(material.fault("is empty"));
        }
        let parts = text.split_once('.').filter(|(token, _)| token.starts_with(TOKEN_PREFIX));
        let (token, rest) = parts.ok_or_else(|| {
            material.fault("is not a credential, as `pulsetree user add` prints them")
        })?;
        let damaged = || material.fault("is cut short or damaged; copy the whole line");
        match BASE64_URL_SAFE_NO_PAD.decode(rest).map_err(|_| damaged())?.split_first() {
            Some((&FORMAT, rest)) => {
                Ok(Self { token: token.to_owned(), ..codec::decode(rest).map_err(|_| damaged())? })
            }
            Some((2..=9, _)) => Err(material.fault("was made by a newer pulsetree")),
            _ => Err(damaged()),
        }
    }

    /// The line, with its secret.
    pub fn reveal(&self) -> String {
        let rest = [&[FORMAT], &codec::encode(self)[..]].concat();
        format!("{}.{}", self.token, BASE64_URL_SAFE_NO_PAD.encode(rest))
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").field("user", &self.user).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Credentials that have been handed out must stay readable.
    const FIRST_FORMAT: &str = "pt_00.AQRzaG9wAQtodHRwczovL2E6MQICAQIA";

    fn parse(text: &str) -> Result<Credential, Unusable> {
        Credential::parse(&Material::new("it", text.as_bytes()))
    }

    #[test]
    fn a_credential_survives_wrapping_and_any_cut_is_noticed() {
        let (head, tail) = FIRST_FORMAT.split_at(20);
        let credential = parse(&format!("\u{feff} {head}\r\n{tail}\n")).unwrap();
        assert_eq!(
            (&*credential.token, &*credential.user, &*credential.endpoints[0]),
            ("pt_00", "shop", "https://a:1")
        );
        assert_eq!(credential.reveal(), FIRST_FORMAT);
        for length in 0..FIRST_FORMAT.len() {
            assert!(!parse(&FIRST_FORMAT[..length]).unwrap_err().0.contains("pt_00"));
        }
    }
}
