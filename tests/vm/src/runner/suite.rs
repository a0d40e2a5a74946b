// SPDX-License-Identifier: GPL-2.0

//! The interface for declaring scenarios, which are tests that drive a test guest.

use crate::{Guest, Kernel, Machine};
use anyhow::{ensure, Result};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

/// The default timeout of a whole scenario. Each command in the guest has its own timeout, so this
/// one matters when a scenario is stuck on the host.
const DEADLINE: Duration = Duration::from_secs(900);

/// The function that a scenario runs. The scenario fails if it returns an error or panics.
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

    /// Skips the scenario if the folder of real VBIOS dumps and captures (`CORPUS`) is missing.
    pub fn needs_corpus(&mut self) -> &mut Self {
        self.needs_corpus = true;
        self
    }

    /// Gives the scenario's GPUs a generated ROM as large as a real one, instead of the small
    /// default. That adds a second to each probe.
    pub fn full_size_rom(&mut self) -> &mut Self {
        self.full_size_rom = true;
        self
    }

    /// Runs the scenario in a new guest that runs nothing else. Use it for a change that cannot be
    /// undone, such as tainting the kernel.
    pub fn alone(&mut self) -> &mut Self {
        self.alone = true;
        self
    }

    /// Runs the scenario only after its guest has run the other scenarios and been scanned for
    /// leaks. Use it for a scenario after which a kernel checker is no longer reliable.
    pub fn last(&mut self) -> &mut Self {
        self.last = true;
        self
    }

    /// Adds `more` to the scenario's timeout. Use it if the user chooses how long the scenario
    /// runs.
    pub fn extend_deadline(&mut self, more: Duration) -> &mut Self {
        self.deadline = self.deadline.saturating_add(more);
        self
    }

    /// Makes the scenario a test of the harness itself: the scenario passes only if the harness
    /// detects a failure whose message contains `text`.
    pub fn must_fail_with(&mut self, text: &'static str) -> &mut Self {
        self.must_fail_with = Some(text);
        self
    }
}

/// The list of all scenarios. Each scenario starts in a guest with no GPU and no driver loaded.
#[derive(Default)]
pub struct Suite {
    topic: &'static str,
    scenarios: Vec<Scenario>,
}

impl Suite {
    /// Calls `register`, and prefixes the names of the scenarios that it adds with `topic::`.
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

    /// Adds a scenario that runs on `machine`. Each distinct machine costs one more boot of a
    /// guest.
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
