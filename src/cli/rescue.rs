//! `pulsetree recover`.

use std::path::{Path, PathBuf};

use clap::Args;
use pulsetree_storage::catalog::DEFAULT_SPACE;
use pulsetree_storage::model::SLOTS;
use pulsetree_storage::rebuild::Salvage;

use super::start::DATA_DEFAULT;
use super::target::space_name;
use super::{Exit, Failure, is_confirmed, print_line};
use crate::node::{Founded, Recovery, Remains, SpaceRecovery};
use crate::text::{counted, printable, shell_word};

#[derive(Args)]
pub(super) struct Recover {
    /// A stopped survivor's data directory. It becomes the new cluster's first peer
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    data: PathBuf,
    /// Another stopped survivor's data directory, or a copy of it; repeatable. Give all there are
    #[arg(long, value_name = "DIR")]
    with: Vec<PathBuf>,
    /// Recover only this space, on the stopped peer in --data, and leave the cluster as it is. --with also takes a directory that a space was set aside in
    #[arg(long, env = "PULSETREE_SPACE", value_name = "NAME", value_parser = space_name)]
    space: Option<String>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub fn run(self) -> Result<Exit, Failure> {
        if let Some(space) = self.space.as_deref().filter(|&name| name != DEFAULT_SPACE) {
            return self.run_for_space(space);
        }
        let recovery = Recovery::plan(&self.data, &self.with).map_err(Failure::not_done)?;
        print_line(&forecast("cluster", &recovery.salvage, &recovery.names))?;
        for Remains { name, salvage, peers, .. } in &recovery.spaces {
            print_line(&format!("\nThe space {name}:\n{}", forecast("space", salvage, peers)))?;
        }
        for (name, cause) in &recovery.lost_spaces {
            print_line(&format!(
                "\nThe space {name} WILL BE LEFT OUT: {}. Add its peers with --with, or recover it later with --space.",
                printable(cause)
            ))?;
        }
        self.confirm()?;
        let mut spaces = Vec::from_iter(recovery.spaces.iter().map(|it| it.name.clone()));
        let leave_out = |name, cause| {
            tracing::error!(
                "the space {name} HAS BEEN LEFT OUT, and its old files are set aside: {cause}"
            );
            spaces.retain(|it| *it != name);
        };
        report("cluster", &recovery.run(leave_out).map_err(Failure::not_done)?)?;
        if !spaces.is_empty() {
            print_line(&format!(
                "These spaces are now on this peer alone, until `pulsetree space add` gives them more: {}.",
                spaces.join(", ")
            ))?;
        }
        print_line(
            "Start this peer without --bootstrap. Start every other once with --rejoin and --bootstrap pointing at it.\n\
         Never start the lost peers as they were: a majority of them would resume the old cluster, and take writes.",
        )?;
        Ok(Exit::Done)
    }

    fn run_for_space(&self, space: &str) -> Result<Exit, Failure> {
        let recovery =
            SpaceRecovery::plan(&self.data, space, &self.with).map_err(Failure::not_done)?;
        for (path, cause) in &recovery.unreadable {
            tracing::warn!("going without {path:?}: {}", printable(cause));
        }
        print_line(&forecast("space", &recovery.remains.salvage, &recovery.remains.peers))?;
        print_line(
            "This cannot stop the space's old peers while they are cut off. If a majority of them runs, they go on taking writes, which are set aside when they next reach the cluster.",
        )?;
        self.confirm()?;
        report("space", &recovery.run().map_err(Failure::not_done)?)?;
        print_line(&next_steps(space))?;
        Ok(Exit::Done)
    }

    fn confirm(&self) -> Result<(), Failure> {
        if self.yes || is_confirmed("Recover?") {
            return Ok(());
        }
        Err(Failure::not_done("nothing was changed; answer yes, or give --yes, to recover"))
    }
}

/// `what` is a cluster or a space.
fn report(what: &str, (founded, undecidable): &(Founded, u64)) -> Result<(), Failure> {
    print_line(&format!(
        "recovered {} into a new {what}, whose revisions follow {}",
        counted(founded.keys, "key"),
        founded.revision
    ))?;
    if *undecidable > 0 {
        print_line(&format!(
            "{undecidable} of the last transactions were left out, as they depended on lost keys."
        ))?;
    }
    founded
        .set_aside
        .iter()
        .try_for_each(|aside| print_line(&format!("The old files are in {}.", word(aside))))
}

/// What to do after a space has been rebuilt.
pub(super) fn next_steps(space: &str) -> String {
    format!(
        "Start this peer as usual. The space serves once the peer has told a majority of the cluster, unless the name has been taken meanwhile. It is on this peer alone; `pulsetree space add {space} PEER` gives it more."
    )
}

/// What recovery would keep and lose.
fn forecast(what: &str, salvage: &Salvage, names: &[String]) -> String {
    let members = salvage.catalog.members().values().map(|member| &member.profile.name);
    let list =
        |names: Vec<&String>| names.into_iter().map(printable).collect::<Vec<_>>().join(", ");
    let missing: Vec<_> = members.filter(|name| !names.contains(name)).collect();
    let share = |count: usize| {
        format!(
            "{count} of the {SLOTS} slots, about {:.0}% of the keys",
            100.0 * count as f32 / SLOTS as f32
        )
    };
    let last = salvage.catalog.last_write();
    let lines = [
        Some(format!(
            "This makes a new {what} from the data of: {}.",
            list(names.iter().collect())
        )),
        (!missing.is_empty()).then(|| {
            format!(
                "It goes without: {}. If enough of them can come back, start them instead.",
                list(missing)
            )
        }),
        Some(match salvage.is_log_complete {
            true => format!(
                "The survivors' log has every acknowledged write; the last is revision {last}."
            ),
            false => {
                format!("Writes after revision {last} may be lost, even if they were acknowledged.")
            }
        }),
        Some(format!(
            "Unsettled tentative transactions are left out{}.",
            if salvage.catalog.seats().is_none() {
                "; each peer that has any writes them to a file when it next starts"
            } else {
                ""
            }
        )),
        Some(match salvage.lost.len() {
            0 => "Every key has a surviving copy.".to_owned(),
            count => format!(
                "No survivor holds {}. These WILL BE LOST; add other survivors with --with.",
                share(count)
            ),
        }),
        (!salvage.outdated.is_empty())
            .then(|| format!("Only an old copy survives of {}.", share(salvage.outdated.len()))),
    ];
    lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

pub(super) fn word(path: &Path) -> String {
    printable(&*shell_word(&path.to_string_lossy()))
}
