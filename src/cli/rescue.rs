//! `pulsetree recover`.

use std::path::{Path, PathBuf};

use clap::Args;
use pulsetree_storage::model::SLOTS;

use super::start::DATA_DEFAULT;
use super::{Exit, Failure, is_confirmed, print_line};
use crate::node::Recovery;
use crate::text::{counted, printable, shell_word};

#[derive(Args)]
pub(super) struct Recover {
    /// A stopped survivor's data directory. It becomes the new cluster's first peer
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    data: PathBuf,
    /// Another stopped survivor's data directory, or a copy of it; repeatable. Give all there are
    #[arg(long, value_name = "DIR")]
    with: Vec<PathBuf>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub fn run(self) -> Result<Exit, Failure> {
        let recovery = Recovery::plan(&self.data, &self.with).map_err(Failure::not_done)?;
        print_line(&forecast(&recovery))?;
        if !self.yes && !is_confirmed("Recover?") {
            return Err(Failure::not_done(
                "nothing was changed; answer yes, or give --yes, to recover",
            ));
        }
        let (founded, undecidable) = recovery.run().map_err(Failure::not_done)?;
        print_line(&format!(
            "recovered {} into a new cluster, whose revisions follow {}",
            counted(founded.keys, "key"),
            founded.revision
        ))?;
        if undecidable > 0 {
            print_line(&format!(
                "{undecidable} of the last transactions were left out, as they depended on lost keys."
            ))?;
        }
        if let Some(aside) = &founded.set_aside {
            print_line(&format!("The old files are in {}.", word(aside)))?;
        }
        print_line(
            "Start this peer without --bootstrap. Start every other once with --rejoin and --bootstrap pointing at it.\n\
             Never start the lost peers as they were: a majority of them would resume the old cluster, and take writes.",
        )?;
        Ok(Exit::Done)
    }
}

/// What recovery would keep and lose.
fn forecast(Recovery { salvage, names, .. }: &Recovery) -> String {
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
            "This makes a new cluster from the data of: {}.",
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
        Some("Unsettled tentative transactions are left out; each peer that has any writes them to a file when it next starts.".to_owned()),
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
