//! `pulsetree credential`, for the programs that cannot take a credential as it is.

use std::fs::DirBuilder;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use pem::{EncodeConfig, LineEnding, Pem};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

use super::access::CredentialSource;
use super::output::WholeFile;
use super::{Exit, Failure, print_line};
use crate::api::own_certificate;
use crate::client::credential::Credential;
use crate::client::trust::Trust;
use crate::text::shell_word;

#[derive(Args)]
#[command(
    after_help = r#"It prints variables for a shell, and a comment on how to use them. For example:
  eval "$(pulsetree credential etcdctl)" && etcdctl get config/ --prefix"#
)]
pub(super) struct Unpack {
    program: Program,
    /// Where to write the files [default: ./pulsetree-credentials/USER]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    source: CredentialSource,
}

#[derive(Clone, Copy, ValueEnum)]
enum Program {
    Etcdctl,
    Curl,
    Python,
    /// A client certificate, for kube-apiserver or k3s
    Kubernetes,
}

const NAME_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// The directory that the files go to.
struct Folder(PathBuf);

impl Folder {
    /// Returns the file's whole path. Only its owner can read it.
    fn write(&self, name: &str, content: &str) -> Result<String, Failure> {
        let path = self.0.join(name);
        let write = || -> io::Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            let mut file = WholeFile::create(&path)?;
            file.write_all(content.as_bytes())?;
            file.finish()
        };
        write().map_err(|error| Failure::not_done(format!("cannot write {path:?}: {error}")))?;
        path.into_os_string()
            .into_string()
            .map_err(|_| Failure::usage("the directory's path must be UTF-8"))
    }
}

impl Unpack {
    pub fn run(self) -> Result<Exit, Failure> {
        let missing = || {
            Failure::usage(
                "give --credential-file, or set PULSETREE_CREDENTIAL to what `pulsetree user add` printed",
            )
        };
        let Credential { token, user, endpoints, trust, space } =
            Credential::parse(&self.source.read()?.ok_or_else(missing)?)?;
        if matches!(trust, Trust::Key(_))
            || !token.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
        {
            return Err(Failure::usage(
                "this is not a user's credential; make one with `pulsetree user add`",
            ));
        }
        let name = percent_encoding::utf8_percent_encode(&user, NAME_ESCAPES).to_string();
        let directory = self.dir.unwrap_or_else(|| Path::new("pulsetree-credentials").join(name));
        let folder = Folder(std::path::absolute(directory).map_err(Failure::usage)?);
        let encode = |der: &Vec<u8>| {
            pem::encode_config(
                &Pem::new("CERTIFICATE", &der[..]),
                EncodeConfig::new().set_line_ending(LineEnding::LF),
            )
        };
        let ca = Some(trust.authorities().iter().map(encode).collect::<String>())
            .filter(|it| !it.is_empty());
        let ca = ca.map(|it| folder.write("ca.pem", &it)).transpose()?;
        let (all, first) = (Some(endpoints.join(",")), endpoints.first().cloned());
        let kv = space.map_or("/v1/kv/".to_owned(), |it| {
            format!("/v1/spaces/{}/kv/", percent_encoding::utf8_percent_encode(&it, NAME_ESCAPES))
        });
        let (variables, usage) = match self.program {
            Program::Etcdctl => (
                vec![
                    ("ETCDCTL_ENDPOINTS", all),
                    ("ETCDCTL_CACERT", ca),
                    ("ETCDCTL_USER", Some(user)),
                    ("ETCDCTL_PASSWORD", Some(token)),
                ],
                "etcdctl get KEY",
            ),
            Program::Curl => {
                let trust = ca.map(|path| {
                    format!(
                        "cacert = \"{}\"\n",
                        path.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
                    )
                });
                let file = folder.write(
                    "curlrc",
                    &format!(
                        "{}header = \"Authorization: Bearer {token}\"\n",
                        trust.unwrap_or_default()
                    ),
                )?;
                (
                    vec![("PULSETREE_URL", first), ("CURL_SETTINGS", Some(file))],
                    r#"curl --config "$CURL_SETTINGS" "$PULSETREE_URL/v1/kv/KEY""#,
                )
            }
            Program::Python => (
                vec![
                    ("PULSETREE_URL", first),
                    ("PULSETREE_USER_CA", ca),
                    ("PULSETREE_USER_TOKEN_FILE", Some(folder.write("token", &token)?)),
                ],
                "request = urllib.request.Request(os.environ['PULSETREE_URL'] + '/v1/kv/KEY')\n\
                 request.add_header('Authorization', 'Bearer ' + open(os.environ['PULSETREE_USER_TOKEN_FILE']).read())\n\
                 urllib.request.urlopen(request, context=ssl.create_default_context(cafile=os.environ.get('PULSETREE_USER_CA')))",
            ),
            Program::Kubernetes if !endpoints.iter().all(|it| it.starts_with("https:")) => {
                return Err(Failure::usage(
                    "Kubernetes can show only a client certificate, so the peers need TLS; start them with --tls auto",
                ));
            }
            Program::Kubernetes => {
                let (certificate, key) = own_certificate(&token);
                let (certificate, key) =
                    (folder.write("client.pem", &certificate)?, folder.write("client.key", &key)?);
                (
                    vec![
                        ("K3S_DATASTORE_ENDPOINT", all),
                        ("K3S_DATASTORE_CAFILE", ca),
                        ("K3S_DATASTORE_CERTFILE", Some(certificate)),
                        ("K3S_DATASTORE_KEYFILE", Some(key)),
                    ],
                    "k3s reads these. For kube-apiserver they are --etcd-servers, --etcd-cafile, --etcd-certfile and --etcd-keyfile.",
                )
            }
        };
        let exports = variables
            .into_iter()
            .filter_map(|(name, value)| Some(format!("export {name}={}", shell_word(&value?))));
        print_line(
            &Vec::from_iter(
                exports
                    .chain(usage.replace("/v1/kv/", &kv).lines().map(|line| format!("# {line}"))),
            )
            .join("\n"),
        )?;
        Ok(Exit::Done)
    }
}
