// SPDX-License-Identifier: GPL-2.0

//! Runs the driver's KUnit suites in a guest with the debug kernel. Each case counts as one test.

use super::suite::Scenario;
use super::tally::Tally;
use super::Filter;
use crate::{Guest, Kernel, Machine};
use anyhow::ensure;
use std::time::Instant;

pub fn scenario(filter: Filter, tally: Tally) -> Scenario {
    let run = move |guest: &Guest| {
        guest.insmod("")?;
        let mut suites = guest.kunit_suites()?;
        suites.retain(|suite| suite.starts_with("nvgsp"));
        ensure!(!suites.is_empty(), "the module has no KUnit suite");
        let mut taken = 0;
        for suite in suites {
            let start = Instant::now();
            let cases = guest.run_kunit_suite(&suite)?;
            let mut time = Some(start.elapsed());
            for (case, verdict) in cases {
                let name = format!("kunit::{suite}::{case}");
                if filter.takes(&name) {
                    // Only the whole suite is timed, so print its time with the first case.
                    tally.record(&name, time.take(), &verdict, "");
                    taken += 1;
                }
            }
        }
        ensure!(
            taken > 0,
            "no test has {:?} in its name",
            filter.0.join(",")
        );
        Ok(())
    };
    Scenario::new("kunit".into(), Machine::new(Kernel::Debug), run)
}
