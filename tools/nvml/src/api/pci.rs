// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The GPU's PCI address, PCI ids and PCIe link.

use crate::abi::{OldPciInfo, PciInfo, PciInfoExt, VersionFirst, BUS_TYPE_PCIE};
use crate::error::{Error, Result};
use crate::ffi::{export, Place, Versioned};
use crate::gpu::Gpu;
use crate::known_gpu::GpuRef;
use nvgsp::pcie::{Counter, Link};

/// Formats the GPU's PCI address as a C string, with the domain padded to `digits` digits.
fn bus_id<const N: usize>(known: GpuRef, digits: usize) -> [u8; N] {
    let [domain, bus, slot, function] = known.sysfs.address().parts();
    let text = format!("{domain:0digits$X}:{bus:02X}:{slot:02X}.{function}");
    let mut bytes = text.bytes().take(N - 1);
    std::array::from_fn(|_| bytes.next().unwrap_or(0))
}

fn register(known: GpuRef, name: &str) -> Result<u32> {
    known.sysfs.read_hex(name).ok_or(Error::GpuIsLost)
}

fn pci_info(known: GpuRef) -> Result<PciInfo> {
    let [domain, bus, device, _] = known.sysfs.address().parts();
    let pair = |high, low| Ok::<_, Error>(register(known, high)? << 16 | register(known, low)?);
    Ok(PciInfo {
        bus_id_legacy: bus_id(known, 4),
        domain,
        bus,
        device,
        pci_device_id: pair("device", "vendor")?,
        pci_sub_system_id: pair("subsystem_device", "subsystem_vendor")?,
        bus_id: bus_id(known, 8),
    })
}

/// Reads a property of the PCIe link, but only if the GPU is running. The PCI core would wake a
/// suspended GPU to read its link.
fn link<T>(gpu: &Gpu, read: impl FnOnce(&nvgsp::Gpu) -> Option<T>) -> Result<T> {
    gpu.read_if_running(|sysfs| {
        read(sysfs).ok_or_else(|| std::io::Error::from_raw_os_error(libc::ENODATA))
    })
}

/// Returns the highest speed or width that both the GPU and its upstream port support. If no port
/// is visible, as in some VMs, returns the GPU's own limit.
fn best<T: Ord + Copy>(gpu: &Gpu, of: impl Fn(&Link) -> Option<T>) -> Result<T> {
    link(gpu, |sysfs| {
        let own = of(&sysfs.pcie_max_link())?;
        Some(of(&sysfs.pcie_port_max_link()).map_or(own, |port| port.min(own)))
    })
}

export! {
    fn nvmlDeviceGetPciInfo_v3(known: GpuRef, info: Place<PciInfo>) {
        info.set(pci_info(known)?)
    }

    fn nvmlDeviceGetPciInfo | nvmlDeviceGetPciInfo_v2(known: GpuRef, info: Place<OldPciInfo>) {
        let new = pci_info(known)?;
        info.set(OldPciInfo {
            bus_id: new.bus_id_legacy,
            domain: new.domain,
            bus: new.bus,
            device: new.device,
            pci_device_id: new.pci_device_id,
            pci_sub_system_id: new.pci_sub_system_id,
            reserved0: 0,
            reserved1: 0,
            reserved2: 0,
            reserved3: 0,
        })
    }

    fn nvmlDeviceGetPciInfoExt(known: GpuRef, info: Versioned<PciInfoExt>) {
        let (plain, class) = (pci_info(known)?, register(known, "class")?);
        info.0.set(PciInfoExt {
            version: PciInfoExt::VERSION,
            domain: plain.domain,
            bus: plain.bus,
            device: plain.device,
            pci_device_id: plain.pci_device_id,
            pci_sub_system_id: plain.pci_sub_system_id,
            base_class: class >> 16,
            sub_class: (class >> 8) & 0xff,
            bus_id: plain.bus_id,
        })
    }

    /// Every GPU that the driver supports is a PCI Express device.
    fn nvmlDeviceGetBusType(_card: GpuRef, kind: Place<u32>) {
        kind.set(BUS_TYPE_PCIE)
    }

    fn nvmlDeviceGetCurrPcieLinkGeneration(gpu: Gpu, generation: Place<u32>) {
        generation.set(link(&gpu, |sysfs| sysfs.pcie_link().generation())?)
    }

    fn nvmlDeviceGetCurrPcieLinkWidth(gpu: Gpu, lanes: Place<u32>) {
        lanes.set(link(&gpu, |sysfs| sysfs.pcie_link().width)?.into())
    }

    fn nvmlDeviceGetGpuMaxPcieLinkGeneration(gpu: Gpu, generation: Place<u32>) {
        generation.set(link(&gpu, |sysfs| sysfs.pcie_max_link().generation())?)
    }

    fn nvmlDeviceGetMaxPcieLinkGeneration(gpu: Gpu, generation: Place<u32>) {
        generation.set(best(&gpu, Link::generation)?)
    }

    fn nvmlDeviceGetMaxPcieLinkWidth(gpu: Gpu, lanes: Place<u32>) {
        lanes.set(best(&gpu, |link| link.width)?.into())
    }

    fn nvmlDeviceGetPcieReplayCounter(gpu: Gpu, count: Place<u32>) {
        count.set(gpu.query(|device| device.pcie_errors(Counter::REPLAYS))?)
    }
}
