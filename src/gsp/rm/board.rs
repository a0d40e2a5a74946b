// SPDX-License-Identifier: GPL-2.0

//! The identity and the optional features of a GPU, as its firmware reports them.

use core::fmt;

use kernel::prelude::*;

use super::{nvlink, Rm};
use crate::{
    abi::raw,
    gpu::Gpu,
    sys::text::{set_field, Printable},
};

const PCI_EXT_CAP_ID_SRIOV: u32 = 0x10;
/// The offset, within the SR-IOV capability, of the word whose high half is TotalVFs.
const SRIOV_VF_COUNTS: usize = 0xc;

/// Whether a GPU has SR-IOV virtual functions, and whether they can host vGPUs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sriov {
    Absent,
    /// The GPU has virtual functions but cannot host vGPUs, as on some GeForce boards.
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

/// The optional features that a GPU has.
#[derive(Clone, Copy)]
pub(crate) struct Features {
    /// The mask of the NVLinks that may be queried.
    pub(crate) nvlinks: u64,
    pub(crate) mig: bool,
    pub(crate) sriov: Sriov,
}

impl Features {
    /// Queries the features in the same way as NVIDIA's driver. A feature whose query fails is
    /// treated as absent.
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

/// Returns the GPU's MIG (partitioning) mode. The mode is "unsupported" if the chip could be
/// partitioned but the board does not allow it.
fn mig_mode(rm: &mut Rm<'_>) -> Result<u32> {
    let mut mode = 0;
    rm.own_control(raw::rm_control_id::INTERNAL_GPU_GET_SMC_MODE, &mut mode)
        .map(|()| mode)
}

/// Returns whether the GPU has an SR-IOV capability with at least one virtual function. The
/// capability is read at its fixed offset, because a hypervisor removes it from the capability
/// list.
fn has_sriov_capability(gpu: &Gpu) -> bool {
    let capability = gpu.family().sriov_capability;
    gpu.pci.config32(capability) & 0xffff == PCI_EXT_CAP_ID_SRIOV
        && gpu.pci.config32(capability + SRIOV_VF_COUNTS) >> 16 != 0
}

/// A GPU's UUID. It is displayed in the format that NVIDIA's tools use.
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

/// The properties of a GPU that are the same for every boot of its firmware.
pub(crate) struct Identity {
    /// The board's name as printable, NUL-terminated ASCII.
    pub(crate) name: [u8; 64],
    /// The UUID, which is all zero if the firmware reports none.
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
