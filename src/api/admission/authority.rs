//! The cluster's own CA, and the certificates that a peer issues to itself with it.
//!
//! The CA is in the log, so every peer has its key, and can renew its certificate while cut off.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pulsetree_overlay::net::{Address, random};
use pulsetree_storage::catalog::{Action, Authority, Refusal};
use pulsetree_storage::dht::Error;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};
use rustls::pki_types::{DnsName, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::access::Access;
use crate::material::provider;
use crate::node::{ClientUrl, Handle, host_name};

const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_DAYS: u32 = 30 * 365;
const CERTIFICATE_DAYS: u32 = 30;
const RENEWAL_DAYS: u32 = 10;
/// How often the clock and the machine's addresses are looked at.
const REVIEW_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const NAMES_MAX: usize = 200;

/// Sets a validity that began a day ago, for clients whose clocks are behind.
fn params(
    name: &str,
    names: Vec<String>,
    now: SystemTime,
    days: u32,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    let now = rcgen::date_time_ymd(1970, 1, 1) + now.duration_since(UNIX_EPOCH).unwrap_or_default();
    (params.not_before, params.not_after) = (now - DAY, now + days * DAY);
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some([&[1], &random::<15>()[..]].concat().into());
    Ok(params)
}

fn authority_params(now: SystemTime) -> Result<CertificateParams, rcgen::Error> {
    let mut params = params("pulsetree cluster CA", Vec::new(), now, AUTHORITY_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

pub(in crate::api) fn new_authority() -> Authority {
    let key = KeyPair::generate().expect("the system has a random source");
    let certificate = authority_params(SystemTime::now()).and_then(|it| it.self_signed(&key));
    Authority {
        certificate: certificate.expect("the fields are valid").der().to_vec(),
        key: key.serialize_der(),
    }
}

/// Issues a peer's certificates. They all have the same key, which lasts as long as the process.
pub(super) struct Issuer(KeyPair);

/// What a certificate was issued from.
struct Issued {
    authority: Arc<Authority>,
    names: BTreeSet<String>,
    at: SystemTime,
}

impl Issued {
    fn is_due(&self, now: SystemTime) -> bool {
        !now.duration_since(self.at).is_ok_and(|age| age < RENEWAL_DAYS * DAY)
    }
}

impl Issuer {
    pub fn new() -> Self {
        Self(KeyPair::generate().expect("the system has a random source"))
    }

    pub fn issue(
        &self,
        authority: &Authority,
        names: Vec<String>,
        now: SystemTime,
    ) -> Result<Arc<CertifiedKey>, rcgen::Error> {
        let authority_key = KeyPair::try_from(&authority.key[..])?;
        // Only its name and its key go into what it signs.
        let issuer = authority_params(now)?.self_signed(&authority_key)?;
        let mut params = params("pulsetree peer", names, now, CERTIFICATE_DAYS)?;
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = vec![params.signed_by(&self.0, &issuer, &authority_key)?.der().clone()];
        let key = PrivatePkcs8KeyDer::from(self.0.serialize_der());
        Ok(Arc::new(
            CertifiedKey::from_der(chain, key.into(), &provider())
                .expect("the key is the certificate's"),
        ))
    }
}

/// Keeps the certificate's expiry in the status. With `--tls auto` it also makes the cluster's CA if
/// there is none, and issues a certificate whenever one is due or the names change. It never returns.
pub(in crate::api) async fn tend_certificate(
    access: &Access,
    handle: &Handle,
    given_names: &[String],
) {
    let (mut rules, mut issued, mut has_warned) = (handle.follow_rules(), None::<Issued>, false);
    loop {
        access.publish_expiry();
        let authority = rules.borrow_and_update().security.authority.clone();
        let mut pause = REVIEW_INTERVAL;
        match (&access.issuer, authority) {
            (None, _) => {}
            (Some(_), None) => match handle
                .administer(Action::Authority { authority: new_authority(), replace: false })
                .await
            {
                Err(error @ Error::Refused(Refusal::LevelTooLow(..)))
                    if !std::mem::replace(&mut has_warned, true) =>
                {
                    tracing::warn!(
                        "clients cannot trust this peer until the cluster has a CA: {error}"
                    );
                }
                _ => pause = RETRY_INTERVAL,
            },
            (Some(issuer), Some(authority)) => {
                let (names, at) = (names(handle, given_names).await, SystemTime::now());
                if issued.as_ref().is_none_or(|it| {
                    it.is_due(at) || it.authority != authority || !it.names.is_superset(&names)
                }) {
                    match issuer.issue(&authority, names.iter().cloned().collect(), at) {
                        Ok(identity) => access.install(identity),
                        Err(error) => tracing::error!(
                            "cannot issue a certificate: {error}; see `pulsetree auth replace-ca`"
                        ),
                    }
                    issued = Some(Issued { authority, names, at });
                }
            }
        }
        if let Ok(Err(_)) = tokio::time::timeout(pause, rules.changed()).await {
            return std::future::pending().await;
        }
    }
}

/// The names and addresses by which clients may reach this peer.
async fn names(handle: &Handle, given: &[String]) -> BTreeSet<String> {
    let mut names = [given, &["localhost", "127.0.0.1", "::1"].map(str::to_owned)].concat();
    names.extend(host_name());
    let status = handle.status().await.unwrap_or_default();
    for own in status.peers.iter().filter(|peer| peer.peer_id == status.peer_id) {
        names.push(own.name.clone());
        names.extend(
            own.addresses
                .iter()
                .filter_map(|it| Some(it.parse::<Address>().ok()?.host().to_owned())),
        );
        names.extend(
            own.client_urls
                .iter()
                .filter_map(|it| Some(it.parse::<ClientUrl>().ok()?.host().to_owned())),
        );
    }
    names.extend(if_addrs::get_if_addrs().into_iter().flatten().map(|it| it.ip().to_string()));
    let is_fit = |name: &String| {
        name.parse::<IpAddr>()
            .map_or_else(|_| DnsName::try_from(&name[..]).is_ok(), |ip| !ip.is_unspecified())
    };
    names
        .into_iter()
        .map(|it| it.trim_matches(['[', ']']).to_owned())
        .filter(is_fit)
        .take(NAMES_MAX)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_is_renewed_long_before_it_expires_and_when_the_clock_is_set_back() {
        let (authority, at) = (Arc::new(new_authority()), SystemTime::now());
        let identity = Issuer::new().issue(&authority, vec!["a.example".into()], at).unwrap();
        let expiry = super::super::access::expiry(&identity, at);
        let issued = Issued { authority, names: BTreeSet::new(), at };
        assert!(
            !issued.is_due(at + DAY) && issued.is_due(expiry - 14 * DAY) && issued.is_due(at - DAY)
        );
        assert!(
            super::super::access::expiry(&identity, at - 2 * DAY) < at - DAY,
            "it is not valid yet"
        );
    }
}
