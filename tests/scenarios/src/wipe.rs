// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl wipe` on boards that do and do not clear their VRAM when they are reset.

mod gate;
mod interrupted;
mod overwrite;

use crate::card::{gets, Card, IMPATIENT, QUICK};
use crate::gspctl::{has, json_with_code, refuses};
use anyhow::{ensure, Context, Result};
use gpu_model::{Config, Family};
use nvgsp::WipeResult;
use nvgsp_host::parallel::concurrently;
use serde_json::{json, Value};
use vm::{remote::FakeHost, Gpu, Guest, Suite};

/// The size of VRAM in these scenarios. It is small because each of a wipe's markers costs two
/// reads, which are slow under emulation.
pub const VRAM_MIB: u64 = 2048;
const MIB: u64 = 1 << 20;
const EVICT_L2: u32 = 0x2080_0a6c;

pub fn register(suite: &mut Suite) {
    for chip in Family::ALL.map(Family::chip) {
        suite.stock(format!("family::{chip}"), move |g| family(g, chip.name()));
    }
    suite.stock("doubts", doubts);
    suite.stock("ecc", ecc);
    suite.stock("every_free_region", every_free_region);
    suite.stock("stuck_signals", stuck_signals);
    suite.stock("refused_lists", refused_lists);
    suite.stock("bad_memory", bad_memory);
    suite.stock("chooses", chooses);
    suite.stock("in_a_guest", in_a_guest);
    suite.debug("crossings", crossings);
    gate::register(suite);
    interrupted::register(suite);
    overwrite::register(suite);
}

pub fn config(guest: &Guest, chip: &str) -> Result<Config> {
    Ok(Config {
        vram_mib: Some(VRAM_MIB),
        ..guest.config(chip)?
    })
}

fn start<'a>(guest: &'a Guest, chip: &str, parameters: &str) -> Result<Card<'a>> {
    Card::new(guest, guest.plug_with(config(guest, chip)?)?)?.load(parameters)
}

/// Injects `faults` and runs a plain wipe. Checks that the result is `result`, and that its cause
/// contains `cause`.
fn gives(card: &Card, faults: &str, result: &str, cause: &str) -> Result<Value> {
    wipes(card, "", faults, result, cause)
}

/// Like [`gives`], but passes `flags` to `gspctl wipe`.
fn wipes(card: &Card, flags: &str, faults: &str, result: &str, cause: &str) -> Result<Value> {
    let found = wipes_and_keeps_faults(card, flags, faults, result, cause);
    card.gpu.model.clear_faults();
    found
}

fn wipes_and_keeps_faults(
    card: &Card,
    flags: &str,
    faults: &str,
    result: &str,
    cause: &str,
) -> Result<Value> {
    card.begin()?;
    if !faults.is_empty() {
        card.inject(faults)?;
    }
    let code = match result {
        "cleared" => 0,
        "unknown" => 7,
        _ => 11,
    };
    let line = format!("wipe {flags} --gpu {}", card.gpu.address);
    let found = json_with_code(card.guest, &line, code).context(faults.to_owned())?;
    let fits = found["result"] == result && found["cause"].to_string().contains(cause);
    ensure!(fits, "{faults}: {found}");
    Ok(found)
}

fn has_ecc(card: &Card) -> Result<bool> {
    let output = card
        .guest
        .run(format!("gspctl --json ecc --gpu {}", card.gpu.address))?;
    Ok(serde_json::from_str::<Value>(&output.stdout)?["active"] == true)
}

fn family(guest: &Guest, chip: &str) -> Result<()> {
    let card = start(guest, chip, "")?;
    let found = gives(&card, "clear-late=500,scrub-late=500", "cleared", "")?;
    let (report, markers) = (card.report(), found["markers"].as_u64().unwrap_or(0));
    ensure!(markers > VRAM_MIB / 4 && report.vram_words_read >= 2 * markers);
    ensure!(report.vram_widest_gap < 2 * MIB && report.resets == 1);
    ensure!(found["reset_method"] == "flr" && card.read("recoveries")? == "0");

    let found = gives(&card, "clear-part", "not-cleared", "")?;
    let within = |key: &str, from: u64| {
        let address = found["ranges"][0][key].as_u64().unwrap_or(0);
        (from * MIB..(from + 2) * MIB).contains(&address)
    };
    let is_exact = within("first", 1024) && within("last", 1086) && found["ranges"][1].is_null();
    let count = found["survived"].as_u64().unwrap_or(0);
    ensure!(is_exact && (32..=33).contains(&count), "{found}");

    let found = gives(&card, "clear-lies", "not-cleared", "")?;
    ensure!(found["survived"] == found["markers"], "{found}");
    card.answers()
}

