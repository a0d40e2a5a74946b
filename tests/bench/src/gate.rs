// SPDX-License-Identifier: GPL-2.0

//! The gate with the helper VM. This machine is the host, and its ledger is in memory.

use crate::figure::{Figure, Target};
use crate::probe::real_config;
use crate::rig::{millis, Rig};
use anyhow::{ensure, Context, Result};
use gpu_model::Config;
use nvgsp::WipeResult;
use nvgsp_gate::{Destination, Direct, Gate, Request, Settings, State, Visit};
use nvgsp_verdict::{Look, Reader};
use std::time::Instant;
use vm::{remote::FakeHost, Driver};

const VRAM_MIB: u64 = 2048;
const EVENTS: u32 = 100_000;
/// A quick operation is repeated this often, and the median counts.
const REPEATS: usize = 41;

fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| millis(start.elapsed()))
}

fn release(host: &FakeHost, gate: &Gate<'_>) -> Result<()> {
    let gpus = gate.release(&host.addresses, None)?;
    ensure!(gpus.iter().all(|gpu| gpu.state == State::Ready), "{gpus:?}");
    Ok(())
}

fn wipe(host: &FakeHost, gate: &Gate<'_>) -> Result<()> {
    let visit = Visit::in_helper_vm(gate, &host.addresses, false, nvgsp_gate::Purpose::Manage)?;
    let gpu = visit
        .site()
        .system
        .gpu(host.addresses[0])
        .context("the GPU has gone")?;
    ensure!(visit.site().wipe(&gpu, false, None)?.result == WipeResult::Cleared);
    Ok(visit.finish().map(drop)?)
}

/// Returns the times of `acquire` and of `metrics` for a ready GPU, with this ledger.
fn quick_calls(host: &FakeHost, gate: &Gate<'_>, ledger: &[u8]) -> Result<[f64; 2]> {
    let request = Request {
        guest: "one",
        manager: &Direct,
        devices: vec![vec![host.addresses.clone()]],
        destination: Destination::ByManager,
    };
    std::fs::write(
        host.machine.system.path("/var/lib/gspctl/ledger.db"),
        ledger,
    )?;
    let metrics = timed(|| {
        let visit = Visit::on_host(gate);
        let names = visit.expected();
        visit.check(&names, Look::by(Reader::Monitor))?;
        ensure!(gate.statuses(&host.addresses)[0].state == State::Ready);
        Ok(())
    })?;
    let acquire = timed(|| {
        gate.acquire(&request)
            .refusal
            .map_or(Ok(()), |why| Err(why.into()))
    })?;
    Ok([acquire, metrics])
}

/// Returns the ledger as it is, and the same with many events for each of eight GPUs.
fn ledgers(host: &FakeHost) -> Result<[Vec<u8>; 2]> {
    let path = host.machine.system.path("/var/lib/gspctl/ledger.db");
    let short = std::fs::read(&path)?;
    rusqlite::Connection::open(&path)?.execute(
        "WITH RECURSIVE count(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM count WHERE n + 1 < ?1)
         INSERT INTO events SELECT iif(n % 8, 'GPU-' || (n % 8), (SELECT name FROM gpus)),
             1000 + n / 8, n, NULL, 'note', NULL, printf('%60d', n) FROM count",
        [EVENTS],
    )?;
    Ok([short, std::fs::read(&path)?])
}

pub fn run(rig: &Rig, _: Driver) -> Result<Vec<Figure>> {
    let host = |count| {
        let config = Config {
            vram_mib: Some(VRAM_MIB),
            ..real_config(rig, "GH100")?
        };
        FakeHost::new(vec![config; count])
    };
    let settings = Settings {
        wipe: true,
        ..Settings::default()
    };
    let (one, two) = (host(1)?, host(2)?);
    // On pci-stub from the start, the GPU never moves, so each repetition finds it ready.
    one.machine
        .attach(&one.addresses[0].to_string(), "pci-stub");
    let gate = one.gate(settings.clone());
    let releasing = timed(|| release(&one, &gate))?;
    let wiping = timed(|| wipe(&one, &gate))?;
    let checking = timed(|| one.check().map(drop))?;
    let releasing_two = timed(|| release(&two, &two.gate(settings)))?;

    let (ledgers, mut times) = (ledgers(&one)?, [(); 4].map(|()| Vec::new()));
    for _ in 0..REPEATS {
        let all = [
            quick_calls(&one, &gate, &ledgers[0])?,
            quick_calls(&one, &gate, &ledgers[1])?,
        ];
        (times.iter_mut().zip(all.concat())).for_each(|(list, time)| list.push(time));
    }
    let [acquire, metrics, long_acquire, long_metrics] = times.map(|mut list| {
        list.sort_by(f64::total_cmp);
        list[REPEATS / 2]
    });
    let ratio =
        |name: &str, value, limit| Figure::new(name, "", value).target(Target::AtMost(limit));
    Ok(vec![
        Figure::new("gate: acquire of a ready GPU", "ms", acquire),
        ratio("gate: acquire over a --vm check", acquire / checking, 0.05),
        ratio("gate: release over a --vm wipe", releasing / wiping, 1.2),
        Figure::new(
            "gate: release of two GPUs over one",
            "",
            releasing_two / releasing,
        ),
        ratio(
            "gate: acquire with 100,000 events over none",
            long_acquire / acquire,
            1.2,
        ),
        ratio(
            "gate: metrics with 100,000 events over none",
            long_metrics / metrics,
            1.2,
        ),
    ])
}
