// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Identifies a GPU's chip and its screens from its PCI id and sysfs, without reading any register.

use nvgsp::{Gpu, FIRMWARE_VERSION};

/// A group of chips that share their firmware files and their boot sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Tu10x,
    Tu11x,
    Ga100,
    Ga10x,
    Ada,
    Hopper,
    Gb10x,
    Gb20x,
}

impl Family {
    /// Returns whether the security processor (FSP) starts the GSP. On other chips Booter does.
    pub fn has_fsp(self) -> bool {
        matches!(self, Self::Hopper | Self::Gb10x | Self::Gb20x)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Chip {
    /// The first of the 128 consecutive PCI device ids that belong to this chip.
    device: u32,
    /// The chip's architecture and implementation, as the `BOOT_0` register reports them.
    pub id: u32,
    pub name: &'static str,
    pub family: Family,
}

const fn chip(device: u32, id: u32, name: &'static str, family: Family) -> Chip {
    Chip {
        device,
        id,
        name,
        family,
    }
}

pub const CHIPS: [Chip; 24] = [
    chip(0x1e00, 0x162, "tu102", Family::Tu10x),
    chip(0x1e80, 0x164, "tu104", Family::Tu10x),
    chip(0x1f00, 0x166, "tu106", Family::Tu10x),
    chip(0x1f80, 0x167, "tu117", Family::Tu11x),
    chip(0x2080, 0x170, "ga100", Family::Ga100),
    chip(0x2180, 0x168, "tu116", Family::Tu11x),
    chip(0x2200, 0x172, "ga102", Family::Ga10x),
    chip(0x2300, 0x180, "gh100", Family::Hopper),
    chip(0x2400, 0x173, "ga103", Family::Ga10x),
    chip(0x2480, 0x174, "ga104", Family::Ga10x),
    chip(0x2500, 0x176, "ga106", Family::Ga10x),
    chip(0x2580, 0x177, "ga107", Family::Ga10x),
    chip(0x2680, 0x192, "ad102", Family::Ada),
    chip(0x2700, 0x193, "ad103", Family::Ada),
    chip(0x2780, 0x194, "ad104", Family::Ada),
    chip(0x2800, 0x196, "ad106", Family::Ada),
    chip(0x2880, 0x197, "ad107", Family::Ada),
    chip(0x2900, 0x1a0, "gb100", Family::Gb10x),
    chip(0x2980, 0x1a2, "gb102", Family::Gb10x),
    chip(0x2b80, 0x1b2, "gb202", Family::Gb20x),
    chip(0x2c00, 0x1b3, "gb203", Family::Gb20x),
    chip(0x2d00, 0x1b6, "gb206", Family::Gb20x),
    chip(0x2d80, 0x1b7, "gb207", Family::Gb20x),
    chip(0x2f00, 0x1b5, "gb205", Family::Gb20x),
];

/// Returns the chip that has this PCI device id.
pub fn by_device(id: u32) -> Option<Chip> {
    CHIPS.into_iter().find(|chip| chip.device == id & !0x7f)
}

/// Returns whether the GPU is older than Turing, and so has no GSP.
pub fn predates_gsp(gpu: &Gpu) -> bool {
    gpu.read_hex("device")
        .is_some_and(|id| id < CHIPS[0].device)
}

/// Returns the firmware files that the driver needs for the GPU, relative to the firmware
/// directory. Returns `None` if the GPU's PCI id is unknown.
pub fn firmware_files(gpu: &Gpu) -> Option<Vec<String>> {
    let chip = by_device(gpu.read_hex("device")?)?;
    let own: &[&str] = match chip.family {
        family if family.has_fsp() => &["fmc"],
        Family::Ga10x | Family::Ada => &["booter_load", "booter_unload"],
        _ => &["booter_load", "booter_unload", "gen_bootloader"],
    };
    let path = |name| format!("nvidia/{}/gsp/{name}-{FIRMWARE_VERSION}.bin", chip.name);
    Some(["gsp", "bootloader"].iter().chain(own).map(path).collect())
}

/// Returns the GPU's display outputs, as its DRM driver lists them, and whether each is enabled.
pub fn outputs(gpu: &Gpu) -> Vec<(String, bool)> {
    let of_card = |card: String| {
        gpu.list(&format!("drm/{card}"))
            .into_iter()
            .filter_map(move |output| {
                let state = gpu.read(&format!("drm/{card}/{output}/enabled")).ok()?;
                Some((output, state == "enabled"))
            })
    };
    gpu.list("drm").into_iter().flat_map(of_card).collect()
}

/// Returns whether the GPU is the boot display, or has an enabled display output now.
pub fn drives_display(gpu: &Gpu) -> bool {
    let is_set = |attribute: &str| gpu.read(attribute).is_ok_and(|text| text == "1");
    is_set("boot_vga")
        || gpu
            .list("drm")
            .iter()
            .any(|card| is_set(&format!("drm/{card}/boot_display")))
        || outputs(gpu).iter().any(|(_, lit)| *lit)
}
