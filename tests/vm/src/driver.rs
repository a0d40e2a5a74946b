// SPDX-License-Identifier: GPL-2.0

//! Loads and unloads the three drivers that can boot the GPU model.

use crate::{Gpu, Guest};
use anyhow::{ensure, Result};
use std::fmt;

/// A driver for the GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// This project's driver.
    Nvgsp,
    /// nouveau, as Debian builds it.
    Nouveau,
    /// nova-core, built from Debian's kernel source.
    NovaCore,
}

impl Driver {
    /// All three drivers.
    pub const ALL: [Self; 3] = [Self::Nvgsp, Self::Nouveau, Self::NovaCore];

    /// Returns the name of the driver's module, as it appears in `/sys/module`.
    pub fn module(self) -> &'static str {
        match self {
            Self::Nvgsp => "nvgsp",
            Self::Nouveau => "nouveau",
            Self::NovaCore => "nova_core",
        }
    }

    /// Returns the shell command that loads the driver. The command returns when every probe has
    /// finished, and succeeds even if a probe fails.
    pub fn load_line(self) -> &'static str {
        match self {
            Self::Nvgsp => "insmod /modules/nvgsp.ko",
            // Turn off the display and acceleration, which the GPU model does not emulate.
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
    /// Loads nvgsp with these module parameters. It succeeds even if a GPU's probe fails.
    pub fn insmod(&self, parameters: &str) -> Result<()> {
        self.sh(format!("{} {parameters}", Driver::Nvgsp.load_line()))?;
        Ok(())
    }

    /// Unloads nvgsp.
    pub fn rmmod(&self) -> Result<()> {
        self.unload(Driver::Nvgsp)
    }

    /// Loads `driver`, and fails unless it binds to `gpu`.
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

    /// Returns the driver that `gpu` is bound to, if it is nvgsp, nouveau or nova-core.
    pub fn driver_of(&self, gpu: &Gpu) -> Result<Option<Driver>> {
        let module = self.run(format!("readlink {}/driver/module", gpu.sysfs))?;
        let name = module.stdout.trim_end().rsplit('/').next();
        Ok(Driver::ALL.into_iter().find(|d| Some(d.module()) == name))
    }

    /// Unloads nvgsp, nouveau and nova-core, if they are loaded.
    pub fn unload_all(&self) -> Result<()> {
        let modules = Driver::ALL.map(Driver::module).join(" ");
        // Wait for each module to be unused: a process that was just killed may still hold it.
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
