// SPDX-License-Identifier: GPL-2.0

//! CPU sequencer programs, which are lists of register accesses that the booting firmware asks the
//! driver to make. The model checks that the driver makes each access.

use std::path::Path;

use crate::{
    bytes::words,
    error::{read_file, CheckResult},
    falcon::{self, HALTED},
    gpu::GSP_BASE,
    Error, Fault, FaultKind, Loader,
};

/// The value of the GSP's mailbox 0 while the firmware is suspended.
pub(crate) const SUSPENDED: u32 = 0x8000_0000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op {
    Write {
        address: u32,
        value: u32,
    },
    /// A read-modify-write. `outcome` is the value that the driver must write.
    Modify {
        address: u32,
        mask: u32,
        value: u32,
        outcome: u32,
    },
    Poll {
        address: u32,
        mask: u32,
        value: u32,
        timeout: u32,
    },
    Delay(u32),
    Store {
        address: u32,
        index: u32,
    },
    Reset,
    Start,
    WaitForHalt,
    Resume,
    Unknown(u32),
}

/// An action of the driver that can complete a command of the program.
#[derive(Clone, Copy)]
pub(crate) enum DriverAction {
    Read(u32, u32),
    Write(u32, u32),
    Reset,
    Start,
}

impl Op {
    fn encode(self) -> Vec<u32> {
        match self {
            Self::Write { address, value } => vec![0, address, value],
            Self::Modify {
                address,
                mask,
                value,
                ..
            } => vec![1, address, mask, value],
            Self::Poll {
                address,
                mask,
                value,
                timeout,
            } => vec![2, address, mask, value, timeout, 0],
            Self::Delay(micros) => vec![3, micros],
            Self::Store { address, index } => vec![4, address, index],
            Self::Reset => vec![5],
            Self::Start => vec![6],
            Self::WaitForHalt => vec![7],
            Self::Resume => vec![8],
            Self::Unknown(opcode) => vec![opcode],
        }
    }

    fn parse(line: &str) -> Option<Self> {
        let hex = |text| u32::from_str_radix(text, 16).ok();
        Some(match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["seq", "wr32", address, value] => Self::Write {
                address: hex(address)?,
                value: hex(value)?,
            },
            ["seq", "poll", address, mask, value, timeout] => Self::Poll {
                address: hex(address)?,
                mask: hex(mask)?,
                value: hex(value)?,
                timeout: timeout.parse().ok()?,
            },
            ["seq", "usec", micros] => Self::Delay(micros.parse().ok()?),
            ["seq", "core", "reset"] => Self::Reset,
            ["seq", "core", "start"] => Self::Start,
            ["seq", "core", "wait", "halt"] => Self::WaitForHalt,
            ["seq", "core", "resume"] => Self::Resume,
            _ => return None,
        })
    }

    fn is_done_by(self, act: DriverAction) -> bool {
        match (self, act) {
            (
                Self::Write { address, value }
                | Self::Modify {
                    address,
                    outcome: value,
                    ..
                },
                DriverAction::Write(to, written),
            ) => (address, value) == (to, written),
            (
                Self::Poll {
                    address,
                    mask,
                    value,
                    ..
                },
                DriverAction::Read(from, read),
            ) => address == from && read & mask == value,
            (Self::Store { address, .. }, DriverAction::Read(from, _)) => address == from,
            (Self::WaitForHalt, DriverAction::Read(from, read)) => {
                from == GSP_BASE + falcon::CPU_CONTROL && read & HALTED != 0
            }
            (Self::Reset, DriverAction::Reset) | (Self::Start, DriverAction::Start) => true,
            _ => false,
        }
    }
}

/// Reads a program from a file in the format of nouveau's debug log.
pub(crate) fn captured(path: &Path) -> Result<Vec<Op>, Error> {
    let file = read_file(path)?;
    let text = String::from_utf8_lossy(&file);
    let lines = text
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty());
    let ops = lines.map(|(line, number)| {
        Op::parse(line)
            .ok_or_else(|| Error::about(path, format!("line {number} is not a sequencer command")))
    });
    let ops = ops.collect::<Result<Vec<_>, _>>()?;
    match ops.last() {
        Some(Op::Resume) => Ok(ops),
        _ => Err(Error::about(
            path,
            "the program does not end by resuming the GSP",
        )),
    }
}

