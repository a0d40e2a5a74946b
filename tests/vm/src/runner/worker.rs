// SPDX-License-Identifier: GPL-2.0

//! Distributes the scenarios among test guests, and checks each guest after each scenario.

use super::suite::Scenario;
use super::tally::{log_path, Tally};
use crate::ktap::Verdict;
use crate::{parts, Guest, Kernel, Machine, Parts};
use anyhow::{anyhow, bail, Context, Result};
use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{mpsc, Arc, Mutex};
use std::time::Instant;
use std::{panic, thread};

/// A worker boots a second guest for the same machine only if this many scenarios are waiting for
/// it.
const MIN_SCENARIOS_PER_BOOT: usize = 6;

struct Queue {
    waiting: Vec<Scenario>,
    /// For each worker, the machine that its current guest runs.
    serving: Vec<Option<Machine>>,
}

impl Queue {
    /// Removes and returns the next scenario for `worker`. It prefers one that can run in the
    /// worker's current guest, and then one that no other worker's guest can run.
    fn next(&mut self, worker: usize) -> Option<Scenario> {
        let mine = self.serving[worker].take();
        let find = |wanted: &dyn Fn(&Scenario) -> bool| self.waiting.iter().position(wanted);
        let alike = |s: &Scenario| {
            self.waiting
                .iter()
                .filter(|o| o.machine == s.machine)
                .count()
        };
        let index = find(&|s| !s.alone && Some(&s.machine) == mine.as_ref())
            .or_else(|| {
                find(&|s| s.alone || !self.serving.iter().flatten().any(|m| *m == s.machine))
            })
            .or_else(|| find(&|s| alike(s) >= MIN_SCENARIOS_PER_BOOT))?;
        let scenario = self.waiting.remove(index);
        self.serving[worker] = (!scenario.alone).then(|| scenario.machine.clone());
        Some(scenario)
    }
}

/// A running guest, and the scenarios that it has run since its last kmemleak scan.
struct GuestSession {
    name: String,
    guest: Arc<Guest>,
    served: Vec<String>,
}

impl GuestSession {
    fn begin(parts: &Parts) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(1);
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("{}-{count}", parts.machine);
        let start = Instant::now();
        let guest = Guest::boot(parts, &[], &log_path(&format!("console::{name}")))?;
        println!(
            "      {:6.1} s  (booted {name})",
            start.elapsed().as_secs_f32()
        );
        Ok(Self {
            name,
            guest: Arc::new(guest),
            served: Vec::new(),
        })
    }

    /// Scans a debug guest for memory leaks, and records the result as a test. A scan is slow, so
    /// one scan covers all the scenarios since the previous scan.
    fn scan_for_leaks(&mut self, tally: &Tally) {
        let served = std::mem::take(&mut self.served);
        if self.guest.parts.machine.kernel == Kernel::Debug && !served.is_empty() {
            let start = Instant::now();
            let result = self.guest.check_leaks();
            let log = format!("This guest ran:\n{}\n", served.join("\n"));
            let name = format!("leaks::{}", self.name);
            tally.record_result(&name, Some(start.elapsed()), &result, &log);
        }
    }
}

thread_local! {
    /// The channel on which a scenario's thread reports a panic. It is `None` in other threads.
    static REPORT: RefCell<Option<mpsc::Sender<Result<()>>>> = const { RefCell::new(None) };
}

fn report_panics_as_failures() {
    let default = panic::take_hook();
    panic::set_hook(Box::new(move |info| match REPORT.take() {
        Some(report) => drop(report.send(Err(anyhow!("{info}")))),
        None => default(info),
    }));
}

fn run_body(scenario: &Scenario, guest: &Arc<Guest>) -> Result<()> {
    let (report, outcome) = mpsc::channel();
    let (body, shared) = (scenario.body.clone(), guest.clone());
    thread::spawn(move || {
        REPORT.set(Some(report.clone()));
        let result = body(&shared);
        drop(shared);
        let _ = report.send(result);
    });
    outcome.recv_timeout(scenario.deadline).unwrap_or_else(|_| {
        guest.stop();
        bail!("it did not end in {:?}", scenario.deadline)
    })
}

