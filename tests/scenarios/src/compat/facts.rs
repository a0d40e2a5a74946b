// SPDX-License-Identifier: GPL-2.0

//! Sets of facts about an interface, for comparison with the facts recorded from each release.

use super::release::{fixtures, new_fixture, read, recording};
use anyhow::{ensure, Result};
use serde_json::Value;
use std::{collections::BTreeSet, fs};

/// A set of facts, each a line of words. A fact also implies any shorter fact that it begins with,
/// so "a b c" implies "a b".
#[derive(Default)]
pub struct Facts(BTreeSet<String>);

impl Facts {
    pub fn add(&mut self, fact: String) {
        self.0.insert(fact);
    }

    /// Adds the path and the type of everything in the JSON `value`. A null gets no type, so that a
    /// later version may return any type there.
    pub fn add_shape(&mut self, path: &str, value: &Value) {
        match value {
            Value::Null => self.add(path.into()),
            Value::Bool(_) => self.add(format!("{path} boolean")),
            Value::Number(_) => self.add(format!("{path} number")),
            Value::String(_) => self.add(format!("{path} string")),
            Value::Array(items) => {
                self.add(format!("{path} array"));
                let path = format!("{path}[]");
                items.iter().for_each(|item| self.add_shape(&path, item));
            }
            Value::Object(members) => {
                for (key, member) in members {
                    self.add_shape(&format!("{path}.{key}"), member);
                }
            }
        }
    }

    /// Adds the path and the value of everything in `value`.
    pub fn add_values(&mut self, path: &str, value: &Value) {
        match value {
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.add_values(&format!("{path}[{index}]"), item);
                }
            }
            Value::Object(members) => {
                for (key, member) in members {
                    self.add_values(&format!("{path}.{key}"), member);
                }
            }
            _ => self.add(format!("{path} {value}")),
        }
    }

    fn holds(&self, fact: &str) -> bool {
        self.0.contains(fact) || self.has_longer(fact)
    }

    fn has_longer(&self, fact: &str) -> bool {
        let start = format!("{fact} ");
        let next = self.0.range(start.clone()..).next();
        next.is_some_and(|other| other.starts_with(&start))
    }

    /// Adds the commands and flags, short and long, that `program` lists in its help. `run` runs a
    /// command line and returns its output.
    pub fn add_commands(
        &mut self,
        program: &str,
        run: impl Fn(&str) -> Result<String>,
    ) -> Result<()> {
        let mut commands = vec![program.to_owned()];
        while let Some(command) = commands.pop() {
            let help = run(&format!("{command} -h"))?;
            let mut heading = "";
            for line in help.lines() {
                let Some(entry) = line.strip_prefix("  ") else {
                    heading = line;
                    continue;
                };
                let entry = entry.trim_start().split("  ").next().unwrap_or_default();
                match heading {
                    "Commands:" if entry != "help" => commands.push(format!("{command} {entry}")),
                    "Options:" => {
                        // Record only whether a flag takes a value. The value's name in the help is
                        // free to change.
                        let value = match entry.split_once(" <") {
                            _ if entry.contains("[<") => "may take a value",
                            Some(_) => "takes a value",
                            None => "takes none",
                        };
                        let flags = entry.split([' ', ',']).filter(|w| w.starts_with('-'));
                        flags.for_each(|flag| self.add(format!("{command} {flag} {value}")));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Writes the newest release's fixture `name`, with the facts that no earlier release has.
    fn record(&self, name: &str) -> Result<()> {
        let path = new_fixture(name);
        if path.exists() {
            fs::remove_file(&path)?;
        }
        let known = Self::promised(name)?;
        let new = |fact: &&String| !self.has_longer(fact) && !known.holds(fact);
        let lines = self.0.iter().filter(new).map(|fact| fact.clone() + "\n");
        match lines.collect::<String>() {
            text if text.is_empty() => Ok(()),
            text => Ok(fs::write(path, text)?),
        }
    }

    fn promised(name: &str) -> Result<Self> {
        let mut facts = Self::default();
        for path in fixtures(name) {
            facts.0.extend(read(&path)?.lines().map(String::from));
        }
        Ok(facts)
    }

    /// Checks that these facts include every fact in each release's fixture `name`. When a release
    /// is being recorded, it writes that release's fixture first.
    pub fn settle(self, name: &str) -> Result<()> {
        if recording().is_some() {
            self.record(name)?;
        }
        let mut lost = Self::promised(name)?.0;
        ensure!(!lost.is_empty(), "{name} promises nothing");
        lost.retain(|fact| !self.holds(fact));
        let list = Vec::from_iter(lost).join("\n  ");
        ensure!(list.is_empty(), "no longer true, of {name}:\n  {list}");
        Ok(())
    }
}
