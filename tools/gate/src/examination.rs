// SPDX-License-Identifier: GPL-2.0

//! Turns what was read from a GPU into a verdict, and records that verdict in the ledger.

use crate::advice;
use crate::gate::Site;
use crate::hardware::{Condition, Observation};
use crate::ledger::entry::{Entry, LastVerdict};
use crate::ledger::{self, book::Book};
use crate::sighting::{Reach, Sighting};
use nvgsp::Address;
use nvgsp_host::failure::Failure;
use nvgsp_host::state;
use nvgsp_verdict::{assess, assess_asleep, time, verdict_of};
use nvgsp_verdict::{Check, Finding, Look, Outcome, Record, Report, Verdict};

impl Site<'_> {
    /// Gives the verdict on a sighting and records it. Checks that the caller has added to the
    /// sighting's report count too.
    pub(crate) fn judge(&self, sighting: &Sighting, look: Look) -> Report {
        let system = self.gate.system;
        let mut report = sighting.report.clone();
        match (sighting.address, &sighting.reach) {
            (None, _) => {}
            (Some(address), Reach::Away) => match ledger::read(system) {
                Ok(book) => recall(&book.occupant(address), &mut report),
                Err(why) => report.checks.push(unrecorded(&why, false)),
            },
            (Some(address), _) => {
                let mut judged = None;
                let record = |book: &mut Book| self.record(book, address, sighting, look);
                let kept = ledger::update(system, |book| judged = Some(record(book)));
                report = judged.unwrap_or_else(|| record(&mut Book::default()));
                if let Err(why) = kept {
                    report
                        .checks
                        .retain(|check| !["accept", "record"].contains(&check.name));
                    report.checks.push(unrecorded(&why, look.accept));
                } else {
                    self.acknowledge(address, &report);
                }
            }
        }
        report.verdict = verdict_of(&report.checks, look.strict);
        report
    }

    /// Tells the driver that the ledger now holds the GPU's faults. Without that, the driver marks
    /// the GPU for a reset when it lets go of the GPU, which is safe.
    fn acknowledge(&self, address: Address, report: &Report) {
        let is_stored =
            |check: &Check| check.name == "record" && check.finding.outcome == Outcome::Ok;
        let token = report.facts.as_ref().and_then(|facts| facts.past.unread);
        let token = token.filter(|_| report.checks.iter().any(is_stored));
        if let Some((gpu, token)) = self.system.gpu(address).zip(token) {
            let _ = gpu.acknowledge(token);
        }
    }

    fn record(&self, book: &mut Book, address: Address, sighting: &Sighting, look: Look) -> Report {
        let mut report = sighting.report.clone();
        let mut is_asleep = false;
        if let Reach::Observed(seen) = &sighting.reach {
            let is_running = matches!(seen.condition, Condition::Running(_));
            if seen.uuid.is_some() || is_running {
                book.identify(address, seen.uuid);
            }
            log_news(book, address, seen);
            let extra = std::mem::take(&mut report.checks);
            self.assess(book, address, seen, look, &mut report);
            merge(&mut report.checks, extra);
            is_asleep = matches!(seen.condition, Condition::Asleep(_));
        }
        let (entry, slot) = (book.occupant(address), book.slot(address));
        let is_wiped = self.steps(book, address).wiped;
        let is_about_to_be = slot.cleaner == Some(std::process::id()) && slot.failed_wipe.is_none();
        let is_moot = is_wiped || is_about_to_be || slot.claim.is_some();
        if let (Some(why), false) = (&entry.wipe_owed, is_moot) {
            let detail = format!("its VRAM may hold a VM's data, as {why}");
            let finding = Finding::ok(true).but(Outcome::Warn, detail, "run `gspctl wipe`");
            report.checks.push(finding.of("dirty"));
        }
        report
            .checks
            .extend(condemnation(&entry, &report.checks, address));
        if self.system.remote(address).is_some() {
            let remedies = report.checks.iter_mut().flat_map(|c| &mut c.finding.remedy);
            remedies.for_each(|remedy| *remedy = advice::for_helper_vm(remedy));
        }
        report.verdict = verdict_of(&report.checks, false);
        let verdict = report.verdict.unwrap_or(Verdict::Unknown);
        // A GPU that sleeps gives no new evidence, unless the driver knows of a fault.
        let was_ok = self.steps(book, address).checked;
        if !is_asleep
            || verdict
                > if was_ok {
                    Verdict::Ok
                } else {
                    Verdict::Unknown
                }
        {
            store_verdict(book, address, &report, verdict);
            let is_ok = verdict == Verdict::Ok;
            self.prove(book, address, &sighting.seal, |steps| steps.checked = is_ok);
        }
        report
    }

    /// Judges an observation against the GPU's record, and brings that record up to date.
    fn assess(
        &self,
        book: &mut Book,
        address: Address,
        seen: &Observation,
        look: Look,
        report: &mut Report,
    ) {
        let entry = book.entry_at(address);
        let (facts, state) = match &seen.condition {
            Condition::Running(facts) => (facts, None),
            Condition::Died(facts, state) => (facts, Some(state)),
            Condition::Asleep(past) => return report.checks = assess_asleep(&entry.record, past),
            Condition::Stopped(state) => return report.checks = state.clone(),
        };
        let look = Look {
            accept: look.accept && state.is_none(),
            ..look
        };
        let mut scratch = Record::default();
        let record = if seen.uuid.is_some() {
            &mut entry.record
        } else {
            &mut scratch
        };
        record.place(address.to_string(), seen.name.clone());
        let mut checks = assess(record, facts, look, time::now());
        entry.serial = seen.serial.clone().or(entry.serial.take());
        entry.damage = entry.damage.take().filter(|_| entry.record.damaged);
        checks.push(self.record_check(entry, seen.uuid.is_some(), look));
        match state {
            None => checks.insert(0, Finding::ok(state::RUNNING).of("state")),
            // Of a firmware that has died, only what the board stores still holds.
            Some(state) => {
                checks.retain(|check| check.finding.outcome == Outcome::Replace);
                checks.splice(..0, state.iter().cloned());
            }
        }
        if seen.uuid.is_none() {
            checks.retain(|check| check.name != "accept");
        }
        if let Some(accepted) = checks.iter().find(|check| check.name == "accept") {
            let text = accepted.finding.detail.as_deref().unwrap_or_default();
            book.log(address, "accept", None, text);
        }
        (report.checks, report.facts) = (checks, Some((**facts).clone()));
    }

    /// Checks that the GPU has a record, and that the record is whole.
    fn record_check(&self, entry: &Entry, has_uuid: bool, look: Look) -> Check {
        let path = ledger::path(self.gate.system).display().to_string();
        let outcome = if look.accept {
            Outcome::Unknown
        } else {
            Outcome::Warn
        };
        let finding = Finding::ok(path).unless(
            !has_uuid,
            outcome,
            "the GPU has no UUID, so gspctl can keep no record of it",
            "check this GPU's modes and versions by hand",
        );
        damage(entry).unwrap_or(finding.of("record"))
    }
}

