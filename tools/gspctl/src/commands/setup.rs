// SPDX-License-Identifier: GPL-2.0

//! `setup`: connects the host's VM manager to the gate, or disconnects it.

use crate::output::{Output, Printer};
use nvgsp::System;
use nvgsp_gate::setup::{Plan, Step};
use nvgsp_host::failure::{Kind, Result};
use serde_json::{json, Value};
use std::io::{self, IsTerminal};

#[derive(clap::Args)]
pub struct Args {
    /// Make the changes without asking
    #[arg(short, long)]
    yes: bool,
    /// Remove the hooks and lift the reservations; the settings and the ledger stay
    #[arg(long)]
    undo: bool,
    /// With --undo, leave the hooks in place, as the removal of the package does
    #[arg(long, requires = "undo")]
    keep_hooks: bool,
}

fn describe(plan: &Plan) -> String {
    let managers: Vec<_> = plan.managers.iter().map(|manager| manager.name()).collect();
    let found =
        (!managers.is_empty()).then(|| format!("This host has {}.\n", managers.join(" and ")));
    let steps = (1..)
        .zip(&plan.steps)
        .map(|(number, step)| format!("  {number}. {step}\n"));
    let heading = if plan.steps.is_empty() {
        "There is nothing to change.\n"
    } else {
        "The plan:\n"
    };
    found
        .into_iter()
        .chain([heading.into()])
        .chain(steps)
        .collect()
}

fn is_confirmed() -> bool {
    eprint!("Make these changes? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).is_ok()
        && ["y", "yes"].contains(&&*answer.trim().to_lowercase())
}

/// Applies the steps, and returns the failures. A VM that is locked holds up no other VM, but after
/// any other failure the later steps could do harm.
fn apply(system: &System, steps: &[Step]) -> Result<Vec<String>> {
    let mut failures = Vec::new();
    for step in steps {
        match (step.apply(system), step) {
            (Err(failure), Step::Run(_)) => failures.push(failure.message),
            (result, _) => result?,
        }
    }
    Ok(failures)
}

pub fn run(system: &System, args: &Args, printer: Printer) -> Result<Output> {
    let plan = match args.undo {
        true => Plan::undo(system, args.keep_hooks),
        false => Plan::install(system)?,
    };
    if !printer.json {
        printer.print(&Output::new(Value::Null, describe(&plan)))?;
    }
    let can_ask = !printer.json && io::stdin().is_terminal();
    let is_applied = plan.steps.is_empty() || args.yes || can_ask && is_confirmed();
    let failures = if is_applied {
        apply(system, &plan.steps)?
    } else {
        Vec::new()
    };
    let (verdict, outcome) = match (is_applied, failures.is_empty() && !plan.is_incomplete) {
        (false, _) => (
            Some(Kind::NeedsFlag),
            "Nothing was changed. --yes makes these changes.",
        ),
        (true, false) => (
            Some(Kind::Failed),
            "The set-up is not complete. Fix the above, and run it again.",
        ),
        (true, true) if plan.steps.is_empty() => (None, ""),
        (true, true) => (None, "Done."),
    };
    let lines = plan
        .notes
        .iter()
        .chain(&failures)
        .map(String::as_str)
        .chain([outcome]);
    let json = json!({
        "managers": plan.managers.iter().map(|manager| manager.name()).collect::<Value>(),
        "steps": plan.steps.iter().map(Step::to_string).collect::<Value>(),
        "applied": is_applied,
        "notes": plan.notes,
        "failures": failures,
    });
    Ok(Output {
        verdict,
        ..Output::new(json, lines.collect::<Vec<_>>().join("\n"))
    })
}
