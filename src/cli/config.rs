//! The configuration file: TOML, with a key for each option of `start`.
//!
//! Its settings become further arguments, so they are checked just as options are.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};
use toml::{Table, Value};

use super::arguments::nearest;
use crate::material::Material;
use crate::text::printable;

/// Commands other than `start` take only this setting, through which they find the peer.
const DATA: &str = "data";

/// Adds the settings of the file in `--config` that neither the arguments nor a variable have.
pub(super) fn add_settings(
    root: &Command,
    arguments: &mut Vec<OsString>,
) -> Result<(), clap::Error> {
    let mut root = root.clone().ignore_errors(true);
    let Ok(top) = root.try_get_matches_from_mut(&*arguments) else { return Ok(()) };
    let (mut command, mut matches) = (&root, &top);
    while let Some((inner, its)) =
        matches.subcommand().and_then(|(name, its)| Some((command.find_subcommand(name)?, its)))
    {
        (command, matches) = (inner, its);
    }
    let Ok(Some(path)) = matches.try_get_one::<PathBuf>("config") else { return Ok(()) };
    let start = <super::start::Start as clap::Args>::augment_args(Command::new("start"));
    let start = start.args(root.get_arguments().filter(|it| it.get_id() == "log_format").cloned());
    let settings = read(path, &start)
        .map_err(|message| clap::Error::raw(ErrorKind::InvalidValue, printable(message) + "\n"))?;
    let is_wanted = |id: &str| {
        let is_taken = command.get_name() == "start"
            || (id == DATA && command.get_arguments().any(|it| it.get_id() == DATA));
        is_taken
            && matches.value_source(id).is_none_or(|source| source == ValueSource::DefaultValue)
    };
    let added = settings.into_iter().filter(|(id, _)| is_wanted(id)).map(|(_, argument)| argument);
    let end = arguments.iter().position(|it| it == "--").unwrap_or(arguments.len());
    arguments.splice(end..end, added);
    Ok(())
}

/// Returns arguments, each with the id of its option.
fn read(path: &Path, start: &Command) -> Result<Vec<(String, OsString)>, String> {
    let text = Material::read("configuration", path).and_then(|it| it.text()).map_err(|it| it.0)?;
    // Lines may end as on any system.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = text
            .get(..error.span().map_or(0, |it| it.start))
            .unwrap_or_default()
            .split('\n')
            .count();
        let content = text.lines().nth(line - 1).unwrap_or_default();
        let hint = match () {
            _ if content.contains(['“', '”', '„', '‘', '’']) => {
                "; it has curly quotes, and TOML takes only straight ones"
            }
            _ if content.contains(|c: char| c.is_whitespace() && !c.is_ascii()) => {
                "; it has a non-breaking space"
            }
            _ => "",
        };
        format!("{path:?}, line {line}: {}{hint}", error.message().trim())
    })?;
    let options = || start.get_arguments().filter(|it| !it.is_hide_set());
    let (mut settings, mut seen) = (Vec::new(), BTreeSet::new());
    for (key, value) in &table {
        let fault = |cause: String| format!("{path:?}: `{key}` {cause}");
        let Some(option) = options().find(|it| it.get_long() == Some(&key.replace('_', "-")))
        else {
            return Err(fault(match nearest(key, options().filter_map(Arg::get_long)) {
                _ if value.is_table() => {
                    "is a table, and this file has none; put its settings at the top".to_owned()
                }
                Some(name) => format!("is not a setting; did you mean `{name}`?"),
                None => "is not a setting; see `pulsetree start --help`".to_owned(),
            }));
        };
        if !seen.insert(option.get_id()) {
            return Err(fault("is set twice".to_owned()));
        }
        for argument in to_arguments(option, value, path).map_err(|expected| {
            fault(format!("must be {}", choices(option).as_deref().unwrap_or(expected)))
        })? {
            check(start, &argument).map_err(|cause| {
                fault(choices(option).map_or(cause, |it| format!("must be {it}")))
            })?;
            settings.push((option.get_id().to_string(), argument));
        }
    }
    Ok(settings)
}

/// The words that an option takes, if it takes only certain ones.
fn choices(option: &Arg) -> Option<String> {
    let words = Vec::from_iter(
        option.get_possible_values().iter().map(|it| format!("{:?}", it.get_name())),
    );
    (!words.is_empty() && option.get_action().takes_values()).then(|| words.join(" or "))
}

/// Fails with what the value should have been. A relative path starts at the file's own directory.
fn to_arguments(option: &Arg, value: &Value, file: &Path) -> Result<Vec<OsString>, &'static str> {
    let flag = format!("--{}", option.get_long().unwrap_or_default());
    let is_path = option
        .get_value_names()
        .is_some_and(|names| names.iter().any(|it| it == "FILE" || it == "DIR"));
    let one = |value: &Value| {
        let mut argument = OsString::from(format!("{flag}="));
        match value {
            Value::String(text) if is_path && text.is_empty() => return Err("a path"),
            Value::String(text) if is_path && text.starts_with('~') => {
                return Err("a path without ~, which only a shell expands");
            }
            Value::String(text) if is_path => argument.push(file.with_file_name("").join(text)),
            Value::String(text) => argument.push(text),
            Value::Integer(number) if !is_path => argument.push(number.to_string()),
            _ => return Err("text in quotes, or a whole number"),
        }
        Ok(argument)
    };
    match (option.get_action(), value) {
        (ArgAction::SetTrue, Value::Boolean(is_set)) => {
            Ok(Vec::from_iter(is_set.then(|| flag.into())))
        }
        (ArgAction::SetTrue, _) => Err("true or false, without quotes"),
        (ArgAction::Append, Value::Array(values)) => values.iter().map(one).collect(),
        (_, value) => Ok(vec![one(value)?]),
    }
}

/// Checks one value by itself, so that the message can name the file.
fn check(start: &Command, argument: &OsString) -> Result<(), String> {
    let alone = start
        .clone()
        .mut_args(|it| it.env(None))
        .try_get_matches_from(["start".as_ref(), &**argument]);
    match alone {
        Err(error)
            if matches!(error.kind(), ErrorKind::InvalidValue | ErrorKind::ValueValidation) =>
        {
            let cause = std::error::Error::source(&error).map(ToString::to_string);
            Err(format!(
                "has a wrong value: {}",
                cause.as_deref().unwrap_or("see `pulsetree start --help`")
            ))
        }
        _ => Ok(()),
    }
}