fn damage(entry: &Entry) -> Option<Check> {
    let how = entry.damage.as_deref().unwrap_or("its record was damaged");
    let finding = Finding::ok("damaged").but(
        Outcome::Unknown,
        format!("the GPU's past faults are not known: {how}"),
        "reset the GPU with `gspctl wipe`, see that it is as it should be, and run \
         `gspctl check --accept`",
    );
    entry.record.damaged.then(|| finding.of("record"))
}

/// Returns the check for a ledger that cannot be used. Past faults may be hidden, and new ones lost.
fn unrecorded(why: &Failure, accepting: bool) -> Check {
    let mut why = why.clone();
    if accepting {
        why.message = format!("nothing was accepted: {}", why.message);
    }
    Finding::unknown("unavailable", &why).of("record")
}

/// Appends the `extra` checks. Each takes the place of a check with the same name.
fn merge(checks: &mut Vec<Check>, extra: Vec<Check>) {
    checks.retain(|check| extra.iter().all(|other| other.name != check.name));
    checks.extend(extra);
}

/// Returns the check that keeps an earlier `replace` in force, unless the GPU shows one by itself.
fn condemnation(entry: &Entry, checks: &[Check], address: Address) -> Option<Check> {
    let findings = entry.condemned.as_ref()?;
    let causes = findings
        .lines()
        .map(|line| line.split(" -> ").next().unwrap_or(line));
    let finding = Finding::ok(Verdict::Replace.name()).but(
        Outcome::Replace,
        format!(
            "an earlier check found: {}",
            causes.collect::<Vec<_>>().join("; ")
        ),
        format!("replace the GPU; if it has been repaired, run `gspctl enable {address}`"),
    );
    (verdict_of(checks, false) < Some(Verdict::Replace)).then(|| finding.of("last_verdict"))
}