/// Checks that the markers cover every free region. The board leaves one region uncleared: the one
/// that supports neither compression nor isochronous access.
fn every_free_region(guest: &Guest) -> Result<()> {
    let card = start(guest, QUICK, "")?;
    let found = gives(&card, "clear-skips-plain", "not-cleared", "")?;
    let region = json!([{ "first": 0x501_0000, "last": 0x580_fffb }]);
    assert_eq!(found["ranges"], region);
    assert_eq!(found["covered_bytes"], card.report().free_vram_bytes);
    ensure!(found["vram_bytes"] == card.read("vram_size")?.parse::<u64>()?);
    Ok(())
}

/// Tests boards with ECC on whose clear flag or scrubber status never says "done". That may delay
/// the wipe, but only the markers may decide its result.
fn stuck_signals(guest: &Guest) -> Result<()> {
    guest.insmod("auto_bind=0")?;
    let cases = [
        ("t4", "scrub-status-stub", "cleared", "scrubber", "busy"),
        (
            "ga100",
            "clear-flag-hidden",
            "cleared",
            "clear_flag",
            "unsupported",
        ),
        ("ga100", "clear-none", "not-cleared", "clear_flag", "busy"),
    ];
    let run = |(gpu, (_, fault, result, signal, value)): &(Gpu, (&str, &str, &str, &str, &str))| {
        let card = Card::new(guest, gpu.clone())?;
        card.bind()?;
        ensure!(has_ecc(&card)?);
        let found = gives(&card, fault, result, "")?;
        ensure!(found["after_reset"][signal] == *value, "{found}");
        Ok(())
    };
    let plug =
        |case: (&'static str, _, _, _, _)| Ok((guest.plug_with(config(guest, case.0)?)?, case));
    let gpus = cases.into_iter().map(plug).collect::<Result<Vec<_>>>()?;
    concurrently(&gpus, run).into_iter().collect()
}

/// Checks that a wipe continues if the firmware refuses to list its retired pages, as NVIDIA's
/// driver does.
fn refused_lists(guest: &Guest) -> Result<()> {
    let card = start(guest, "t4", "")?;
    let found = gives(&card, "control-error=0x40@0x20801322:always", "cleared", "")?;
    assert_eq!(found["retired_pages"], "refused");
    Ok(())
}

fn doubts(guest: &Guest) -> Result<()> {
    let card = start(guest, QUICK, "")?;
    ensure!(!has_ecc(&card)?);
    for (faults, cause) in [
        ("window-read-only", "did not reach the memory"),
        ("l2-evict-error", "L2"),
        ("window-blind", "window"),
        ("regions-move", "which VRAM may be touched"),
        ("reset-ignored", "the reset had no effect"),
        ("clear-pattern=0x5ec2e75e", "neither their marker nor zero"),
    ] {
        let found = gives(&card, faults, "unknown", cause)?;
        ensure!(!found.to_string().contains("5ec2e75e"));
    }
    let left = guest.run(format!(
        "dmesg; cd {}/nvgsp; cat last_*; hexdump -e '\"%08x \"' /sys/kernel/debug/nvgsp/*/dump",
        card.gpu.sysfs
    ))?;
    has(&left.stdout, &["wipe: unknown", "result: unknown"])?;
    ensure!(!left.stdout.contains("5ec2e75e"), "VRAM's contents got out");

    // Even if the board reports no progress, the driver must give a slow clear time to finish.
    let silent = "clear-flag-hidden,scrub-status-unsupported,scrub-late=1500";
    gives(&card, silent, "cleared", "")?;

    card.write("reset_method", "")?;
    let found = gives(&card, "", "unknown", "allows no reset")?;
    ensure!(found["reset_method"].is_null());
    Ok(())
}

fn ecc(guest: &Guest) -> Result<()> {
    let card = start(guest, "ga100", "")?;
    ensure!(has_ecc(&card)?);
    gives(&card, "no-remap-record", "cleared", "")?;
    // The first reset changes the ECC mode, so the markers prove nothing and a second reset is
    // needed.
    gives(&card, "ecc-pending", "cleared", "")?;
    ensure!(card.report().resets == 2 && !has_ecc(&card)?);
    Ok(())
}

/// Checks that a wipe avoids bad memory. The model complains of any access to a retired page, and
/// of any access to VRAM while a repair is pending.
fn bad_memory(guest: &Guest) -> Result<()> {
    guest.insmod("auto_bind=0")?;
    for (chip, faults) in [
        ("t4", "retired-pages=40,page-pending=2"),
        ("ga100", "row-pending"),
    ] {
        let card = Card::new(guest, guest.plug_with(config(guest, chip)?)?)?;
        card.bind()?;
        gives(&card, faults, "cleared", "")?;
        let report = card.report();
        ensure!(report.resets == 2 && report.vram_widest_gap < 2 * MIB);
        // A write to the sysfs file `wipe` must repeat the wipe after the repair too, without
        // gspctl's help.
        card.inject(faults)?;
        guest.sh(format!("echo 1 >{}/nvgsp/wipe", card.gpu.sysfs))?;
        ensure!(card.report().resets == 4);
    }
    Ok(())
}

fn chooses(guest: &Guest) -> Result<()> {
    let plug = || guest.plug_with(config(guest, QUICK)?);
    let gpus = [plug()?, plug()?];
    guest.insmod("")?;
    refuses(guest, "wipe", 2, &["--gpu"])?;
    let file = format!("{}/nvgsp/wipe", gpus[0].sysfs);
    assert_eq!(guest.sh(format!("stat -c %a {file}"))?, "200");
    guest.fails(format!("echo 0 >{file}"))?;
    assert_eq!(gpus[0].model.report().resets, 0);

    gpus[1].model.inject("clear-part".parse()?);
    let output = guest.run("gspctl wipe --gpu all")?;
    ensure!(output.status == 11, "{output}");
    let parts = [
        ": cleared: all",
        ": not-cleared: 3",
        "in 0x40",
        "method: flr",
    ];
    has(&output.stdout, &parts)?;
    // The write itself must succeed or fail with the wipe, so that a script needs nothing else.
    guest.sh(format!("echo 1 >{file}"))?;
    guest.fails(format!("echo 1 >{}/nvgsp/wipe", gpus[1].sysfs))?;
    Ok(())
}

/// Wipes three GPUs in a helper VM, as `--vm` does. The host has no reset method for the third GPU,
/// which the driver in the helper VM cannot see.
fn in_a_guest(guest: &Guest) -> Result<()> {
    let mut configs = vec![config(guest, QUICK)?; 3];
    configs[1].faults.push("clear-lies".parse()?);
    configs[2].faults.push("reset-ignored".parse()?);
    let host = FakeHost::new(configs)?;
    let third = host.addresses[2].to_string();
    host.machine.set(&third, "reset_method", "");
    let gate = host.gate(Default::default());
    let visit = nvgsp_gate::Visit::in_helper_vm(
        &gate,
        &host.addresses,
        false,
        nvgsp_gate::Purpose::Manage,
    )?;
    let site = visit.site();
    let results = concurrently(&site.system.gpus(), |gpu| {
        site.wipe(gpu, false, None).map(|found| found.result).ok()
    });
    visit.finish()?;
    let expected = [
        WipeResult::Cleared,
        WipeResult::NotCleared,
        WipeResult::Unknown,
    ];
    assert_eq!(results, expected.map(Some));
    for gpu in host.models() {
        assert_eq!(gpu.model.take_complaints(), [""; 0]);
    }
    Ok(())
}

fn crossings(guest: &Guest) -> Result<()> {
    let mut config = config(guest, QUICK)?;
    config.audio = true;
    let card = Card::new(guest, guest.plug_with(config)?)?;
    let card = card.load(&format!("{IMPATIENT} auto_recover=0"))?;
    let file = card.open()?;

    // Firmware that hangs during the wipe makes the result unknown. Firmware that had already
    // failed before the wipe does not.
    gives(
        &card,
        &format!("hang@{EVICT_L2:#x}"),
        "unknown",
        "does not answer",
    )?;
    ensure!(card.read("crashes")? == "1" && card.read("recoveries")? == "1");
    card.take_dump(&["does not answer"])?;
    card.inject("halt")?;
    card.becomes("failed")?;
    gives(&card, "", "cleared", "")?;
    gets(&file, "OK")?;
    drop(file);

    card.unbind()?;
    card.bind()?;
    assert_eq!(card.read("last_wipe")?, "result: none");
    card.write("power/control", "auto")?;
    card.becomes("suspended")?;
    gives(&card, "", "cleared", "")?;
    ensure!(card.report().resets == 1 && card.read("recoveries")? == "0");
    Ok(())
}
