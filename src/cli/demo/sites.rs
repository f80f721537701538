//! `pulsetree demo --sites`: a shop with a space of its own loses its head office, and goes on.

use std::path::Path;
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process};

use super::{POLL_INTERVAL, Peer, STEADY_TIMEOUT, this_program};
use crate::cli::{Failure, print_line};
use crate::text::{printable, shell_word};
use crate::{Client, Error};

const SHOP: &str = "shop";
const PEERS_PER_SITE: usize = 3;

/// The name and the zone of each peer.
pub(super) fn places() -> Vec<(String, Option<&'static str>)> {
    let site =
        |zone| (1..=PEERS_PER_SITE).map(move |number| (format!("{zone}{number}"), Some(zone)));
    site("office").chain(site(SHOP)).collect()
}

pub(super) async fn show(directory: &Path, peers: &[Peer]) -> Result<(), Failure> {
    let (office, shop) = peers.split_at(PEERS_PER_SITE);
    let (clerk, till) = (Client::new([&office[0].api])?, Client::new([&shop[0].api])?);
    let mut create = this_program().map_err(Failure::not_done)?;
    create
        .args(["space", "create", SHOP, "--zone", SHOP, "--data"])
        .arg(directory.join(&shop[0].name));
    let made = create.kill_on_drop(true).output().await.map_err(Failure::not_done)?;
    if !made.status.success() {
        return Err(Failure::not_done(printable(made.stderr.trim_ascii())));
    }
    print_line(&format!(
        "\n$ pulsetree space create {SHOP} --zone {SHOP}\n  {}",
        printable(made.stdout.trim_ascii())
    ))?;
    sell(&till).await?;

    print_line("\nCutting the shop off, by freezing the three peers of the office…")?;
    signal(office, Signal::STOP)?;
    until(async || Ok((!till.status().await?.primary).then_some(()))).await?;
    match till.put("price", "5").await {
        Ok(_) => return Err(Failure::not_done("a minority has taken a write")),
        Err(error) => print_line(&format!(
            "  a put in the space default fails with {}, since half the cluster is gone",
            error.code()
        ))?,
    }
    sell(&till).await?;
    sell(&till).await?;

    print_line("\nBringing the office back…")?;
    signal(office, Signal::CONT)?;
    let sold = until(async || clerk.space(SHOP).get("sold").await).await?;
    print_line(&format!(
        "  {}, which has none of the shop's data, asks the shop and reads sold = {}",
        office[0].name,
        printable(&sold.value)
    ))?;
    suggest(office, &shop[0])
}

async fn sell(till: &Client) -> Result<(), Failure> {
    let (shop, started) = (till.space(SHOP), Instant::now());
    let sold = shop.add("sold", 1).await?;
    let milliseconds = started.elapsed().as_secs_f32() * 1000.0;
    print_line(&format!(
        "  a sale in the space {SHOP} commits in {milliseconds:.1} ms: sold = {sold}"
    ))
}

fn signal(peers: &[Peer], signal: Signal) -> Result<(), Failure> {
    let mut pids =
        peers.iter().filter_map(|peer| Pid::from_raw(peer.process.id()?.try_into().ok()?));
    pids.try_for_each(|pid| kill_process(pid, signal)).map_err(Failure::not_done)
}

async fn until<T>(probe: impl AsyncFn() -> Result<Option<T>, Error>) -> Result<T, Failure> {
    let started = Instant::now();
    while started.elapsed() < STEADY_TIMEOUT {
        if let Ok(Some(found)) = probe().await {
            return Ok(found);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Err(Failure::not_done("the peers did not notice in time"))
}

fn suggest(office: &[Peer], till: &Peer) -> Result<(), Failure> {
    let program = std::env::args().next().unwrap_or_default();
    let pids =
        Vec::from_iter(office.iter().filter_map(|peer| Some(peer.process.id()?.to_string())))
            .join(" ");
    let (program, here, there) = (shell_word(&program), &till.api, &office[0].api);
    print_line(&format!(
        "\nTry these in another terminal:\n  \
         kill -STOP {pids}    # cuts the shop off again\n  \
         {program} put greeting hello --space {SHOP} --api {here}\n  \
         {program} status --space {SHOP} --api {here}\n  \
         kill -CONT {pids}\n  \
         {program} get greeting --space {SHOP} --api {there}\n  \
         {program} space list --api {there}\n\n\
         The dashboard is at http://{here}/\n\
         Ctrl-C stops the peers and deletes their data."
    ))
}