/// Adds what the ledger knows to the report on a GPU that nvgsp does not hold.
fn recall(entry: &Entry, report: &mut Report) {
    report.board = report.board.take().or(entry.record.name.clone());
    let last = entry
        .verdict
        .as_ref()
        .filter(|last| last.verdict != Verdict::Ok);
    let unfit = last.map(|last| {
        let when = time::from_seconds(last.time).unwrap_or("an unknown time".into());
        let finding = Finding::ok(last.verdict.name()).but(
            last.verdict.outcome(),
            format!(
                "the last check, at {when}, gave the verdict {}",
                last.verdict
            ),
            "`gspctl history` shows the findings, and `gspctl release ADDRESS` checks again",
        );
        finding.of("last_verdict")
    });
    let address = report.gpu.address();
    let condemned = address.and_then(|address| condemnation(entry, &[], address));
    report
        .checks
        .extend(condemned.or(unfit).into_iter().chain(damage(entry)));
}

/// Adds the Xids and resets that the history does not have yet.
fn log_news(book: &mut Book, address: Address, seen: &Observation) {
    for xid in &seen.xids {
        let known = book.entry_at(address).xids.insert(xid.number, xid.last_ns);
        if known != Some(xid.last_ns) {
            book.log(
                address,
                "xid",
                None,
                &format!("Xid {}: {}", xid.number, xid.text),
            );
        }
    }
    let now = match &seen.condition {
        Condition::Running(facts) | Condition::Died(facts, _) => &facts.past.epoch,
        Condition::Asleep(past) => &past.epoch,
        Condition::Stopped(_) => return,
    };
    let then = book.entry_at(address).epoch.replace(now.clone());
    let same = then.filter(|then| (&then.boot, then.history) == (&now.boot, now.history));
    let count = now
        .resets
        .saturating_sub(same.map_or(0, |then| then.resets));
    if count > 0 {
        book.log(
            address,
            "reset",
            None,
            &format!("resets since the last check: {count}"),
        );
    }
}

fn store_verdict(book: &mut Book, address: Address, report: &Report, verdict: Verdict) {
    let findings = report.findings();
    let was_judged = std::mem::replace(&mut book.slot_mut(address).judged, true);
    let entry = book.entry_at(address);
    if verdict == Verdict::Replace && entry.condemned.is_none() {
        let grave = findings
            .iter()
            .filter(|line| line.starts_with(verdict.name()));
        entry.condemned = Some(grave.cloned().collect::<Vec<_>>().join("\n"));
    }
    let text = [vec![verdict.to_string()], findings.clone()]
        .concat()
        .join("\n");
    let old = entry.verdict.replace(LastVerdict {
        verdict,
        time: time::now(),
        findings,
        report: report.json(),
    });
    // A monitor checks every minute, so only the first verdict and any change are events.
    if !was_judged || old.is_none_or(|old| old.verdict != verdict) {
        book.log(address, "verdict", None, &text);
    }
}