/// Runs a scenario and the checks that follow it.
fn run_and_check(scenario: &Scenario, guest: &Arc<Guest>) -> Result<()> {
    guest.use_small_roms(!scenario.full_size_rom);
    let result = match run_body(scenario, guest) {
        Ok(()) => guest.finish(),
        Err(error) => {
            let others = [guest.check_models(), guest.check_log()];
            let errors = others.into_iter().filter_map(Result::err);
            Err(errors.fold(error, |all, error| anyhow!("{all:#}\n{error:#}")))
        }
    };
    match (scenario.must_fail_with, result) {
        (None, result) => result,
        (Some(text), Err(error)) if format!("{error:#}").contains(text) => guest.finish(),
        (Some(text), Err(error)) => Err(error.context(format!("it failed without {text:?}"))),
        (Some(text), Ok(())) => bail!("the harness missed it: expected a failure with {text:?}"),
    }
}

fn run_scenario(
    scenario: &Scenario,
    mut session: GuestSession,
    tally: &Tally,
) -> Option<GuestSession> {
    if scenario.last {
        session.scan_for_leaks(tally);
    }
    let start = Instant::now();
    let mut result = run_and_check(scenario, &session.guest);
    let passed = result.is_ok();
    if let Some(words) = session.guest.last_words() {
        result = result.map_err(|error| anyhow!("{error:#}\n{words}"));
    }
    let log = format!("In {}:\n{}", session.name, session.guest.take_transcript());
    tally.record_result(&scenario.name, Some(start.elapsed()), &result, &log);
    if !scenario.last {
        session.served.push(scenario.name.clone());
    }
    // Discard the guest after a failure. Its state is unknown, and some of the kernel's checkers
    // report only their first finding.
    passed.then_some(session)
}

fn work(worker: usize, queue: &Mutex<Queue>, parts: &[Parts], tally: &Tally) {
    let mut current: Option<GuestSession> = None;
    let next = || queue.lock().unwrap().next(worker);
    while let Some(scenario) = next() {
        let unfit = |session: &mut GuestSession| {
            scenario.alone || session.guest.parts.machine != scenario.machine
        };
        if let Some(mut session) = current.take_if(unfit) {
            session.scan_for_leaks(tally);
        }
        let begin = || {
            let parts = parts.iter().find(|parts| parts.machine == scenario.machine);
            GuestSession::begin(parts.context("its machine was not built")?)
        };
        match current.take().map_or_else(begin, Ok) {
            Ok(session) => current = run_scenario(&scenario, session, tally),
            Err(error) => tally.record_result(&scenario.name, None, &Err(error), ""),
        }
        if let Some(mut session) = current.take_if(|_| scenario.alone) {
            session.scan_for_leaks(tally);
        }
    }
    if let Some(mut session) = current {
        session.scan_for_leaks(tally);
    }
}

/// Builds what the scenarios need, and runs them in up to `workers` guests at a time.
pub fn run(mut scenarios: Vec<Scenario>, workers: usize, tally: &Tally) -> Result<()> {
    scenarios.retain(|scenario| {
        let skip = scenario.needs_corpus && parts::corpus().is_none();
        if skip {
            let why = "CORPUS does not name the folder of real ROMs and captures";
            tally.record(&scenario.name, None, &Verdict::Skipped(why.into()), "");
        }
        !skip
    });
    let mut parts: Vec<Parts> = Vec::new();
    for Scenario { machine, .. } in &scenarios {
        if !parts.iter().any(|parts| parts.machine == *machine) {
            parts.push(Parts::build(machine)?);
        }
    }

    scenarios.sort_by_key(|scenario| scenario.last);
    report_panics_as_failures();
    let queue = Mutex::new(Queue {
        waiting: scenarios,
        serving: vec![None; workers],
    });
    thread::scope(|scope| {
        for worker in 0..workers {
            let (queue, parts) = (&queue, &parts);
            scope.spawn(move || work(worker, queue, parts, tally));
        }
    });
    Ok(())
}
