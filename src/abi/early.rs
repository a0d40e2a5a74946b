// SPDX-License-Identifier: GPL-2.0

//! Builds the two commands that the driver queues before it starts the firmware.

use kernel::{page::PAGE_SIZE, prelude::*};

use super::raw;
use crate::{gpu::Gpu, sys};

/// The firmware's registry settings. nouveau and nova-core both set these, so they are known to
/// work on real GPUs.
const REGISTRY: [(&CStr, u32); 3] = [
    // Allow a PCI secondary bus reset.
    (c"RMSecBusResetEnable", 1),
    // Preserve PCI configuration space across a reset.
    (c"RMForcePcieConfigSave", 1),
    // Boot on boards that are newer than the firmware.
    (c"RMDevidCheckIgnore", 1),
];

/// Builds the payload of the `GSP_SET_SYSTEM_INFO` command, which describes the host and the GPU's
/// PCI resources.
pub(crate) fn system_info(gpu: &Gpu, timer_offset_ns: u64) -> Result<KBox<raw::gsp_system_info>> {
    let mut info = KBox::<raw::gsp_system_info>::zeroed(GFP_KERNEL)?;
    let pdev = gpu.pci.bound();
    let pair = |high: u16, low: u16| (u32::from(high) << 16) | u32::from(low);

    [
        info.registers_address,
        info.vram_bar_address,
        info.instance_bar_address,
    ] = gpu.pci.apertures();
    let [bus, slot_and_function] = pdev.dev_id().to_be_bytes();
    info.pci_location = (u64::from(gpu.pci.domain()) << 32)
        | u64::from(u16::from_be_bytes([bus, slot_and_function >> 3]));
    info.pci_id = pair(pdev.device_id(), pdev.vendor_id().as_raw());
    info.pci_subsystem_id = pair(pdev.subsystem_device_id(), pdev.subsystem_vendor_id());
    info.pci_revision = pdev.revision_id().into();
    info.config_mirror_base = gpu.family().config_mirror;
    info.config_mirror_size = 0x1000;
    info.bar0_is_64bit = gpu.pci.bar0_is_wide().into();
    info.flr_supported = gpu.pci.has_flr().into();
    info.pcie_link_caps = gpu.pci.link_capabilities();
    info.is_primary = gpu.pci.is_primary().into();

    info.timer_offset_ns = timer_offset_ns;
    info.max_user_address = sys::user_address_limit();
    info.host_page_size = PAGE_SIZE.try_into()?;
    info.hypervisor = raw::GSP_HYPERVISOR_NONE;
    info.cpu_arch = match cfg!(CONFIG_ARM64) {
        true => raw::GSP_CPU_ARM64.try_into()?,
        false => raw::GSP_CPU_X86_64.try_into()?,
    };
    Ok(info)
}

/// Builds the payload of the `SET_REGISTRY` command: a header, the entries, and then their names.
pub(crate) fn registry() -> Result<KVec<u8>> {
    let names = REGISTRY.map(|(name, _)| name.to_bytes_with_nul());
    let mut name_offset =
        size_of::<raw::gsp_registry_table>() + size_of::<raw::gsp_registry_entry>() * names.len();
    let size = name_offset + names.iter().map(|name| name.len()).sum::<usize>();

    let mut payload = KVec::with_capacity(size, GFP_KERNEL)?;
    let table = raw::gsp_registry_table {
        size: size.try_into()?,
        count: names.len().try_into()?,
    };
    payload.extend_from_slice(table.as_bytes(), GFP_KERNEL)?;
    for (name, (_, data)) in names.iter().zip(REGISTRY) {
        let entry = raw::gsp_registry_entry {
            name_offset: name_offset.try_into()?,
            kind: raw::GSP_REGISTRY_KIND_U32.try_into()?,
            pad0: [0; 3],
            data,
            length: size_of_val(&data).try_into()?,
        };
        payload.extend_from_slice(entry.as_bytes(), GFP_KERNEL)?;
        name_offset += name.len();
    }
    for name in names {
        payload.extend_from_slice(name, GFP_KERNEL)?;
    }
    Ok(payload)
}
