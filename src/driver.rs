// SPDX-License-Identifier: GPL-2.0

//! The PCI driver. It sets up each GPU in a fixed order, and passes PCI events to the supervisor.

use kernel::{
    device::Core,
    pci::{self, Class, ClassMask, DeviceId, Vendor},
    prelude::*,
    sync::Arc,
};

use crate::{
    fwctl,
    gpu::Gpu,
    gsp::supervisor::{Gsp, Workers},
    monitor,
    slots::Slot,
    sys::{
        self,
        driver::BusEvent,
        files::Directory,
        hwmon,
        pci::{DeviceLocked, Function},
    },
};

const fn nvidia(class: Class) -> DeviceId {
    DeviceId::from_class_and_vendor(class, ClassMask::ClassSubclass, Vendor::NVIDIA)
}

kernel::pci_device_table!(
    PCI_TABLE,
    (),
    [
        (nvidia(Class::DISPLAY_VGA), ()),
        (nvidia(Class::DISPLAY_3D), ())
    ]
);

/// The interfaces and work items that exist only after the GSP has booted. The fields are dropped
/// in the order of declaration, which is the reverse of the order of creation.
struct Services {
    _fwctl: fwctl::Registration,
    _hwmon: hwmon::Registration<Gsp>,
    _workers: Workers,
}

impl Services {
    fn new(gsp: &Arc<Gsp>) -> Result<Self> {
        Ok(Self {
            _workers: gsp.start_workers()?,
            _hwmon: hwmon::Registration::new(&gsp.gpu.pci, gsp.clone())?,
            _fwctl: fwctl::Registration::new(gsp)?,
        })
    }
}

/// A GPU that the driver is bound to.
pub(crate) struct NvgspDriver {
    services: Option<Services>,
    _sysfs: Directory<Gsp>,
    _debugfs: Directory<Gsp>,
    gsp: Arc<Gsp>,
}

impl sys::driver::Driver for NvgspDriver {
    const ID_TABLE: pci::IdTable<()> = &PCI_TABLE;

    // Long enough that a script's consecutive commands do not each have to boot the firmware.
    const AUTOSUSPEND_MS: c_int = 5000;

    fn wants(pdev: &pci::Device) -> bool {
        // A virtual function has no GSP of its own.
        !sys::pci::is_virtual(pdev) && sys::pci::is_selected(pdev)
    }

    fn probe(
        pdev: &pci::Device<Core<'_>>,
        pci: Function,
        locked: &DeviceLocked<'_>,
    ) -> Result<Self> {
        let Slot { settings, history } = Slot::of(&pci)?;
        let gsp = Gsp::new(Gpu::new(pdev, pci)?, settings, history)?;
        let mut card = Self {
            _debugfs: Directory::debugfs(&gsp.gpu.pci, gsp.clone(), monitor::DEBUGFS)?,
            _sysfs: Directory::sysfs(&gsp.gpu.pci, gsp.clone(), monitor::SYSFS)?,
            services: None,
            gsp,
        };
        match card
            .gsp
            .boot(locked)
            .and_then(|()| Services::new(&card.gsp))
        {
            Ok(services) => {
                card.services = Some(services);
                Ok(card)
            }
            Err(err) => {
                card.unbind(locked);
                Err(err)
            }
        }
    }

    fn unbind(mut self, locked: &DeviceLocked<'_>) {
        // This comes first, because removing a device file waits for the calls that are in
        // progress.
        self.gsp.begin_removal();
        self.services = None;
        self.gsp.finish_removal(locked);
    }

    fn suspend(&self, locked: &DeviceLocked<'_>) {
        self.gsp.suspend(locked);
    }

    fn resume(&self) {
        self.gsp.resume();
    }

    fn reset_prepare(&self, locked: &DeviceLocked<'_>) {
        self.gsp.reset_prepare(locked);
    }

    fn reset_done(&self, locked: &DeviceLocked<'_>) {
        self.gsp.reset_done(locked);
    }

    fn runtime_suspend(&self) -> Result {
        self.gsp.runtime_suspend()
    }

    fn runtime_resume(&self) {
        self.gsp.runtime_resume();
    }

    fn bus_event(&self, event: BusEvent, locked: &DeviceLocked<'_>) -> Result {
        self.gsp.bus_event(event, locked)
    }
}
