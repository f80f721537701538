//! Requests in the space of a site, beside a separate cluster of the same three peers, and what the other sites are sent.

use std::time::{Duration, Instant};

use pulsetree::Client;

use super::{Bench, calm, note, put_many};
use crate::wan::{Result, Testbed, median, milliseconds};

const COMPANY: &str = include_str!("../../../topologies/company.toml");
const SITE: &str = "south";
const ROUNDS: usize = 20;
const SAMPLES: usize = 50;
const PUTS: usize = 2000;
const VALUE_BYTES: usize = 10_000;
const QUIET: Duration = Duration::from_secs(10);

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let hosts =
        COMPANY.split("[[host]]").filter(|host| host.contains(&format!("name = \"{SITE}-")));
    let mut alone = bench.testbed(
        "A shop as a cluster of its own",
        &hosts.flat_map(|host| ["[[host]]", host]).collect::<String>(),
    )?;
    bench.testbed("Three sites of three peers, 100 ms apart", COMPANY)?.explained(|company| {
        ["office", "north", SITE].into_iter().try_for_each(|site| company.create_space(site))?;
        calm(company)?;
        calm(&mut alone)?;
        latency(bench, company, &alone)?;
        traffic(bench, company)
    })
}

/// The two take turns, so that both meet the same changes in the machine's speed.
fn latency(bench: &mut Bench, company: &Testbed, alone: &Testbed) -> Result<()> {
    for (kind, is_put) in [("put", true), ("linearizable read", false)] {
        let mut samples = [Vec::new(), Vec::new()];
        for name in alone.names().iter().cycle().take(3 * ROUNDS) {
            samples[0]
                .extend(company.call(name, |client| time(client.space(SITE), is_put)).wait()?);
            samples[1].extend(alone.call(name, |client| time(client, is_put)).wait()?);
        }
        let [in_space, apart] = samples.map(|it| milliseconds(median(it).unwrap_or_default()));
        note(&format!("milliseconds of a {kind} in the space"), in_space);
        note("and in the separate cluster", apart);
        bench.judge("their ratio", in_space / apart, 1.3);
    }
    let office = &company.names_at("office")[0];
    let far = company.call(office, |client| time(client.space(SITE), true)).wait()?;
    note("milliseconds of a put from another site", milliseconds(median(far).unwrap_or_default()));
    Ok(())
}

async fn time(client: Client, is_put: bool) -> Result<Vec<Duration>> {
    let mut samples = Vec::new();
    for _ in 0..SAMPLES {
        let began = Instant::now();
        match is_put {
            true => drop(client.put("key", [7; 256]).await?),
            false => drop(client.get("key").await?),
        }
        samples.push(began.elapsed());
    }
    Ok(samples)
}

fn traffic(bench: &mut Bench, company: &Testbed) -> Result<()> {
    let members = company.names_at(SITE);
    let received = || -> Result<f64> {
        let outside = company
            .network
            .traffic()?
            .into_iter()
            .filter(|(name, _)| members.iter().all(|it| it != name));
        Ok(outside.map(|(_, traffic)| traffic.received as f64).sum())
    };
    let before = received()?;
    std::thread::sleep(QUIET);
    let (began, idle) = (Instant::now(), received()?);
    company.call(&members[0], |client| put_many(client.space(SITE), PUTS, VALUE_BYTES)).wait()?;
    std::thread::sleep(QUIET.saturating_sub(began.elapsed()));
    let (busy, usual) =
        (received()? - idle, (idle - before) * began.elapsed().div_duration_f64(QUIET));
    note(
        "kB that the six other hosts receive together in such a time when nothing is written",
        usual / 1e3,
    );
    note(&format!("and while the space takes {} MB", PUTS * VALUE_BYTES / 1_000_000), busy / 1e3);
    bench.judge(
        "the difference, in percent of that data",
        100.0 * (busy - usual) / (PUTS * VALUE_BYTES) as f64,
        1.0,
    );
    Ok(())
}
