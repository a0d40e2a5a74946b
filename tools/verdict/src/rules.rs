// SPDX-License-Identifier: GPL-2.0

//! What each fact means for a GPU. `Documentation/check.rst` gives each rule's source.

use crate::catalogue;
use crate::facts::{Count, Facts, NoValue, Reading};
use crate::report::{Check, Finding, Outcome};
use nvgsp::memory::{Cause, RetiredPages};
use nvgsp::{nvlink::Link, RecoveryAction, Xid};
use serde_json::{json, Value};

const RESET: &str = "`gspctl check --repair` resets the GPU";
const REPLACE: &str = "take the board out of service and ask its vendor for a return; `gspctl inventory` has its numbers";

/// So many retired pages make a board fit for a return.
const PAGES_LIMIT: usize = 60;
/// From so many, the rate at which more come counts too.
const PAGES_WATCHED: usize = 15;
const WEEK: u64 = 7 * 24 * 60 * 60;

/// Applies `rule` to a reading that has a value.
fn apply<T>(name: &'static str, reading: &Reading<T>, rule: impl FnOnce(&T) -> Finding) -> Check {
    let finding = match reading {
        Ok(value) => rule(value),
        Err(NoValue::Absent) => Finding::not_applicable(),
        Err(NoValue::Unreadable(failure)) => Finding::unknown(Value::Null, failure),
    };
    finding.of(name)
}

/// `now` is in seconds since 1970.
pub fn judge(facts: &Facts, now: u64) -> Vec<Check> {
    let reset_if = |set: bool, why: &str| Finding::ok(set).unless(set, Outcome::Reset, why, RESET);
    let replace_if =
        |set: bool, why: &str| Finding::ok(set).unless(set, Outcome::Replace, why, REPLACE);
    let modes = facts
        .ecc_stored
        .clone()
        .and_then(|stored| Ok((facts.ecc_active.clone()?, stored)));
    let lanes = match facts.lanes {
        [Some(now), Some(most), port] => Ok((now, most, port)),
        _ => Err(NoValue::Absent),
    };
    vec![
        apply("recovery_action", &facts.recovery_action, recovery_action),
        apply("reset_status", &facts.reset_required, |&set| {
            reset_if(set, "the firmware has marked the GPU for a reset")
        }),
        apply("drain_and_reset_status", &facts.drain_and_reset, |&set| {
            reset_if(
                set,
                "the firmware has marked the GPU to be drained and reset",
            )
        }),
        apply("xids", &facts.xids, |records| xids(records)),
        apply("row_remap_pending", &facts.rows, |rows| {
            reset_if(rows.pending, "a faulty row stays in use until a reset")
        }),
        apply("row_remap_failure", &facts.rows, |rows| {
            replace_if(rows.failed, "a faulty row could not be remapped")
        }),
        apply("spare_rows", &facts.spare_rows, |banks| {
            Finding::ok(banks.none).unless(
                banks.none > 0,
                Outcome::Warn,
                format!("banks with no spare row left: {}", banks.none),
                "plan to replace the board: the next bad row in such a bank cannot be remapped",
            )
        }),
        apply("page_retirement_pending", &facts.pages, |pages| {
            reset_if(pages.pending, "a faulty page stays in use until a reset")
        }),
        apply("retired_pages", &facts.pages, |pages| {
            retired_pages(pages, now)
        }),
        apply("sram_threshold", &facts.aggregate, |record| {
            replace_if(
                record.sram_threshold_exceeded,
                "the SRAM has had more uncorrected errors than NVIDIA allows",
            )
        }),
        apply("ecc_mode", &modes, |&(active, stored)| {
            let word = |on| if on { "on" } else { "off" };
            Finding::ok(json!({ "active": active, "configured": stored })).unless(
                active != stored,
                Outcome::Reset,
                format!(
                    "ECC is {}, and goes {} at the next reset",
                    word(active),
                    word(stored)
                ),
                format!(
                    "{RESET}; `gspctl ecc {}` keeps the present mode instead",
                    if active { "enable" } else { "disable" }
                ),
            )
        }),
        apply("ecc_errors", &facts.volatile, |counts| {
            Finding::ok(counts.uncorrected()).unless(
                counts.uncorrected() > 0,
                Outcome::Warn,
                format!(
                    "uncorrected errors since the firmware's boot: {}",
                    counts.uncorrected()
                ),
                "`gspctl ecc` and `gspctl memory` show the errors and their repairs",
            )
        }),
        apply("pcie_width", &lanes, |&(now, most, port)| {
            pcie_width(now, most, port)
        }),
        apply("pcie_errors", &facts.pcie_errors, |counts| {
            link_errors(
                counts,
                "if `gspctl pcie` shows them rising, reseat the card and its riser",
            )
        }),
        apply("nvlink_state", &facts.nvlinks, |links| nvlink_state(links)),
        apply("nvlink_errors", &facts.nvlink_errors, |counts| {
            link_errors(
                counts,
                "`gspctl nvlink` shows which link; if they rise, reseat its bridge or module",
            )
        }),
        apply("slowdown", &facts.throttle, |throttle| {
            let reasons = throttle.slowdowns().names();
            Finding::ok(json!(reasons)).unless(
                !reasons.is_empty(),
                Outcome::Warn,
                format!("the clocks are held down by {}", reasons.join(", ")),
                "check the cooling and the power supply; `gspctl sensors` has the readings",
            )
        }),
        apply("recoveries", &facts.recoveries, |&count| {
            let cause = facts
                .last_error
                .as_ref()
                .map(|error| format!("; the last error: {error}"));
            Finding::ok(count).unless(
                count > 0,
                Outcome::Warn,
                format!(
                    "resets since the probe: {count}{}",
                    cause.unwrap_or_default()
                ),
                "`gspctl xids` and the kernel's log say what led to them",
            )
        }),
    ]
}

