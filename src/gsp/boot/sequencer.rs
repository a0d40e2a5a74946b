// SPDX-License-Identifier: GPL-2.0

//! Runs the CPU sequencer. During its boot the firmware stops, and sends the host a program of
//! register accesses to carry out on its behalf.

pub(crate) mod program;

use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

use crate::{
    falcon::{self, Falcon, MailboxCode, Riscv},
    gpu::{fail, regs, Gpu},
    sys::{pci::BAR0_SIZE, wait::Deadline},
};
use program::{Op, Program};

/// The timeout for a whole sequencer program. It is checked before each step.
const TIME_LIMIT: Delta = Delta::from_secs(10);

/// The values that the sequencer needs to restart the firmware.
#[derive(Clone, Copy)]
pub(crate) struct Resume {
    /// The DMA address of the argument table for LIBOS, the firmware's operating system.
    pub(super) arguments: u64,
    pub(super) app_version: u32,
}

/// Validates the sequencer program in `payload`, and runs it.
pub(crate) fn run(gpu: &Gpu, resume: Resume, payload: &[u8]) -> Result {
    let program = Program::parse(payload, BAR0_SIZE)
        .map_err(|cause| fail!(gpu, EIO, "bad sequencer program: {cause}"))?;
    let limit = Deadline::after(TIME_LIMIT);
    program.ops().enumerate().try_for_each(|(step, op)| {
        if limit.has_passed() {
            return Err(fail!(
                gpu,
                ETIMEDOUT,
                "GSP boot sequencer timed out at step {step}"
            ));
        }
        execute(gpu, resume, step, op)
    })
}

fn execute(gpu: &Gpu, resume: Resume, step: usize, op: Op) -> Result {
    let gsp = Falcon::gsp(gpu);
    match op {
        Op::Write { address, value } => gpu.write_at(address, value),
        Op::Modify {
            address,
            mask,
            value,
        } => gpu.write_at(address, (gpu.read_at(address)? & !mask) | value),
        Op::Poll {
            address,
            mask,
            value,
            timeout_us,
            code,
        } => gpu.wait_for(
            format_args!(
                "sequencer step {step}: register {address:#x} & {mask:#x} to be {value:#x} \
                 (code {code:#x})"
            ),
            Delta::from_micros(timeout_us.into()),
            || Ok(gpu.read_at(address)? & mask == value),
        )?,
        Op::Delay { us } => fsleep(Delta::from_micros(us.into())),
        // The value is never returned to the firmware, but the read may have side effects.
        Op::Store { address, .. } => _ = gpu.read_at(address)?,
        Op::CoreReset => {
            gsp.reset()?;
            gsp.allow_physical_dma()?;
        }
        Op::CoreStart => gsp.start()?,
        Op::CoreWaitForHalt => gsp.wait_for_halt("the sequencer's program")?,
        Op::CoreResume => resume_core(gpu, resume)?,
    }
    Ok(())
}

/// Restarts the firmware by running Booter again, which is still loaded in the SEC2 falcon.
fn resume_core(gpu: &Gpu, resume: Resume) -> Result {
    let (gsp, sec2) = (Falcon::gsp(gpu), Falcon::sec2(gpu));
    gsp.reset_into_riscv(resume.arguments)?;
    sec2.start()?;
    gpu.wait_for(
        "SEC2 to resume the GSP for the sequencer",
        falcon::TIMEOUT,
        || Ok(gpu.read::<regs::HANDOFF>()?.done()),
    )?;
    match sec2.mailbox0()? {
        0 => {}
        code => {
            return Err(fail!(
                gpu,
                EIO,
                "GSP boot sequencer: SEC2 did not resume the GSP: mailbox {:#x}",
                MailboxCode(code)
            ))
        }
    }
    gsp.set_app_version(resume.app_version);
    match gsp.riscv()? {
        Riscv::Active => Ok(()),
        _ => Err(fail!(
            gpu,
            EIO,
            "GSP boot sequencer: the GSP is not running after it was restarted"
        )),
    }
}
