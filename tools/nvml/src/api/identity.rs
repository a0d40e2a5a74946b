// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The functions that identify a GPU: its name, serial number, versions and architecture.

use crate::abi::*;
use crate::error::{Error, Result};
use crate::ffi::{export, Place, Text};
use crate::gpu::{require_running, Gpu};
use crate::known_gpu::GpuRef;
use nvgsp::{mig::Mode, Device};
use nvgsp_host::chips::{self, Family};

pub fn serial(gpu: &Gpu) -> Result<String> {
    gpu.query(Device::board)?.serial.ok_or(Error::NotSupported)
}

fn architecture(chip_id: u32) -> u32 {
    match chip_id >> 4 {
        0x16 => DEVICE_ARCH_TURING,
        0x17 => DEVICE_ARCH_AMPERE,
        0x18 => DEVICE_ARCH_HOPPER,
        0x19 => DEVICE_ARCH_ADA,
        0x1a | 0x1b => DEVICE_ARCH_BLACKWELL,
        _ => DEVICE_ARCH_UNKNOWN,
    }
}

/// Derives the brand from the GPU's name, which needs no privilege to read.
fn brand(name: &str) -> u32 {
    let brands = [
        ("GeForce", BRAND_GEFORCE),
        ("TITAN", BRAND_TITAN),
        // NVIDIA's library reports this brand for the T4, the last GPU with "Tesla" in its name.
        ("Tesla", BRAND_NVIDIA),
        ("Quadro RTX", BRAND_QUADRO_RTX),
        ("Quadro", BRAND_QUADRO),
        ("RTX", BRAND_NVIDIA_RTX),
        ("NVIDIA", BRAND_NVIDIA),
    ];
    let found = brands.into_iter().find(|(word, _)| name.contains(word));
    found.map_or(BRAND_UNKNOWN, |(_, brand)| brand)
}

fn family(known: GpuRef) -> Option<Family> {
    Some(chips::by_device(known.sysfs.read_hex("device")?)?.family)
}

fn compute_capability(family: Family) -> (i32, i32) {
    match family {
        Family::Tu10x | Family::Tu11x => (7, 5),
        Family::Ga100 => (8, 0),
        Family::Ga10x => (8, 6),
        Family::Ada => (8, 9),
        Family::Hopper => (9, 0),
        Family::Gb10x => (10, 0),
        Family::Gb20x => (12, 0),
    }
}

/// Returns whether MIG is enabled now, and whether it will be enabled after a reset.
fn mig_mode(gpu: &Gpu) -> Result<[bool; 2]> {
    use Family::{Ada, Ga10x, Tu10x, Tu11x};
    // These families have no MIG. Answering without the firmware spares the caller any privilege.
    if matches!(family(gpu.known), Some(Tu10x | Tu11x | Ga10x | Ada)) {
        return Err(Error::NotSupported);
    }
    require_running(gpu.state)?;
    let cached = &gpu.known.mig_mode;
    match cached.get_or(&gpu.known.sysfs, || gpu.query(Device::mig_mode))? {
        None => Err(Error::NotSupported),
        Some(Mode::Off) => Ok([false, false]),
        Some(Mode::GoingOn) => Ok([false, true]),
        Some(Mode::GoingOff) => Ok([true, false]),
        Some(Mode::On) => Ok([true, true]),
        Some(_) => Err(Error::Unknown),
    }
}

export! {
    fn nvmlDeviceGetName(known: GpuRef, name: Text[length]) {
        name.set(known.name()?)
    }

    fn nvmlDeviceGetUUID(known: GpuRef, uuid: Text[length]) {
        uuid.set(&known.uuid().ok_or(Error::NotSupported)?.to_string())
    }

    fn nvmlDeviceGetSerial(gpu: Gpu, text: Text[length]) {
        text.set(&serial(&gpu)?)
    }

    fn nvmlDeviceGetBoardPartNumber(gpu: Gpu, number: Text[length]) {
        number.set(&gpu.query(Device::board)?.part_number.ok_or(Error::NotSupported)?)
    }

    fn nvmlDeviceGetVbiosVersion(gpu: Gpu, version: Text[length]) {
        version.set(&gpu.query(Device::vbios_version)?)
    }

    fn nvmlDeviceGetInforomImageVersion(gpu: Gpu, version: Text[length]) {
        version.set(&gpu.query(Device::inforom_version)?)
    }

    fn nvmlDeviceGetInforomVersion(gpu: Gpu, object: u32, version: Text[length]) {
        let name = match object {
            INFOROM_OEM => b"OEM",
            INFOROM_ECC => b"ECC",
            INFOROM_POWER => b"PWR",
            INFOROM_DEN => b"DEN",
            _ => return Err(Error::InvalidArgument),
        };
        version.set(&gpu.query(|device| device.inforom_object_version(name))?)
    }

    fn nvmlDeviceGetGspFirmwareVersion(gpu: Gpu, version: Text) {
        // SAFETY: This function takes no length. NVML requires the buffer to have this fixed size.
        let version = unsafe { version.with_length(GSP_FIRMWARE_VERSION_BUF_SIZE) };
        version.set(&gpu.query(Device::firmware_version)?)
    }

    fn nvmlDeviceGetArchitecture(gpu: Gpu, value: Place<u32>) {
        value.set(architecture(gpu.query(|device| Ok(device.info().chip_id))?))
    }

    fn nvmlDeviceGetBrand(known: GpuRef, value: Place<u32>) {
        value.set(brand(known.name()?))
    }

    fn nvmlDeviceGetCudaComputeCapability(known: GpuRef, major: Place<i32>, minor: Place<i32>) {
        let capability = compute_capability(family(known).ok_or(Error::NotSupported)?);
        major.set(capability.0)?;
        minor.set(capability.1)
    }

    fn nvmlDeviceGetMigMode(gpu: Gpu, current: Place<u32>, pending: Place<u32>) {
        let modes = mig_mode(&gpu)?.map(|on| if on { DEVICE_MIG_ENABLE } else { DEVICE_MIG_DISABLE });
        current.set(modes[0])?;
        pending.set(modes[1])
    }

    fn nvmlDeviceGetModuleId(gpu: Gpu, id: Place<u32>) {
        id.set(gpu.query(Device::module_id)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_exact_word_of_a_name_gives_the_brand() {
        for (name, expected) in [
            ("NVIDIA GeForce RTX 4090", BRAND_GEFORCE),
            ("NVIDIA TITAN RTX", BRAND_TITAN),
            ("Quadro RTX 6000", BRAND_QUADRO_RTX),
            ("Quadro T1000", BRAND_QUADRO),
            ("NVIDIA RTX A6000", BRAND_NVIDIA_RTX),
            ("NVIDIA L40S", BRAND_NVIDIA),
            ("Graphics Device", BRAND_UNKNOWN),
        ] {
            assert_eq!(brand(name), expected, "{name}");
        }
    }
}
