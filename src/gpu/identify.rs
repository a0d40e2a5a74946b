// SPDX-License-Identifier: GPL-2.0

//! Checks that a PCI function responds and is a supported GPU. Nothing here writes to the device.

use core::{fmt, ops::RangeInclusive};

use kernel::{io::register::Register, time::Delta};

use super::{
    chip::{Chip, Unsupported},
    is_denied, poll, regs, UNSUPPORTED,
};
use crate::sys::pci::Function;

/// How long to wait for BAR0 to respond. After a reset or power-on, Blackwell blocks access to BAR0
/// until its security processor (FSP) has booted far enough.
const FIREWALL_TIMEOUT: Delta = Delta::from_secs(10);

/// The PCI device IDs of the GH100 and GB100 GPUs that share a module with a Grace CPU.
///
/// The VRAM of these GPUs is a NUMA node of the host, and they access host memory over a coherent
/// link to the CPU. NVIDIA's driver sets up both, and fails without them.
const BESIDE_GRACE: [RangeInclusive<u16>; 2] = [0x2340..=0x237f, 0x2940..=0x297f];

/// The state of a Hopper or later GPU that has detected tampering and shut down until its next
/// power cycle. Holds the GPU's cause bits, if the driver knows where to read them.
#[derive(Clone, Copy)]
pub(crate) struct SecurityFault(pub(super) Option<u32>);

impl SecurityFault {
    /// The value that every register reads in this state
    /// (`NV_XAL_EP_SCPM_PRI_DUMMY_DATA_PATTERN_INIT`).
    pub(super) const READS: u32 = 0xbadf_0200;
}

impl fmt::Display for SecurityFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the GPU has shut itself off after a security fault")?;
        if let Some(causes) = self.0 {
            write!(f, " (causes {causes:#x})")?;
        }
        f.write_str("; a power cycle is needed")
    }
}

/// The reason why the driver cannot use a PCI function.
pub(super) enum Refusal {
    OffTheBus,
    /// Even PCI configuration space does not respond.
    Dead,
    Firewall,
    SecurityFault,
    /// The GPU denied access to the register with this name, which read this value.
    Denied(&'static str, u32),
    Chip(Unsupported),
    /// The function is a virtual GPU. Holds the value of `BOOT_1`.
    Virtual(u32),
    /// The GPU belongs to a Grace system. Holds its PCI device ID.
    Grace(u16),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OffTheBus => {
                f.write_str("the GPU has fallen off the bus: its registers read as all ones")
            }
            Self::Dead => f.write_str(
                "the GPU has fallen off the bus: its configuration space is dead; \
                 a power cycle is needed",
            ),
            Self::Firewall => write!(
                f,
                "BAR0 still reads as all ones after {} ms, though configuration space answers; \
                 a power cycle is needed",
                FIREWALL_TIMEOUT.as_millis()
            ),
            Self::SecurityFault => SecurityFault(None).fmt(f),
            Self::Denied(register, value) => write!(
                f,
                "the GPU refuses to give its chip id ({register} reads {value:#010x}); \
                 a power cycle is needed"
            ),
            Self::Chip(cause) => write!(f, "{UNSUPPORTED}: {cause}"),
            Self::Virtual(boot1) => write!(
                f,
                "{UNSUPPORTED}: this is a vGPU or a virtual function (BOOT_1 reads \
                 {boot1:#010x}), which has no GSP; use NVIDIA's guest driver, or pass the whole \
                 GPU through"
            ),
            Self::Grace(id) => write!(
                f,
                "{UNSUPPORTED}: device {id:#06x} shares its memory with a Grace CPU, which nvgsp \
                 cannot set up; use NVIDIA's driver"
            ),
        }
    }
}

/// Waits until BAR0 responds. Fails at once if configuration space stops responding, and otherwise
/// after [`FIREWALL_TIMEOUT`].
pub(super) fn wait_for_registers(pci: &Function) -> Result<(), Refusal> {
    let answers = poll(FIREWALL_TIMEOUT, || match pci.is_present() {
        true => Ok(pci.read(regs::BOOT_0::OFFSET) != u32::MAX),
        false => Err(Refusal::Dead),
    })?;
    answers.then_some(()).ok_or(Refusal::Firewall)
}

/// Returns the function's chip, or the reason why the driver cannot use it.
pub(super) fn identify(pci: &Function) -> Result<Chip, Refusal> {
    let id = pci.bound().device_id();
    if BESIDE_GRACE.iter().any(|ids| ids.contains(&id)) {
        return Err(Refusal::Grace(id));
    }
    wait_for_registers(pci)?;
    let chip = match pci.read(regs::BOOT_0::OFFSET) {
        u32::MAX => return Err(Refusal::OffTheBus),
        SecurityFault::READS => return Err(Refusal::SecurityFault),
        boot0 if is_denied(boot0) => return Err(Refusal::Denied("BOOT_0", boot0)),
        boot0 => Chip::identify(boot0.into()).map_err(Refusal::Chip)?,
    };
    match pci.read(regs::BOOT_1::OFFSET) {
        u32::MAX => Err(Refusal::OffTheBus),
        boot1 if is_denied(boot1) => Err(Refusal::Denied("BOOT_1", boot1)),
        boot1 if *regs::BOOT_1::from(boot1).vgpu() != 0 => Err(Refusal::Virtual(boot1)),
        _ => Ok(chip),
    }
}
