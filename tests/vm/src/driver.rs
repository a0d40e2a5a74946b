// SPDX-License-Identifier: GPL-2.0

//! The three drivers that boot on the model, and loading them.

use crate::{Gpu, Guest};
use anyhow::{ensure, Result};
use std::fmt;

/// A driver for the GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// Ours.
    Nvgsp,
    /// Debian's binary.
    Nouveau,
    /// Built from Debian's kernel source.
    NovaCore,
}

impl Driver {
    /// All of them.
    pub const ALL: [Self; 3] = [Self::Nvgsp, Self::Nouveau, Self::NovaCore];

    /// The name of its module, as in `/sys/module`.
    pub fn module(self) -> &'static str {
        match self {
            Self::Nvgsp => "nvgsp",
            Self::Nouveau => "nouveau",
            Self::NovaCore => "nova_core",
        }
    }

    /// The shell line that loads it. It ends when the probes have, even if they fail.
    pub fn load_line(self) -> &'static str {
        match self {
            Self::Nvgsp => "insmod /modules/nvgsp.ko",
            // The model has no display and no engines.
            Self::Nouveau => {
                "modprobe nouveau noaccel=1 modeset=2 runpm=0 config=NvBios=PROM,disp=0"
            }
            Self::NovaCore => "insmod /modules/nova-core.ko",
        }
    }
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.module().replace('_', "-"))
    }
}

impl Guest {
    /// Loads nvgsp with these parameters. A probe that fails is no error.
    pub fn insmod(&self, parameters: &str) -> Result<()> {
        self.sh(format!("{} {parameters}", Driver::Nvgsp.load_line()))?;
        Ok(())
    }

    /// Unloads nvgsp.
    pub fn rmmod(&self) -> Result<()> {
        self.unload(Driver::Nvgsp)
    }

    /// Loads a driver, which must take this GPU.
    pub fn load(&self, driver: Driver, gpu: &Gpu) -> Result<()> {
        self.sh(driver.load_line())?;
        let bound = self.driver_of(gpu)? == Some(driver);
        ensure!(bound, "{driver} did not take the {gpu}");
        Ok(())
    }

    /// Unloads a driver.
    pub fn unload(&self, driver: Driver) -> Result<()> {
        self.sh(format!("rmmod {}", driver.module()))?;
        Ok(())
    }

    /// The driver to which a GPU is bound.
    pub fn driver_of(&self, gpu: &Gpu) -> Result<Option<Driver>> {
        let module = self.run(format!("readlink {}/driver/module", gpu.sysfs))?;
        let name = module.stdout.trim_end().rsplit('/').next();
        Ok(Driver::ALL.into_iter().find(|d| Some(d.module()) == name))
    }

    /// Unloads whichever drivers are loaded.
    pub fn unload_all(&self) -> Result<()> {
        let modules = Driver::ALL.map(Driver::module).join(" ");
        // Processes that were just killed may hold a module for a moment.
        self.sh(format!(
            "for m in {modules}; do
                [ -e /sys/module/$m ] || continue
                for try in $(seq 100); do
                    [ $(cat /sys/module/$m/refcnt) = 0 ] && break
                    sleep 0.1
                done
                rmmod $m || exit
            done"
        ))?;
        Ok(())
    }
}
