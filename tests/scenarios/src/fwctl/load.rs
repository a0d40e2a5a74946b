// SPDX-License-Identifier: GPL-2.0

//! Tests heavy use: many callers at once, long commands, and random requests. The debug kernel runs
//! a shorter version of each.

use super::{EVERYTHING, PEAK_POWER_LIMITS};
use crate::fwtest::{self, SLOTS, UPLOAD};
use anyhow::Result;
use serde_json::{from_value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;
use vm::{Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("many_callers::long", |guest| {
        many_callers(guest, 16, 20_000)
    });
    suite.debug("many_callers::short", |guest| many_callers(guest, 4, 400));
    suite.stock("uploads::every_slot", |guest| uploads(guest, SLOTS));
    suite.debug("uploads::short", |guest| uploads(guest, 4));
    suite.stock("random_requests::long", |guest| {
        random_requests(guest, 100_000, 1)
    });
    suite.debug("random_requests::short", |guest| {
        random_requests(guest, 3000, 2)
    });
}

fn many_callers(guest: &Guest, callers: usize, calls: u64) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    gpu.model.reset_report();
    let report = fwtest::run(
        guest,
        &gpu,
        format!("stress callers={callers} calls={calls} seed=1"),
    )?;
    assert_eq!(
        report["per_caller"],
        json!(vec![calls / callers as u64; callers])
    );
    // All eight kinds of request reached the firmware, and no call reached it twice.
    let arrivals = fwtest::arrivals(&gpu);
    assert_eq!((arrivals.len(), arrivals.values().sum()), (8, calls));
    fwtest::await_no_handles(&gpu)
}

/// Checks `count` long uploads. Each takes 82 slots, and 82 and 63 are coprime, so each upload
/// starts at a different slot of both rings.
fn uploads(guest: &Guest, count: usize) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let sent = fwtest::run(guest, &gpu, format!("upload count={count} seed=1"))?;
    let report = gpu.model.report();
    assert_eq!(sent, json!(report.rm.uploads));

    let uploads = report.rpcs.iter().filter(|rpc| rpc.control == Some(UPLOAD));
    let (slots, reply_slots): (BTreeSet<_>, BTreeSet<_>) =
        uploads.map(|rpc| (rpc.slot, rpc.reply_slot)).unzip();
    assert_eq!((slots.len(), reply_slots.len()), (count, count));
    Ok(())
}

fn random_requests(guest: &Guest, count: u64, seed: u64) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    gpu.model.reset_report();
    let (mark, start) = (guest.mark()?, Instant::now());
    let mut report = fwtest::run(guest, &gpu, format!("fuzz count={count} seed={seed}"))?;

    // No refused request may have reached the firmware.
    let mut answered: BTreeMap<u32, u64> = from_value(report["answered"].take())?;
    answered.remove(&PEAK_POWER_LIMITS);
    assert_eq!(fwtest::arrivals(&gpu), answered);
    // The random requests must have produced every possible result, and covered most controls.
    let results: BTreeMap<String, u64> = from_value(report["results"].take())?;
    assert_eq!(results.values().sum::<u64>(), count);
    assert!(results
        .keys()
        .eq(["EINVAL", "EMSGSIZE", "EOPNOTSUPP", "EPERM", "OK"]));
    assert!(answered.len() >= 45, "{answered:x?}");

    // The driver logs why it refused a parameter, but at most ten lines in five seconds.
    let log = guest.log_since(mark)?;
    let most = 10 * (start.elapsed().as_secs() / 5 + 1);
    let lines = log.matches("nvgsp ").count() as u64;
    assert!((1..=most).contains(&lines), "{lines} lines:\n{log}");
    Ok(())
}
