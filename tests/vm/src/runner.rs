// SPDX-License-Identifier: GPL-2.0

//! `make test`: runs the host tests, the KUnit suites and the scenarios, and counts them.

mod host;
mod kunit;
mod longer;
mod suite;
mod tally;
mod worker;

pub use suite::{Body, Scenario, Suite};

use anyhow::{ensure, Context, Result};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::{env, thread};
use tally::Tally;

/// The value of `FILTER`: a list of texts. A test runs if its name contains one of them.
#[derive(Clone)]
struct Filter(Vec<String>);

impl Filter {
    fn takes(&self, name: &str) -> bool {
        self.0.iter().any(|part| name.contains(part))
    }

    /// Returns a filter with the texts that occur in none of `names`. An empty text, which selects
    /// every test, is always kept.
    fn unmatched<'a>(&self, names: impl Iterator<Item = &'a str> + Clone) -> Self {
        let open = |part: &&String| part.is_empty() || !names.clone().any(|n| n.contains(*part));
        Self(self.0.iter().filter(open).cloned().collect())
    }
}

fn jobs() -> Result<usize> {
    let count = match env::var("NVGSP_JOBS") {
        Ok(text) => text
            .parse()
            .context("NVGSP_JOBS is not a positive number")?,
        Err(_) => thread::available_parallelism()?.min(NonZeroUsize::MIN.saturating_add(3)),
    };
    Ok(count.get())
}

/// Runs the tests that `FILTER` selects.
///
/// The names of host tests and KUnit cases are known only after a build. To avoid needless builds,
/// each text of the filter is tried on the scenarios first, on the host tests only if no scenario
/// matches, and on KUnit only if no host test matches either.
fn run(register: fn(&mut Suite), tally: &Tally) -> Result<()> {
    let text = env::var("NVGSP_FILTER").unwrap_or_default();
    let parts = text
        .split(',')
        .filter(|part| text.is_empty() || !part.is_empty());
    let filter = Filter(parts.map(String::from).collect());

    let mut suite = Suite::default();
    register(&mut suite);
    let mut scenarios = suite.into_scenarios()?;
    scenarios.retain(|scenario| filter.takes(&scenario.name));

    let names = scenarios.iter().map(|scenario| scenario.name.as_str());
    let mut rest = filter.unmatched(names.chain(["longer::"]));
    if rest.0.iter().any(|part| !part.starts_with("kunit")) {
        let names = host::run(&rest, jobs()?, tally)?;
        rest = rest.unmatched(names.iter().map(String::as_str));
    }
    rest.0.retain(|part| !part.starts_with("host::"));
    if !rest.0.is_empty() {
        scenarios.insert(0, kunit::scenario(rest, tally.clone()));
    }

    worker::run(scenarios, jobs()?, tally)?;
    if filter.takes("longer::") {
        longer::skip_all(tally)?;
    }
    ensure!(!tally.is_empty(), "no test has {text:?} in its name");
    Ok(())
}

/// Runs the tests that `FILTER` selects, and prints the totals. `register` adds the scenarios.
pub fn main(register: fn(&mut Suite)) -> ExitCode {
    let tally = Tally::new();
    if let Err(error) = run(register, &tally) {
        tally.record_result("set-up", None, &Err(error), "");
    }
    tally.conclude()
}
