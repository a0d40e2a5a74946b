// SPDX-License-Identifier: GPL-2.0

//! `make bench`: the three drivers in turn, in the same guest. `Documentation/performance.rst` has the
//! method.

mod calls;
mod figure;
mod files;
mod gate;
mod host;
mod plot;
mod probe;
mod remote;
mod rig;
mod setup;
mod table;
mod waits;
mod wipe;

use anyhow::{ensure, Context, Result};
use figure::{Figure, Row};
use files::Form;
use rig::{Purpose, Rig};
use serde_json::json;
use setup::Setup;
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;
use std::{env, fs};
use vm::{parts, Driver};

type Run = fn(&Rig, Driver) -> Result<Vec<Figure>>;

/// One run of it gives each of its figures once.
struct Experiment {
    name: String,
    drivers: &'static [Driver],
    purpose: Purpose,
    form: Form,
    run: Run,
}

const ALL: &[Driver] = &Driver::ALL;
const OURS: &[Driver] = &[Driver::Nvgsp];
const PLAIN: &[Form] = &[Form::Plain];
const ANY: &[Form] = &Form::ALL;

type Table = &'static [(&'static str, &'static [Driver], &'static [Form], Run)];

#[rustfmt::skip]
const PROBES: Table = &[
    ("probe-ga102", ALL, ANY, |r, d| probe::instant(r, d, "GA102")),
    ("probe-tu102", ALL, ANY, |r, d| probe::instant(r, d, "TU102")),
    ("probe-gh100", ALL, ANY, |r, d| probe::instant(r, d, "GH100")),
    ("real-ga102", ALL, PLAIN, |r, d| probe::real(r, d, "GA102")),
    ("memory-gh100", ALL, PLAIN, |r, d| probe::memory(r, d, "GH100")),
    ("memory-ga102", OURS, PLAIN, |r, d| probe::memory(r, d, "GA102")),
    ("handover", OURS, ANY, host::hand_over),
    ("vm", OURS, PLAIN, remote::run),
    ("gate", OURS, PLAIN, gate::run),
    ("wipe", OURS, PLAIN, wipe::run),
    ("wipe-overwrite", OURS, PLAIN, wipe::overwrite),
    // Last, since it unloads the peers.
    ("eight-gh100", OURS, ANY, host::eight),
];

const CALLS: Table = &[
    ("reply", ALL, PLAIN, waits::reply),
    ("cpu", ALL, PLAIN, waits::cpu),
    ("rate", OURS, PLAIN, calls::rate),
    ("size", OURS, PLAIN, calls::size),
    ("idle", OURS, PLAIN, host::idle),
];

/// The peers get only plain files, to save time.
fn experiments(purpose: Purpose, table: Table) -> Vec<Experiment> {
    let each = table.iter().flat_map(|&(name, drivers, forms, run)| {
        forms.iter().map(move |&form| Experiment {
            name: format!("{name}.{}", form.suffix().unwrap_or("plain")),
            drivers: if form == Form::Plain { drivers } else { OURS },
            purpose,
            form,
            run,
        })
    });
    each.collect()
}

fn setting(name: &str) -> Option<String> {
    let value = env::var(format!("NVGSP_{name}")).ok();
    value.filter(|value| !value.is_empty())
}

fn selected() -> Result<Vec<Experiment>> {
    let mut all = experiments(Purpose::Probes, PROBES);
    all.extend(experiments(Purpose::Calls, CALLS));
    let names: Vec<_> = all
        .iter()
        .map(|experiment| experiment.name.clone())
        .collect();
    let filter = setting("FILTER").unwrap_or_default();
    for part in filter.split(',') {
        let known = names.iter().any(|name| name.contains(part));
        ensure!(known, "{part:?} is in none of {}", names.join(", "));
    }
    all.retain(|experiment| filter.split(',').any(|part| experiment.name.contains(part)));
    Ok(all)
}

/// The drivers take turns, so that a change in the host's speed meets them all.
fn conduct(experiment: &Experiment, rig: &Rig, runs: usize) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for _ in 0..runs {
        for &driver in experiment.drivers {
            let figures = rig.checked(|| (experiment.run)(rig, driver));
            let figures = figures.with_context(|| format!("{}, {driver}", experiment.name))?;
            for mut figure in figures {
                if let Some(suffix) = experiment.form.suffix() {
                    figure.name += &format!(", .{suffix}");
                }
                Row::record(&mut rows, driver, figure);
            }
        }
    }
    Ok(rows)
}

/// Boots a guest for experiments of one purpose, and adds their rows.
fn conduct_all(series: &[Experiment], runs: usize, logs: &Path, rows: &mut Vec<Row>) -> Result<()> {
    let takes_part = |driver: &Driver| series.iter().any(|e| e.drivers.contains(driver));
    let drivers: Vec<_> = Driver::ALL.into_iter().filter(takes_part).collect();
    let rig = Rig::boot(series[0].purpose, &drivers, logs)?;
    for experiment in series {
        let start = Instant::now();
        let conducted = || conduct(experiment, &rig, runs);
        rows.extend(experiment.form.with(&rig.guest, conducted)?);
        let seconds = start.elapsed().as_secs();
        eprintln!("  BENCH   {} ({seconds} s)", experiment.name);
    }
    Ok(())
}

fn run() -> Result<()> {
    let experiments = selected()?;
    let runs = setting("RUNS").map_or(Ok(5), |text| text.parse().map(NonZeroUsize::get));
    let runs = runs.context("RUNS is not a positive number")?;
    let directory = parts::checkout().join("build/bench");
    fs::create_dir_all(&directory)?;
    let setup = Setup::begin()?;

    let mut rows = Vec::new();
    // What has been measured before a failure is still worth having.
    let outcome = experiments
        .chunk_by(|one, other| one.purpose == other.purpose)
        .try_for_each(|series| conduct_all(series, runs, &directory, &mut rows));

    let setup = setup.describe();
    let text = table::render(&setup, runs, &rows);
    print!("{text}");
    let results = json!({
        "setup": serde_json::Map::from_iter(setup.into_iter().map(|(k, v)| (k, v.into()))),
        "runs": runs,
        "rows": rows.iter().map(Row::json).collect::<Vec<_>>(),
    });
    for (name, content) in [
        ("results.txt", text),
        ("results.json", format!("{results:#}\n")),
        ("performance.svg", plot::render(&rows)),
    ] {
        fs::write(directory.join(name), content)?;
    }
    eprintln!("The table, its JSON and the plot are in build/bench.");
    outcome
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
