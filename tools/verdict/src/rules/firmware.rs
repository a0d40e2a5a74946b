// SPDX-License-Identifier: GPL-2.0

//! Rules on the firmware's requests for a reset, and on its history of Xids and crashes.

use super::common::{advise, decide, most_in_a_week, reset_if, ACCEPT, RESET};
use crate::catalogue;
use crate::facts::{Facts, NoValue, Past};
use crate::record::Record;
use crate::report::{Check, Finding, Outcome};
use nvgsp::{RecoveryAction, Xid};
use serde_json::json;

/// The number of crashes within one week that makes a GPU unfit.
const CRASH_LIMIT: usize = 5;
/// The number of repairs within one week that causes a warning.
const REPAIR_LIMIT: usize = 3;

pub fn of_the_past(past: &Past, record: &Record) -> Vec<Check> {
    vec![
        decide("recovery_action", &past.recovery_action, recovery_action),
        decide("xids", &past.xids, |found| xids(found)),
        decide("bad_vram", &past.bad_vram, |&bad| {
            Finding::ok(bad).unless(
                bad,
                Outcome::Unknown,
                "the firmware had to be moved away from VRAM that gives ECC errors",
                "have the GPU tested: a reset does not fix that memory",
            )
        }),
        crashes(past, record),
        repairs(record),
        advise("recoveries", &past.recoveries, |&count| {
            let cause = past.last_error.as_ref();
            let cause = cause.map(|error| format!("; the last error: {error}"));
            Finding::ok(count).unless(
                count > record.forgiven.recoveries,
                Outcome::Warn,
                format!(
                    "recoveries since the probe: {count}{}",
                    cause.unwrap_or_default()
                ),
                format!("`gspctl xids` and the kernel's log say what led to them; {ACCEPT}"),
            )
        }),
    ]
}

pub fn checks(facts: &Facts) -> Vec<Check> {
    let mut inforom = decide("inforom", &facts.inforom, |version| Finding::ok(&**version));
    if let Err(NoValue::Unreadable(failure)) = &facts.inforom {
        if failure.status.is_some() {
            let remedy = "have the GPU tested: its InfoROM holds its record of errors and repairs";
            inforom.finding.remedy = Some(remedy.into());
        }
    }
    vec![
        decide("reset_status", &facts.reset_required, |&set| {
            reset_if(
                set,
                "the firmware or a driver has marked the GPU for a reset",
            )
        }),
        decide("drain_and_reset_status", &facts.drain_and_reset, |&set| {
            reset_if(
                set,
                "the firmware has marked the GPU to be drained and reset",
            )
        }),
        inforom,
        advise("slowdown", &facts.throttle, |throttle| {
            let reasons = throttle.slowdowns().names();
            Finding::ok(json!(reasons)).unless(
                !reasons.is_empty(),
                Outcome::Warn,
                format!("the clocks are held down by {}", reasons.join(", ")),
                "check the cooling and the power supply; `gspctl sensors` has the readings",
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
        format!("the firmware or the driver asks for {wish}"),
        remedy,
    )
}

fn xids(found: &[Xid]) -> Finding {
    let found = (found.iter()).filter(|xid| xid.number != catalogue::ACTION_CHANGED);
    let numbers: Vec<u32> = found.clone().map(|xid| xid.number).collect();
    let fatal = found.filter(|xid| catalogue::needs_reset(xid.number, &xid.text));
    let fatal: Vec<u32> = fatal.map(|xid| xid.number).collect();
    let told = |numbers: &[u32]| {
        let tell = |&xid: &u32| match catalogue::meaning(xid) {
            Some(meaning) => format!("Xid {xid}: {meaning}"),
            None => format!("Xid {xid}"),
        };
        numbers.iter().map(tell).collect::<Vec<_>>().join("; ")
    };
    Finding::ok(json!(numbers))
        .unless(
            !numbers.is_empty(),
            Outcome::Warn,
            told(&numbers),
            "`gspctl xids` has their counts and texts; `gspctl recover` ends this warning",
        )
        .unless(!fatal.is_empty(), Outcome::Reset, told(&fatal), RESET)
}

fn crashes(past: &Past, record: &Record) -> Check {
    let times: Vec<u64> = record.crashes.iter().map(|ns| ns / 1_000_000_000).collect();
    let (count, burst) = (times.len(), most_in_a_week(&times));
    let finding = match &past.crashes {
        _ if burst >= CRASH_LIMIT => Finding::ok(count).but(
            Outcome::Unknown,
            format!("the firmware has crashed {burst} times within a week"),
            format!("resets have not helped, so have the GPU tested; then {ACCEPT}"),
        ),
        Err(NoValue::Unreadable(failure)) => Finding::unknown(count, failure),
        Err(NoValue::Absent) => Finding::ok(count).but(
            Outcome::Warn,
            "the loaded nvgsp is too old to report crashes, bad VRAM and failed resets",
            "load the nvgsp that came with this gspctl",
        ),
        Ok(_) => Finding::ok(count).unless(
            count > 0,
            Outcome::Warn,
            format!("crashes of the firmware: {count}"),
            format!("the kernel's log says what led to them; {ACCEPT}"),
        ),
    };
    finding.of("crashes")
}

fn repairs(record: &Record) -> Check {
    let mut times = record.repairs.clone();
    times.sort_unstable();
    let burst = most_in_a_week(&times);
    let finding = Finding::ok(times.len()).unless(
        burst >= REPAIR_LIMIT,
        Outcome::Warn,
        format!("the GPU has needed a reset {burst} times within a week"),
        format!("`gspctl history` lists the faults, and the GPU needs testing; {ACCEPT}"),
    );
    finding.of("repairs")
}
