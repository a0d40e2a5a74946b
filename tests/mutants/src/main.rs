// SPDX-License-Identifier: GPL-2.0

//! `make mutants`: breaks the driver's hardware steps one at a time, to check that the tests
//! notice.
//!
//! Each such deliberate bug is a mutant. A mutant that goes unnoticed must be listed in
//! `Documentation/model.rst`, as something that the GPU model cannot check.

mod mutate;
mod resets;
mod table;
mod trial;

use anyhow::{ensure, Context, Result};
use std::collections::btree_map::{BTreeMap, Entry};
use std::path::PathBuf;
use std::{env, fs};
use table::{Mutant, MUTANTS};
use trial::Outcome;
use vm::parts::{self, checkout};
use vm::{Guest, Parts};

/// The page of the manual that lists the mutants that go unnoticed. They are in its section
/// `SECTION`, each as a literal at the start of a table row.
const PAGE: &str = "Documentation/model.rst";
const SECTION: &str = "Beyond the model";

fn listed_survivors() -> Result<Vec<String>> {
    let page = fs::read_to_string(checkout().join(PAGE))?;
    let section = page.split_once(&format!("\n{SECTION}\n"));
    let (_, section) = section.with_context(|| format!("{PAGE} has no section {SECTION:?}"))?;
    let is_underline = |line: &str| line.starts_with("===") || line.starts_with("---");
    let lines = section.lines().skip(1).take_while(|l| !is_underline(l));
    let rows = lines.filter_map(|line| line.trim_start().strip_prefix("* - "));
    let names = rows.flat_map(|row| row.split("``").skip(1).step_by(2));
    Ok(names.map(String::from).collect())
}

/// The test guest in which the mutants run. It is reused until a mutant leaves it unusable.
struct Rig {
    parts: Parts,
    logs: PathBuf,
    guest: Option<Guest>,
}

impl Rig {
    fn new() -> Result<Self> {
        let work = checkout().join("build/mutants");
        let module = mutate::build(MUTANTS, &work)?;
        let mut parts = Parts::build(&trial::machine(MUTANTS))?;
        let fwctl = parts::entry("stock-kernel")?.join("fwctl/fwctl.ko");
        parts.modules = vec![("fwctl.ko".into(), fwctl), ("nvgsp.ko".into(), module)];
        parts.add_test_programs()?;
        let (logs, guest) = (work.join("logs"), None);
        Ok(Self { parts, logs, guest })
    }

    fn try_out(&mut self, name: &str, number: usize, mutant: &Mutant) -> Result<Outcome> {
        let guest = match self.guest.take() {
            Some(guest) => guest,
            None => {
                let guest = Guest::boot(&self.parts, &[], &self.logs.join("console.log"))?;
                trial::check_memory(&guest)?;
                guest
            }
        };
        let outcome = trial::run(&guest, number, mutant);
        guest.allow_complaint("");
        let fit = guest.finish().is_ok();
        fs::write(
            self.logs.join(format!("{name}.log")),
            guest.take_transcript(),
        )?;
        self.guest = fit.then_some(guest);
        outcome.with_context(|| format!("cannot try {name}"))
    }
}

fn main() -> Result<()> {
    let filter = env::var("NVGSP_FILTER").unwrap_or_default();
    let wanted = |mutant: &Mutant| filter.split(',').any(|part| mutant.name.contains(part));
    let chosen: Vec<_> = (1..).zip(MUTANTS).filter(|(_, m)| wanted(m)).collect();
    ensure!(!chosen.is_empty(), "no mutant has {filter:?} in its name");
    let listed = listed_survivors()?;
    let mut rig = Rig::new()?;

    // For each chip and fault, the failure of a control run with no mutant, if that run failed.
    let mut controls = BTreeMap::new();
    let (mut caught, mut beyond, mut failures) = (0, 0, Vec::new());
    for (number, mutant) in chosen {
        let Mutant { name, chip, .. } = *mutant;
        let setting = (chip, mutant.fault, mutant.trial());
        if let Entry::Vacant(entry) = controls.entry(setting) {
            let control = rig.try_out(&format!("control-for-{name}"), 0, mutant)?;
            if let Some(symptom) = entry.insert(control.symptom) {
                println!("The driver fails on the {chip} with no mutant: {symptom}");
            }
        }
        if controls[&setting].is_some() {
            println!("{:9} {name:28} {chip}", "UNTRIED");
            failures.push(name);
            continue;
        }
        let Outcome { symptom, reached } = rig.try_out(name, number, mutant)?;
        let is_listed = listed.iter().any(|other| other == name);
        let (verdict, passed) = match (reached, &symptom, is_listed) {
            (false, ..) => ("UNREACHED", false),
            (true, Some(_), false) => ("caught", true),
            (true, Some(_), true) => ("LISTED", false),
            (true, None, true) => ("beyond", true),
            (true, None, false) => ("SURVIVED", false),
        };
        match (passed, is_listed) {
            (false, _) => failures.push(name),
            (true, false) => caught += 1,
            (true, true) => beyond += 1,
        }
        let symptom = symptom.unwrap_or_default();
        let first_line = symptom.lines().next().unwrap_or_default();
        println!("{verdict:9} {name:28} {chip}  {first_line:.130}");
    }

    println!("{caught} caught, {beyond} beyond the model; logs are in build/mutants/logs");
    ensure!(
        failures.is_empty(),
        "each mutant must be reached, and either be caught or be listed in {PAGE}: {}",
        failures.join(", ")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn each_mutant_applies_exactly_once() {
        if let Err(error) = mutate::mutated_files(MUTANTS) {
            panic!("{error}");
        }
    }

    #[test]
    fn names_are_unique_and_the_manual_lists_no_other() {
        let names: BTreeSet<_> = MUTANTS.iter().map(|mutant| mutant.name).collect();
        assert_eq!(names.len(), MUTANTS.len());
        for name in listed_survivors().unwrap() {
            assert!(names.contains(name.as_str()), "no mutant is named {name}");
        }
    }
}
