// SPDX-License-Identifier: GPL-2.0

//! Checks that nvgsp boots with VBIOS dumps and a sequencer program from real boards.

use super::boot::boots;
use anyhow::{Context, Result};
use gpu_model::{Config, Step};
use serde_json::Value;
use std::fs;
use std::path::PathBuf;
use vm::{parts, Guest, Suite};

/// The start of the file name of each VBIOS dump.
const BOARDS: [&str; 12] = [
    "TU102-rtx2080ti",
    "TU116-gtx1660super_sysfs",
    "TU116-gtx1660ti_noifr",
    "TU117-gtx1650_laptop",
    "GA102-rtx3080",
    "GA104-rtx3070_laptop",
    "GA106-rtx3060",
    "GA107-rtx3050_laptop",
    "AD102-rtx4090",
    "AD106-rtx4070_laptop",
    "AD107-rtx4060_laptop",
    "GB206-rtx5060ti",
];

pub fn register(suite: &mut Suite) {
    for board in BOARDS {
        suite
            .stock(format!("rom::{board}"), move |g| rom(g, board))
            .needs_corpus();
    }
    suite.stock("tu117_layout", tu117_layout).needs_corpus();
    suite
        .debug("captured_sequencer", captured_sequencer)
        .needs_corpus();
}

fn path(name: &str) -> Result<PathBuf> {
    Ok(parts::corpus().context("there is no corpus")?.join(name))
}

/// Returns the configuration of a board with its real VBIOS dump, and the dump's entry in the
/// manifest.
fn board(guest: &Guest, board: &str) -> Result<(Config, Value)> {
    let manifest: Value = serde_json::from_slice(&fs::read(path("vbios/manifest.json")?)?)?;
    let dumps = manifest["files"]
        .as_array()
        .context("the manifest lists no files")?;
    assert_eq!(dumps.len(), BOARDS.len(), "a dump has no scenario");
    let text = |dump: &Value, key: &str| dump[key].as_str().unwrap_or_default().to_owned();
    let dump = dumps
        .iter()
        .find(|dump| text(dump, "file").starts_with(board));
    let dump = dump.with_context(|| format!("the manifest lacks {board}"))?;

    let mut config = guest.config(text(dump, "chip"))?;
    config.vbios = Some(path("vbios")?.join(text(dump, "file")));
    Ok((config, dump.clone()))
}

fn rom(guest: &Guest, name: &str) -> Result<()> {
    let (config, dump) = board(guest, name)?;
    let gpu = guest.plug_with(config)?;
    if dump["kind"] == "truncated" {
        guest.insmod("")?;
        assert_eq!(guest.driver_of(&gpu)?, None);
        assert!(guest.logged("cut short")?.contains("no FWSEC"));
        assert_eq!(gpu.model.report().time_of(Step::FrtsStarted), None);
        return Ok(());
    }

    boots(guest, &gpu)?;
    let report = gpu.model.report();
    match dump["fwsec"]["ucode_length"].as_u64() {
        Some(length) => {
            assert!(report.handover.fwsec_frts.is_some() && report.handover.fwsec_sb.is_some());
            let (reads, words) = (report.rom_reads, length / 4);
            assert!(
                (words..words + 1000).contains(&reads),
                "{reads} reads for {words} words"
            );
        }
        None => assert_eq!(report.rom_reads, 0),
    }
    Ok(())
}

/// Checks the VRAM layout against the addresses that a real GTX 1650 logged when it booted.
fn tu117_layout(guest: &Guest) -> Result<()> {
    let (mut config, _) = board(guest, "TU117-gtx1650_laptop")?;
    config.vram_mib = Some(4096);
    let gpu = guest.plug_with(config)?;
    boots(guest, &gpu)?;
    let layout = gpu
        .model
        .report()
        .handover
        .layout
        .context("no layout was handed over")?;
    assert_eq!(layout.non_wpr_heap, 0xf770_0000);
    assert_eq!(layout.wpr_start, 0xf780_0000);
    assert_eq!(layout.heap, 0xf790_0000);
    assert_eq!(layout.image, 0xfe2c_0000);
    assert_eq!(layout.bootloader, 0xffdf_f000);
    assert_eq!(layout.frts, 0xffe0_0000);
    assert_eq!(layout.vga_workspace, 0xfff0_0000);
    Ok(())
}

fn captured_sequencer(guest: &Guest) -> Result<()> {
    let (mut config, _) = board(guest, "GA106-rtx3060")?;
    config.sequencer = Some(path("captures/ga106-570.144-seq-ops.txt")?);
    let gpu = guest.plug_with(config)?;
    boots(guest, &gpu)?;
    assert!(gpu.model.report().time_of(Step::SequencerDone).is_some());
    Ok(())
}
