// SPDX-License-Identifier: GPL-2.0

//! One look at a GPU: finding it, reading its facts and judging them.

use crate::assessment::assess;
use crate::facts::{Facts, Past};
use crate::look::{Look, Reader};
use crate::record::Record;
use crate::repair::repair;
use crate::report::{verdict_of, Check, Finding, Outcome, Report, Verdict};
use crate::{absence, rules, store, time};
use nvgsp::{Device, Gpu, GpuName, State, System, Uuid};
use nvgsp_host::dirty::{self, Card};
use nvgsp_host::failure::{Failure, Kind};
use nvgsp_host::parallel::concurrently;
use nvgsp_host::{lookup, lost, state};
use serde_json::{json, Value};

const IN_GUEST: &str =
    "check again once that is mended; if it is the GPU that keeps failing, power-cycle the host";

/// Judges these GPUs side by side. If a guest holds them, that then ends, and what only the host
/// has seen becomes part of each verdict.
pub fn examine_all(system: &System, names: &[GpuName], look: Look) -> Vec<Report> {
    let mut reports = concurrently(names, |&name| examine(system, name, look));
    for report in &mut reports {
        let gpu = report
            .gpu
            .address()
            .and_then(|gpu| Some((gpu, system.remote(gpu)?)));
        let remedies = report
            .checks
            .iter_mut()
            .filter_map(|check| check.finding.remedy.as_mut());
        for remedy in remedies.filter(|_| gpu.is_some()) {
            for command in ["check", "inventory", "ecc", "memory", "wipe", "report"] {
                *remedy = remedy.replace(
                    &format!("`gspctl {command}"),
                    &format!("`gspctl --vm {command}"),
                );
            }
        }
        let faults = gpu.map_or(Vec::new(), |(gpu, guest)| guest.release(gpu));
        let Some(worst) = faults.iter().min_by_key(|fault| fault.corrected) else {
            continue;
        };
        let outcome = if worst.corrected {
            Outcome::Warn
        } else {
            Outcome::Unknown
        };
        let texts: Value = faults.iter().map(|fault| fault.text.as_str()).collect();
        let finding = Finding::ok(texts).but(outcome, &worst.text, IN_GUEST);
        report.checks.push(finding.of("host"));
        report.verdict = verdict_of(&report.checks, look.strict);
    }
    reports
}

/// Judges the GPU that `name` stands for, and updates its record.
pub fn examine(system: &System, name: GpuName, look: Look) -> Report {
    let (mut accepted, mut repaired) = (None, None);
    if let Some(gpu) = system
        .find(name)
        .filter(|gpu| look.repair && gpu.is_bound())
    {
        // What has changed is told by the second look, which is the one that the user sees.
        let quiet = Look {
            reader: Reader::Monitor,
            ..look
        };
        let first = report(system, name, quiet, true);
        accepted = first.checks.iter().find(|c| c.name == "accept").cloned();
        if first.verdict == Some(Verdict::Reset) {
            repaired = repair(system, &gpu, first);
        }
    }
    let mut report = report(system, name, look, look.reader != Reader::Monitor);
    let again = report.checks.iter_mut().find(|c| c.name == "accept");
    if let Some((again, first)) = again.zip(accepted) {
        *again = first;
    }
    report
        .checks
        .extend(repaired.map(|finding| finding.of("repair")));
    report.verdict = verdict_of(&report.checks, look.strict);
    report
}

/// `wake` allows booting a GPU that sleeps.
fn report(system: &System, name: GpuName, look: Look, wake: bool) -> Report {
    let mut report = Report {
        gpu: name,
        board: None,
        driver: None,
        verdict: None,
        checks: Vec::new(),
        facts: None,
    };
    match lookup::find(system, name) {
        Err(why) => {
            let (board, finding) = absence::missing(system, name, &why, look);
            (report.board, report.checks) = (board, vec![finding.of("state")]);
        }
        Ok(gpu) => {
            state::wait_for_probe(&gpu);
            if let Some(why) = gpu.remote().and_then(|guest| guest.failure(gpu.address())) {
                let finding = Finding::ok("unreached").but(Outcome::Unknown, why, IN_GUEST);
                report.checks.push(finding.of("state"));
            } else if gpu.is_bound() {
                lost::forget(system, gpu.address());
                (report.checks, report.facts) = held(system, &gpu, look, wake);
                report.checks.extend(dirt(system, &gpu));
            } else {
                let finding = absence::not_held(system, &gpu, look);
                report.checks.extend(finding.map(|found| found.of("state")));
            }
            (report.board, report.driver) = (gpu.name().ok(), gpu.driver());
        }
    }
    report.verdict = verdict_of(&report.checks, false);
    report
}

