// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl check`. Each rule is tried on a GPU that passes it and on a GPU that fails it.

mod bus_reset;
mod drift;
mod evidence;
mod gpu_states;
pub mod healthy;
mod missing_gpus;
mod persistent_faults;
mod rules;
mod unsupported;

use crate::card::{Card, PATIENT};
use crate::gspctl::{find, has, prints};
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use vm::{wait_for, Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("judges_a_board_that_remaps_rows", rules::hopper);
    suite.stock("judges_a_board_that_retires_pages", rules::turing);
    suite.stock("counts_every_gpu", gpu_states::every_gpu);
    suite.stock("passes_a_hung_gpu", gpu_states::hung_gpu);
    missing_gpus::register(suite);
    bus_reset::register(suite);
    drift::register(suite);
    evidence::register(suite);
    healthy::register(suite);
    persistent_faults::register(suite);
    unsupported::register(suite);
}

/// Deletes gspctl's records, so that every GPU looks new to it.
fn forget(guest: &Guest) -> Result<()> {
    guest.sh("rm -rf /var/lib/gspctl").map(drop)
}

/// Starts an H100 and checks it once, so that gspctl has a record of it. That chip has every
/// feature, and boots fastest.
fn seen(guest: &Guest) -> Result<Card<'_>> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    Report::of(&card, "")?.is("ok", &[])?;
    Ok(card)
}

/// Lets the GPU enter runtime suspend, and waits until it has. `gspctl check` wakes it again.
fn runtime_suspend(card: &Card) -> Result<()> {
    card.write("power/autosuspend_delay_ms", "100")?;
    card.write("power/control", "auto")?;
    card.becomes("suspended")?;
    // Lengthen the delay, or a slow test guest would suspend the GPU again in the middle of a
    // check.
    card.write("power/autosuspend_delay_ms", "5000").map(drop)
}

/// Checks that `gspctl metrics` reports `verdict` for the host as a whole.
fn host_is(guest: &Guest, verdict: &str) -> Result<()> {
    let sample = format!("nvgsp_host_verdict{{verdict=\"{verdict}\"}} 1");
    prints(guest, "metrics", &[&sample])
}

/// Runs `gspctl check` with `arguments`, and returns its JSON. Fails unless the exit code matches
/// the verdict.
fn check(guest: &Guest, arguments: &str) -> Result<Value> {
    let output = guest.run(format!("gspctl --json check {arguments}"))?;
    let json: Value = serde_json::from_str(&output.stdout).with_context(|| output.to_string())?;
    let codes = [("ok", 0), ("unknown", 7), ("reset", 9), ("replace", 10)];
    let agrees =
        |&(verdict, code): &(&str, u8)| json["verdict"] == verdict && output.status == code;
    ensure!(
        codes.iter().any(agrees) && output.stderr.is_empty(),
        "{output}"
    );
    Ok(json)
}

/// The JSON result of `gspctl check` for one GPU.
struct Report(Value);

impl Report {
    fn of(card: &Card, arguments: &str) -> Result<Self> {
        Self::at(card.guest, &card.gpu.address, arguments)
    }

    fn at(guest: &Guest, address: &str, arguments: &str) -> Result<Self> {
        let mut json = check(guest, &format!("-g {address} {arguments}"))?;
        ensure!(json["gpus"][0]["verdict"] == json["verdict"], "{json}");
        Ok(Self(json["gpus"][0].take()))
    }

    /// Repeats `gspctl check` until the rule `name` has `result`, and returns that report. Use it
    /// for faults that the firmware reports asynchronously.
    fn once(card: &Card, name: &str, result: &str) -> Result<Self> {
        let mut report = Self(Value::Null);
        let waited = wait_for(&format!("{name} to be {result}"), || {
            report = Self::of(card, "")?;
            Ok(report.check(name)?["result"] == result)
        });
        waited.with_context(|| report.0.to_string())?;
        Ok(report)
    }

    fn check(&self, name: &str) -> Result<&Value> {
        find(&self.0["checks"], "name", name)
    }

    /// Checks that the message or the remedy of the rule `name` contains each of `parts`.
    fn says(&self, name: &str, parts: &[&str]) -> Result<()> {
        has(&self.check(name)?.to_string(), parts)
    }

    /// Returns "name=result" for each rule whose result is neither `ok` nor `not_applicable`.
    fn troubles(&self) -> Vec<String> {
        let checks = self.0["checks"].as_array().into_iter().flatten();
        let amiss =
            checks.filter(|check| check["result"] != "ok" && check["result"] != "not_applicable");
        amiss
            .map(|check| format!("{}={}", check["name"], check["result"]).replace('"', ""))
            .collect()
    }

    /// Checks that the verdict is `verdict`, that exactly the rules in `troubles` did not pass, and
    /// that each of them has a remedy.
    fn is(&self, verdict: &str, troubles: &[&str]) -> Result<()> {
        ensure!(
            self.0["verdict"] == verdict && self.troubles() == troubles,
            "expected {verdict} for {troubles:?}, not {:?}: {}",
            self.troubles(),
            self.0
        );
        for (name, _) in troubles
            .iter()
            .filter_map(|trouble| trouble.split_once('='))
        {
            ensure!(
                self.check(name)?["remedy"].is_string(),
                "{name} has no remedy"
            );
        }
        Ok(())
    }
}
