// SPDX-License-Identifier: GPL-2.0

//! Wipes that are cut short, which must never end as `cleared`.

use super::overwrite::{with_full_bar1, FILL};
use super::{config, gives, start, wipes};
use crate::card::{Card, QUICK};
use crate::fwtest::await_model;
use crate::gspctl::has;
use anyhow::{ensure, Result};
use vm::{wait_for, Guest, Suite};

pub(super) fn register(suite: &mut Suite) {
    suite.debug("interrupted::plain", plain);
    suite.debug("interrupted::fill", fill);
    suite.stock("interrupted::bar1", bar1);
}

fn plain(guest: &Guest) -> Result<()> {
    let card = start(guest, QUICK, "")?;
    let under_way = || {
        card.begin()?;
        card.inject("clear-late=3000")?;
        let job = guest.spawn("exec gspctl wipe")?;
        wait_for("the boot", || Ok(card.report().boots > 0))?;
        anyhow::Ok(job)
    };

    let job = under_way()?;
    job.kill()?;
    job.wait()?;
    card.becomes("running")?;
    has(
        &card.read("last_wipe")?,
        &["result: unknown", "not come to"],
    )?;
    ensure!(card.count_lines("cleared")? == 0);
    card.answers()?;

    card.gpu.model.clear_faults();
    gives(&card, "booter-error", "unknown", "Booter")?;
    card.is("failed")?;
    card.take_dump(&["Booter"])?;
    guest.sh(card.recover_line())?;

    let job = under_way()?;
    card.inject("off-bus")?;
    guest.unplug(&card.gpu)?;
    let output = job.wait()?;
    ensure!(output.status == 7, "{output}");
    let history = guest.sh("gspctl history")?;
    ensure!(
        history.contains("unknown") && !history.contains("cleared"),
        "{history}"
    );
    Ok(())
}

/// The whole overwrite would take an hour, so each event must cancel it rather than wait for it.
fn fill(guest: &Guest) -> Result<()> {
    let mut config = config(guest, QUICK)?;
    config.audio = false;
    let card = Card::new(guest, guest.plug_with(config)?)?.load("")?;
    let cancel = |event: &dyn Fn() -> Result<()>, cause: &str| {
        card.begin()?;
        card.inject("fill-slow=2000")?;
        // Output may be lost during a suspend, so the result goes to a file.
        guest.sh("rm -f /tmp/wipe; gspctl wipe --overwrite >/tmp/wipe 2>&1 &")?;
        await_model(&card.gpu, "the fill", |report| report.fills > 1)?;
        event()?;
        guest.wait_until("[ -s /tmp/wipe ]")?;
        card.gpu.model.clear_faults();
        has(&guest.read("/tmp/wipe")?, &[": unknown: ", cause])
    };

    cancel(&|| guest.suspend(), "the system went to sleep")?;
    card.becomes("running")?;
    cancel(&|| card.raise_bus_error(false), "a bus error")?;
    card.becomes("running")?;
    card.take_dump(&["PCIe bus error"])?;
    cancel(&|| guest.sh(card.recover_line()).map(drop), "another reset")?;
    cancel(&|| card.unbind(), "")?;
    card.is_clean()?;

    card.bind()?;
    let crash = format!("crash@{FILL:#x}");
    wipes(
        &card,
        "--overwrite",
        &crash,
        "unknown",
        "the firmware failed",
    )?;
    card.take_dump(&[])?;
    wipes(&card, "--overwrite", "", "cleared", "").map(drop)
}

/// The overwrite would take minutes. It shows its progress on a terminal, and is then killed.
fn bar1(guest: &Guest) -> Result<()> {
    let mut config = with_full_bar1(guest, QUICK)?;
    config.faults.push("bar1-slow".parse()?);
    let card = Card::new(guest, guest.plug_with(config)?)?.load("")?;
    let job = guest.spawn("TERM=vt100 exec gspctl wipe --overwrite 2>/dev/console")?;
    let line = format!("{}: overwriting VRAM through BAR1, 0%", card.gpu.address);
    wait_for("the progress line", || Ok(guest.console()?.contains(&line)))?;
    job.kill()?;
    job.wait()?;
    has(
        &card.read("wipe_report")?,
        &["outcome: killed", "phase: bar1"],
    )?;
    has(&card.read("last_wipe")?, &["result: unknown"])?;
    await_model(&card.gpu, "the reset", |report| report.boots == 1)?;
    card.becomes("running")
}
