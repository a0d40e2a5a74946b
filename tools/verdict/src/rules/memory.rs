// SPDX-License-Identifier: GPL-2.0

//! Rules on ECC, and on the repairs of VRAM.

use super::common::{advise, decide, most_in_a_week, replace_if, reset_if, ACCEPT, REPLACE, RESET};
use crate::facts::{on_or_off, Facts, NoValue, Past, Reading, PAGES, ROWS};
use crate::record::Record;
use crate::report::{Check, Finding, Outcome};
use crate::time::WEEK;
use nvgsp::memory::{Cause, RemappedRows, RetiredPages};
use serde_json::json;

/// The number of rows remapped for uncorrectable errors at which a GPU should be replaced.
const ROWS_LIMIT: usize = 512;
/// The number of retired pages at which a GPU should be replaced.
const PAGES_LIMIT: usize = 60;
/// The number of retired pages from which gspctl warns, and also judges how fast pages are retired.
const PAGES_WATCHED: usize = 15;
/// The lifetime counts of corrected errors above which gspctl warns.
const CORRECTED_LIMITS: [(&str, u64); 2] =
    [("dram_corrected", 20_000_000), ("sram_corrected", 10_000)];

pub fn checks(facts: &Facts, record: &Record, now: u64) -> Vec<Check> {
    let modes = facts
        .ecc_stored
        .clone()
        .and_then(|stored| Ok((facts.ecc.clone()?.active, stored)));
    vec![
        decide("row_remap_pending", &facts.rows, |rows| {
            reset_if(rows.pending, "a faulty row stays in use until a reset")
        }),
        decide("row_remap_failure", &facts.rows, |rows| {
            replace_if(rows.failed, "a faulty row could not be remapped")
        }),
        decide("remapped_rows", &facts.rows, |rows| {
            remapped_rows(rows, record.forgiven(ROWS))
        }),
        advise("spare_rows", &facts.spare_rows, |banks| {
            Finding::ok(banks.none).unless(
                banks.none > 0,
                Outcome::Warn,
                format!("banks with no spare row left: {}", banks.none),
                "plan to replace the GPU: the next bad row in such a bank cannot be remapped",
            )
        }),
        decide("page_retirement_pending", &facts.pages, |pages| {
            reset_if(pages.pending, "a faulty page stays in use until a reset")
        }),
        decide("retired_pages", &facts.pages, |pages| {
            retired_pages(pages, record.forgiven(PAGES), now)
        }),
        decide("sram_threshold", &facts.aggregate, |record| {
            replace_if(
                record.sram_threshold_exceeded,
                "the SRAM has had more uncorrected errors than NVIDIA allows",
            )
        }),
        decide("ecc_mode", &modes, |&(active, stored)| {
            Finding::ok(json!({ "active": active, "configured": stored })).unless(
                active != stored,
                Outcome::Reset,
                format!(
                    "ECC is {}, and goes {} at the next reset",
                    on_or_off(active),
                    on_or_off(stored)
                ),
                format!(
                    "`gspctl check --repair` applies the intended mode; `gspctl ecc {}` keeps the \
                     current mode",
                    if active { "enable" } else { "disable" }
                ),
            )
        }),
        ecc_errors(
            &facts.volatile.clone().map(|counts| counts.uncorrected()),
            &facts.past,
            record,
        ),
        decide("ecc_poison", &facts.ecc, |status| {
            reset_if(
                status.fatal_poison,
                "data with an uncorrected error was used, and that was not contained",
            )
        }),
        advise("corrected_errors", &facts.aggregate, |_| corrected(record)),
    ]
}

/// Judges the uncorrected errors since the last reset. `running` is the running firmware's count.
///
/// That count is lost when the firmware stops. So this also uses the driver's counts from earlier
/// boots, and any rise in the GPU's lifetime count, which is the only trace of a VM's errors.
pub fn ecc_errors(running: &Reading<u64>, past: &Past, record: &Record) -> Check {
    let known = |count: &Reading<u64>| count.as_ref().copied().unwrap_or(0);
    let counted = known(running).saturating_add(known(&past.uncorrected));
    let lifetime = record.uncorrected.as_ref().filter(|it| it.is_current(past));
    let risen = lifetime.map_or(0, |it| it.latest.saturating_sub(it.baseline));
    let count = match (counted.max(risen), &past.uncorrected) {
        (0, unreadable @ Err(NoValue::Unreadable(_))) => unreadable.clone(),
        (0, _) => running.clone(),
        (count, _) => Ok(count),
    };
    decide("ecc_errors", &count, |&count| {
        let why = format!("uncorrected errors since the last verified reset: {count}");
        Finding::ok(count).unless(count > 0, Outcome::Reset, why, RESET)
    })
}

fn remapped_rows(record: &RemappedRows, forgiven: u64) -> Finding {
    let uncorrectable = record.count(Cause::Uncorrectable);
    let mut times: Vec<u64> = record.rows.iter().map(|row| row.time.into()).collect();
    times.sort_unstable();
    let burst = most_in_a_week(times.get(forgiven as usize..).unwrap_or_default());
    Finding::ok(times.len())
        .unless(
            burst > 1,
            Outcome::Warn,
            format!("{burst} rows were remapped within a week"),
            format!("`gspctl memory` lists the rows; plan to replace the GPU, or {ACCEPT}"),
        )
        .unless(
            uncorrectable >= ROWS_LIMIT,
            Outcome::Replace,
            format!("{uncorrectable} rows are remapped for uncorrectable errors"),
            REPLACE,
        )
}

fn retired_pages(record: &RetiredPages, forgiven: u64, now: u64) -> Finding {
    let total = record.pages.len();
    let uncorrectable = record.count(Cause::Uncorrectable);
    let this_week = record.pages.iter().filter(|page| {
        page.cause == Cause::Uncorrectable && now.abs_diff(page.time.into()) <= WEEK
    });
    let this_week = this_week.count();
    Finding::ok(total)
        .unless(
            total >= PAGES_WATCHED && total as u64 > forgiven,
            Outcome::Warn,
            format!("{total} pages are retired"),
            format!("replace the GPU when {PAGES_LIMIT} pages are retired; until then, {ACCEPT}"),
        )
        .unless(
            uncorrectable > PAGES_WATCHED && this_week > 1,
            Outcome::Replace,
            format!("{uncorrectable} pages are retired for uncorrectable errors, {this_week} of them this week"),
            REPLACE,
        )
        .unless(total >= PAGES_LIMIT, Outcome::Replace, format!("{total} pages are retired"), REPLACE)
}

/// Judges the corrected errors by the highest counts ever recorded, so that clearing the GPU's
/// counters does not hide them.
fn corrected(record: &Record) -> Finding {
    let count = |key: &str| record.wear.get(key).copied().unwrap_or(0);
    let beyond = CORRECTED_LIMITS
        .iter()
        .filter(|&&(key, limit)| count(key).saturating_sub(record.forgiven(key)) > limit);
    let mut told: Vec<String> = beyond
        .map(|(key, _)| format!("{key} has reached {}", count(key)))
        .collect();
    let surge = record.surge.iter();
    told.extend(surge.map(|daily| format!("{daily} errors were corrected in a day")));
    let counts = CORRECTED_LIMITS.iter().map(|&(key, _)| (key, count(key)));
    Finding::ok(counts.collect::<serde_json::Value>()).unless(
        !told.is_empty(),
        Outcome::Warn,
        told.join(", "),
        format!("`gspctl ecc` has the counts; plan to replace the GPU, or {ACCEPT}"),
    )
}
