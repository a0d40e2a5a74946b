// SPDX-License-Identifier: GPL-2.0

//! The costs that do not depend on timing. `make bench` has the others.

use crate::card::{Card, PATIENT};
use crate::fwtest::await_model;
use anyhow::Result;
use gpu_model::{GspState, Rpc};
use std::slice;
use std::time::Duration;
use vm::{Driver, Guest, Suite};

const MIB: i64 = 1 << 20;
/// Writes and reads that allow the next interrupt, on GA102.
const REARM: (u64, u64) = (4, 1);

pub fn register(suite: &mut Suite) {
    for chip in ["tu102", "ga102", "gh100"] {
        suite
            .stock(format!("probe::{chip}"), move |g| probe(g, chip))
            .full_size_rom();
    }
    suite.stock("one_image", one_image);
    suite.stock("idle_wake_ups", idle_wake_ups);
    suite.stock("accesses_per_call", accesses_per_call);
    suite.stock("allocations_per_call", allocations_per_call);
}

fn probe(guest: &Guest, chip: &str) -> Result<()> {
    guest.stop_autoprobe()?;
    guest.insmod("")?;
    // The figures are the whole guest's, and the first probe also fills the kernel's caches.
    guest.footprint(Driver::Nvgsp, &[guest.plug(chip)?])?;
    let gpu = guest.plug(chip)?;
    let memory = guest.footprint(Driver::Nvgsp, slice::from_ref(&gpu))?;

    let report = gpu.model.report();
    let (reads, words) = (report.rom_reads, report.fwsec_words);
    // Of FWSEC's signatures, only one is needed.
    let allowed = match chip {
        "gh100" => 0..=0,
        _ => words * 9 / 10..=words + 1000,
    };
    assert!(allowed.contains(&reads), "{reads} reads for {words} words");

    let image = report.image_size as i64;
    assert!(
        (image / 2..=image + 4 * MIB).contains(&memory.peak) && memory.held <= 3 * MIB,
        "{memory:?} for an image of {image} bytes"
    );
    Ok(())
}

/// The guest's free memory in bytes, with the pages on each CPU's own lists.
fn free_memory(guest: &Guest) -> Result<i64> {
    let sum = "/pages free|count:/ { pages += $NF } END { print pages * 4096 }";
    let line = format!("echo 1 >/proc/sys/vm/stat_refresh && awk '{sum}' /proc/zoneinfo");
    Ok(guest.sh(line)?.parse()?)
}

/// Three GPUs hang in their boots, holding the image. Each has its own path to that file.
fn one_image(guest: &Guest) -> Result<()> {
    let cards = ["gh100", "ga102", "gb202", "ga104"].map(|chip| Card::plug(guest, chip));
    let cards = cards.into_iter().collect::<Result<Vec<_>>>()?;
    let (well, hung) = (&cards[0], &cards[1..]);
    guest.insmod(&format!("auto_bind=0 {PATIENT}"))?;
    let log_loads =
        |flag| format!("echo 'format direct-loading {flag}' >/proc/dynamic_debug/control");
    guest.defer(log_loads("-p"));
    guest.sh(log_loads("+p"))?;
    let (mark, before) = (guest.mark()?, free_memory(guest)?);
    let loads = || anyhow::Ok(guest.log_since(mark)?.matches("/gsp-570.144.bin").count());

    let mut probes = Vec::new();
    for card in hung {
        card.inject("hang@65")?;
        probes.push(guest.spawn(card.bind_line())?);
    }
    for card in hung {
        await_model(&card.gpu, "the hang", |report| report.gsp == GspState::Hung)?;
    }
    well.bind()?;
    well.answers()?;
    assert!(hung.iter().all(|card| card.is("booting").is_ok()));
    assert_eq!(loads()?, 1);
    let (image, peak) = (
        well.report().image_size as i64,
        before - free_memory(guest)?,
    );
    assert!(
        (image / 2..=image + 4 * 4 * MIB).contains(&peak),
        "four GPUs take {peak} bytes with an image of {image}"
    );

    for (card, probe) in hung.iter().zip(probes) {
        card.inject("off-bus")?;
        assert_ne!(probe.wait()?.status, 0);
    }
    let held = before - free_memory(guest)?;
    assert!(held <= 4 * 3 * MIB, "{held} bytes are still held");
    guest.sh(well.recover_line())?;
    assert_eq!(loads()?, 2);
    Ok(())
}

/// A busy host can only make them fewer.
fn idle_wake_ups(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", "")?;
    // The first poll follows the boot closely.
    let before = card.report().register_reads;
    guest.sh("sleep 1")?;
    await_model(&card.gpu, "a poll", |report| report.register_reads > before)?;
    let (count, time) = guest.wake_ups(4)?;
    assert!(
        (1..=time.as_secs() + 1).contains(&count),
        "{count} in {time:?}"
    );
    Ok(())
}

fn accesses_per_call(guest: &Guest) -> Result<()> {
    let mut config = guest.config("ga102")?;
    // Long enough for the driver to sleep, which is its dearest way to wait.
    config.reply_latency = Some(Duration::from_millis(3));
    let gpu = guest.plug_with(config)?;
    guest.load(Driver::Nvgsp, &gpu)?;
    gpu.model.reset_report();
    guest.sh("fwtest stress size=4 calls=200")?;

    let report = gpu.model.report();
    let calls = report.rpcs.iter().filter(|rpc| rpc.control.is_some());
    let calls: Vec<&Rpc> = calls.collect();
    assert_eq!(calls.len(), 200);
    // The periodic look for a crash falls to whichever call came last.
    let median = |count: fn(&Rpc) -> u64| {
        let mut counts: Vec<_> = calls.iter().map(|rpc| count(rpc)).collect();
        counts.sort_unstable();
        counts[counts.len() / 2]
    };
    let (writes, reads) = (median(|rpc| rpc.writes), median(|rpc| rpc.reads));
    assert!(
        (1..=1 + REARM.0).contains(&writes) && reads <= REARM.1,
        "a call takes {writes} writes and {reads} reads"
    );
    Ok(())
}

fn allocations_per_call(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("gh100")?;
    guest.load(Driver::Nvgsp, &gpu)?;
    // The driver allocates the answer to one FWCTL_INFO, which shows that its allocations are seen.
    let made = guest.allocations("fwtest info && fwtest stress size=72 calls=200")?;
    assert!(made.core >= 200, "{made:?}");
    // The slab allocator may need a new page for it.
    assert!((1..=3).contains(&made.driver), "{made:?}");
    Ok(())
}
