//! Reading a running etcd's keys, as of one revision.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytes::Bytes;
use clap::Args;
use prost::Message;
use pulsetree_storage::model::Keys;

use super::entry::{Entry, TTL_OF_ENDED};
use super::loader::Loader;
use crate::api::etcd::proto::{
    AuthenticateRequest, AuthenticateResponse, KeyValue, LeaseTimeToLiveRequest,
    LeaseTimeToLiveResponse, RangeRequest, RangeResponse,
};
use crate::cli::Failure;
use crate::cli::access::with_tls_files;
use crate::client::grpc::{Fault, Grpc};
use crate::client::protocol::LEASE_SECONDS_MAX;
use crate::{LeaseId, material, text};

const HEADING: &str = "From etcd";

/// etcd limits a page by its keys alone, so the limit follows the sizes that were seen.
const PAGE_KEYS_FIRST: usize = 16;
const PAGE_KEYS_MAX: usize = 4000;
const PAGE_BYTES: usize = 8 << 20;
/// To etcd this is the first key, and as an end it means "none".
const ZERO: Bytes = Bytes::from_static(&[0]);

#[derive(Args)]
#[command(next_help_heading = HEADING)]
pub(super) struct Source {
    /// Copy from the etcd at this host:port or https://host:port, as of one revision
    #[arg(long, value_name = "ADDR")]
    pub from_etcd: Option<String>,
    /// Use TLS, and trust the CAs in this PEM file
    #[arg(long, value_name = "FILE", requires = "from_etcd")]
    etcd_ca: Option<PathBuf>,
    /// Use TLS, and show this PEM certificate
    #[arg(long, value_name = "FILE", requires_all = ["from_etcd", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// The PEM private key of --etcd-cert
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// The user to read as
    #[arg(long, value_name = "NAME", requires = "from_etcd")]
    etcd_user: Option<String>,
    /// A file with that user's password; or set PULSETREE_ETCD_PASSWORD to the password itself
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
}

struct Etcd {
    grpc: Grpc,
    login: Option<AuthenticateRequest>,
    ttls: BTreeMap<i64, u64>,
}

impl Source {
    /// Returns etcd's revision.
    pub async fn copy(
        &self,
        address: &str,
        prefix: &[u8],
        loader: &mut Loader,
    ) -> Result<i64, Failure> {
        let failed = |fault| {
            let hint = match &fault {
                Fault::Broken(cause) if cause.contains("UnknownIssuer") => {
                    "; give its CA with --etcd-ca"
                }
                Fault::Broken(cause)
                    if cause.contains("alert") && cause.contains("Certificate") =>
                {
                    "; it wants a client certificate that it trusts, in --etcd-cert"
                }
                Fault::Broken(_) => {
                    "; check its client address, and whether it needs https://, --etcd-ca or --etcd-cert"
                }
                Fault::Status(..) if self.etcd_user.is_none() => {
                    "; if it has users, give --etcd-user"
                }
                _ => "",
            };
            Failure::not_done(format!("cannot read from the etcd at {address}: {fault}{hint}"))
        };
        let mut etcd = self.connect(address)?;
        let keys = Keys::prefix(prefix);
        let (key, range_end) = (keys.start().clone().max(ZERO), keys.end().unwrap_or(ZERO));
        let mut request =
            RangeRequest { key, range_end, limit: PAGE_KEYS_FIRST as i64, ..Default::default() };
        loop {
            let page: RangeResponse = match etcd.call("/etcdserverpb.KV/Range", &request).await {
                Err(Fault::TooLarge) if request.limit > 1 => {
                    request.limit = (request.limit / 16).max(1);
                    continue;
                }
                page => page.map_err(failed)?,
            };
            if request.revision == 0 {
                request.revision = page.header.unwrap_or_default().revision;
                loader.progress.total = page.count.try_into().ok();
            }
            let Some(last) = page.kvs.last() else { break };
            request.key = [&last.key[..], &ZERO].concat().into();
            let largest = page.kvs.iter().map(Message::encoded_len).fold(1, usize::max);
            request.limit = (PAGE_BYTES / largest).clamp(1, PAGE_KEYS_MAX) as i64;
            for record in page.kvs {
                let key = record.key.clone();
                let entry =
                    etcd.entry(record).await.map_err(failed)?.checked().map_err(|cause| {
                        let start = text::printable(&key[..key.len().min(100)]);
                        Failure::not_done(format!("cannot import the key \"{start}\": {cause}"))
                    })?;
                loader.push(entry).await?;
            }
            if !page.more {
                break;
            }
        }
        loader.finish().await?;
        Ok(request.revision)
    }

    fn connect(&self, address: &str) -> Result<Etcd, Failure> {
        let login = |name: &String| {
            let file = self.etcd_password_file.as_deref();
            let source =
                material::Source::choose(file, "PULSETREE_ETCD_PASSWORD").ok_or_else(|| {
                    Failure::usage(
                        "--etcd-user needs --etcd-password-file or PULSETREE_ETCD_PASSWORD",
                    )
                })?;
            let password = source.read("password")?.token()?.reveal().to_owned();
            Ok::<_, Failure>(AuthenticateRequest { name: name.clone(), password })
        };
        let login = self.etcd_user.as_ref().map(login).transpose()?;
        let bare = address.trim_end_matches('/');
        let has_port = bare.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let address = if has_port { bare.to_owned() } else { format!("{bare}:2379") };
        let identity = self.etcd_cert.as_deref().zip(self.etcd_key.as_deref());
        let builder = with_tls_files(&[address], self.etcd_ca.as_deref(), identity)?;
        Ok(Etcd { grpc: Grpc::new(&builder, login.is_some())?, login, ttls: BTreeMap::new() })
    }
}

impl Etcd {
    async fn call<A: Message + Default + 'static>(
        &mut self,
        method: &'static str,
        question: &(impl Message + Clone + 'static),
    ) -> Result<A, Fault> {
        if self.login.is_none() || self.grpc.token.is_some() {
            match self.grpc.call(method, question).await {
                // Tokens run out.
                Err(Fault::Status(tonic::Code::Unauthenticated, _)) if self.login.is_some() => {}
                outcome => return outcome,
            }
        }
        if let Some(login) = &self.login {
            self.grpc.token = None;
            let AuthenticateResponse { token, .. } =
                self.grpc.call("/etcdserverpb.Auth/Authenticate", login).await?;
            self.grpc.token = token.try_into().ok();
        }
        self.grpc.call(method, question).await
    }

    async fn entry(
        &mut self,
        KeyValue { key, value, lease: id, .. }: KeyValue,
    ) -> Result<Entry, Fault> {
        if id != 0 && !self.ttls.contains_key(&id) {
            let request = LeaseTimeToLiveRequest { id, keys: false };
            let lease: LeaseTimeToLiveResponse =
                self.call("/etcdserverpb.Lease/LeaseTimeToLive", &request).await?;
            let ttl =
                if lease.granted_ttl > 0 { lease.granted_ttl.unsigned_abs() } else { TTL_OF_ENDED };
            self.ttls.insert(id, ttl.min(LEASE_SECONDS_MAX));
        }
        Ok(Entry { key, value, lease: self.ttls.get(&id).map(|&ttl| (LeaseId(id), ttl)) })
    }
}
