// SPDX-License-Identifier: GPL-2.0

//! Which controls user space may send, at which scope and with which values.
//!
//! The firmware trusts whatever the kernel sends, so this is the only guard. [`table`] lists the
//! controls, and [`conditions`] looks into their parameters.

use core::fmt;

#[cfg(any(test, CONFIG_NVGSP_KUNIT_TEST))]
pub(crate) mod cases;
mod conditions;
mod table;

pub(crate) use table::CONTROLS;

/// `enum fwctl_rpc_scope`. A higher scope may do all that a lower one may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u32)]
pub(crate) enum Scope {
    /// Identifies or provisions the device.
    Configuration = 0,
    /// Reads live state.
    DebugReadOnly = 1,
    /// Changes state that others rely on. Taints the kernel.
    DebugWrite = 2,
    /// May do lasting harm. Taints the kernel, and needs `CAP_SYS_RAWIO`.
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

/// The RM object to which a control is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// The open file's device.
    Device,
    /// The open file's subdevice.
    Subdevice,
    /// The subdevice of the firmware's own client.
    InternalSubdevice,
}

/// What a board has to have before NVIDIA's driver sends it certain internal controls. The
/// firmware is not known to check that itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    Nvlink,
    Mig,
    Vgpu,
    /// That, or no virtual function at all: NVIDIA's driver looks for none before an upload of types.
    VgpuTypes,
    PlatformPower,
}

/// What the conditions need to know about the GPU.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub(crate) vfs_enabled: bool,
    /// In bytes.
    pub(crate) vram_size: u64,
}

/// What is wrong with a request's parameters.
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

/// A condition's verdict on good parameters: the scope that their values ask for, if any.
type Verdict = Result<Option<Scope>, Violation>;

/// A control that user space may send.
pub(crate) struct Control {
    pub(crate) id: u32,
    /// NVIDIA's name, less the prefix of its class.
    pub(crate) name: &'static str,
    /// The exact size of its parameters.
    pub(crate) size: usize,
    /// The least scope. Some parameters need a higher one.
    pub(crate) scope: Scope,
    pub(crate) target: Target,
    /// It changes nothing when sent at its least scope.
    pub(crate) read_only: bool,
    pub(crate) feature: Option<Feature>,
    condition: Option<fn(&[u8], Facts) -> Verdict>,
    scrubber: Option<fn(&mut [u8])>,
}

impl Control {
    /// Whether some values of its parameters are refused, or need a higher scope.
    pub(crate) const fn is_conditional(&self) -> bool {
        self.condition.is_some()
    }

    /// Returns the scope that these very parameters need.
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

    /// Removes what user space must not see from the parameters of a reply.
    pub(crate) fn scrub(&self, reply: &mut [u8]) {
        if let Some(scrubber) = self.scrubber {
            scrubber(reply);
        }
    }
}

/// Looks a control up. One that is not found is refused at every scope.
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
