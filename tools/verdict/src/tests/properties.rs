// SPDX-License-Identifier: GPL-2.0

//! Properties that hold for any GPU with any record.

use super::*;
use crate::report::{verdict_of, Verdict};
use nvgsp::sensors::Throttle;
use proptest::collection::vec;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// Makes one fact worse, by an amount from 1 to 600.
type Harm = fn(&mut Facts, usize);

/// Faults that the GPU itself reports.
#[rustfmt::skip]
const FAULTS: &[Harm] = &[
    |f, _| edit(&mut f.reset_required, |set| *set = true),
    |f, _| edit(&mut f.drain_and_reset, |set| *set = true),
    |f, _| edit(&mut f.rows, |all| all.pending = true),
    |f, _| edit(&mut f.rows, |all| all.failed = true),
    |f, _| edit(&mut f.pages, |all| all.pending = true),
    |f, _| edit(&mut f.ecc, |status| status.fatal_poison = true),
    |f, n| edit(&mut f.volatile, |counts| counts.dram_uncorrected += n as u64),
    |f, _| edit(&mut f.aggregate, |all| all.sram_threshold_exceeded = true),
    |f, n| edit(&mut f.nvlinks, |links| links[n % 4].state = LinkState::FAULT),
    |f, _| edit(&mut f.past.recovery_action, |action| *action = RecoveryAction::Reset),
    |f, _| edit(&mut f.past.xids, |xids| xids.push(xid(62, ""))),
    |f, _| edit(&mut f.past.bad_vram, |bad| *bad = true),
    |f, _| add_rows(f, 512, Cause::Uncorrectable, 1),
    |f, _| add_pages(f, 60, Cause::Correctable, 1),
];

#[rustfmt::skip]
const WEAR: &[Harm] = &[
    |f, n| add_rows(f, n % 4, Cause::Correctable, NOW - 3600 * n as u64),
    |f, n| add_rows(f, n, Cause::Uncorrectable, NOW),
    |f, n| add_pages(f, n % 20, Cause::Uncorrectable, NOW - 3600 * n as u64),
    |f, n| edit(&mut f.aggregate, |all| all.counts.dram_corrected += (n as u64).pow(3)),
    |f, n| edit(&mut f.aggregate, |all| all.counts.sram_corrected += 30 * n as u64),
    |f, n| edit(&mut f.aggregate, |all| all.counts.dram_uncorrected += n as u64),
];

#[rustfmt::skip]
const OTHERS: &[Harm] = &[
    |f, _| edit(&mut f.spare_rows, |banks| banks.none += 1),
    |f, _| edit(&mut f.lanes, |span| span.link = span.link.div_ceil(2)),
    |f, _| edit(&mut f.generation, |span| span.link = span.link.div_ceil(2)),
    |f, n| edit(&mut f.pcie_errors, |counts| counts[n % 2].1 += 1),
    |f, _| edit(&mut f.nvlink_errors, |counts| counts[0].1 += 1),
    |f, n| edit(&mut f.nvlinks, |links| if links[n % 4].state.is_up() { links[n % 4].state = LinkState(0) }),
    |f, _| edit(&mut f.throttle, |throttle| *throttle = Throttle(u32::MAX)),
    |f, n| edit(&mut f.past.xids, |xids| xids.push(xid(n as u32 % 160, ""))),
    |f, n| edit(&mut f.past.crashes, |times| times.extend((0..n as u64 % 7).map(|i| NOW * SECOND + i * n as u64))),
    |f, _| edit(&mut f.past.recoveries, |count| *count += 1),
    // No record has these values, so they always count as drift.
    |f, n| edit(&mut f.vbios, |version| *version = format!("other {n}")),
    |f, n| edit(&mut f.inforom, |version| *version = format!("other {n}")),
];

/// Changes that are good or bad only in comparison with the record.
#[rustfmt::skip]
const CHOICES: &[Harm] = &[
    |f, _| edit(&mut f.ecc_stored, |on| *on = false),
    |f, _| edit(&mut f.ecc, |status| status.active = false),
    |f, _| edit(&mut f.mig, |mode| *mode = mig::Mode::On),
    |f, _| f.past.epoch.resets += 1,
    |f, _| f.rows = Err(NoValue::Absent),
    |f, _| f.aggregate = Err(NoValue::Absent),
    |f, _| f.nvlinks = Err(NoValue::Absent),
    |f, _| f.vbios = Err(NoValue::Absent),
];

