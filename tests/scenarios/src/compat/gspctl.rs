// SPDX-License-Identifier: GPL-2.0

//! Collects the facts that scripts can rely on in gspctl: commands, flags, exit codes and JSON
//! keys.

use super::facts::Facts;
use super::release::read_fixture;
use super::sparse;
use crate::card::Card;
use anyhow::{Context, Result};
use serde_json::Value;
use vm::Guest;

/// Pairs of a name for the facts and gspctl's arguments. Together with `AFTER_A_HALT`, they produce
/// every exit code.
const WHILE_RUNNING: [(&str, &str); 18] = [
    ("list", "list"),
    ("info", "info"),
    ("controls", "controls"),
    ("ecc", "ecc show"),
    ("ecc-enable", "ecc enable"),
    ("pcie", "--gpu 0 pcie"),
    ("sensors", "-g 01:00.0 sensors"),
    ("watch", "sensors --watch 0.01 -n 1"),
    ("logs", "logs"),
    ("log", "logs logrm"),
    ("call", "call gsp_get_features"),
    ("health", "health"),
    ("report", "report -o /tmp/report"),
    ("bad-usage", "call BUS_GET_INFO_V2 --hex 01"),
    ("no-gpu", "-g 7 info"),
    ("not-allowed", "call 0x20800122"),
    ("refused", "call GPU_GET_PARTITION_CAPACITY --pad --hex ff"),
    ("would-taint", "call BUS_CLEAR_PEX_COUNTERS --hex 01000000"),
];
const AFTER_A_HALT: [(&str, &str); 10] = [
    ("failed-health", "health"),
    ("failed-info", "info"),
    ("failed-doctor", "doctor"),
    ("failed-report", "report -o -"),
    ("dump", "dump"),
    ("dump-save", "dump --save /tmp/dump"),
    ("recover", "recover"),
    ("unbind", "unbind 01:00.0"),
    ("bind", "bind 01:00.0"),
    ("wipe", "wipe -g 01:00.0"),
];

/// Returns facts for the table of controls, as `gspctl controls` lists it.
pub fn controls(guest: &Guest) -> Result<Facts> {
    let mut facts = Facts::default();
    let table = guest.json("gspctl --json controls")?;
    for control in table.as_array().context("no list of controls")? {
        let keys = ["id", "name", "size", "scope", "read_only"];
        let words = keys.map(|key| format!("{key}={}", control[key]).replace('"', ""));
        facts.add(words.join(" "));
    }
    Ok(facts)
}

pub fn commands(guest: &Guest) -> Result<Facts> {
    let mut facts = Facts::default();
    facts.add_commands("gspctl", |line| guest.sh(line))?;
    Ok(facts)
}

/// Uploads a file of vGPU types in JSON and in binary form. Returns facts for what gspctl prints,
/// and for what reaches the firmware.
pub fn vgpu_types(card: &Card) -> Result<Facts> {
    let mut facts = Facts::default();
    let files = [
        ("json", read_fixture("vgpu-types.json")?.into_bytes()),
        ("binary", sparse::decode(&read_fixture("vgpu-types.hex")?)?),
    ];
    for (form, content) in files {
        card.guest.put("/tmp/types", content)?;
        let upload = "gspctl --json vgpu upload --replace /tmp/types";
        facts.add_values(form, &card.guest.json(upload)?);
        let sent = card.report().rm.uploads.pop().context("nothing was sent")?;
        facts.add(format!("{form} arrives with the SHA-256 {sent}"));
    }
    Ok(facts)
}

/// Runs the shell command `line`, and adds its exit code and its JSON keys to `facts` under `name`.
/// Names that differ only after a colon share one set of keys.
pub fn observe(guest: &Guest, facts: &mut Facts, name: &str, line: &str) -> Result<()> {
    let output = guest.run(line)?;
    let result: Value = serde_json::from_str(&output.stdout)
        .with_context(|| format!("`{line}` printed no JSON: {output}"))?;
    facts.add(format!("{name} exits {}", output.status));
    if let Some(kind) = result["error"]["kind"].as_str() {
        facts.add(format!("{name} fails as {kind}"));
    }
    facts.add_shape(name.split(':').next().unwrap_or(name), &result);
    Ok(())
}

/// Returns facts for gspctl's exit codes and JSON keys, with a GPU that runs, then halts, and then
/// recovers.
pub fn results(card: &Card) -> Result<Facts> {
    let (guest, mut facts) = (card.guest, Facts::default());
    let mut run = |commands: &[(&str, &str)]| {
        commands.iter().try_for_each(|(name, arguments)| {
            let line = format!("gspctl --json {arguments}");
            observe(guest, &mut facts, name, &line)
        })
    };
    run(&WHILE_RUNNING)?;
    card.inject("halt=0xbeef")?;
    card.becomes("failed")?;
    guest.wait_until(format!("[ -e {}/devcoredump ]", card.gpu.sysfs))?;
    run(&AFTER_A_HALT)?;
    let unprivileged = "su nobody -c 'gspctl --json call gsp_get_features'";
    observe(guest, &mut facts, "not-root", unprivileged)?;
    Ok(facts)
}

/// Returns a fact for every value that today's gspctl decodes from a release's `dump`.
pub fn old_dump(guest: &Guest, dump: &str) -> Result<Facts> {
    guest.put("/tmp/old", sparse::decode(dump)?)?;
    let mut facts = Facts::default();
    facts.add_values("dump", &guest.json("gspctl --json dump /tmp/old")?);
    Ok(facts)
}
