// SPDX-License-Identifier: GPL-2.0

//! A board, and the static info in which the firmware describes the board to the driver.

use sha2::{Digest, Sha256};

use super::{
    equipment::{Brand, Equipment, Feature, Mig},
    objects::{INTERNAL_CLIENT, INTERNAL_DEVICE, INTERNAL_SUBDEVICE},
    params::{Outcome, Params},
    regions::Regions,
};
use crate::{Chip, Family};

/// The board that RM runs on.
#[derive(Clone, Copy, Debug)]
pub struct Board {
    pub chip: Chip,
    /// The size of VRAM in bytes.
    pub vram_size: u64,
    /// A number from which the board's UUID and serial number derive.
    pub serial: u64,
}

/// The firmware's place in VRAM for one boot. Everything from the non-WPR heap upward belongs to
/// the firmware.
#[derive(Clone, Copy, Debug, Default)]
pub struct Carveout {
    pub non_wpr_heap: u64,
    pub frts: u64,
}

impl Board {
    pub(super) fn equipment(&self) -> Equipment {
        Equipment::of(self.chip)
    }

    pub(super) fn has(&self, feature: Feature) -> bool {
        let fitted = self.equipment();
        let turing = matches!(self.chip.family(), Family::Tu10x | Family::Tu11x);
        match feature {
            Feature::Any => true,
            Feature::Inventory => fitted.inventory,
            Feature::Ecc => fitted.ecc.is_some(),
            Feature::PageRetirement => fitted.ecc.is_some() && turing,
            // From Ada on, a board reports remapped rows even if it has no ECC.
            Feature::RowRemapping => {
                fitted.ecc.is_some() && !turing
                    || matches!(self.chip.family(), Family::Ada | Family::Gb20x)
            }
            Feature::Hbm => fitted.has_hbm(),
            Feature::MemorySensor => fitted.memory_sensor,
            Feature::Nvlink => fitted.nvlinks > 0,
            Feature::NvlinkDiscovery => !matches!(self.chip.name(), "tu106" | "tu116" | "tu117"),
            Feature::Mig => fitted.mig == Mig::Present,
            Feature::Vgpu => fitted.virtual_functions > 0 && fitted.brand != Brand::GeForce,
            Feature::PlatformPower => fitted.platform_power,
            Feature::Rack => fitted.rack,
        }
    }

    /// Returns whether the firmware takes a page out of use as soon as the page has an error.
    pub(super) fn offlines_pages(&self) -> bool {
        self.has(Feature::PageRetirement) || self.has(Feature::Hbm)
    }

    pub(super) fn memory_partitions(&self) -> u32 {
        if self.has(Feature::Hbm) {
            10
        } else {
            6
        }
    }

    pub(super) fn bus_width(&self) -> u32 {
        let per_partition = if self.has(Feature::Hbm) { 512 } else { 64 };
        self.memory_partitions() * per_partition
    }

    pub(super) fn l2_size(&self) -> u32 {
        self.memory_partitions() << 20
    }

    pub fn uuid(&self) -> [u8; 16] {
        let hash = Sha256::new()
            .chain_update(self.chip.name())
            .chain_update(self.serial.to_le_bytes())
            .finalize();
        std::array::from_fn(|byte| hash[byte])
    }

    /// Fills in `GspStaticConfigInfo`.
    pub(super) fn static_info(
        &self,
        carveout: Carveout,
        regions: &Regions,
        sriov_mode: bool,
        info: &mut Params<'_>,
    ) -> Outcome {
        info.expect_len(1656)?;
        info.clear();
        let fitted = self.equipment();

        // A binary UUID of the SHA-1 kind.
        info.set32s(28, &[2, 16]);
        info.set(36, &self.uuid());

        regions.describe(info);

        // sriovCaps and sriovMaxGfid are filled in only while SR-IOV mode is on.
        if sriov_mode && fitted.virtual_functions > 0 {
            let functions = fitted.virtual_functions.into();
            // The first virtual function is function 4. The sizes of a virtual function's BARs
            // follow.
            info.set32s(1120, &[functions, 4]);
            info.set64s(1160, &[256 << 10, 256 << 20, 32 << 20]);
            info.set8(1187, true);
            info.set32(1200, functions);
        }

        let partitions = (1 << self.memory_partitions()) - 1;
        info.set64s(1224, &[self.vram_size, partitions]);
        info.set32s(1240, &[self.bus_width(), fitted.ram_type]);
        info.set64(1248, partitions);
        info.set32(1256, self.l2_size());

        let name = self.chip.board();
        info.set_text(1260, 64, name);
        info.set_text(1324, 64, &format!("{}-A", self.chip.name().to_uppercase()));
        for (index, unit) in name.encode_utf16().take(63).enumerate() {
            info.set16(1388 + 2 * index, unit);
        }

        // bIsQuadroGeneric, bIsTesla, bIsMobile and bIsMigSupported.
        info.set8(1517, fitted.brand == Brand::Quadro);
        info.set8(1523, fitted.brand == Brand::Tesla);
        info.set8(1524, fitted.platform_power);
        info.set8(1529, fitted.mig != Mig::Absent);
        // The page directories of BAR1 and BAR2.
        info.set64s(1536, &regions.directories);
        // bVbiosValid, its subsystem ids, and bPageRetirementSupported.
        info.set8(1552, true);
        info.set32s(1556, &[0x10de, 0x1454]);
        info.set8(1564, self.offlines_pages());
        info.set32s(
            1600,
            &[INTERNAL_CLIENT, INTERNAL_DEVICE, INTERNAL_SUBDEVICE],
        );
        info.set64s(1640, &[carveout.non_wpr_heap, carveout.frts]);
        Ok(())
    }
}
