// SPDX-License-Identifier: GPL-2.0

//! Decodes crash reports. A report is one packet that says what crashed, followed by packets with
//! details.
//!
//! Each packet has a header and a payload, both made of little-endian 64-bit words.

use core::fmt;

use super::wayfinder::{bits, size_in_bytes, SIGNATURE};

const WORD: usize = size_of::<u64>();

/// The types of packets that are decoded.
const REPORT: u64 = 0;
const CONTROL_REGISTERS: u64 = 1;
const GENERAL_REGISTERS: u64 = 2;
const TRACE: u64 = 3;

/// The reason why bytes cannot be decoded as a crash report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    Header(u64),
    Cut { need: u64, have: usize },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(header) => write!(f, "{header:#018x} is not the header of a report"),
            Self::Cut { need, have } => write!(f, "a packet of {need} bytes ends after {have}"),
        }
    }
}

/// An iterator over little-endian 64-bit words.
#[derive(Clone, Default)]
pub(crate) struct Words<'a>(&'a [u8]);

impl Iterator for Words<'_> {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_le_bytes(*word))
    }
}

struct Packet<'a> {
    header: u64,
    payload: Words<'a>,
}

impl<'a> Packet<'a> {
    /// Parses the first packet in `bytes`, and returns it with the bytes that follow it.
    fn parse(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Error> {
        let cut = |payload| Error::Cut {
            need: payload + WORD as u64,
            have: bytes.len(),
        };
        let (header, rest) = bytes.split_first_chunk().ok_or(cut(0))?;
        let header = u64::from_le_bytes(*header);
        if bits(header, 0..16) != SIGNATURE || bits(header, 16..20) != 1 {
            return Err(Error::Header(header));
        }
        let size = size_in_bytes(bits(header, 20..22), bits(header, 22..32));
        let halves = size
            .try_into()
            .ok()
            .and_then(|at| rest.split_at_checked(at));
        let (payload, rest) = halves.ok_or(cut(size))?;
        let payload = Words(payload);
        Ok((Self { header, payload }, rest))
    }

    fn kind(&self) -> u64 {
        bits(self.header, 32..40)
    }

    /// Returns the words of the payload, or `None` unless there are exactly `N`.
    fn fields<const N: usize>(mut self) -> Option<[u64; N]> {
        (self.payload.0.len() == N * WORD)
            .then(|| [(); N].map(|()| self.payload.next().unwrap_or(0)))
    }
}

/// The firmware operating system that wrote a report. The meaning of some fields depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reporter {
    Libos2,
    Libos3,
    Unknown,
}

/// A privilege level of the RISC-V core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Machine,
    Supervisor,
    User,
    Unspecified,
}

/// The kind of failure that caused a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Exception,
    Timeout,
    /// A panic, with a reason code whose meaning depends on the [`Reporter`].
    Panic(u8),
    Unknown,
}

/// The part of the firmware to which the damage of a crash is confined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Containment {
    Unspecified,
    Task,
    Kernel,
    Monitor,
    Hart,
    Uncontained,
    Unknown,
}

/// What crashed, where and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Crash {
    pub(crate) reporter: Reporter,
    pub(crate) version: u32,
    pub(crate) partition: u8,
    pub(crate) ucode: u8,
    pub(crate) mode: Mode,
    pub(crate) task: Option<u8>,
    pub(crate) cause: Cause,
    pub(crate) containment: Containment,
    pub(crate) pc: u64,
    /// Extra data about the cause. For an exception, this is the core's `xcause` register.
    pub(crate) data: u64,
}

