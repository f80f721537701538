//! Reading the command line, with the variables and the configuration file behind it.

use std::collections::BTreeSet;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Command, CommandFactory, FromArgMatches};

use super::{Cli, config};
use crate::text::printable;

const PREFIX: &str = "PULSETREE_";
/// The variables that belong to no option: secrets, and those that commands set for other programs.
const OTHER_VARIABLES: [&str; 10] = [
    "API_TOKEN",
    "CREDENTIAL",
    "ETCD_PASSWORD",
    "LOCK_KEY",
    "LOCK_REVISION",
    "LOG",
    "TOKEN",
    "URL",
    "USER_CA",
    "USER_TOKEN_FILE",
];

/// What people type out of habit from other stores, and what it is here.
const HABITS: [(&str, &str); 15] = [
    ("set", "put"),
    ("delete", "del"),
    ("rm", "del"),
    ("ls", "get --prefix"),
    ("list", "get --prefix"),
    ("join", "start --bootstrap"),
    ("run", "start"),
    ("serve", "start"),
    ("member", "peer"),
    ("snapshot", "backup"),
    ("--join", "--bootstrap"),
    ("--initial-cluster", "--bootstrap"),
    ("--bootstrap-expect", "--expect"),
    ("--endpoints", "--api"),
    ("--data-dir", "--data"),
];

/// Ends the process if the arguments are wrong, or ask for help.
pub(super) fn parse() -> Cli {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let command = without_empty_variables(Cli::command());
    let outcome = config::add_settings(&command, &mut arguments)
        .and_then(|()| command.try_get_matches_from(&arguments));
    outcome
        .and_then(|matches| Cli::from_arg_matches(&matches))
        .unwrap_or_else(|error| with_suggestion(error, &arguments).exit())
}

fn without_empty_variables(command: Command) -> Command {
    let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
    let command = command.mut_args(|arg| {
        if arg.get_env().map(ToOwned::to_owned).is_some_and(is_empty) { arg.env(None) } else { arg }
    });
    command.mut_subcommands(without_empty_variables)
}

fn with_suggestion(mut error: clap::Error, arguments: &[OsString]) -> clap::Error {
    let (typed, suggested) = match error.kind() {
        ErrorKind::InvalidSubcommand => {
            (ContextKind::InvalidSubcommand, ContextKind::SuggestedSubcommand)
        }
        ErrorKind::UnknownArgument => (ContextKind::InvalidArg, ContextKind::SuggestedArg),
        _ => return error,
    };
    let word = error.get(typed).map(ToString::to_string).unwrap_or_default();
    let applies = word.starts_with("--") || arguments.get(1).is_some_and(|first| *first == *word);
    if let Some((_, meant)) = HABITS.iter().find(|(habit, _)| applies && *habit == word) {
        error.insert(suggested, ContextValue::String((*meant).to_owned()));
    }
    error
}

/// Returns the name that is most like `typed`, if any is close.
pub(super) fn nearest<'a>(
    typed: &str,
    names: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let habit = HABITS.iter().find(|(habit, _)| {
        habit.strip_prefix("--") == Some(&typed.to_lowercase().replace('_', "-"))
    });
    let typed = habit.map_or(typed, |(_, meant)| &meant[2..]).to_lowercase();
    let scored =
        names.into_iter().map(|name| (strsim::jaro_winkler(&typed, &name.to_lowercase()), name));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

fn variables(command: &Command, names: &mut BTreeSet<String>) {
    let own =
        command.get_arguments().filter_map(|arg| arg.get_env()?.to_str()?.strip_prefix(PREFIX));
    names.extend(own.map(str::to_owned));
    for inner in command.get_subcommands() {
        variables(inner, names);
    }
}

/// A misspelt variable would otherwise be ignored in silence.
pub(super) fn warn_of_unknown_variables() {
    let mut known = BTreeSet::from(OTHER_VARIABLES.map(str::to_owned));
    variables(&Cli::command(), &mut known);
    for (name, _) in std::env::vars_os() {
        let name = printable(name.as_encoded_bytes());
        if let Some(rest) = name.strip_prefix(PREFIX).filter(|rest| !known.contains(*rest)) {
            let hint = nearest(rest, known.iter().map(String::as_str))
                .map(|it| format!("; did you mean {PREFIX}{it}?"));
            tracing::warn!("ignoring the unknown variable {name}{}", hint.unwrap_or_default());
        }
    }
}
