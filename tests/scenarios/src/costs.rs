// SPDX-License-Identifier: GPL-2.0

//! Checks the driver's costs that do not depend on timing, such as counts of register accesses and
//! allocations. `make bench` measures the times.

use crate::card::{Card, PATIENT};
use crate::fwtest::await_model;
use anyhow::Result;
use gpu_model::{GspState, Rpc};
use std::slice;
use std::time::Duration;
use vm::{Driver, Guest, Suite};

const MIB: i64 = 1 << 20;
/// The numbers of register writes and reads that re-arm the interrupt on a GA102.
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
    // Measure the second probe. The figures cover the whole guest, and the first probe also fills
    // the kernel's caches.
    guest.footprint(Driver::Nvgsp, &[guest.plug(chip)?])?;
    let gpu = guest.plug(chip)?;
    let memory = guest.footprint(Driver::Nvgsp, slice::from_ref(&gpu))?;

    let report = gpu.model.report();
    let (reads, words) = (report.rom_reads, report.fwsec_words);
    // The driver may read a little less than all of FWSEC, since it needs only one of the
    // signatures.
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

/// Returns the guest's free memory in bytes, including the free pages on the per-CPU lists.
fn free_memory(guest: &Guest) -> Result<i64> {
    let sum = "/pages free|count:/ { pages += $NF } END { print pages * 4096 }";
    let line = format!("echo 1 >/proc/sys/vm/stat_refresh && awk '{sum}' /proc/zoneinfo");
    Ok(guest.sh(line)?.parse()?)
}

/// Checks that GPUs which boot at the same time share one copy of the GSP image, although each chip
/// has its own path to that file. Three GPUs hang in their boots, and so keep the image loaded
/// while a fourth boots.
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

/// Checks that an idle GPU wakes the host at most once a second. A busy host can only lower the
/// count, so it cannot cause a false failure.
fn idle_wake_ups(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", "")?;
    // Skip the first poll, which comes soon after the boot.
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
    // Delay the replies enough for the driver to sleep, which takes the most register accesses.
    config.reply_latency = Some(Duration::from_millis(3));
    let gpu = guest.plug_with(config)?;
    guest.load(Driver::Nvgsp, &gpu)?;
    gpu.model.reset_report();
    guest.sh("fwtest stress size=4 calls=200")?;

    let report = gpu.model.report();
    let calls = report.rpcs.iter().filter(|rpc| rpc.control.is_some());
    let calls: Vec<&Rpc> = calls.collect();
    assert_eq!(calls.len(), 200);
    // Use the median, because the accesses of the periodic crash check are charged to the most
    // recent call.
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
    // `fwtest info` makes the driver allocate once, which proves that its allocations are counted.
    let made = guest.allocations("fwtest info && fwtest stress size=72 calls=200")?;
    assert!(made.core >= 200, "{made:?}");
    // That one allocation may count more than once, if the slab allocator needs a new page for it.
    assert!((1..=3).contains(&made.driver), "{made:?}");
    Ok(())
}
