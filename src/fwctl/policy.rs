// SPDX-License-Identifier: GPL-2.0

//! Which controls user space may send, at which scope and with which values.
//!
//! The firmware trusts every command from the kernel, so only this policy protects it from user
//! space. [`table`] lists the allowed controls, and [`conditions`] checks their parameters.

use core::fmt;

#[cfg(any(test, CONFIG_NVGSP_KUNIT_TEST))]
pub(crate) mod cases;
mod conditions;
mod table;

pub(crate) use table::CONTROLS;

/// The access level of a request (`enum fwctl_rpc_scope`). Each scope includes all lower scopes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u32)]
pub(crate) enum Scope {
    /// Identifies or provisions the device.
    Configuration = 0,
    /// Reads live state.
    DebugReadOnly = 1,
    /// Changes state that other users of the GPU rely on. Taints the kernel.
    DebugWrite = 2,
    /// May cause permanent harm. Taints the kernel, and needs `CAP_SYS_RAWIO`.
    DebugWriteFull = 3,
}

impl Scope {
    pub(crate) const fn from_raw(raw: u32) -> Option<Self> {
        match raw {
            0 => Some(Self::Configuration),
            1 => Some(Self::DebugReadOnly),
            2 => Some(Self::DebugWrite),
            3 => Some(Self::DebugWriteFull),
            _ => None,
        }
    }
}

/// The object in the firmware's resource manager (RM) to which a control is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// The device object that belongs to the open file.
    Device,
    /// The subdevice object that belongs to the open file.
    Subdevice,
    /// The subdevice object of the firmware's internal client.
    InternalSubdevice,
}

/// A feature that a GPU must have before certain internal controls may be sent to it. NVIDIA's
/// driver makes the same check, and the firmware is not known to make it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    Nvlink,
    Mig,
    Vgpu,
    /// The GPU supports vGPU, or it has no SR-IOV virtual functions at all. NVIDIA's driver does
    /// not check for virtual functions before it uploads vGPU types.
    VgpuTypes,
    PlatformPower,
}

/// The properties of the GPU that the parameter checks depend on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub(crate) vfs_enabled: bool,
    /// The size of VRAM in bytes.
    pub(crate) vram_size: u64,
}

/// The reason why a request's parameters were rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Violation(pub(crate) &'static str);

impl Violation {
    const WRONG_SIZE: Self = Self("the parameters have the wrong size");
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// The result of checking a control's parameters. For valid parameters, it holds the higher scope
/// that their values require, if any.
type CheckResult = Result<Option<Scope>, Violation>;

/// A control that user space may send.
pub(crate) struct Control {
    pub(crate) id: u32,
    /// NVIDIA's name for the control, without the prefix that names its class.
    pub(crate) name: &'static str,
    /// The exact size of the control's parameters.
    pub(crate) size: usize,
    /// The minimum scope. Some parameter values require a higher scope.
    pub(crate) scope: Scope,
    pub(crate) target: Target,
    /// Whether the control changes nothing when it is sent at its minimum scope.
    pub(crate) read_only: bool,
    pub(crate) feature: Option<Feature>,
    condition: Option<fn(&[u8], Facts) -> CheckResult>,
    scrubber: Option<fn(&mut [u8])>,
}

impl Control {
    /// Returns whether some parameter values are rejected or require a higher scope.
    pub(crate) const fn is_conditional(&self) -> bool {
        self.condition.is_some()
    }

    /// Validates `params`, and returns the scope that is required to send them.
    pub(crate) fn check(&self, params: &[u8], facts: Facts) -> Result<Scope, Violation> {
        if params.len() != self.size {
            return Err(Violation::WRONG_SIZE);
        }
        let asked = match self.condition {
            Some(condition) => condition(params, facts)?,
            None => None,
        };
        Ok(asked.map_or(self.scope, |asked| asked.max(self.scope)))
    }

    /// Erases the fields of a reply that user space must not see.
    pub(crate) fn scrub(&self, reply: &mut [u8]) {
        if let Some(scrubber) = self.scrubber {
            scrubber(reply);
        }
    }
}

/// Returns the allowed control with this `id`. Any other control is refused at every scope.
pub(crate) fn find(id: u32) -> Option<&'static Control> {
    CONTROLS.iter().find(|control| control.id == id)
}

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
#[kernel::macros::kunit_tests(nvgsp_policy)]
mod tests {
    use super::{cases, find, CONTROLS};
    use kernel::prelude::*;

    fn zeros(size: usize) -> Result<KVVec<u8>> {
        Ok(KVVec::from_elem(0, size, GFP_KERNEL)?)
    }

    #[test]
    fn zeros_pass_at_the_least_scope() -> Result {
        for control in CONTROLS {
            assert!(control.check(&zeros(control.size)?, cases::GPU) == Ok(control.scope));
            assert!(control
                .check(&zeros(control.size + 1)?, cases::GPU)
                .is_err());
        }
        Ok(())
    }

    #[test]
    fn each_condition_has_two_sides() -> Result {
        for case in cases::CASES {
            let control = find(case.id).ok_or(ENOENT)?;
            let mut params = zeros(control.size)?;
            for (value, expected) in case.sides() {
                case.write(&mut params, value);
                assert!(control.check(&params, cases::GPU) == expected);
            }
        }
        Ok(())
    }

    #[test]
    fn load_history_loses_its_pointers() -> Result {
        let control = find(0x2080_2096).ok_or(ENOENT)?;
        let mut reply = KVVec::from_elem(0xff, control.size, GFP_KERNEL)?;
        control.scrub(&mut reply);
        assert!(reply.starts_with(&[0xff; 32]));
        assert!(reply.ends_with(&[0; 8]));
        Ok(())
    }
}
