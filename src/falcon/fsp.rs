// SPDX-License-Identifier: GPL-2.0

//! Exchanges messages with FSP, the security processor that starts the GSP on Hopper and later.
//!
//! Each message is a single packet at the start of EMEM, the memory that FSP shares with the host.
//! A packet consists of a transport header word, a word with the message's type, and the payload.

use core::fmt;

use kernel::{
    io::{register, register::Register},
    prelude::*,
};

use super::TIMEOUT;
use crate::gpu::{fail, Gpu};

register! {
    /// The result of FSP's fuse check on GB10x, where 0 is success (`NV_PFSP_FUSE_ERROR_CHECK`).
    FUSE_CHECK(u32) @ 0x8f033c {}

    /// Selects the offset in EMEM that [`EMEM_DATA`] accesses (`NV_PFSP_EMEMC`).
    EMEM_PORT(u32) @ 0x8f2ac0 {
        /// Each read advances the offset.
        25:25 advance_on_read => bool;
        /// Each write advances the offset.
        24:24 advance_on_write => bool;
    }

    /// Reads or writes one word of EMEM (`NV_PFSP_EMEMD`).
    EMEM_DATA(u32) @ 0x8f2ac4 {}

    /// The offset of a command's first word. Writing it interrupts FSP (`NV_PFSP_QUEUE_HEAD`).
    COMMAND_HEAD(u32) @ 0x8f2c00 {}

    /// The offset of a command's last word (`NV_PFSP_QUEUE_TAIL`).
    COMMAND_TAIL(u32) @ 0x8f2c04 {}

    /// The offset of a reply's first word (`NV_PFSP_MSGQ_HEAD`).
    REPLY_HEAD(u32) @ 0x8f2c80 {}

    /// The offset of a reply's last word (`NV_PFSP_MSGQ_TAIL`).
    REPLY_TAIL(u32) @ 0x8f2c84 {}
}

/// The first of four registers in which FSP reports the progress of its own boot
/// (`NV_PFSP_FALCON_COMMON_SCRATCH_GROUP_2`).
const PROGRESS: usize = 0x8f0320;

/// The bits of the transport word that mark a packet as both the first and the last of its message.
const WHOLE_MESSAGE: u32 = 0xc000_0000;
/// The bits of the type word that mark a message as vendor-defined, with NVIDIA's PCI vendor ID.
const NVIDIA_MESSAGE: u32 = 0x10de7e;
const TYPE_CHAIN_OF_TRUST: u32 = 0x14;
const TYPE_REPLY: u32 = 0x15;
/// The number of words in a reply: the transport word, the type word, a task ID, the type of the
/// command that is answered, and an error code.
const REPLY_WORDS: usize = 5;
/// The size of the longest reply that is accepted, in bytes. FSP's firmware ships with the board,
/// so its replies may be longer than [`REPLY_WORDS`].
const MAX_PACKET: usize = 1024;

/// The reason why FSP failed to boot.
#[derive(Clone, Copy)]
pub(crate) enum BootFailure {
    /// FSP did not finish booting within `ms` milliseconds.
    Unfinished {
        ms: i64,
        status: u32,
        progress: [u32; 4],
    },
    /// FSP's check of the chip's fuses failed. Holds the value of [`FUSE_CHECK`].
    Fuses(u32),
}

impl BootFailure {
    /// The Xid number that NVIDIA's driver logs when FSP fails to boot.
    pub(crate) const XID: u32 = 143;

    pub(crate) fn errno(self) -> Error {
        match self {
            Self::Unfinished { .. } => ETIMEDOUT,
            Self::Fuses(_) => EIO,
        }
    }
}

impl fmt::Display for BootFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Unfinished {
                ms,
                status,
                progress: [a, b, c, d],
            } => write!(
                f,
                "timed out after {ms} ms waiting for the board's boot firmware (FSP) to finish: \
                 status {status:#x}, progress {a:#x} {b:#x} {c:#x} {d:#x}"
            ),
            Self::Fuses(status) => write!(
                f,
                "FSP's check of the fuses failed: status {status:#x}; \
                 if a power cycle does not help, the board is faulty"
            ),
        }
    }
}