pub fn recovery_action(action: &RecoveryAction) -> Finding {
    let (wish, remedy) = match action {
        RecoveryAction::Reboot => (
            "a reboot of the host",
            "reboot the host: a reset of the GPU does not cure this",
        ),
        RecoveryAction::DrainPeers => ("an end to the traffic with its peers", RESET),
        _ => ("a reset", RESET),
    };
    Finding::ok(action.name()).unless(
        *action != RecoveryAction::None,
        Outcome::Reset,
        format!("the firmware has asked for {wish}"),
        remedy,
    )
}

fn xids(records: &[Xid]) -> Finding {
    let numbers = |keep: fn(&Xid) -> bool| -> Vec<u32> {
        records
            .iter()
            .filter(|xid| xid.number != catalogue::ACTION_CHANGED && keep(xid))
            .map(|xid| xid.number)
            .collect()
    };
    let recent = numbers(|xid| xid.count_since_boot > 0);
    let fatal = numbers(|xid| xid.count_since_boot > 0 && catalogue::needs_reset(xid.number));
    let told = |numbers: &[u32]| {
        let tell = |&xid: &u32| match catalogue::meaning(xid) {
            Some(meaning) => format!("Xid {xid}: {meaning}"),
            None => format!("Xid {xid}"),
        };
        numbers.iter().map(tell).collect::<Vec<_>>().join("; ")
    };
    Finding::ok(json!(recent))
        .unless(
            !recent.is_empty(),
            Outcome::Warn,
            told(&recent),
            "`gspctl xids` has their counts and texts",
        )
        .unless(!fatal.is_empty(), Outcome::Reset, told(&fatal), RESET)
}

fn retired_pages(record: &RetiredPages, now: u64) -> Finding {
    let total = record.pages.len();
    let uncorrectable = record.count(Cause::Uncorrectable);
    let this_week = record.pages.iter().filter(|page| {
        page.cause == Cause::Uncorrectable && now.abs_diff(page.time.into()) <= WEEK
    });
    let this_week = this_week.count();
    Finding::ok(total)
        .unless(
            total >= PAGES_WATCHED,
            Outcome::Warn,
            format!("{total} pages are retired"),
            format!("watch whether more come: at {PAGES_LIMIT} the board is fit for a return"),
        )
        .unless(
            uncorrectable > PAGES_WATCHED && this_week > 1,
            Outcome::Replace,
            format!("{uncorrectable} pages are retired for uncorrectable errors, {this_week} of them this week"),
            REPLACE,
        )
        .unless(total >= PAGES_LIMIT, Outcome::Replace, format!("{total} pages are retired"), REPLACE)
}

fn pcie_width(now: u8, most: u8, port: Option<u8>) -> Finding {
    let remedy = match port {
        Some(port) if port <= now => "its slot has no more: use a wider one",
        _ => "reseat the card and its riser, and see how the BIOS divides the slot's lanes",
    };
    Finding::ok(json!({ "current": now, "max": most })).unless(
        now < most,
        Outcome::Warn,
        format!("the link has {now} of the GPU's {most} lanes"),
        remedy,
    )
}

fn link_errors(counts: &[Count], remedy: &str) -> Finding {
    let raised = counts.iter().copied().filter(|&(_, count)| count > 0);
    let told: Vec<String> = raised
        .clone()
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    Finding::ok(raised.collect::<Value>()).unless(
        !told.is_empty(),
        Outcome::Warn,
        told.join(", "),
        remedy,
    )
}

/// A card with no bridge has all its links down, and is well.
fn nvlink_state(links: &[Link]) -> Finding {
    if !links.iter().any(Link::is_in_use) {
        return Finding::not_applicable();
    }
    let down: Vec<&Link> = links.iter().filter(|link| !link.state.is_up()).collect();
    let told: Vec<String> = down
        .iter()
        .map(|link| format!("{} ({})", link.id, link.state.name()))
        .collect();
    Finding::ok(json!({ "up": links.len() - down.len(), "links": links.len() })).unless(
        !down.is_empty(),
        Outcome::Warn,
        format!("links that are down: {}", told.join(", ")),
        "`gspctl nvlink` shows each link; check its bridge, or the device at its other end",
    )
}
