//! Shows that the checks can fail: plants one bug at a time in a copy of the source, and demands
//! that the simulator's tests catch it. The product itself holds no trace of them.

use std::fs;
use std::io;
use std::path::Path;
use std::process::{Command, Output};

struct Mutant {
    name: &'static str,
    file: &'static str,
    before: &'static str,
    after: &'static str,
}

const MUTANTS: &[Mutant] = &[
    Mutant {
        name: "acknowledge a pulse before its flush",
        file: "pulse/src/follow.rs",
        before: "following.matched.min(self.log.stored())",
        after: "following.matched",
    },
    Mutant {
        name: "ignore the epoch when comparing logs",
        file: "pulse/src/election.rs",
        before: "poll.last >= self.log.last()",
        after: "poll.last.number >= self.log.last().number",
    },
    Mutant {
        name: "sum each weight twice",
        file: "quorum/src/majority.rs",
        before: "sum += u64::from(weight.0);",
        after: "sum += 2 * u64::from(weight.0);",
    },
    Mutant {
        name: "skip the joint step",
        file: "pulse/src/root.rs",
        before: "Configuration::Joint { old: old.clone(), new }",
        after: "Configuration::Stable(new)",
    },
    Mutant {
        name: "read at the delivered revision",
        file: "pulse/src/root.rs",
        before: "sealed: self.log.last()",
        after: "sealed: self.delivered.position",
    },
    Mutant {
        name: "read without confirming the root",
        file: "pulse/src/root.rs",
        before: "Some(following.mark(member).round)",
        after: "Some(following.round)",
    },
    Mutant {
        name: "accept a vote before its flush",
        file: "storage/src/dht/acceptors.rs",
        before: "acceptors.unwritten.insert(revision);",
        after: "acceptors.unwritten.insert(revision); return self.send(ballot.leader, Message::Commit(revision, answer));",
    },
    Mutant {
        name: "take over without keeping accepted votes",
        file: "quorum/src/commit/leader.rs",
        before: "self.bound.insert(participant, (ballot, vote));",
        after: "",
    },
    Mutant {
        name: "read past an undecided write",
        file: "storage/src/dht/serve.rs",
        before: "is_early || blocker.is_some()",
        after: "is_early",
    },
    Mutant {
        name: "follow a slot before its copy is whole",
        file: "storage/src/dht/deliver.rs",
        before: "self.replica.bar(revision, followed);",
        after: "",
    },
    Mutant {
        name: "checkpoint past unfinished work",
        file: "storage/src/dht/upkeep.rs",
        before: "let applied = self.applied();",
        after: "let applied = self.delivered;",
    },
    Mutant {
        name: "apply a repeated request again",
        file: "storage/src/catalog/requests.rs",
        before: "Ordering::Equal if !entry.aborted",
        after: "Ordering::Equal if false",
    },
    Mutant {
        name: "trust a disk that went back in time",
        file: "overlay/src/mesh/life.rs",
        before: " && life.writes >= known.writes",
        after: "",
    },
    Mutant {
        name: "let a lapse pass a renewal",
        file: "storage/src/catalog/leases.rs",
        before: "if renewed != lease.renewed",
        after: "if renewed > lease.renewed",
    },
    Mutant {
        name: "end a lease without its undecided keys",
        file: "storage/src/dht/replica.rs",
        before: "*theirs == lease",
        after: "*theirs != lease",
    },
    Mutant {
        name: "tell of progress past a backlog",
        file: "storage/src/dht/watches/watcher.rs",
        before: "|backlog| backlog.from.revision.previous()",
        after: "|backlog| backlog.last",
    },
    Mutant {
        name: "hide the end of a lease from watchers",
        file: "storage/src/dht/leases.rs",
        before: "[scope.clone()]",
        after: "[]",
    },
    Mutant {
        name: "settle a tentative transaction whose reads have changed",
        file: "storage/src/tentative/record.rs",
        before: "self.digest_of(records) == self.digest",
        after: "self.digest_of(records) == self.digest || self.digest > 0",
    },
    Mutant {
        name: "settle without guarding the ledger",
        file: "storage/src/tentative/settle.rs",
        before: "reads.extend(progress.into_keys()",
        after: "reads.extend(progress.into_keys().take(0)",
    },
    Mutant {
        name: "accept a tentative transaction before its flush",
        file: "storage/src/tentative/evaluate.rs",
        before: "self.unstored[0].push((job.id, Accepted { id: Some(tentative.id), reply }));",
        after: "self.outputs.push_back(Output::Answer(job.id, Ok(Accepted { id: Some(tentative.id), reply })));",
    },
    Mutant {
        name: "backdate past a read mark",
        file: "storage/src/txn/basis.rs",
        before: "Some(after.max(Timestamp::of_mark(mark)))",
        after: "Some(after.max(Timestamp::of_mark(mark.min(Revision(0)))))",
    },
    Mutant {
        name: "backdate past a newer version",
        file: "storage/src/txn/basis.rs",
        before: "for keys in self.bounding_writes() {",
        after: "for keys in self.bounding_writes().take(0) {",
    },
    Mutant {
        name: "leave no mark for what only reads",
        file: "storage/src/catalog/isolation.rs",
        before: "if self.rules.is_empty() && !is_changed {",
        after: "if !is_changed {",
    },
    Mutant {
        name: "overlook a key that appeared in a range",
        file: "storage/src/txn/basis.rs",
        before: "next.revision <= moment.after",
        after: "next.revision <= moment.after && matches!(keys, Keys::One(_))",
    },
];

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

