// SPDX-License-Identifier: GPL-2.0

//! Rules on the PCIe link and the NVLinks.

use super::common::{advise, decide, ACCEPT, RESET};
use crate::facts::{Count, Facts, NoValue, Span};
use crate::record::{Record, Slot};
use crate::report::{Check, Finding, Outcome};
use nvgsp::nvlink::{Link, LinkState};
use nvgsp::pcie::Counter;
use serde_json::{json, Value};

pub fn checks(facts: &Facts, record: &Record) -> Vec<Check> {
    let slot = &record.slot;
    let nvlinks = match &facts.nvlinks {
        Err(NoValue::Absent) => Ok(Vec::new()),
        links => links.clone(),
    };
    vec![
        advise("pcie_width", &facts.lanes, |lanes| width(lanes, slot)),
        advise("pcie_generation", &facts.generation, |most| {
            generation(most, slot)
        }),
        advise("pcie_errors", &facts.pcie_errors, |counts| {
            let lost = [Counter::NONFATAL, Counter::FATAL].map(Counter::name);
            errors(
                counts,
                |name| slot.noise.contains(name) && !lost.contains(&name),
                "if `gspctl pcie` shows the counts rising, reseat the card and its riser; `gspctl \
                 check --accept` stops the warning for corrected errors",
            )
        }),
        decide("nvlink_state", &nvlinks, |links| {
            nvlink_state(links, record)
        }),
        nvlink_errors(facts, record),
    ]
}

fn width(&Span { link, gpu, port }: &Span, slot: &Slot) -> Finding {
    let remedy = match port {
        Some(port) if port <= link => "the slot has no more lanes: use a wider slot",
        _ => "reseat the card and its riser, and see how the BIOS divides the slot's lanes",
    };
    Finding::ok(json!({ "current": link, "max": gpu })).unless(
        link < slot.lanes.unwrap_or(gpu),
        Outcome::Warn,
        format!("the link has {link} of the GPU's {gpu} lanes"),
        format!("{remedy}; or {ACCEPT}"),
    )
}

fn generation(&Span { link, gpu, port }: &Span, slot: &Slot) -> Finding {
    let Some(ends) = port.map(|port| port.min(gpu)) else {
        return Finding::not_applicable();
    };
    Finding::ok(json!({ "link": link, "ends": ends })).unless(
        link < slot.generation.unwrap_or(ends).min(ends),
        Outcome::Warn,
        format!("the link reaches PCIe generation {link}, but both its ends support {ends}"),
        format!("reseat the card and its riser, and look for a limit in the BIOS; or {ACCEPT}"),
    )
}

fn errors(counts: &[Count], is_usual: impl Fn(&str) -> bool, remedy: &str) -> Finding {
    let raised = counts.iter().copied().filter(|&(_, count)| count > 0);
    let told: Vec<String> = raised
        .clone()
        .filter(|(name, _)| !is_usual(name))
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    Finding::ok(raised.collect::<Value>()).unless(
        !told.is_empty(),
        Outcome::Warn,
        told.join(", "),
        remedy,
    )
}

/// Warns of any error counter that is not zero, and asks for a reset after a fatal error.
fn nvlink_errors(facts: &Facts, record: &Record) -> Check {
    const NAME: &str = "nvlink_errors";

    let fatal: u64 = facts.nvlink_fatal.iter().flatten().map(|link| link.1).sum();
    let mut counts = match &facts.nvlink_errors {
        Err(NoValue::Absent) if fatal > 0 => Ok(Vec::new()),
        counts => counts.clone(),
    };
    counts.iter_mut().for_each(|all| all.push(("fatal", fatal)));
    let remedy = "`gspctl nvlink` shows which link; if they rise, reseat its bridge or module";
    let finding = advise(NAME, &counts, |counts| errors(counts, |_| false, remedy)).finding;
    let finding = match facts.grave_nvlink_errors() {
        Ok(count) if count > record.old_nvlink_errors => finding.but(
            Outcome::Reset,
            format!("fatal NVLink errors: {count}"),
            RESET,
        ),
        Err(NoValue::Unreadable(failure)) => Finding::unknown(finding.value, &failure),
        _ => finding,
    };
    finding.of(NAME)
}

/// Judges which NVLinks are up. A card without an NVLink bridge has all its links down, which is
/// normal.
fn nvlink_state(links: &[Link], record: &Record) -> Finding {
    let mask = |keep: fn(&Link) -> bool| {
        let kept = links.iter().filter(|link| keep(link));
        kept.fold(0u64, |mask, link| mask | (1 << link.id))
    };
    let (up, in_use) = (mask(|link| link.state.is_up()), mask(Link::is_in_use));
    let failed = mask(|link| link.state == LinkState::FAULT);
    let all = if in_use == 0 { 0 } else { mask(|_| true) };
    let first = record.first.nvlinks.unwrap_or(0);
    let wanted = record.accepted.nvlinks.unwrap_or(first | all);
    if wanted | in_use == 0 {
        return Finding::not_applicable();
    }
    let told = |mask: u64| {
        let ids = (0..u64::BITS).filter(|id| (mask >> id) & 1 != 0);
        ids.map(|id| id.to_string()).collect::<Vec<_>>().join(", ")
    };
    Finding::ok(json!({ "up": up.count_ones(), "links": links.len() }))
        .unless(
            wanted & !up != 0,
            Outcome::Warn,
            format!("links that are down: {}", told(wanted & !up)),
            format!("check their bridge, and the device at their other end; or {ACCEPT}"),
        )
        .unless(
            failed != 0,
            Outcome::Reset,
            format!("links in their fault state: {}", told(failed)),
            RESET,
        )
}
