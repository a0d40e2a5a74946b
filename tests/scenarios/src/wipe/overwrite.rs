// SPDX-License-Identifier: GPL-2.0

//! `gspctl wipe --overwrite` on boards whose reset clears nothing.

use super::{config, wipes, wipes_and_keeps_faults, MIB};
use crate::card::{Card, QUICK};
use crate::fwtest::{self, Request};
use crate::gspctl::has;
use anyhow::{ensure, Result};
use gpu_model::{Config, Family};
use serde_json::{json, Value};
use vm::{Guest, Suite};

pub(super) const FILL: u32 = 0x2080_0afa;

pub(super) fn register(suite: &mut Suite) {
    for chip in Family::ALL.map(Family::chip) {
        suite.stock(format!("overwrite::{chip}"), move |g| {
            family(g, chip.name())
        });
    }
    suite.stock("overwrite::failing_methods", failing_methods);
    suite.stock("overwrite::retired_pages", retired_pages);
    suite.debug("overwrite::requests", requests);
}

/// Returns a board whose BAR1 covers its VRAM. The BAR's pages cost the model memory.
pub(super) fn with_full_bar1(guest: &Guest, chip: &str) -> Result<Config> {
    Ok(Config {
        vram_mib: Some(512),
        full_bar1: true,
        ..guest.config(chip)?
    })
}

fn start<'a>(guest: &'a Guest, config: Config) -> Result<Card<'a>> {
    Card::new(guest, guest.plug_with(config)?)?.load("")
}

/// Overwrites a tenant's data under `faults`, and checks that `method` has removed all of it.
fn removes_data(card: &Card, faults: &str, method: &str) -> Result<Value> {
    card.inject("tenant-data")?;
    ensure!(card.report().tenant_bytes > 0);
    let found = wipes_and_keeps_faults(card, "--overwrite", faults, "cleared", "")?;
    let report = card.report();
    card.gpu.model.clear_faults();
    ensure!(found["overwritten"] == method, "{faults}: {found}");
    ensure!(
        report.tenant_bytes == 0,
        "{} bytes remain",
        report.tenant_bytes
    );
    ensure!(found["covered_bytes"] == report.free_vram_bytes, "{found}");
    Ok(found)
}

fn outcomes(found: &Value) -> Value {
    let attempts = found["overwrite_attempts"].as_array().into_iter().flatten();
    attempts.map(|attempt| attempt["outcome"].clone()).collect()
}

fn family(guest: &Guest, chip: &str) -> Result<()> {
    let card = start(guest, with_full_bar1(guest, chip)?)?;
    removes_data(&card, "clear-lies", "bar1")?;
    assert_eq!((card.report().fills, card.report().resets), (0, 1));

    let found = removes_data(&card, "clear-lies,bar1-stuck", "fill")?;
    assert_eq!(outcomes(&found), json!(["unsupported", "done"]));
    assert_eq!(card.report().fill_bytes, card.report().free_vram_bytes);
    has(
        &card.read("last_wipe")?,
        &["result: cleared", "overwritten: fill"],
    )
}

fn failing_methods(guest: &Guest) -> Result<()> {
    let card = start(guest, with_full_bar1(guest, QUICK)?)?;
    let found = removes_data(&card, "clear-lies,bar1-blind,fill-retry", "fill")?;
    assert_eq!(outcomes(&found), json!(["unreachable", "done"]));
    removes_data(&card, "clear-pattern", "bar1")?;

    // These boards clear their memory at the reset, but the overwrite was asked for.
    for (faults, cause) in [
        (
            "bar1-blind,fill-unsupported",
            "not reach VRAM, and the firmware's fill is not supported",
        ),
        (
            "bar1-stuck,fill-lies",
            "physical mode, and the firmware's fill reported success",
        ),
        (
            "bar1-blind,fill-retry:always",
            "fill failed: Resource temporarily unavailable",
        ),
    ] {
        let found = wipes(&card, "--overwrite", faults, "unknown", cause)?;
        ensure!(found["overwritten"].is_null(), "{found}");
        has(&card.read("last_wipe")?, &["result: unknown"])?;
    }
    let faults = "clear-lies,bar1-blind,fill-lies";
    let found = wipes(
        &card,
        "--overwrite",
        faults,
        "not-cleared",
        "not overwritten",
    )?;
    ensure!(found["survived"] == found["markers"], "{found}");
    wipes(
        &card,
        "--overwrite",
        "reset-ignored",
        "unknown",
        "not reset",
    )
    .map(drop)
}

