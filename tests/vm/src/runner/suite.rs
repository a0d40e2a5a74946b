// SPDX-License-Identifier: GPL-2.0

//! How scenarios are declared.

use crate::{Guest, Kernel, Machine};
use anyhow::{ensure, Result};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

/// For a scenario that is stuck outside the guest, where no step's deadline reaches.
const DEADLINE: Duration = Duration::from_secs(900);

/// What a scenario does. It fails by an error or by a panic.
pub trait Body: Fn(&Guest) -> Result<()> + Send + Sync + 'static {}
impl<F: Fn(&Guest) -> Result<()> + Send + Sync + 'static> Body for F {}

pub struct Scenario {
    pub name: String,
    pub machine: Machine,
    pub body: Arc<dyn Body>,
    pub needs_corpus: bool,
    pub full_size_rom: bool,
    pub alone: bool,
    pub last: bool,
    pub deadline: Duration,
    pub must_fail_with: Option<&'static str>,
}

impl Scenario {
    pub fn new(name: String, machine: Machine, body: impl Body) -> Self {
        Self {
            name,
            machine,
            body: Arc::new(body),
            needs_corpus: false,
            full_size_rom: false,
            alone: false,
            last: false,
            deadline: DEADLINE,
            must_fail_with: None,
        }
    }

    /// Skips it where the folder of real ROMs and captures is absent.
    pub fn needs_corpus(&mut self) -> &mut Self {
        self.needs_corpus = true;
        self
    }

    /// Gives its GPUs a generated ROM as large as a real one, which adds a second to each probe.
    pub fn full_size_rom(&mut self) -> &mut Self {
        self.full_size_rom = true;
        self
    }

    /// Gives it a boot of its own, for what cannot be undone, such as a taint.
    pub fn alone(&mut self) -> &mut Self {
        self.alone = true;
        self
    }

    /// Has it wait for a guest that has done its other work and been scanned for leaks, for what
    /// spoils a checker.
    pub fn last(&mut self) -> &mut Self {
        self.last = true;
        self
    }

    /// Gives it longer, for one whose length the user chooses.
    pub fn extend_deadline(&mut self, more: Duration) -> &mut Self {
        self.deadline = self.deadline.saturating_add(more);
        self
    }

    /// Makes it a test of the harness, which must report a failure that holds `text`.
    pub fn must_fail_with(&mut self, text: &'static str) -> &mut Self {
        self.must_fail_with = Some(text);
        self
    }
}

/// All scenarios. Each starts in a guest with no GPU and no driver loaded.
#[derive(Default)]
pub struct Suite {
    topic: &'static str,
    scenarios: Vec<Scenario>,
}

impl Suite {
    /// Has `register` add its scenarios under the name `topic::`.
    pub fn topic(&mut self, topic: &'static str, register: fn(&mut Self)) {
        self.topic = topic;
        register(self);
    }

    /// Adds a scenario for the debug kernel.
    pub fn debug(&mut self, name: impl AsRef<str>, body: impl Body) -> &mut Scenario {
        self.on(Machine::new(Kernel::Debug), name, body)
    }

    /// Adds a scenario for the stock kernel.
    pub fn stock(&mut self, name: impl AsRef<str>, body: impl Body) -> &mut Scenario {
        self.on(Machine::new(Kernel::Stock), name, body)
    }

    /// Adds a scenario for any machine. Each different machine costs a boot.
    pub fn on(
        &mut self,
        machine: Machine,
        name: impl AsRef<str>,
        body: impl Body,
    ) -> &mut Scenario {
        let name = format!("{}::{}", self.topic, name.as_ref());
        let index = self.scenarios.len();
        self.scenarios.push(Scenario::new(name, machine, body));
        &mut self.scenarios[index]
    }

    pub fn into_scenarios(self) -> Result<Vec<Scenario>> {
        let mut names = HashSet::new();
        for Scenario { name, .. } in &self.scenarios {
            ensure!(names.insert(name), "two scenarios are named {name}");
        }
        Ok(self.scenarios)
    }
}
