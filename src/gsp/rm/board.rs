// SPDX-License-Identifier: GPL-2.0

//! What a board is, and which features it has, as its firmware tells.

use core::fmt;

use kernel::prelude::*;

use super::{nvlink, Rm};
use crate::{
    abi::raw,
    gpu::Gpu,
    sys::text::{set_field, Printable},
};

const PCI_EXT_CAP_ID_SRIOV: u32 = 0x10;
/// From the start of that capability, the word whose high half is TotalVFs.
const SRIOV_VF_COUNTS: usize = 0xc;

/// What a board's virtual functions are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sriov {
    Absent,
    /// Some GeForce boards have one, but none hosts vGPUs.
    NotForVgpu,
    ForVgpu,
}

impl Sriov {
    fn of(gpu: &Gpu, info: &raw::gsp_static_info) -> Self {
        if info.total_vfs == 0 && !has_sriov_capability(gpu) {
            return Self::Absent;
        }
        match [
            info.is_tesla,
            info.is_quadro,
            info.is_quadro_ad,
            info.is_grid,
        ] {
            [0, 0, 0, 0] => Self::NotForVgpu,
            _ => Self::ForVgpu,
        }
    }
}

/// What only some boards have.
#[derive(Clone, Copy)]
pub(crate) struct Features {
    /// A bit for each NVLink that may be asked about.
    pub(crate) nvlinks: u64,
    pub(crate) mig: bool,
    pub(crate) sriov: Sriov,
}

impl Features {
    /// Asks in the ways that NVIDIA's driver does. What cannot be established counts as absent.
    pub(crate) fn discover(gpu: &Gpu, info: &raw::gsp_static_info, rm: &mut Rm<'_>) -> Self {
        let links = gpu.chip.knows_nvlink().then(|| nvlink::enabled(rm));
        let mig = match info.supports_mig {
            0 => raw::RM_MIG_UNSUPPORTED,
            _ => mig_mode(rm).unwrap_or(raw::RM_MIG_UNSUPPORTED),
        };
        Self {
            nvlinks: match mig {
                raw::RM_MIG_ENABLED | raw::RM_MIG_DISABLE_PENDING => 0,
                _ => links.and_then(Result::ok).unwrap_or(0),
            },
            mig: mig != raw::RM_MIG_UNSUPPORTED,
            sriov: Sriov::of(gpu, info),
        }
    }
}

/// It is "unsupported" on a board whose chip could be partitioned, but which does not allow it.
fn mig_mode(rm: &mut Rm<'_>) -> Result<u32> {
    let mut mode = 0;
    rm.own_control(raw::rm_control_id::INTERNAL_GPU_GET_SMC_MODE, &mut mode)
        .map(|()| mode)
}

/// It is read in its fixed place, since a hypervisor takes it out of the list of capabilities.
fn has_sriov_capability(gpu: &Gpu) -> bool {
    let capability = gpu.family().sriov_capability;
    gpu.pci.config32(capability) & 0xffff == PCI_EXT_CAP_ID_SRIOV
        && gpu.pci.config32(capability + SRIOV_VF_COUNTS) >> 16 != 0
}

/// A UUID, which displays as NVIDIA's tools show it.
pub(crate) struct Uuid(pub(crate) [u8; 16]);

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("GPU")?;
        self.0.iter().enumerate().try_for_each(|(index, byte)| {
            let dash = if matches!(index, 0 | 4 | 6 | 8 | 10) {
                "-"
            } else {
                ""
            };
            write!(f, "{dash}{byte:02x}")
        })
    }
}

/// What stays the same from one boot to the next.
pub(crate) struct Identity {
    /// Printable, and ended by a NUL.
    pub(crate) name: [u8; 64],
    /// All zero if the firmware reports none.
    pub(crate) uuid: Uuid,
    pub(crate) vram_size: u64,
}

impl Identity {
    pub(crate) fn new(info: &raw::gsp_static_info) -> Self {
        let mut name = [0; 64];
        set_field(&mut name, Printable(&info.name));
        Self {
            name,
            uuid: Uuid(info.gid.data.first_chunk().copied().unwrap_or_default()),
            vram_size: info.vram_size,
        }
    }
}
