// SPDX-License-Identifier: GPL-2.0

//! Resets a GPU, and looks for evidence on the GPU that the reset took place.
//!
//! The kernel's return value does not prove the outcome. A hypervisor hides a failed reset from its
//! VM, and a port that does not report its link as active makes a successful bus reset look failed.

use kernel::prelude::*;

use super::{fsp::FSP_READY, Method};
use crate::{
    falcon::{Falcon, Riscv},
    gpu::{
        chip::Boot,
        fail, is_denied,
        memory::{self, Wpr2},
        reset::{FirstStep, Outcome, Reset, ScratchCanary},
        Gpu,
    },
    sys::pci::{DeviceLocked, ResetMethod},
};

/// State of the GPU that was observed before a reset, and that a reset changes.
enum Canary {
    Scratch(ScratchCanary),
    /// WPR2 was up, because a firmware had failed or was not unloaded.
    Wpr2,
    /// The unloaded GSP had halted with a value in its mailbox.
    Mailbox,
    /// FSP had finished booting, as its status register at this offset showed.
    FspReady(usize),
}

impl Canary {
    /// Chooses the state that best shows a reset of this GPU. The scratch register is preferred,
    /// but Blackwell does not have one.
    fn choose(gpu: &Gpu) -> Option<Self> {
        if !gpu.is_present() {
            return None;
        }
        if let Some(scratch) = ScratchCanary::set(gpu) {
            return Some(Self::Scratch(scratch));
        }
        if memory::wpr2(gpu).ok()? == Wpr2::Up {
            return Some(Self::Wpr2);
        }
        let Boot::Fsp(fsp) = gpu.family().boot else {
            return None;
        };
        let gsp = Falcon::gsp(gpu);
        if gsp.riscv().ok()? == Riscv::Halted && !is_blank(gsp.mailbox0().ok()?) {
            return Some(Self::Mailbox);
        }
        let is_ready = gpu.read_at(fsp.ready_register).ok()? == FSP_READY;
        is_ready.then_some(Self::FspReady(fsp.ready_register))
    }

    /// Returns whether the GPU has been reset, or `None` if the GPU does not show that.
    fn saw_reset(&self, gpu: &Gpu, boot: &mut dyn Method) -> Option<bool> {
        match self {
            Self::Scratch(scratch) => scratch.saw_reset(gpu),
            Self::Wpr2 => {
                // WPR2's registers are not valid until the board's boot firmware has finished.
                boot.wait_until_ready(gpu).ok()?;
                let wpr2 = memory::wpr2(gpu).ok()?;
                (wpr2 != Wpr2::Hidden).then_some(wpr2 == Wpr2::Down)
            }
            // NVIDIA does not document that every reset clears the mailbox, so an unchanged value
            // does not prove that there was no reset.
            Self::Mailbox => is_blank(Falcon::gsp(gpu).mailbox0().ok()?).then_some(true),
            // A ready FSP proves nothing, because it may already have booted again.
            Self::FspReady(register) => {
                let status = gpu.read_at(*register).ok()?;
                (status != FSP_READY && !is_denied(status)).then_some(true)
            }
        }
    }
}

/// Returns whether a GSP register reads zero, or reads the "access denied" value that it has while
/// FSP locks it after a reset.
fn is_blank(value: u32) -> bool {
    value == 0 || value >> 8 == 0xbadf41
}

/// Resets the GPU, which stops every processor on it and takes WPR2 down.
///
/// If the first method is not verified, a bus reset follows where the host allows one. `report` is
/// called with the result, even if this function then fails.
///
/// # Errors
///
/// Fails if the GPU does not answer afterwards, and with `EDEADLK` as `Function::reset` does. A
/// reset that has no effect is not an error, because the firmware may boot without one.
pub(super) fn reset(
    gpu: &Gpu,
    boot: &mut dyn Method,
    first: FirstStep,
    locked: &DeviceLocked<'_>,
    report: &dyn Fn(Reset),
) -> Result<Reset> {
    gpu.check_security()?;
    let allowed = gpu.pci.reset_methods();
    let goes_first = |&method: &_| first == FirstStep::Bus && method == ResetMethod::Bus;
    let rest = allowed.clone().filter(|method| !goes_first(method));

    let mut result: Option<Reset> = None;
    let mut only_bus = false;
    for method in Iterator::chain(allowed.filter(goes_first), rest) {
        if only_bus && method != ResetMethod::Bus {
            continue;
        }
        let canary = Canary::choose(gpu);
        let status = run(gpu, method, locked).inspect_err(|&err| {
            if err != EDEADLK {
                report(Reset {
                    outcome: Outcome::Failed,
                    method: Some(method),
                });
            }
        })?;
        let saw_reset = canary.as_ref().and_then(|it| it.saw_reset(gpu, boot));
        let outcome = judge(gpu, method, status, saw_reset);
        // A second step that fails says less about the GPU than the first step did.
        if outcome != Outcome::Failed || result.is_none() {
            let method = Some(method);
            report(*result.insert(Reset { outcome, method }));
        }
        // Without a canary, a second step could not be verified either.
        if outcome == Outcome::Verified || (status.is_ok() && canary.is_none()) {
            break;
        }
        // As in the PCI core, `ENOTTY` means that the next method should be tried.
        only_bus = status != Err(ENOTTY);
    }
    if let Some(result) = result {
        return Ok(result);
    }
    let unavailable = Reset::without_method(Outcome::Unavailable);
    report(unavailable);
    gpu.wait_until_reachable()?;
    fail!(
        gpu,
        EOPNOTSUPP,
        "cannot reset the GPU: its reset_method in sysfs is empty"
    );
    Ok(unavailable)
}

/// Resets the GPU with `method`, and waits until its registers respond. The inner result is what
/// the kernel's PCI core returned.
fn run(gpu: &Gpu, method: ResetMethod, locked: &DeviceLocked<'_>) -> Result<Result> {
    let was_present = gpu.pci.is_present();
    let status = gpu.pci.reset(method, locked);
    if status == Err(EDEADLK) {
        dev_notice!(
            gpu.dev(),
            "cannot reset the bus now, because another task has locked the bridge\n"
        );
        return Err(EDEADLK);
    }
    if was_present && !gpu.pci.is_present() && !gpu.pci.is_frozen() {
        return Err(fail!(
            gpu,
            ENODEV,
            "the GPU has not come back from its reset; a power cycle is needed"
        ));
    }
    gpu.wait_until_reachable().map(|()| status)
}

/// Combines the kernel's `status` with the GPU's evidence, and logs a reset that is not verified.
fn judge(gpu: &Gpu, method: ResetMethod, status: Result, saw_reset: Option<bool>) -> Outcome {
    let (dev, name) = (gpu.dev(), method.name());
    match (saw_reset, status) {
        (Some(true), _) => Outcome::Verified,
        (_, Err(err)) => {
            fail!(gpu, EIO, "cannot reset the GPU (method {name}: {err:?})");
            Outcome::Failed
        }
        (Some(false), Ok(())) => {
            dev_warn!(dev, "the reset has had no effect (method {})\n", name);
            Outcome::Ineffective
        }
        (None, Ok(())) => {
            dev_warn!(dev, "the reset could not be verified (method {})\n", name);
            Outcome::Unverified
        }
    }
}