/// The model complains of any write to a retired page, or while a retirement is pending.
fn retired_pages(guest: &Guest) -> Result<()> {
    let card = start(guest, config(guest, "t4")?)?;
    let found = removes_data(&card, "clear-lies,retired-pages=40,page-pending=2", "fill")?;
    assert_eq!(outcomes(&found), json!(["too-small", "done"]));
    ensure!(
        found["retired_pages"] == "listed" && card.report().resets == 2,
        "{found}"
    );
    Ok(())
}

/// The driver's own interface: bad requests, two at once, and no fill through fwctl.
fn requests(guest: &Guest) -> Result<()> {
    let card = start(guest, with_full_bar1(guest, QUICK)?)?;
    let folder = format!("{}/nvgsp", card.gpu.sysfs);
    let request = |text: &str| format!("echo '{text}' >{folder}/wipe_request");
    assert_eq!(
        guest.sh(format!("stat -c %a {folder}/wipe_request"))?,
        "200"
    );
    for text in [
        "",
        "1",
        "id=0",
        "id=-1",
        "id=1 overwrite=ce",
        "id=1 overwrite=fill overwrite=fill",
        "id=1 suspect=9-8",
        "id=1 suspect=0-0xffffffffffffffff",
        "id=1 sample=4096",
        "id=1 overwrite=fill sample=0",
        "id=1 reset=no",
    ] {
        has(&guest.fails(request(text))?.stderr, &["Invalid argument"])?;
    }
    guest.fails(request(&format!("id=1{}", " suspect=0-3".repeat(33))))?;
    guest.fails(format!("cat {folder}/wipe_report"))?;
    for scope in 0..4 {
        let reply = fwtest::call(guest, &card.gpu, &Request::new(FILL, 96).scope(scope))?;
        ensure!(reply.errno != "OK", "fwctl let the fill through: {reply:?}");
    }
    ensure!(!fwtest::arrivals(&card.gpu).contains_key(&FILL));
    card.is_unharmed()?;

    // A sample says nothing about the rest of VRAM.
    guest.sh(request("id=7 overwrite=fill sample=8192"))?;
    let parts = [
        "id: 7",
        "outcome: complete",
        "covered: 8192",
        "overwrite: fill done",
    ];
    has(&card.read("wipe_report")?, &parts)?;
    assert_eq!(card.read("last_wipe")?, "result: none");
    assert_eq!((card.report().fill_bytes, card.report().resets), (8192, 0));

    // Each of two requests gets its own turn and its own report, and other callers are served.
    card.inject("clear-lies,fill-slow=5")?;
    let first = guest.spawn(format!(
        "{}; cat {folder}/wipe_report",
        request("id=8 overwrite=fill")
    ))?;
    fwtest::await_model(&card.gpu, "the fill", |report| report.fill_bytes > MIB)?;
    let second = guest.spawn(format!("{}; cat {folder}/wipe_report", request("id=9")))?;
    card.answers()?;
    has(
        &first.wait()?.stdout,
        &["id: 8", "outcome: complete", "survived: 0"],
    )?;
    has(
        &second.wait()?.stdout,
        &["id: 9", "outcome: complete", "range: "],
    )?;
    guest.fails(format!("cat {folder}/wipe_progress")).map(drop)
}
