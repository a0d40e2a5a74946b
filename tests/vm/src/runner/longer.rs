// SPDX-License-Identifier: GPL-2.0

//! Counts the make targets that `make test` leaves out as skipped tests.

use super::tally::Tally;
use crate::ktap::Verdict;
use crate::parts::checkout;
use anyhow::{ensure, Result};
use std::process::Command;

/// The longer targets, apart from those whose names begin with `check-`.
const OTHERS: [&str; 5] = ["bench", "fuzz", "mutants", "soak", "starve"];

/// Returns the longer targets in the output of `make help`.
fn targets(help: &str) -> Result<Vec<&str>> {
    let entries = help.lines().filter_map(|line| line.strip_prefix("  "));
    let mut targets: Vec<_> = entries.filter_map(|line| line.split(' ').next()).collect();
    targets.retain(|name| name.starts_with("check-") || OTHERS.contains(name));
    for name in OTHERS {
        ensure!(targets.contains(&name), "`make help` lacks {name}");
    }
    Ok(targets)
}

/// Records each longer target as skipped, with the command that runs it.
pub fn skip_all(tally: &Tally) -> Result<()> {
    let mut make = Command::new("make");
    let help = make.arg("help").current_dir(checkout()).output()?;
    for target in targets(&String::from_utf8_lossy(&help.stdout))? {
        let why = format!("it is too slow for `make test`; run `make {target}`");
        let name = format!("longer::{target}");
        tally.record(&name, None, &Verdict::Skipped(why), "");
    }
    Ok(())
}
