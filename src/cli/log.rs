//! The log on standard error, as text or as JSON.

use std::io::IsTerminal;

use clap::ValueEnum;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    Text,
    /// One object on each line
    Json,
}

pub(super) fn start(format: Format) {
    let given = std::env::var("PULSETREE_LOG").ok().filter(|it| !it.is_empty());
    // A bare word that is no level would be taken for a module, and would silence all the others.
    let is_meant = |part: &str| {
        part.contains(['=', ':'])
            || part.starts_with("pulsetree")
            || part.starts_with("libp2p")
            || part.trim().parse::<LevelFilter>().is_ok()
    };
    let parsed = given
        .as_ref()
        .filter(|it| it.split(',').all(is_meant))
        .and_then(|it| EnvFilter::try_new(it).ok());
    let is_wrong = given.is_some() && parsed.is_none();
    let filter = parsed.unwrap_or_else(|| "error,pulsetree=info".into());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr);
    match format {
        Format::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
    if is_wrong {
        tracing::warn!("ignoring PULSETREE_LOG; expected a filter such as warn or pulsetree=debug");
    }
}
