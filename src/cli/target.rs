//! The options of every command that talks to a peer, and how it finds one without any.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::Args;
use pulsetree_storage::catalog::{DEFAULT_SPACE, check_space_name};

use super::access::ClientAccess;
use super::start::DATA_DEFAULT;
use super::{Failure, print_line};
use crate::Client;
use crate::api::LOCAL_CREDENTIAL;
use crate::client::connect::Endpoint;
use crate::client::credential::Credential;
use crate::material::Material;
use crate::text::shell_word;

const API_DEFAULT: &str = "127.0.0.1:7401";
/// Where the Debian package keeps its data.
pub(super) const DATA_OF_SERVICE: &str = "/var/lib/pulsetree";

#[derive(Args)]
pub(super) struct Target {
    /// Peers' API addresses, tried in turn: host:port or https://host:port [default: those in the credential, or that of the peer in --data, or 127.0.0.1:7401]
    #[arg(long, env = "PULSETREE_API", value_name = "ADDR", value_delimiter = ',')]
    api: Vec<String>,
    /// The data directory of a peer on this machine. It tells where that peer listens, and gives full access. If the default has no peer, that of the service is tried
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    pub data: PathBuf,
    /// The space to work in [default: the home space of the credential's user, or default]
    #[arg(long, env = "PULSETREE_SPACE", value_name = "NAME", value_parser = space_name)]
    pub space: Option<String>,
    /// Print the result as JSON
    #[arg(long, env = "PULSETREE_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub access: ClientAccess,
}

pub(super) fn space_name(text: &str) -> Result<String, String> {
    if text.contains(',') {
        return Err("give one space; no request spans spaces".to_owned());
    }
    check_space_name(text).map(|()| text.to_owned()).map_err(|refusal| refusal.to_string())
}

impl Target {
    pub fn client(&self) -> Result<Client, Failure> {
        let client = self.home_client()?;
        Ok(self.space.as_ref().map(|space| client.space(space)).unwrap_or(client))
    }

    /// The space that has been asked for, unless that is `default`.
    pub fn other_space(&self) -> Option<&str> {
        self.space.as_deref().filter(|&name| name != DEFAULT_SPACE)
    }

    fn home_client(&self) -> Result<Client, Failure> {
        if let Some(credential) = self.access.credential.read()? {
            let mut builder = self.access.builder(&self.api)?;
            // The API token may be there for a peer that shares this environment.
            (builder.credential, builder.api_token) = (Some(credential), None);
            return Ok(builder.build()?);
        }
        let Some(local) = self.local_credential().filter(|_| !self.access.has_certificate()) else {
            self.check_data()?;
            let default = [API_DEFAULT.to_owned()];
            return Ok(self
                .access
                .builder(if self.api.is_empty() { &default } else { &self.api })?
                .build()?);
        };
        if std::env::var_os("PULSETREE_CREDENTIAL").is_some() {
            return Err(Failure::usage(
                "PULSETREE_CREDENTIAL is empty, and without it this command would have full access through the data directory; unset it if that is meant",
            ));
        }
        let mut builder = self.access.builder(&[])?;
        // A CA that is given must be sound, but the peer is known by its key, whatever its certificate says.
        builder.ca.take().map(|it| it.roots()).transpose()?;
        builder.credential = Some(local);
        Ok(builder.build()?)
    }

    /// A command that names a data directory must not reach some other peer at the default address.
    fn check_data(&self) -> Result<(), Failure> {
        let is_named = self.data != Path::new(DATA_DEFAULT);
        if !is_named || !self.api.is_empty() || self.access.has_certificate() {
            return Ok(());
        }
        let cause = match std::fs::read_dir(&self.data) {
            // A peer of the first release runs without leaving a credential. Only such a peer holds the lock then.
            Ok(_) if crate::node::is_in_use(&self.data) => return Ok(()),
            Ok(_) => "no peer is running in it; start that peer, or give --api".to_owned(),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                format!("{error}; run this as the peer's user, or give a credential")
            }
            Err(error) => error.to_string(),
        };
        Err(Failure::not_done(format!(
            "cannot reach a peer through the data directory {:?}: {cause}",
            self.data
        )))
    }

    /// The data directories that may be meant. One whose peer is running comes first.
    pub fn directories(&self) -> impl Iterator<Item = &Path> {
        let service = Some(Path::new(DATA_OF_SERVICE))
            .filter(|it| self.data == Path::new(DATA_DEFAULT) && it.exists());
        let mut directories: Vec<_> = [&*self.data].into_iter().chain(service).collect();
        directories.sort_by_key(|it| !it.join(LOCAL_CREDENTIAL).exists());
        directories.into_iter()
    }

    /// The credential of a peer on this machine, unless another peer has been asked for.
    fn local_credential(&self) -> Option<Material> {
        self.directories().find_map(|directory| {
            let material = Material::read("credential", &directory.join(LOCAL_CREDENTIAL)).ok()?;
            let own = Endpoint::parse(
                Credential::parse(&material).ok()?.endpoints.first()?,
                false,
                false,
            )
            .ok()?;
            let is_own = |address: &String| {
                Endpoint::parse(address, own.is_tls(), false)
                    .is_ok_and(|it| it.is_same_place(&own) && it.is_tls() == own.is_tls())
            };
            self.api.iter().all(is_own).then_some(material)
        })
    }

    /// The options that lead another command to the same peers, each after a space.
    pub fn options(&self) -> String {
        let api =
            (!self.api.is_empty()).then(|| format!(" --api {}", shell_word(&self.api.join(","))));
        let data = (self.data != Path::new(DATA_DEFAULT))
            .then(|| format!(" --data {}", shell_word(&self.data.to_string_lossy())));
        let space = self.space.as_ref().map(|name| format!(" --space {name}"));
        api.into_iter().chain(data).chain(space).chain(self.access.options()).collect()
    }

    /// Prints `value` as JSON if that was asked for, and otherwise the line for people.
    pub fn report(
        &self,
        value: &impl serde::Serialize,
        line: impl FnOnce() -> String,
    ) -> Result<(), Failure> {
        print_line(&if self.json { serde_json::json!(value).to_string() } else { line() })
    }
}