/// Tries the mutants whose names contain `filter`.
/// Those whose names contain any of `filters`; with none, all.
pub fn run(filters: &[String]) -> Result<(), MutantError> {
    // Apart from all other builds, and kept so that the next run is quick.
    let place = source().join("target/mutants");
    let copy = place.join("source");
    if copy.exists() {
        fs::remove_dir_all(&copy)?;
    }
    copy_tree(source(), &copy)?;
    let failures = || -> Result<Vec<String>, MutantError> {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["test", "--workspace", "--test", "scenarios", "--", "--skip", "hostile"]);
        failed_tests(&cargo.current_dir(&copy).env("CARGO_TARGET_DIR", &place).output()?)
    };
    if let failed @ [_, ..] = &failures()?[..] {
        return Err(MutantError::Broken(format!("{failed:?} fail without any mutant")));
    }
    let mut survivors = Vec::new();
    for Mutant { name, file, before, after } in MUTANTS
        .iter()
        .filter(|mutant| filters.is_empty() || filters.iter().any(|it| mutant.name.contains(it)))
    {
        let (path, text) = (copy.join(file), fs::read_to_string(copy.join(file))?);
        fs::write(&path, text.replacen(before, after, 1))?;
        let failed = failures()?;
        fs::write(&path, text)?;
        println!(
            "{name}: caught by {}",
            if failed.is_empty() { "NOTHING".into() } else { failed.join(", ") }
        );
        survivors.extend(failed.is_empty().then_some(*name));
    }
    if survivors.is_empty() { Ok(()) } else { Err(MutantError::Survived(survivors)) }
}

/// A mutant that does not compile has not been caught.
fn failed_tests(output: &Output) -> Result<Vec<String>, MutantError> {
    let report = String::from_utf8_lossy(&output.stdout);
    if !report.contains("test result:") {
        return Err(MutantError::Broken(String::from_utf8_lossy(&output.stderr).into_owned()));
    }
    let failed =
        report.lines().filter_map(|line| line.strip_prefix("test ")?.strip_suffix(" ... FAILED"));
    Ok(failed.map(str::to_owned).collect())
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        if path.is_dir() && !["target", ".git", "fuzz"].iter().any(|skipped| name == *skipped) {
            copy_tree(&path, &to.join(name))?;
        } else if path.extension().is_some_and(|kind| {
            ["rs", "toml", "lock", "txt", "proto"].iter().any(|needed| kind == *needed)
        }) {
            fs::copy(&path, to.join(name))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mutant_has_exactly_one_place_in_the_source() {
        for mutant in MUTANTS {
            let text = fs::read_to_string(source().join(mutant.file)).unwrap();
            assert_eq!(text.matches(mutant.before).count(), 1, "{}", mutant.name);
        }
    }
}
