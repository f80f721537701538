//! Shows that the checks can fail: plants bugs in a copy of the source, and demands that the
//! simulator's tests catch each. The product itself holds no trace of them.
//!
//! The copy is built once, with every bug behind a switch that an environment variable sets.

mod list;

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use list::{MUTANTS, Mutant};

/// Goes at the end of the crate that all others use.
const SWITCH: &str = r#"
#[doc(hidden)]
pub fn is_planted(index: usize) -> bool {
    static PLANTED: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("PULSETREE_MUTANT").ok()?.parse().ok());
    *PLANTED == Some(index)
}
"#;

#[derive(Debug, thiserror::Error)]
pub enum MutantError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the tests did not run as they should:\n{0}")]
    Broken(String),
    #[error("no test caught: {0:?}")]
    Survived(Vec<&'static str>),
}

fn source() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the testbed is in the workspace")
}

/// Tries the mutants whose names contain any of `filters`; with none, all.
pub fn run(filters: &[String]) -> Result<(), MutantError> {
    let tests = Tests::build()?;
    if let Some(failed) = tests.first_failure(None, &[])? {
        return Err(MutantError::Broken(format!("{failed} fails without any mutant")));
    }
    let mut survivors = Vec::new();
    for (index, Mutant { name, suspects, .. }) in MUTANTS.iter().enumerate() {
        if !filters.is_empty() && !filters.iter().any(|it| name.contains(it)) {
            continue;
        }
        let failed = match tests.first_failure(Some(index), &[suspects])? {
            None => tests.first_failure(Some(index), &["--skip", suspects])?,
            failed => failed,
        };
        println!("{name}: caught by {}", failed.as_deref().unwrap_or("NOTHING"));
        survivors.extend(failed.is_none().then_some(*name));
    }
    if survivors.is_empty() { Ok(()) } else { Err(MutantError::Survived(survivors)) }
}

impl Mutant {
    fn planted(&self, index: usize, text: &str) -> String {
        let (left, rest) = self.before.split_once('«').unwrap_or(("", self.before));
        let (code, right) = rest.split_once('»').unwrap_or((rest, ""));
        let after = self.after;
        let choice =
            format!("if pulsetree_base::is_planted({index}) {{ {after} }} else {{ {code} }}");
        let choice = if code.ends_with(';') { choice } else { format!("({choice})") };
        text.replace(&format!("{left}{code}{right}"), &format!("{left}{choice}{right}"))
    }
}

/// The scenarios, built with all the mutants.
struct Tests {
    program: PathBuf,
    directory: PathBuf,
}

impl Tests {
    fn build() -> Result<Self, MutantError> {
        // Apart from all other builds, and kept so that the next run is quick.
        let place = source().join("target/mutants");
        let copy = place.join("source");
        if copy.exists() {
            fs::remove_dir_all(&copy)?;
        }
        copy_tree(source(), &copy)?;
        for (index, mutant) in MUTANTS.iter().enumerate() {
            let path = copy.join(mutant.file);
            fs::write(&path, mutant.planted(index, &fs::read_to_string(&path)?))?;
        }
        let root = copy.join("quorum/base/src/lib.rs");
        fs::write(&root, fs::read_to_string(&root)? + SWITCH)?;
        let output = Command::new(env!("CARGO"))
            .args(["test", "--workspace", "--test", "scenarios", "--no-run"])
            .arg("--message-format=json-render-diagnostics")
            .current_dir(&copy)
            .env("CARGO_TARGET_DIR", &place)
            .output()?;
        let program = String::from_utf8_lossy(&output.stdout).lines().find_map(|line| {
            let message: serde_json::Value = serde_json::from_str(line).ok()?;
            let program = message["executable"].as_str()?;
            (message["target"]["name"] == "scenarios").then(|| PathBuf::from(program))
        });
        let broken = || MutantError::Broken(String::from_utf8_lossy(&output.stderr).into_owned());
        Ok(Self { program: program.ok_or_else(broken)?, directory: copy.join("testbed") })
    }

    /// Runs the chosen tests until one fails, and returns its name.
    fn first_failure(
        &self,
        mutant: Option<usize>,
        chosen: &[&str],
    ) -> Result<Option<String>, MutantError> {
        let mut child = Command::new(&self.program)
            .args(["--skip", "hostile"])
            .args(chosen)
            .current_dir(&self.directory)
            .env("PULSETREE_MUTANT", mutant.map_or(String::new(), |index| index.to_string()))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let report = BufReader::new(child.stdout.take().expect("it is piped"));
        let failed = report.lines().map_while(Result::ok).find_map(|line| {
            Some(line.strip_prefix("test ")?.strip_suffix(" ... FAILED")?.to_owned())
        });
        if failed.is_some() {
            child.kill()?;
        }
        match child.wait()? {
            status if failed.is_some() || status.success() => Ok(failed),
            status => Err(MutantError::Broken(format!("they ended with {status}"))),
        }
    }
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        if ["target", ".git", "fuzz", "node_modules"].iter().any(|skipped| name == *skipped) {
            continue;
        } else if path.is_dir() {
            copy_tree(&path, &to.join(name))?;
        } else {
            fs::copy(&path, to.join(name))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mutant_has_its_place_in_the_source() {
        for mutant in MUTANTS {
            let text = fs::read_to_string(source().join(mutant.file)).unwrap();
            let places = text.matches(&mutant.before.replace(['«', '»'], "")).count();
            // The padding is written in one place and recognised in another.
            let expected = if mutant.file.ends_with("padding.rs") { 2 } else { 1 };
            assert_eq!(places, expected, "{}", mutant.name);
            assert_eq!(mutant.planted(0, &text).matches("is_planted(0)").count(), expected);
        }
    }
}