macro_rules! losses {
    ($($($field:ident).+),*) => { &[$(|f, _| f.$($field).+ = unreadable()),*] };
}

#[rustfmt::skip]
const LOSSES: &[Harm] = losses![
    reset_required, drain_and_reset, rows, spare_rows, pages, ecc_stored, ecc, volatile, aggregate,
    mig, vbios, inforom, lanes, generation, pcie_errors, nvlinks, nvlink_errors, throttle,
    past.recovery_action, past.xids, past.uncorrected, nvlink_fatal, past.bad_vram, past.crashes, past.recoveries
];

/// Runs `check` on random GPUs that were checked once, perhaps with `--accept`, and then got worse.
fn for_any_board(check: impl Fn(&Record, &Facts, usize)) {
    let harms = [FAULTS, WEAR, OTHERS, CHOICES, LOSSES].concat();
    let steps = || vec((0..harms.len(), 1..=600usize), 0..3);
    let config = Config {
        cases: 1500,
        failure_persistence: None,
        ..Config::default()
    };
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let boards = (steps(), 0..3, steps(), 1..=600usize);
    let result = TestRunner::new_with_rng(config, rng).run(&boards, |(old, looks, new, amount)| {
        let (mut record, mut facts) = (Record::default(), healthy());
        old.iter().for_each(|&(i, n)| harms[i](&mut facts, n));
        if looks > 0 {
            let look = Look {
                accept: looks == 2,
                ..Look::by(Reader::User)
            };
            assess(&mut record, &facts, look, NOW);
        }
        new.iter().for_each(|&(i, n)| harms[i](&mut facts, n));
        // Use a different amount, so that changing a version again cannot restore the recorded one.
        check(&record, &facts, amount + 600);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Returns the verdicts without and with `--strict`.
fn verdicts(record: &Record, facts: &Facts, accept: bool) -> [Verdict; 2] {
    let look = Look {
        accept,
        ..Look::by(Reader::Monitor)
    };
    let checks = assess(&mut record.clone(), facts, look, NOW);
    [false, true].map(|strict| verdict_of(&checks, strict).unwrap())
}

fn harmed(facts: &Facts, harm: Harm, amount: usize) -> Facts {
    let mut facts = facts.clone();
    harm(&mut facts, amount);
    facts
}

#[test]
fn a_worse_fact_never_gives_a_better_verdict() {
    for_any_board(|record, facts, amount| {
        let before = verdicts(record, facts, false);
        for (index, &harm) in [FAULTS, WEAR, OTHERS].concat().iter().enumerate() {
            let after = verdicts(record, &harmed(facts, harm, amount), false);
            let holds = after[0] >= before[0] && after[1] >= before[1];
            assert!(holds, "harm {index}: {before:?} became {after:?}");
        }
    });
}

#[test]
fn an_unreadable_fact_never_gives_ok() {
    for_any_board(|record, facts, _| {
        let before = verdicts(record, facts, false);
        for (index, &loss) in LOSSES.iter().enumerate() {
            let after = verdicts(record, &harmed(facts, loss, 0), false);
            let holds = |mode: usize| after[mode] != Verdict::Ok || before[mode] == Verdict::Ok;
            assert!(
                holds(0) && holds(1),
                "loss {index}: {before:?} became {after:?}"
            );
        }
    });
}

#[test]
fn accepting_never_hides_a_fault_of_the_board() {
    for_any_board(|record, facts, amount| {
        for (index, &fault) in FAULTS.iter().enumerate() {
            let sick = harmed(facts, fault, amount);
            // Skip a GPU that lacks the part, since a fault of that part changes nothing.
            if format!("{:?}", sick.wear()).contains("Absent") || sick.nvlinks.is_err() {
                continue;
            }
            assert_ne!(verdicts(record, &sick, true)[0], Verdict::Ok, "{index}");
        }
    });
}
