// SPDX-License-Identifier: GPL-2.0

//! `gspctl check`: each rule from both sides.

mod absence;
mod bus_reset;
mod drift;
mod evidence;
pub mod healthy;
mod hosts;
mod lasting;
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
    suite.stock("counts_every_gpu", hosts::every_gpu);
    suite.stock("passes_a_hung_gpu", hosts::hung_gpu);
    absence::register(suite);
    bus_reset::register(suite);
    drift::register(suite);
    evidence::register(suite);
    healthy::register(suite);
    lasting::register(suite);
    unsupported::register(suite);
}

/// Makes the guest one that has never seen a GPU.
fn forget(guest: &Guest) -> Result<()> {
    guest.sh("rm -rf /var/lib/gspctl").map(drop)
}

/// An H100, which has every feature and boots soonest, after a first look.
fn seen(guest: &Guest) -> Result<Card<'_>> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    Report::of(&card, "")?.is("ok", &[])?;
    Ok(card)
}

/// Lets the GPU go to sleep, from which a check wakes it.
fn doze(card: &Card) -> Result<()> {
    card.write("power/autosuspend_delay_ms", "100")?;
    card.write("power/control", "auto")?;
    card.becomes("suspended")?;
    // Slow guests would otherwise put it back to sleep between a check's steps.
    card.write("power/autosuspend_delay_ms", "5000").map(drop)
}

/// Checks what `metrics` says of the host.
fn host_is(guest: &Guest, verdict: &str) -> Result<()> {
    let sample = format!("nvgsp_host_verdict{{verdict=\"{verdict}\"}} 1");
    prints(guest, "metrics", &[&sample])
}

/// Runs `check`, and sees that its exit code is that of its verdict.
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

/// What `check` says of one GPU.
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

    /// The first report in which a check has this result, for faults that come by an event.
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

    /// Checks that the words or the remedy of a check hold each of `parts`.
    fn says(&self, name: &str, parts: &[&str]) -> Result<()> {
        has(&self.check(name)?.to_string(), parts)
    }

    /// The checks that neither passed nor are beside the point, as "name=result".
    fn troubles(&self) -> Vec<String> {
        let checks = self.0["checks"].as_array().into_iter().flatten();
        let amiss =
            checks.filter(|check| check["result"] != "ok" && check["result"] != "not_applicable");
        amiss
            .map(|check| format!("{}={}", check["name"], check["result"]).replace('"', ""))
            .collect()
    }

    /// Checks the verdict, and that exactly `troubles` led to it, each with a remedy.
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
