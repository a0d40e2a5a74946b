// SPDX-License-Identifier: GPL-2.0

//! Checks the text and JSON output of gspctl's commands against the GPU model's values.

mod binding;
mod board_errors;
mod configuration;
mod crash_recovery;
mod queries;

use anyhow::{ensure, Context, Result};
use serde_json::Value;
use vm::{Driver, Gpu, Guest, Machine, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("reads_a_data_centre_board", queries::data_centre_board);
    suite.stock("chooses_among_gpus", queries::several_gpus);
    suite.stock("changes_settings", configuration::settings);
    suite.stock("keeps_to_permissions", configuration::permissions);
    suite
        .stock("taints_only_when_allowed", configuration::taint)
        .alone();
    suite.stock("handles_a_failure", crash_recovery::failure);
    suite.stock("explains_a_failed_bind", binding::failed_bind);
    suite.on(
        Machine::with_peers(),
        "takes_from_nouveau",
        binding::from_nouveau,
    );
}

/// Plugs in a GH100 and loads nvgsp. That chip has every feature, and boots fastest.
fn hopper(guest: &Guest) -> Result<Gpu> {
    let gpu = guest.plug("gh100")?;
    guest.load(Driver::Nvgsp, &gpu)?;
    Ok(gpu)
}

pub fn json(guest: &Guest, arguments: &str) -> Result<Value> {
    guest.json(format!("gspctl --json {arguments}"))
}

/// Checks that `text` contains each of `parts`, treating any run of white space as one space.
pub fn has(text: &str, parts: &[&str]) -> Result<()> {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        ensure!(words.contains(part), "{part:?} is not in:\n{text}");
    }
    Ok(())
}

/// Checks that gspctl succeeds with `arguments`, and prints each of `parts`.
pub fn prints(guest: &Guest, arguments: &str, parts: &[&str]) -> Result<()> {
    has(&guest.sh(format!("gspctl {arguments}"))?, parts)
}

/// Checks that gspctl fails with exit status `code`, a hint and each of `parts`, both with and
/// without `--json`. Returns the JSON error.
pub fn refuses(guest: &Guest, arguments: &str, code: u8, parts: &[&str]) -> Result<Value> {
    let text = guest.run(format!("gspctl {arguments}"))?;
    ensure!(
        text.status == code && text.stdout.is_empty(),
        "`gspctl {arguments}`: {text}"
    );
    has(&text.stderr, parts)?;
    has(&text.stderr, &["hint: "])?;

    let error = json_with_code(guest, arguments, code)?["error"].take();
    ensure!(error["exit_code"] == code, "`gspctl {arguments}`: {error}");
    has(&format!("{} {}", error["message"], error["hint"]), parts)?;
    Ok(error)
}

pub fn json_with_code(guest: &Guest, arguments: &str, code: u8) -> Result<Value> {
    let output = guest.run(format!("gspctl --json {arguments}"))?;
    ensure!(
        output.status == code && output.stderr.is_empty(),
        "`gspctl {arguments}`: {output}"
    );
    Ok(serde_json::from_str(&output.stdout)?)
}

/// Returns the element of the JSON array `list` whose `key` is `value`.
pub fn find<'a>(list: &'a Value, key: &str, value: &str) -> Result<&'a Value> {
    let found = list
        .as_array()
        .into_iter()
        .flatten()
        .find(|item| item[key] == value);
    found.with_context(|| format!("no {key} is {value} in {list}"))
}

/// Returns the names of the GPU's firmware logs in debugfs: `loginit`, `logintr` and `logrm`,
/// followed by any others.
fn log_names(guest: &Guest, gpu: &Gpu) -> Result<Vec<String>> {
    let files = guest.sh(format!("ls -r /sys/kernel/debug/nvgsp/{}", gpu.address))?;
    let usual = ["loginit", "logintr", "logrm"];
    let others = files
        .lines()
        .filter(|name| name.starts_with("log") && !usual.contains(name));
    Ok(usual.into_iter().chain(others).map(String::from).collect())
}

/// Returns how often `control` has reached the firmware.
fn arrivals(gpu: &Gpu, control: u32) -> usize {
    let rpcs = gpu.model.report().rpcs;
    rpcs.iter()
        .filter(|rpc| rpc.control == Some(control))
        .count()
}
