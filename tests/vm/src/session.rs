// SPDX-License-Identifier: GPL-2.0

//! Runs a guest for `make run`, `make shell` or `make trial`, with GPU models or one of the host's
//! real GPUs, and optionally records a trace of register accesses.

use crate::{all_of, qemu, Guest, Parts};
use anyhow::{ensure, Result};
use gpu_model::Config;
use nvgsp::Address;
use nvgsp_host::file::private_folder;
use nvgsp_vm::{interrupt, passthrough, trace::Recording};
use std::path::PathBuf;

/// The GPUs that a run uses.
#[derive(Clone, Debug)]
pub enum Subject {
    /// GPU models with these configurations.
    Models(Vec<Config>),
    /// The host's real GPU at this address.
    Device(Address),
}

impl Subject {
    /// Returns the address of the host's real GPU, or `None` if the run uses models.
    pub fn device(&self) -> Option<Address> {
        match self {
            Self::Models(_) => None,
            Self::Device(address) => Some(*address),
        }
    }

    /// Returns the GPUs' PCI addresses inside the guest.
    pub fn addresses(&self) -> Vec<String> {
        let count = match self {
            Self::Models(configs) => configs.len(),
            Self::Device(_) => 1,
        };
        (0..count).map(passthrough::guest_address).collect()
    }
}

/// One run of a guest.
pub struct Session {
    /// The files from which the guest boots.
    pub parts: Parts,
    /// The guest's GPUs.
    pub subject: Subject,
    /// The file that receives the guest's serial console.
    pub console: PathBuf,
    /// The file that receives a trace of the GPU's register accesses, if one is wanted.
    pub trace: Option<PathBuf>,
    /// The driver's name, for the header of the trace.
    pub driver: String,
}

impl Session {
    /// Boots the guest and calls `work` with it. Even if that fails, a real GPU is returned to its
    /// previous driver, and the trace is written.
    pub fn run(self, work: impl FnOnce(&Guest) -> Result<()>) -> Result<()> {
        let (mut parts, trace) = (self.parts, self.trace.as_deref());
        let configs = match self.subject {
            Subject::Models(configs) => configs,
            Subject::Device(address) => {
                let (scratch, trace) = (private_folder()?, trace.zip(Some(&*self.driver)));
                parts.machine.cpus = nvgsp_vm::qemu::cpus();
                let image = qemu::image(&parts)?;
                return passthrough::run(&image, address, &self.console, trace, |guest| {
                    work(&Guest::new(guest, &parts, Vec::new(), scratch))
                });
            }
        };
        let begin = |path| {
            ensure!(configs.len() == 1, "a trace is of one GPU");
            let mut facts = vec![("driver", self.driver), ("source", "model".into())];
            facts.push(("chip", configs[0].chip.to_string()));
            facts.extend(configs[0].vram_mib.map(|mib| ("vram-mib", mib.to_string())));
            Recording::begin(path, &facts)
        };
        let recording = trace.map(begin).transpose()?;
        let arguments = recording.iter().flat_map(Recording::qemu_arguments);
        parts.machine.qemu_arguments.extend(arguments);

        let chips: Vec<_> = configs.iter().map(|gpu| gpu.chip.name()).collect();
        eprintln!(
            "  BOOT    Linux {} with {}",
            parts.release,
            chips.join(", ")
        );
        let worked = Guest::boot(&parts, &configs, &self.console).and_then(|guest| work(&guest));
        all_of([
            interrupt::check().and(worked),
            recording.map_or(Ok(()), Recording::finish),
        ])
    }
}
