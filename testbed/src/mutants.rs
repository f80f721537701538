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
    Mutant {
        name: "evaluate without a budget",
        file: "storage/src/dht/schedule.rs",
        before: "store.try_read(self.of(task.txn()), |reader|",
        after: "store.try_read(self.of(task.txn()).max(Cost::MAX), |reader|",
    },
    Mutant {
        name: "write all appends at once",
        file: "storage/src/txn/run.rs",
        before: "if bytes > stride.bytes {",
        after: "if bytes > stride.bytes.max(usize::MAX) {",
    },
    Mutant {
        name: "list changes whatever they weigh",
        file: "storage/src/store/reader.rs",
        before: "bytes >= bytes_max",
        after: "bytes >= bytes_max.max(usize::MAX)",
    },
    Mutant {
        name: "give up a copy that is needed",
        file: "storage/src/dht/redundancy.rs",
        before: "self.is_spare(id) && !is_needed()",
        after: "self.is_spare(id)",
    },
    Mutant {
        name: "keep a root whose store hangs",
        file: "storage/src/dht/steward.rs",
        before: "Some((is_voter, !self.view.stalled.contains(id),",
        after: "Some((is_voter, true,",
    },
    Mutant {
        name: "let a joiner vote while it copies",
        file: "storage/src/dht/steward.rs",
        before: "holding.granted() == holding.current",
        after: "holding.granted().covers(holding.current)",
    },
    Mutant {
        name: "time leases afresh after a restart",
        file: "storage/src/catalog/leases.rs",
        before: "lease.since = lease.since.min(self.clock);",
        after: "lease.since = self.clock;",
    },
    Mutant {
        name: "use a link that drops large packets",
        file: "overlay/src/mesh/padding.rs",
        before: "&[0; 2048]",
        after: "&[0; 2]",
    },
    Mutant {
        name: "merge without discarding",
        file: "storage/src/dht/handoff.rs",
        before: "self.store.discard(stored)?;",
        after: "",
    },
    Mutant {
        name: "serve a copy that compaction has passed",
        file: "storage/src/dht/source.rs",
        before: ".collected <= needless",
        after: ".compacted <= needless.max(applied)",
    },
    Mutant {
        name: "raise the level before all have reported",
        file: "storage/src/dht/levels.rs",
        before: ".unwrap_or_default()).min();",
        after: ".unwrap_or_default()).max();",
    },
    Mutant {
        name: "resume from a store of the first level",
        file: "storage/src/dht/upkeep.rs",
        before: "*grant = grant.and(SlotState::VOID);",
        after: "*grant = grant.or(SlotState::VOID.filter(|_| false));",
    },
    Mutant {
        name: "read before a pulse is delivered whole",
        file: "storage/src/dht/origin/mod.rs",
        before: "map_or(self.delivered, |pulse| pulse.revision)",
        after: "map_or(self.delivered, |_| self.delivered)",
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