impl Crash {
    fn decode([signature, _reporter_id, stamp, source, cause, pc, data]: [u64; 7]) -> Self {
        let reporter = match &signature.to_be_bytes() {
            b"LIBOS2.0" => Reporter::Libos2,
            b"LIBOS3.1" => Reporter::Libos3,
            _ => Reporter::Unknown,
        };
        let [partition, ucode, mode, task, ..] = source.to_le_bytes();
        let [_, _, _, _, reason, ..] = cause.to_le_bytes();
        Self {
            reporter,
            // CAST: The version is the low half. The high half is a time on the firmware's clock.
            version: stamp as u32,
            partition,
            ucode,
            mode: match mode & 0b111 {
                1 => Mode::Machine,
                2 => Mode::Supervisor,
                3 => Mode::User,
                _ => Mode::Unspecified,
            },
            task: (reporter != Reporter::Unknown && task != u8::MAX).then_some(task),
            cause: match bits(cause, 0..4) {
                0 => Cause::Exception,
                1 => Cause::Timeout,
                2 => Cause::Panic(reason),
                _ => Cause::Unknown,
            },
            containment: match bits(cause, 4..8) {
                // NVIDIA's driver uses this field only in reports from LIBOS 3.
                _ if reporter != Reporter::Libos3 => Containment::Unspecified,
                0 => Containment::Unspecified,
                1 => Containment::Monitor,
                2 => Containment::Kernel,
                3 => Containment::Task,
                4 => Containment::Hart,
                15 => Containment::Uncontained,
                _ => Containment::Unknown,
            },
            pc,
            data,
        }
    }

    /// Returns whether the firmware's resource manager may have survived this crash. NVIDIA's
    /// driver decides this in `kgspCrashCatReportImpactsGspRm`.
    pub(crate) fn is_contained(&self) -> bool {
        match self.containment {
            Containment::Monitor | Containment::Hart | Containment::Uncontained => false,
            // LIBOS 2 does not report containment, but it has a single kernel whose crash ends
            // every task. NVIDIA's driver notices that only when its next command times out.
            _ if self.reporter == Reporter::Libos2 => {
                !matches!(self.mode, Mode::Machine | Mode::Supervisor)
            }
            _ => true,
        }
    }
}

/// A decoded crash report.
#[derive(Clone)]
pub(crate) struct Report<'a> {
    pub(crate) crash: Crash,
    /// The address or instruction that caused an exception (`xtval`).
    pub(crate) trap_value: Option<u64>,
    /// The return address and the stack pointer.
    pub(crate) frame: Option<(u64, u64)>,
    /// Return addresses, innermost first.
    pub(crate) stack: Words<'a>,
    /// Addresses from the core's trace buffer.
    pub(crate) trace: Words<'a>,
    /// The raw bytes of all the report's packets, including those that were not decoded.
    pub(crate) packets: &'a [u8],
}

impl<'a> Report<'a> {
    /// Parses the first report in `bytes`, and returns it with the bytes that follow it. A report
    /// ends where the next report or an invalid packet starts.
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Error> {
        let (first, mut rest) = Packet::parse(bytes)?;
        let refusal = Error::Header(first.header);
        let fields = (first.kind() == REPORT).then(|| first.fields()).flatten();
        let mut report = Self {
            crash: Crash::decode(fields.ok_or(refusal)?),
            trap_value: None,
            frame: None,
            stack: Words::default(),
            trace: Words::default(),
            packets: &[],
        };
        while let Ok((packet, after)) = Packet::parse(rest) {
            match packet.kind() {
                REPORT => break,
                CONTROL_REGISTERS => {
                    report.trap_value = packet.fields::<7>().map(|[.., xtval, _, _]| xtval);
                }
                GENERAL_REGISTERS => {
                    report.frame = packet.fields::<31>().map(|[ra, sp, ..]| (ra, sp));
                }
                TRACE if bits(packet.header, 43..44) == 0 => report.stack = packet.payload,
                TRACE => report.trace = packet.payload,
                _ => {}
            }
            rest = after;
        }
        report.packets = bytes.get(..bytes.len() - rest.len()).unwrap_or_default();
        Ok((report, rest))
    }

    /// Returns as many of the report's leading packets as fit in `room` bytes.
    pub(crate) fn packets_within(&self, room: usize) -> &'a [u8] {
        let fitting = self.packets.get(..room).unwrap_or(self.packets);
        Self::parse(fitting).map_or(&[], |(report, _)| report.packets)
    }
}