/// Reads FSP's four boot progress registers. Their values identify the cause of an Xid 143.
pub(crate) fn progress(gpu: &Gpu) -> Result<[u32; 4]> {
    let word = |index: usize| gpu.read_at(PROGRESS + 4 * index);
    Ok([word(0)?, word(1)?, word(2)?, word(3)?])
}

/// Returns the failure of FSP's fuse check, or `None` if the check passed.
pub(crate) fn fuse_failure(gpu: &Gpu) -> Result<Option<BootFailure>> {
    let status = gpu.read::<FUSE_CHECK>()?.into_raw();
    Ok((status != 0).then_some(BootFailure::Fuses(status)))
}

/// Sends the chain-of-trust message and checks the reply. The message asks FSP to verify the FMC
/// (the first-stage boot program) and to start it on the GSP.
pub(crate) fn send_chain_of_trust(gpu: &Gpu, payload: &[u8]) -> Result {
    gpu.wait_for("FSP to consume its previous command", TIMEOUT, || {
        Ok(gpu.read_at(COMMAND_HEAD::OFFSET)? == gpu.read_at(COMMAND_TAIL::OFFSET)?)
    })?;
    send(gpu, TYPE_CHAIN_OF_TRUST, payload)?;

    let [transport, kind, _task, answered, error] = receive(gpu)?;
    if transport & WHOLE_MESSAGE != WHOLE_MESSAGE
        || kind != type_word(TYPE_REPLY)
        || answered != TYPE_CHAIN_OF_TRUST
    {
        return Err(fail!(
            gpu,
            EIO,
            "FSP sent no valid reply: header {transport:#x} {kind:#x}, for command {answered:#x}"
        ));
    }
    if error != 0 {
        return Err(fail!(
            gpu,
            EIO,
            "FSP refused the chain of trust: error {error:#x}"
        ));
    }
    Ok(())
}

fn type_word(kind: u32) -> u32 {
    (kind << 24) | NVIDIA_MESSAGE
}

fn send(gpu: &Gpu, kind: u32, payload: &[u8]) -> Result {
    gpu.write(EMEM_PORT::zeroed().with_advance_on_write(true));
    gpu.write(EMEM_DATA::from(WHOLE_MESSAGE));
    gpu.write(EMEM_DATA::from(type_word(kind)));
    for bytes in payload.chunks(4) {
        let word = bytes
            .iter()
            .rfold(0, |word, &byte| (word << 8) | u32::from(byte));
        gpu.write(EMEM_DATA::from(word));
    }
    let last_word = 4 + payload.len().next_multiple_of(4);
    gpu.write(COMMAND_TAIL::from(u32::try_from(last_word)?));
    gpu.write(COMMAND_HEAD::zeroed());
    Ok(())
}

fn receive(gpu: &Gpu) -> Result<[u32; REPLY_WORDS]> {
    let bounds = || {
        Ok::<_, Error>((
            gpu.read_at(REPLY_HEAD::OFFSET)?,
            gpu.read_at(REPLY_TAIL::OFFSET)?,
        ))
    };
    gpu.wait_for("FSP to answer the chain of trust", TIMEOUT, || {
        bounds().map(|(head, tail)| head != tail)
    })?;
    let (head, tail) = bounds()?;

    let mut words = [0; REPLY_WORDS];
    gpu.write(EMEM_PORT::zeroed().with_advance_on_read(true));
    for word in &mut words {
        *word = gpu.read_at(EMEM_DATA::OFFSET)?;
    }
    gpu.write(REPLY_TAIL::from(head));
    gpu.write(REPLY_HEAD::from(head));

    let len = tail.wrapping_sub(head).wrapping_add(4) as usize;
    if !(size_of_val(&words)..=MAX_PACKET).contains(&len) {
        return Err(fail!(
            gpu,
            EIO,
            "FSP sent a reply of {len} bytes, but 20 to {MAX_PACKET} were expected"
        ));
    }
    Ok(words)
}