/// Builds the model's own program, which uses all nine opcodes and is about as long as a real
/// program. It loads the falcon from the VRAM address `vram`.
pub(crate) fn own(loader: Loader, vram: u64) -> Vec<Op> {
    let write = |register, value| Op::Write {
        address: GSP_BASE + register,
        value,
    };
    let poll = |register, mask, value| Op::Poll {
        address: GSP_BASE + register,
        mask,
        value,
        timeout: 0,
    };
    let scratch = GSP_BASE + falcon::SCRATCH;
    let mut ops = vec![
        poll(falcon::MAILBOX0, SUSPENDED, SUSPENDED),
        write(falcon::MAILBOX0, 0),
        Op::Reset,
        write(falcon::SCRATCH, 0x1234_5678),
        Op::Modify {
            address: scratch,
            mask: 0xff00,
            value: 0xa100,
            outcome: 0x1234_a178,
        },
        Op::Store {
            address: scratch,
            index: 7,
        },
        Op::Delay(10),
        write(falcon::APERTURES, 0x114),
        write(falcon::DMA_BASE, (vram >> 8) as u32),
        write(falcon::DMA_BASE_HIGH, 0),
    ];
    for block in 0..if loader == Loader::Pio { 29 } else { 101 } {
        ops.extend([
            poll(falcon::DMA_COMMAND, 1, 0),
            write(falcon::DMA_TO, block << 8),
            write(falcon::DMA_FROM, block << 8),
            write(falcon::DMA_COMMAND, 0x614),
        ]);
    }
    ops.extend([
        poll(falcon::DMA_COMMAND, 2, 2),
        write(falcon::BOOT_VECTOR, 0),
        Op::Start,
        Op::WaitForHalt,
        Op::Resume,
    ]);
    ops
}

pub(crate) const FAULTS: [FaultKind; 7] = [
    FaultKind::SequencerOpcode,
    FaultKind::SequencerAddress,
    FaultKind::SequencerIndex,
    FaultKind::SequencerShort,
    FaultKind::SequencerLength,
    FaultKind::SequencerPoll,
    FaultKind::SequencerDelay,
];

/// The driver's progress through a program.
#[derive(Default)]
pub(crate) struct Run {
    ops: Vec<Op>,
    done: usize,
}

impl Run {
    /// Starts a run of `program`, and also returns the payload of the event that carries it.
    pub fn new(program: &[Op], fault: Option<Fault>) -> (Self, Vec<u8>) {
        let mut ops = program.to_vec();
        let address = GSP_BASE + falcon::SCRATCH;
        let bad = fault.and_then(|fault| match fault.kind {
            FaultKind::SequencerOpcode => Some(Op::Unknown(fault.or(9))),
            FaultKind::SequencerAddress => Some(Op::Write {
                address: fault.or(0x100_0000),
                value: 0,
            }),
            FaultKind::SequencerIndex => Some(Op::Store {
                address,
                index: fault.or(8),
            }),
            FaultKind::SequencerPoll => Some(Op::Poll {
                address,
                mask: !0,
                value: 0xbad,
                timeout: fault.or(100_000),
            }),
            FaultKind::SequencerDelay => Some(Op::Delay(fault.or(u32::MAX))),
            _ => None,
        });
        ops.splice(1..1, bad);
        let mut commands: Vec<_> = ops.iter().flat_map(|op| op.encode()).collect();
        let kind = fault.map(|fault| fault.kind);
        if kind == Some(FaultKind::SequencerShort) {
            commands.truncate(ops[0].encode().len());
            commands.extend([0, address]);
        }
        let used = commands.len() as u32
            + if kind == Some(FaultKind::SequencerLength) {
                1000
            } else {
                0
            };
        let header = [0x3fe2, used, 0, 0, 0, 0, 0, 0, 0, 0];
        (
            Self { ops, done: 0 },
            [words(&header), words(&commands)].concat(),
        )
    }

    fn next(&mut self) -> Option<Op> {
        // The model cannot observe a delay, so skip it.
        while let Some(Op::Delay(_)) = self.ops.get(self.done) {
            self.done += 1;
        }
        self.ops.get(self.done).copied()
    }

    pub fn observe(&mut self, act: DriverAction) {
        if self.next().is_some_and(|op| op.is_done_by(act)) {
            self.done += 1;
        }
    }

    /// Complains unless the driver has carried out every command before the resume.
    pub fn check_finished(&mut self) -> CheckResult {
        match self.next() {
            Some(Op::Resume) | None => Ok(()),
            Some(op) => Err(format!(
                "the GSP was resumed, but command {} of the sequencer had not been carried out: {op:x?}",
                self.done
            )),
        }
    }
}
