//! How a command ends.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use super::log::Format;
use crate::material::Unusable;
use crate::{ErrorCode, ErrorKind, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    Done,
    /// A guard was false, or a key is missing.
    No,
    Usage,
    NotDone,
    Unknown,
    /// The code of the program that `lock` ran.
    Passed(u8),
}

impl Exit {
    fn code(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::No => 1,
            // This is clap's own code too.
            Self::Usage => 2,
            Self::NotDone => 3,
            Self::Unknown => 4,
            Self::Passed(code) => code,
        }
    }

    pub fn done_if(condition: bool) -> Self {
        if condition { Self::Done } else { Self::No }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit.code())
    }
}

#[derive(Debug)]
pub(super) struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string() }
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    pub fn not_done(message: impl Display) -> Self {
        Self::new(Exit::NotDone, message)
    }

    /// For work of which a part was done, so that "not done" would be untrue.
    pub fn after_some(self) -> Self {
        Self { exit: Exit::Unknown, ..self }
    }

    /// Adds to the message.
    pub fn and(self, more: impl Display) -> Self {
        Self::new(self.exit, format!("{}; {more}", self.message))
    }

    pub fn report(self, format: Format) -> Exit {
        if format == Format::Json && tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!(exit_code = self.exit.code(), "{}", self.message);
            return self.exit;
        }
        let label = if self.exit == Exit::No { "" } else { "error: " };
        // With stderr gone, the exit code is all that is left.
        let _ = writeln!(std::io::stderr(), "{label}{}", text::printable(self.message));
        self.exit
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Unusable> for Failure {
    fn from(fault: Unusable) -> Self {
        Self::usage(fault)
    }
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        let exit = match error.kind() {
            ErrorKind::Invalid => Exit::Usage,
            ErrorKind::NotDone if error.error_code() == ErrorCode::NoSuchLease => Exit::No,
            ErrorKind::NotDone => Exit::NotDone,
            ErrorKind::Unknown => Exit::Unknown,
        };
        Self::new(exit, format!("{error} ({})", error.code()))
    }
}
