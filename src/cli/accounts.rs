//! `pulsetree user`, `role` and `auth`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, Subcommand, ValueEnum};
use pulsetree_storage::catalog::DEFAULT_SPACE;
use serde_json::json;

use super::admin::Admin;
use super::target::space_name;
use super::{Exit, Failure, Target, input, remark};
use crate::client::connect::Endpoint;
use crate::client::credential::Credential;
use crate::client::json::NewUser;
use crate::client::trust::Trust;
use crate::material::Material;
use crate::text::printable;
use crate::{Access, ErrorKind, Grants, KeySet, Right};

const REVOCATION_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const GRANTS: &str = "Grants, each repeatable";

#[derive(Args)]
pub(super) struct GrantOptions {
    /// Read the keys with this prefix; "" means all keys
    #[arg(long, value_name = "PREFIX", help_heading = GRANTS)]
    read: Vec<OsString>,
    /// Read and write the keys with this prefix
    #[arg(long, value_name = "PREFIX", help_heading = GRANTS)]
    write: Vec<OsString>,
    /// Write the keys with this prefix, without reading them
    #[arg(long, value_name = "PREFIX", help_heading = GRANTS)]
    write_only: Vec<OsString>,
    /// Read this one key
    #[arg(long, value_name = "KEY", help_heading = GRANTS)]
    read_key: Vec<OsString>,
    /// Read and write this one key
    #[arg(long, value_name = "KEY", help_heading = GRANTS)]
    write_key: Vec<OsString>,
    #[arg(long, value_delimiter = ',', help_heading = GRANTS)]
    right: Vec<RightName>,
    /// All that this role has; the role root may do everything. Only users have roles
    #[arg(long, value_name = "NAME", help_heading = GRANTS)]
    role: Vec<String>,
    /// Let a user into this space. A user that has spaces may use no others, and its permissions hold in each. The first is its home, for good
    #[arg(long, value_name = "SPACE", value_parser = space_name, help_heading = GRANTS)]
    in_space: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum RightName {
    /// Make backups, and so read every key
    Backup,
    /// See the status and the metrics
    Monitor,
    /// Change users, roles, peers and the cluster's settings
    #[value(alias = "admin")]
    Administer,
}

impl GrantOptions {
    fn into_grants(self) -> Grants {
        if [&self.read, &self.write, &self.write_only]
            .into_iter()
            .flatten()
            .any(|it| it.as_encoded_bytes().ends_with(b"*"))
        {
            tracing::warn!("a prefix needs no *, and this one is taken literally");
        }
        let mut grants = Grants { roles: self.role, spaces: self.in_space, ..Grants::new() };
        let (prefix, key): (fn(_) -> _, fn(_) -> _) = (KeySet::Prefix, KeySet::Key);
        for (values, kind, access) in [
            (self.read, prefix, Access::Read),
            (self.write, prefix, Access::ReadWrite),
            (self.write_only, prefix, Access::Write),
            (self.read_key, key, Access::Read),
            (self.write_key, key, Access::ReadWrite),
        ] {
            grants = values.into_iter().fold(grants, |grants, it| {
                grants.permission(kind(it.into_encoded_bytes()), access)
            });
        }
        let right = |name| match name {
            RightName::Backup => Right::Backup,
            RightName::Monitor => Right::Monitor,
            RightName::Administer => Right::Administer,
        };
        Grants { rights: self.right.into_iter().map(right).collect(), ..grants }
    }
}

/// A user or a role.
#[derive(Args)]
pub(super) struct Named {
    name: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub(super) struct Granting {
    #[command(flatten)]
    named: Named,
    #[command(flatten)]
    grants: GrantOptions,
}

#[derive(Args)]
pub(super) struct Issuing {
    /// The URLs to put in the credential [default: those that the peers announce]
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    endpoint: Vec<String>,
}

#[derive(Subcommand)]
pub(super) enum UserCommand {
    /// Add a user, and print its credential. This also enables users, so that clients who show nothing are refused. With --space, the user has that space as its home, and may use no other
    Add {
        #[command(flatten)]
        granting: Granting,
        #[command(flatten)]
        issuing: Issuing,
        /// Also let it sign in with the password in this file, or with - on standard input
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
        /// Leave users disabled if they are, until `pulsetree auth enable`
        #[arg(long)]
        no_enable: bool,
    },
    /// List the users, with what each may do
    List(Target),
    /// Let a user do more
    Grant(Granting),
    /// Take permissions, rights or roles from a user. A permission goes whole, whichever option names its keys
    Revoke(Granting),
    /// Print a new credential for a user. The old one then admits nobody
    Rotate {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        issuing: Issuing,
    },
    /// Set a user's password, from standard input
    Password {
        #[command(flatten)]
        named: Named,
        /// Take the password away instead
        #[arg(long)]
        none: bool,
    },
    /// Remove a user. Its credential, its password and certificates in its name then admit nobody
    Remove(Named),
}

/// A change holds in a space only once the peers of that have it. This waits a little for that, and names those that do not.
async fn await_revocation(target: &Target) -> Result<Exit, Failure> {
    let (client, started) = (target.client()?.space(DEFAULT_SPACE), Instant::now());
    // A caller that has revoked its own rights cannot look.
    while let Ok(status) = client.status().await
        && !status.unaware_of_revocation.is_empty()
    {
        let is_near = status
            .peers
            .iter()
            .any(|it| it.connected && status.unaware_of_revocation.contains(&it.name));
        if !is_near || started.elapsed() > REVOCATION_TIMEOUT {
            let names = printable(status.unaware_of_revocation.join(", "));
            tracing::warn!(
                "the change has not reached {names}; until it does, their spaces admit whoever they did before"
            );
            break;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(Exit::Done)
}

impl Granting {
    /// Permissions are not kept by space, and whoever names one might think that they are.
    fn check(&self) -> Result<(), Failure> {
        match self.named.target.other_space() {
            Some(_) => Err(Failure::usage(
                "leave --space and PULSETREE_SPACE out: permissions hold in all of a user's spaces, and --in-space changes which those are",
            )),
            None => Ok(()),
        }
    }
}

impl UserCommand {
    pub async fn run(self) -> Result<Exit, Failure> {
        if let Self::Grant(granting) | Self::Revoke(granting) = &self {
            granting.check()?;
        }
        match self {
            Self::Add {
                granting: Granting { named, grants },
                issuing,
                password_file,
                no_enable,
            } => {
                let password = password_file
                    .map(|path| read_password(Some(&*path).filter(|it| it.as_os_str() != "-")))
                    .transpose()?;
                let mut grants = grants.into_grants();
                grants.spaces.splice(..0, named.target.space.clone());
                let user = NewUser {
                    name: named.name.clone(),
                    grants,
                    password,
                    enable: Some(!no_enable),
                };
                let client = named.target.client()?;
                issuing.print(&named, client.add_user_as(&user)).await?;
                if (Grants { spaces: Vec::new(), ..user.grants }) == Grants::new() {
                    remark("This user may do nothing yet; see `pulsetree user grant --help`.");
                }
            }
            Self::List(target) => {
                let users = target.client()?.users().await?;
                let rows = users.iter().map(|it| {
                    (
                        &it.name,
                        describe(&it.grants)
                            + if it.has_password { "; has a password" } else { "" },
                    )
                });
                target.report(&json!({ "users": users }), || {
                    table(rows.collect(), "there are no users")
                })?;
            }
            Self::Grant(Granting { named, grants }) => {
                named
                    .target
                    .client()?
                    .change_user(&named.name, &some(grants)?, &Grants::new())
                    .await?;
                named.report("changed")?;
            }
            Self::Revoke(Granting { named, grants }) => {
                named
                    .target
                    .client()?
                    .change_user(&named.name, &Grants::new(), &some(grants)?)
                    .await?;
                named.report("changed")?;
                return await_revocation(&named.target).await;
            }
            Self::Rotate { named, issuing } => {
                issuing.print(&named, named.target.client()?.rotate_user(&named.name)).await?;
                return await_revocation(&named.target).await;
            }
            Self::Password { named, none } => {
                let password = (!none).then(|| read_password(None)).transpose()?;
                named.target.client()?.set_password(&named.name, password.as_deref()).await?;
                named.report("changed")?;
                return await_revocation(&named.target).await;
            }
            Self::Remove(named) => {
                named.target.client()?.remove_user(&named.name).await?;
                named.report("removed")?;
                return await_revocation(&named.target).await;
            }
        }
        Ok(Exit::Done)
    }
}

/// Only the line's end is dropped, since spaces may be part of a password.
fn read_password(path: Option<&Path>) -> Result<String, Failure> {
    if path.is_none() && std::io::stdin().is_terminal() {
        return Err(Failure::usage(
            "the password would show on the terminal; pipe it in, or redirect a file",
        ));
    }
    let text = Material::new("the password", &input::read(path, 4096)?).text()?;
    let password = text.trim_end_matches(['\r', '\n']);
    if password.contains(['\r', '\n']) {
        Err(Failure::usage("the password must be one line"))
    } else {
        Ok(password.to_owned())
    }
}

fn some(options: GrantOptions) -> Result<Grants, Failure> {
    Some(options.into_grants()).filter(|it| *it != Grants::new()).ok_or_else(|| {
        Failure::usage("say what, with options such as --read PREFIX or --in-space SPACE")
    })
}

impl Named {
    fn report(&self, deed: &str) -> Result<(), Failure> {
        self.target
            .report(&json!({ "name": self.name }), || format!("{deed} {}", printable(&self.name)))
    }
}

impl Issuing {
    /// Its own options are checked before `issue` runs, so that a mistake in them loses no credential.
    async fn print(
        &self,
        named: &Named,
        issue: impl Future<Output = Result<String, crate::Error>>,
    ) -> Result<(), Failure> {
        let ca = named
            .target
            .access
            .tls_ca
            .as_deref()
            .map(|path| Material::read("CA", path)?.certificates())
            .transpose()?;
        self.endpoint.iter().try_for_each(|it| Endpoint::parse(it, true, true).map(drop))?;
        let line = issue.await.map_err(|error| match error.kind() {
            ErrorKind::Unknown => Failure::from(error)
                .and("if it took effect, `pulsetree user rotate` gives a credential"),
            _ => error.into(),
        })?;
        let mut credential =
            Credential::parse(&Material::new("the peer's answer", line.as_bytes()))?;
        let is_tls = credential.endpoints.iter().any(|it| it.starts_with("https:"));
        if !self.endpoint.is_empty() {
            let urls =
                self.endpoint.iter().map(|it| Ok(Endpoint::parse(it, is_tls, false)?.url("")));
            credential.endpoints = urls.collect::<Result<_, Failure>>()?;
        }
        match (ca, &credential.trust) {
            (Some(ca), Trust::System) => {
                credential.trust = Trust::Authorities(ca.iter().map(|it| it.to_vec()).collect())
            }
            (None, Trust::System) if is_tls => remark(
                "The credential trusts the system's CAs. To put another CA in it, give --tls-ca.",
            ),
            _ => {}
        }
        let line = credential.reveal();
        let fields = json!({ "name": named.name, "credential": line, "token": credential.token, "endpoints": credential.endpoints });
        named.target.report(&fields, || line.clone()).map_err(|it| {
            it.and("the new credential is in force, so run `pulsetree user rotate` for another")
        })?;
        if std::io::stdout().is_terminal() {
            remark(
                "Give this line to the application as PULSETREE_CREDENTIAL. It cannot be shown again.",
            );
        }
        Ok(())
    }
}

#[derive(Subcommand)]
pub(super) enum RoleCommand {
    /// Add a role, to give to users with --role
    Add(Granting),
    /// List the roles, with what each may do
    List(Target),
    /// Let a role do more
    Grant(Granting),
    /// Take permissions or rights from a role
    Revoke(Granting),
    /// Remove a role, and take it from its users
    Remove(Named),
}

impl RoleCommand {
    pub async fn run(self) -> Result<Exit, Failure> {
        if let Self::Add(granting) | Self::Grant(granting) | Self::Revoke(granting) = &self {
            granting.check()?;
        }
        match self {
            Self::Add(Granting { named, grants }) => {
                named.target.client()?.add_role(&named.name, &grants.into_grants()).await?;
                named.report("added")?;
            }
            Self::List(target) => {
                let roles = target.client()?.roles().await?;
                let rows = roles.iter().map(|it| {
                    (
                        &it.name,
                        if it.name == "root" {
                            "everything".to_owned()
                        } else {
                            describe(&it.grants)
                        },
                    )
                });
                target.report(&json!({ "roles": roles }), || {
                    table(rows.collect(), "there are no roles")
                })?;
            }
            Self::Grant(Granting { named, grants }) => {
                named
                    .target
                    .client()?
                    .change_role(&named.name, &some(grants)?, &Grants::new())
                    .await?;
                named.report("changed")?;
            }
            Self::Revoke(Granting { named, grants }) => {
                named
                    .target
                    .client()?
                    .change_role(&named.name, &Grants::new(), &some(grants)?)
                    .await?;
                named.report("changed")?;
                return await_revocation(&named.target).await;
            }
            Self::Remove(named) => {
                named.target.client()?.remove_role(&named.name).await?;
                named.report("removed")?;
                return await_revocation(&named.target).await;
            }
        }
        Ok(Exit::Done)
    }
}

#[derive(Subcommand)]
pub(super) enum AuthCommand {
    /// Show whether users are enabled, who you are, and what you may do
    Status(Target),
    /// Refuse the clients that do not show who they are
    Enable(Target),
    /// Give every client full access, at the peers whose own options ask for no authentication
    Disable(Target),
    /// Replace the CA of --tls auto. Every user then needs a new credential, from `pulsetree user rotate`
    ReplaceCa(Admin),
}

impl AuthCommand {
    pub async fn run(self) -> Result<Exit, Failure> {
        let state = |is_enabled| {
            format!("users are {}", if is_enabled { "enabled" } else { "not enabled" })
        };
        match &self {
            Self::Status(target) => {
                let identity = target.client()?.identity().await?;
                let who =
                    identity.user.as_ref().map_or("you are no user, and".to_owned(), |name| {
                        format!("you are {}, and", printable(name))
                    });
                let what = if identity.full_access {
                    "have full access".to_owned()
                } else {
                    format!("have: {}", describe(&identity.grants))
                };
                target
                    .report(&identity, || format!("{}\n{who} {what}", state(identity.enabled)))?;
            }
            Self::Enable(target) | Self::Disable(target) => {
                if target.other_space().is_some() {
                    return Err(Failure::usage(
                        "leave --space and PULSETREE_SPACE out: users are enabled or not in the whole cluster",
                    ));
                }
                let enabled = matches!(self, Self::Enable(_));
                target.client()?.set_users_enabled(enabled).await?;
                target.report(&json!({ "enabled": enabled }), || state(enabled))?;
                if enabled {
                    return await_revocation(target).await;
                }
            }
            Self::ReplaceCa(admin) => {
                admin.operator()?.replace_authority().await?;
                admin.target.report(&json!({}), || "replaced the CA; give each user a new credential with `pulsetree user rotate`".to_owned())?;
            }
        }
        Ok(Exit::Done)
    }
}

fn describe(grants: &Grants) -> String {
    let rights = grants
        .rights
        .iter()
        .map(|it| format!("the right {}", json!(it).as_str().unwrap_or_default()));
    let roles = grants.roles.iter().map(|it| format!("the role {}", printable(it)));
    let parts: Vec<_> =
        grants.permissions.iter().map(ToString::to_string).chain(rights).chain(roles).collect();
    let what = if parts.is_empty() { "nothing".to_owned() } else { parts.join("; ") };
    if grants.spaces.is_empty() {
        what
    } else {
        format!("in {}: {what}", printable(grants.spaces.join(", ")))
    }
}

fn table(rows: Vec<(&String, String)>, if_empty: &str) -> String {
    let Some(width) = rows.iter().map(|(name, _)| printable(name).chars().count()).max() else {
        return if_empty.to_owned();
    };
    Vec::from_iter(rows.iter().map(|(name, rest)| format!("{:width$}  {rest}", printable(name))))
        .join("\n")
}
