// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Binds and unbinds one PCI function of any kind, and remembers its previous driver.

use crate::failure::{Failure, Kind, Result};
use crate::file::{link_name, RUN};
use crate::kernel::Kernel;
use nvgsp::{Address, System};
use std::{fs, io, path::PathBuf};

pub const VFIO: &str = "vfio-pci";
/// The driver that does nothing with a device. No VM can open a device that pci-stub holds.
pub const STUB: &str = "pci-stub";
/// The other drivers for NVIDIA GPUs.
pub const GPU_DRIVERS: [&str; 4] = ["nvidia", "nouveau", "nova-core", "NovaCore"];

/// How many times to try a bind after vfio-pci. vfio-pci resets a GPU when it releases it, and the
/// GPU may need seconds to come back.
const TRIES_AFTER_VFIO: u32 = 5;

/// A function's driver and `driver_override`. An empty string means that there is none.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Binding {
    pub driver: String,
    pub driver_override: String,
}

/// A kind of note in `/run/gspctl`, which records a function's binding before a command moved it.
#[derive(Clone, Copy)]
pub enum Note {
    /// The binding before `gspctl bind` gave the function to nvgsp.
    Taken,
    /// The binding before gspctl gave the function to vfio-pci.
    Lent,
}

#[derive(Clone, Copy)]
pub struct Function<'a> {
    pub system: &'a System,
    pub kernel: &'a dyn Kernel,
    pub address: Address,
}

impl<'a> Function<'a> {
    pub fn new(system: &'a System, kernel: &'a dyn Kernel, address: Address) -> Self {
        Self {
            system,
            kernel,
            address,
        }
    }

    pub fn path(&self, attribute: &str) -> PathBuf {
        let devices = self.system.path("/sys/bus/pci/devices");
        devices.join(self.address.to_string()).join(attribute)
    }

    /// Reads a sysfs attribute. Returns an empty string if the attribute cannot be read.
    pub fn read(&self, attribute: &str) -> String {
        let text = fs::read_to_string(self.path(attribute)).unwrap_or_default();
        text.trim().into()
    }

    pub fn driver(&self) -> Option<String> {
        link_name(&self.path("driver"))
    }

    pub fn is_bound_to(&self, driver: &str) -> bool {
        self.driver().as_deref() == Some(driver)
    }

    pub fn virtual_functions(&self) -> u32 {
        self.read("sriov_numvfs").parse().unwrap_or(0)
    }

    pub fn binding(&self) -> Binding {
        Binding {
            driver: self.driver().unwrap_or_default(),
            driver_override: self.read("driver_override").replace("(null)", ""),
        }
    }

    /// Returns the other functions of the same card, such as its audio and USB controllers. Virtual
    /// functions and other vendors' devices are left out, since inside a VM any device can share a
    /// slot.
    pub fn siblings(&self) -> Vec<Self> {
        let own = self.address.to_string();
        let slot = own.trim_end_matches(|c| c != '.');
        (0..8)
            .filter_map(|number| Address::parse(&format!("{slot}{number}")))
            .filter(|address| *address != self.address)
            .map(|address| Self { address, ..*self })
            .filter(|other| other.read("vendor") == self.read("vendor"))
            .filter(|other| !other.path("physfn").exists())
            .collect()
    }

    /// Returns all functions of a GPU's card. The GPU is last, since the others depend on its
    /// power.
    pub fn card(&self) -> Vec<Self> {
        [self.siblings(), vec![*self]].concat()
    }

    pub fn set_override(&self, driver: &str) -> Result<()> {
        let path = self.path("driver_override");
        let written = self.kernel.write(&path, driver);
        written.map_err(|e| Failure::io("write", &path, &e))
    }

    fn driver_file(&self, driver: &str, name: &str) -> PathBuf {
        self.system
            .path(&format!("/sys/bus/pci/drivers/{driver}/{name}"))
    }

    /// Binds the function to `driver`. Returns after the probe, even if the driver probes
    /// asynchronously.
    pub fn attach(&self, driver: &str) -> io::Result<()> {
        let path = self.driver_file(driver, "bind");
        match self.kernel.write(&path, &self.address.to_string()) {
            // The kernel may have bound the function to that driver in the meantime.
            Err(_) if self.is_bound_to(driver) => Ok(()),
            result => result,
        }
    }

    /// Fails if the function has virtual functions enabled. VMs may be using those, and would lose
    /// them when the function leaves its driver.
    pub fn check_movable(&self) -> Result<()> {
        let (address, count) = (self.address, self.virtual_functions());
        if count == 0 {
            return Ok(());
        }
        let message = format!("{address} has {count} virtual functions enabled");
        let hint = "stop the VMs that use them, and write 0 to its sriov_numvfs";
        Err(Failure::new(Kind::Failed, message).hint(hint))
    }

    /// Unbinds the function from its driver, if it has one.
    pub fn detach(&self) -> Result<()> {
        let Some(driver) = self.driver() else {
            return Ok(());
        };
        self.check_movable()?;
        let path = self.driver_file(&driver, "unbind");
        let written = self.kernel.write(&path, &self.address.to_string());
        written.map_err(|e| Failure::io("write", &path, &e))
    }

    /// Unbinds the function and sets its `driver_override`, so that only `driver` can bind to it,
    /// even if that driver's id table does not list it.
    pub fn reserve_for(&self, driver: &str) -> Result<()> {
        self.set_override(driver)?;
        self.detach()
    }

    /// Restores the function's driver and `driver_override` to those in `binding`.
    pub fn restore(&self, binding: &Binding) -> Result<()> {
        let (address, driver) = (self.address, &binding.driver);
        let tries = match self.is_bound_to(VFIO) {
            true => TRIES_AFTER_VFIO,
            false => 1,
        };
        let mut attached = Ok(());
        if driver.is_empty() {
            self.detach()?;
        } else if !self.is_bound_to(driver) {
            self.reserve_for(driver)?;
            attached = (1..tries).fold(self.attach(driver), |attached, _| {
                attached.or_else(|_| {
                    self.kernel.pause();
                    self.attach(driver)
                })
            });
        }
        self.set_override(&binding.driver_override)?;
        attached.map_err(|error| {
            Failure::new(
                Kind::Failed,
                format!("{address} now has no driver, as {driver} did not take it back: {error}"),
            )
            .hint(format!(
                "load {driver} if it is not loaded; the kernel's log (dmesg) may say more"
            ))
        })
    }

    fn note_file(&self, note: Note) -> PathBuf {
        let suffix = match note {
            Note::Taken => "",
            Note::Lent => ".lent",
        };
        self.system.path(&format!("{RUN}/{}{suffix}", self.address))
    }

    pub fn remember(&self, note: Note, binding: &Binding) -> Result<()> {
        let path = self.note_file(note);
        let text = format!("{}\n{}\n", binding.driver, binding.driver_override);
        fs::create_dir_all(self.system.path(RUN))
            .and_then(|()| fs::write(&path, text))
            .map_err(|e| Failure::io("write", &path, &e))
    }

    pub fn recall(&self, note: Note) -> Option<Binding> {
        let text = fs::read_to_string(self.note_file(note)).ok()?;
        let (driver, driver_override) = text.split_once('\n')?;
        Some(Binding {
            driver: driver.into(),
            driver_override: driver_override.trim().into(),
        })
    }

    pub fn forget(&self, note: Note) {
        let _ = fs::remove_file(self.note_file(note));
    }
}
