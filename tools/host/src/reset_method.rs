// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The host's `reset_method` setting of a GPU, and narrowing it to a bus reset for a while.

use crate::failure::{Failure, Result};
use crate::file::{self, RUN};
use crate::function::Function;
use nvgsp::Gpu;
use std::{fs, path::PathBuf};

/// The name of a reset of the GPU's bus.
pub const BUS: &str = "bus";
const ATTRIBUTE: &str = "reset_method";

/// Returns the methods that the host allows, in the order in which its kernel tries them.
pub fn allowed(gpu: &Gpu) -> Vec<String> {
    let methods = gpu.read(ATTRIBUTE).unwrap_or_default();
    methods.split_whitespace().map(String::from).collect()
}

pub fn allows_bus(gpu: &Gpu) -> bool {
    allowed(gpu).iter().any(|method| method == BUS)
}

/// The file that holds the host's own setting while the setting is narrowed.
fn note(gpu: Function<'_>) -> PathBuf {
    let name = format!("{RUN}/{}.{ATTRIBUTE}", gpu.address);
    gpu.system.path(&name)
}

fn write(gpu: Function<'_>, methods: &str) -> Result<()> {
    let path = gpu.path(ATTRIBUTE);
    let written = gpu.kernel.write(&path, methods);
    written.map_err(|error| Failure::io("write", &path, &error))
}

/// Runs `work` while every reset of the GPU is a bus reset. The caller holds the card's lock.
///
/// If this process is killed meanwhile, [`restore`] puts the setting back.
pub fn with_bus_only<T>(gpu: Function<'_>, work: impl FnOnce() -> T) -> Result<T> {
    restore(gpu)?;
    let note = note(gpu);
    let saved = fs::create_dir_all(gpu.system.path(RUN))
        .and_then(|()| file::replace(&note, &gpu.read(ATTRIBUTE)));
    saved.map_err(|error| Failure::io("write", &note, &error))?;
    let result = write(gpu, BUS).map(|()| work());
    restore(gpu).and(result)
}

/// Puts back a setting that [`with_bus_only`] has narrowed, unless someone has changed it since.
pub fn restore(gpu: Function<'_>) -> Result<()> {
    let note = note(gpu);
    let Ok(methods) = fs::read_to_string(&note) else {
        return Ok(());
    };
    if gpu.read(ATTRIBUTE) == BUS {
        write(gpu, &methods)?;
    }
    fs::remove_file(&note).map_err(|error| Failure::io("remove", &note, &error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::{Machine, GPU};
    use std::panic::{catch_unwind, AssertUnwindSafe};

    #[test]
    fn the_setting_comes_back_after_the_work_or_after_its_death() {
        let machine = Machine::new();
        machine.gpu(GPU, None);
        machine.set(GPU, ATTRIBUTE, "flr bus");
        let gpu = machine.function(GPU);
        assert_eq!(with_bus_only(gpu, || gpu.read(ATTRIBUTE)).unwrap(), BUS);
        assert_eq!(gpu.read(ATTRIBUTE), "flr bus");

        for (meanwhile, expected) in [(BUS, "flr bus"), ("flr", "flr")] {
            let die = || with_bus_only(gpu, || panic!("killed"));
            assert!(catch_unwind(AssertUnwindSafe(die)).is_err());
            machine.set(GPU, ATTRIBUTE, meanwhile);
            restore(gpu).unwrap();
            assert_eq!(gpu.read(ATTRIBUTE), expected);
            assert!(!note(gpu).exists());
        }
    }
}
