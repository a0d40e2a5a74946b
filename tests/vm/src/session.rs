// SPDX-License-Identifier: GPL-2.0

//! A guest for a user: on models or on a GPU of the host, perhaps traced, and tidied up after.

use crate::{all_of, qemu, Guest, Parts};
use anyhow::{ensure, Result};
use gpu_model::Config;
use nvgsp::Address;
use nvgsp_host::file::private_folder;
use nvgsp_vm::{interrupt, passthrough, trace::Recording};
use std::path::PathBuf;

/// The GPUs of a run.
#[derive(Clone, Debug)]
pub enum Subject {
    /// Modelled ones.
    Models(Vec<Config>),
    /// The host's at this address.
    Device(Address),
}

impl Subject {
    /// The host's GPU, if it is that.
    pub fn device(&self) -> Option<Address> {
        match self {
            Self::Models(_) => None,
            Self::Device(address) => Some(*address),
        }
    }

    /// Where the guest finds them.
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
    /// What the guest is made of.
    pub parts: Parts,
    /// Its GPUs.
    pub subject: Subject,
    /// The file for its serial console.
    pub console: PathBuf,
    /// The file for a trace of the GPU's registers.
    pub trace: Option<PathBuf>,
    /// The name of the driver, for the head of that file.
    pub driver: String,
}

impl Session {
    /// Boots the guest, and has `work` use it. However that ends, a GPU of the host goes back and
    /// the trace is written.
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
