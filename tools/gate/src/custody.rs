// SPDX-License-Identifier: GPL-2.0

//! Takes a GPU onto a driver that keeps VMs out, and returns the GPU to the driver that a VM needs.
//!
//! With the module, a GPU waits on nvgsp. Without it, a GPU waits on pci-stub.

use crate::gate::{store_proof, Gate, Locked};
use crate::ledger::entry::{Home, Steps};
use crate::ledger::{self, book::Book};
use crate::seal::Seal;
use crate::settings::Method;
use nvgsp::{Address, DRIVER};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::function::{Binding, STUB};
use nvgsp_host::preflight::{self, NextVm};
use nvgsp_host::{bind, kernel, lookup, permanent, state, vfio};
use nvgsp_vm::kit::Kit;

/// The driver on which a VM gets its GPUs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    /// The manager moves the GPU. A GPU that the gate took from vfio-pci goes back there.
    ByManager,
    /// The GPU goes back to whichever driver the gate took it from.
    Unchanged,
    Vfio,
}

impl Gate<'_> {
    /// Returns whether this host uses the helper VM for GPUs that are not the module's own.
    pub fn prefers_helper(&self) -> bool {
        match self.settings.method {
            Method::Module => false,
            Method::Vm => true,
            Method::Auto => {
                self.settings.prefers_vm || !self.system.driver_loaded() && Kit::is_installed()
            }
        }
    }

    /// Returns whether the gate cleans this GPU in the helper VM, and not with the host's module.
    pub(crate) fn uses_helper(&self, address: Address) -> bool {
        match self.settings.method {
            // Moving the GPU to the helper VM would gain nothing.
            _ if self.function(address).is_bound_to(DRIVER) => false,
            Method::Auto if kernel::lacks_nvgsp(self.system) => true,
            Method::Auto if permanent::is_own(self.system, address) => false,
            _ => self.prefers_helper(),
        }
    }

    /// Fails if a process, such as the QEMU of a running VM, has the GPU open through vfio.
    pub(crate) fn require_idle(&self, address: Address) -> Result<()> {
        let Some(users) = preflight::vfio_users(self.function(address)) else {
            return Ok(());
        };
        let failure = Failure::new(Kind::InUse, format!("{users} has its IOMMU group open"));
        Err(failure.hint("stop that VM or process, and try again"))
    }

    /// Fails if the GPU must not leave its driver for vfio-pci, or could not be used there.
    pub(crate) fn guard(&self, address: Address, next: NextVm<'_>) -> Result<()> {
        let gpu = self.function(address);
        let next = NextVm {
            // nvgsp drives no display, so the GPU's screens are dark already.
            takes_display: next.takes_display || gpu.is_bound_to(DRIVER),
            ..next
        };
        preflight::examine(gpu, None, next)
    }

    /// Notes the drivers of the GPU's card, before the gate first moves it.
    pub(crate) fn note_homes(&self, book: &mut Book, address: Address) {
        let gpu = self.function(address);
        let homes = &mut book.slot_mut(address).homes;
        let is_adrift = gpu
            .driver()
            .is_none_or(|driver| [DRIVER, STUB].contains(&&*driver));
        // After a cleaning that was killed, the first note is the right one.
        if homes.is_empty() && !is_adrift {
            homes.extend(gpu.card().iter().map(|function| {
                let binding = function.binding();
                Home {
                    address: function.address.to_string(),
                    driver: binding.driver,
                    driver_override: binding.driver_override,
                }
            }));
        }
    }

    /// Moves a GPU to nvgsp or to pci-stub, and carries the `steps` that count over to there.
    pub(crate) fn take(&self, gpu: &Locked, next: NextVm<'_>, steps: Steps) -> Result<()> {
        let (system, function) = (self.system, self.function(gpu.address));
        let found = lookup::find(system, nvgsp::GpuName::Address(gpu.address))?;
        state::wait_for_probe(&found);
        let before = Seal::of(system, gpu.address);
        if self.uses_helper(gpu.address) {
            self.guard(gpu.address, next)?;
            // Without pci-stub the GPU can still be cleaned, but not be kept clean.
            if kernel::load(system, function.kernel, STUB).is_ok() {
                vfio::park(function)?;
            }
        } else if kernel::lacks_nvgsp(system) {
            return Err(Failure::new(Kind::Failed, lookup::NO_MODULE));
        } else if !found.is_bound() {
            let was_lent = function
                .driver()
                .is_some_and(|driver| lookup::is_vfio(&driver));
            let options = bind::Options {
                take_display: next.takes_display || was_lent,
                ..bind::Options::default()
            };
            bind::bind(function, options)?;
        }
        let seal = Seal::of(system, gpu.address);
        if seal == before && seal.as_ref().is_some_and(Seal::keeps_vms_out) {
            return Ok(());
        }
        ledger::update(system, |book| store_proof(book, gpu.address, seal, steps))
    }

    /// Returns the functions of a card to those of their `homes` whose driver is `wanted`.
    pub(crate) fn send_home(&self, homes: &[Home], wanted: fn(&str) -> bool) -> Result<()> {
        for home in homes.iter().filter(|home| wanted(&home.driver)) {
            let Some(function) = Address::parse(&home.address).map(|at| self.function(at)) else {
                continue;
            };
            if function.binding().driver != home.driver {
                function.restore(&Binding {
                    driver: home.driver.clone(),
                    driver_override: home.driver_override.clone(),
                })?;
            }
        }
        Ok(())
    }

    /// Moves a GPU from the gate's custody to where its VM needs it.
    pub(crate) fn deliver(
        &self,
        address: Address,
        homes: &[Home],
        to: Destination,
        companions: &[Address],
    ) -> Result<()> {
        let gpu = self.function(address);
        match to {
            Destination::ByManager => self.send_home(homes, lookup::is_vfio)?,
            Destination::Unchanged => self.send_home(homes, |driver| !driver.is_empty())?,
            Destination::Vfio => drop(vfio::lend(gpu, companions, &|_| ())?),
        }
        self.clear_override(address)?;
        ledger::update(self.system, |book| book.slot_mut(address).homes.clear())
    }

    /// Proxmox gives a GPU to vfio-pci by its id, which an override for nvgsp would prevent.
    pub(crate) fn clear_override(&self, address: Address) -> Result<()> {
        let gpu = self.function(address);
        match gpu.binding().driver_override == DRIVER {
            true => gpu.set_override(""),
            false => Ok(()),
        }
    }

    /// Gives a GPU that waits on pci-stub back to the driver that the gate took it from.
    pub(crate) fn unpark(&self, gpu: &Locked) -> Result<()> {
        let homes = ledger::read(self.system)?.slot(gpu.address).homes;
        if self.function(gpu.address).is_bound_to(STUB) {
            self.send_home(&homes, |driver| !driver.is_empty())?;
        }
        ledger::update(self.system, |book| book.slot_mut(gpu.address).homes.clear())
    }
}