/// Tells of a hook's mark. The hook itself refuses a guest for that.
fn dirt(system: &System, gpu: &Gpu) -> Option<Check> {
    let is_marked = dirty::is_marked(system, Card::at(system, gpu.address()));
    let finding = Finding::ok(true).but(
        Outcome::Warn,
        "its VRAM may hold a guest's data, and no wipe has shown otherwise",
        "`gspctl wipe` tries to",
    );
    matches!(is_marked, Ok(true)).then(|| finding.of("dirty"))
}

fn held(system: &System, gpu: &Gpu, look: Look, wake: bool) -> (Vec<Check>, Option<Facts>) {
    if !wake && state::is_asleep(gpu) {
        return (asleep(system, gpu), None);
    }
    let device = match Device::open(gpu) {
        Ok(device) => device,
        Err(error) => return (absence::not_open(gpu, &error.into()), None),
    };
    let facts = Facts::gather(system, gpu, &device);
    // If it died under the questions, it counts as one that was dead before them.
    let died = state::name(gpu) != state::RUNNING;
    let look = Look {
        accept: look.accept && !died,
        ..look
    };
    let uuid = device.info().uuid.map(Uuid);
    let mut checks = remembered(system, uuid, look.accept, |record| {
        record.place(gpu.address().to_string(), Some(device.info().name.clone()));
        assess(record, &facts, look, time::now())
    });
    let is_stored = |check: &Check| check.name == "record" && check.finding.outcome == Outcome::Ok;
    if let Some(token) = facts.past.unread.filter(|_| checks.iter().any(is_stored)) {
        // Without this the driver marks the GPU for a reset when it lets go, which is safe.
        let _ = gpu.acknowledge(token);
    }
    if died {
        let why = Failure::new(Kind::Unhealthy, "it stopped running during the check")
            .hint("check again");
        // Only what the board stores still holds.
        checks.retain(|check| check.finding.outcome == Outcome::Replace);
        checks.splice(..0, absence::not_open(gpu, &why));
    } else {
        checks.insert(0, Finding::ok(state::RUNNING).of("state"));
    }
    (checks, Some(facts))
}

/// Runs `judge` on the board's record, and adds a check of the record itself.
pub(crate) fn remembered(
    system: &System,
    uuid: Option<Uuid>,
    accepting: bool,
    judge: impl FnOnce(&mut Record) -> Vec<Check>,
) -> Vec<Check> {
    let judge = |record: &mut Record| (judge(record), record.damaged);
    let ((mut checks, damaged), kept) = match uuid {
        Some(uuid) => store::update(system, uuid, judge),
        None => {
            let why = Failure::new(Kind::Failed, "the board has no UUID, and so no record");
            (judge(&mut Record::default()), Err(why))
        }
    };
    let path = uuid.map(|uuid| store::path(system, uuid).display().to_string());
    let finding = Finding::ok(json!(path));
    let finding = match kept {
        Err(why) if accepting => {
            checks.retain(|check| check.name != "accept");
            let detail = format!("nothing was accepted: {}", why.message);
            let remedy = why.hint.unwrap_or("mend that, and accept again".into());
            finding.but(Outcome::Unknown, detail, remedy)
        }
        Err(why) => finding.but(
            Outcome::Warn,
            why.message,
            "until that is mended, drift and past faults may go unnoticed",
        ),
        Ok(()) => finding.unless(
            damaged,
            Outcome::Warn,
            format!(
                "{} was damaged, so the board's past is not known",
                path.unwrap_or_default()
            ),
            "see that the board is as it should be, and run `gspctl check --accept`",
        ),
    };
    checks.push(finding.of("record"));
    checks
}

/// A GPU that sleeps keeps its last verdict, unless the driver knows worse.
fn asleep(system: &System, gpu: &Gpu) -> Vec<Check> {
    let (past, mut record) = (Past::read(system, gpu), store::of(system, gpu));
    record.note_past(&past);
    let (outcome, why) = match record.verdict {
        Some(last) => (last.outcome(), format!("its last verdict was {last}")),
        None => (Outcome::Unknown, "it has not been checked".into()),
    };
    let state = Finding::ok(State::Suspended.name()).unless(
        outcome > Outcome::Ok,
        outcome,
        format!("it sleeps, and {why}"),
        "`gspctl check` wakes it, and looks",
    );
    [vec![state.of("state")], rules::judge_past(&past, &record)].concat()
}
