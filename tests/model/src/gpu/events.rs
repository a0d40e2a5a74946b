// SPDX-License-Identifier: GPL-2.0

//! The events that the firmware sends on its own, in the formats that NVIDIA's driver reads.

use super::{rpc::Outgoing, Gpu};
use crate::{
    bytes::{put, words},
    error::{demand, expect, CheckResult},
    Fault, FaultKind,
};

const POST_EVENT: u32 = 0x1003;
const RC_TRIGGERED: u32 = 0x1004;
const ERROR_LOG: u32 = 0x1006;
const LOAD_SAMPLES: u32 = 0x1008;
const LIBOS_PRINT: u32 = 0x100c;
const BOOST_LIMITS: u32 = 0x100e;
const BRIDGELESS: u32 = 0x100f;
const VGPU_CONFIG: u32 = 0x1010;
const SYNC_BOARD: u32 = 0x1012;
const INBAND_DATA: u32 = 0x1013;
const GPU_DEGRADED: u32 = 0x1019;
const PLATFORM_STATE: u32 = 0x101a;
const FAULT_UP: u32 = 0x101b;
const TRACE: u32 = 0x101e;
const FATAL_LINK_ERROR: u32 = 0x101f;
const NOCAT_RECORD: u32 = 0x1020;
const FECS_ERROR: u32 = 0x1021;
const RECOVERY_ACTION: u32 = 0x1022;

/// `ROBUST_CHANNEL_FAST_PATH_ERROR`, which ends the firmware's reports of an ECC error.
const FAST_PATH_ERROR: u32 = 141;
const PMU_ENGINE: u32 = 0xf3d7_2200;

const HOSTILE_TEXT: &[u8] =
    b"\x1b[2J\x1b]0;title\x07\r\n<0>forged line\n%s%n\"\\\xff\xfe\xc2\x9b\xe2\x80\xae\x08\x7f";

/// Builds an event of `size` bytes that starts with the given words.
fn event(function: u32, size: usize, start: &[u32]) -> Outgoing {
    let mut payload = words(start);
    payload.resize(size, 0);
    Outgoing::event(function, payload)
}

fn xid(number: u32, text: &[u8]) -> Outgoing {
    let mut event = event(ERROR_LOG, 272, &[number, 0, 3]);
    put(&mut event.record.payload, 12, text);
    event
}

fn xids(number: u32, count: u32) -> impl Iterator<Item = Outgoing> {
    (0..count).map(move |_| xid(number, b"a fault played by the model"))
}

/// Builds an NVLink 5 error report, whose severity appears only in its text.
///
/// The text follows kernel logs of real B200s: the unit, the severity, the cross-containment and
/// injection flags, the link, and six registers.
fn nvlink_xid(number: u32, severity: &str) -> Outgoing {
    let (unit, interrupt_info) = match number {
        144 => ("SAW_MVB", 0x21),
        145 => ("RLW_RXPIPE", 0xc2),
        146 => ("TLW_CTRL", 0x123),
        147 => ("TREX", 0x184),
        148 => ("NVLPW_CTRL", 0x5),
        149 => ("NETIR_LINK_EVT", 0x260_01c6),
        _ => ("MSE", 0),
    };
    let others = " 0x00000000".repeat(5);
    let text = format!("{unit} {severity} XC0 i0 Link 00 ({interrupt_info:#010x}{others})");
    xid(number, text.as_bytes())
}

fn recovery_action(kind: u32, value: u32) -> Outgoing {
    event(RECOVERY_ACTION, 8, &[kind, (value != 0).into()])
}

/// A record of the firmware's error journal (`NV2080CtrlNocatJournalInsertRecord`).
#[derive(Default)]
struct Nocat<'a> {
    time: u64,
    kind: u8,
    bugcheck: u32,
    source: &'a [u8],
    subsystem: u32,
    error: u64,
    engine: &'a [u8],
    reason: u32,
    /// The number of bytes of diagnostic data that the record claims to hold.
    length: u32,
}

impl Nocat<'_> {
    fn event(&self) -> Outgoing {
        let mut record = vec![0; 1212];
        put(&mut record, 8, &self.time.to_le_bytes());
        put(&mut record, 16, &words(&[self.kind.into(), self.bugcheck]));
        put(&mut record, 24, self.source);
        put(&mut record, 92, &self.subsystem.to_le_bytes());
        put(&mut record, 96, &self.error.to_le_bytes());
        put(&mut record, 104, self.engine);
        put(&mut record, 172, &words(&[self.reason, self.length]));
        for index in 0..self.length.min(1024) as usize {
            record[180 + index] = index as u8;
        }
        Outgoing::event(NOCAT_RECORD, record)
    }
}

/// Builds the record of a failed assertion. Healthy firmware sends such records too.
pub(super) fn assertion() -> Outgoing {
    let record = Nocat {
        kind: 5,
        source: b"ASSERT",
        error: 0x13d_7f2a,
        ..Nocat::default()
    };
    record.event()
}

/// Returns the events that come with every boot and unload.
pub(super) fn routine() -> [Outgoing; 2] {
    [assertion(), event(LIBOS_PRINT, 8, &[PMU_ENGINE])]
}

/// Returns the events that NVIDIA's driver only logs or passes on to a client.
fn idle() -> Vec<Outgoing> {
    vec![
        // A P-state change for a client that no longer exists.
        event(POST_EVENT, 32, &[0xc1d0_7fff, 0xcaf0_0001, 33]),
        event(LOAD_SAMPLES, 16 + 72 * 56, &[2, 72 * 56]),
        event(LIBOS_PRINT, 16, &[PMU_ENGINE, 8]),
        event(BOOST_LIMITS, 16, &[0, 1, 1_695_000, 1_695_000]),
        event(BRIDGELESS, 8, &[1]),
        event(VGPU_CONFIG, 4, &[]),
        event(SYNC_BOARD, 4, &[]),
        event(INBAND_DATA, 260, &[16]),
        event(PLATFORM_STATE, 16, &[0, 1]),
        event(TRACE, 8, &[]),
        // The context switch trace buffer is full.
        event(FECS_ERROR, 8, &[0, 2]),
    ]
}

impl Gpu {
    /// Queues a fault's events. Returns `None` if the fault is not one that sends events.
    pub(super) fn post_events(&mut self, fault: Fault) -> Option<()> {
        let events = match fault.kind {
            FaultKind::UnknownEvent => vec![Outgoing::event(fault.or(0x1fff), vec![0xa5; 100])],
            FaultKind::ShortEvent => vec![event(fault.or(ERROR_LOG), 0, &[])],
            FaultKind::EventBurst => {
                let endless = routine().into_iter().cycle();
                endless.take(fault.or(500) as usize).collect()
            }
            FaultKind::IdleEvents => idle(),
            FaultKind::Xid => xids(79, fault.or(1)).collect(),
            FaultKind::XidOf => xids(fault.or(64), 1).collect(),
            FaultKind::XidFlood => xids(95, fault.or(300)).chain(xids(64, 1)).collect(),
            FaultKind::HostileXid => vec![xid(79, &HOSTILE_TEXT.repeat(8)[..260])],
            FaultKind::NeedsReset | FaultKind::NeedsDrain => {
                let bit = u32::from(fault.kind == FaultKind::NeedsDrain);
                let others = self.rm.reset_marks() & !(1 << bit);
                self.rm
                    .set_reset_marks(others | u32::from(fault.or(1) != 0) << bit);
                vec![recovery_action(0, 0)]
            }
            FaultKind::DrainPeers => vec![recovery_action(1, fault.or(1))],
            FaultKind::NeedsReboot => vec![recovery_action(2, fault.or(1))],
            FaultKind::RecoveryEvent => vec![recovery_action(fault.or(3), 1)],
            FaultKind::NvlinkFatalEvent => {
                let flags = [0, 1].map(|bit| (fault.or(0) >> bit & 1) as u8);
                vec![Outgoing::event(FATAL_LINK_ERROR, flags.into())]
            }
            FaultKind::NvlinkDegraded => vec![event(GPU_DEGRADED, 8, &[fault.or(0), 1])],
            FaultKind::NvlinkNotDegraded => vec![event(GPU_DEGRADED, 8, &[fault.or(0), 0])],
            FaultKind::NvlinkFaultUp => vec![event(FAULT_UP, 4, &[fault.or(0)])],
            FaultKind::NvlinkXidFatal => vec![nvlink_xid(fault.or(149), "Fatal")],
            FaultKind::NvlinkXidNonfatal => vec![nvlink_xid(fault.or(145), "Nonfatal")],
            FaultKind::RcTriggered => {
                let kind = fault.or(FAST_PATH_ERROR);
                self.hw.session.acks_due += u64::from(kind == FAST_PATH_ERROR);
                // The error is in the graphics engine, and names no channel.
                vec![event(RC_TRIGGERED, 48, &[1, u32::MAX, 0, 0, kind])]
            }
            FaultKind::Nocat | FaultKind::NocatInBoot => {
                let failure = |index| Nocat {
                    time: self.wall_time(),
                    kind: 2,
                    bugcheck: 0xb0,
                    source: b"MODEL_SOURCE",
                    subsystem: 7,
                    error: 0x1_0000_e000 + u64::from(index),
                    engine: b"MODEL_ENGINE",
                    reason: 3,
                    length: 16,
                };
                (0..fault.or(1)).map(|at| failure(at).event()).collect()
            }
            FaultKind::HostileNocat => {
                // Each text also fills the padding after its field, so that no zero byte ends it.
                let text = &HOSTILE_TEXT.repeat(2)[..68];
                let record = Nocat {
                    kind: 0xff,
                    source: text,
                    engine: text,
                    length: u32::MAX,
                    ..Nocat::default()
                };
                vec![record.event()]
            }
            _ => return None,
        };
        self.hw.session.outbox.extend(events);
        Some(())
    }

    /// Handles `ECC_NOTIFIER_WRITE_ACK`, which gets no reply.
    pub(super) fn take_ack(&mut self, payload: &[u8]) -> CheckResult {
        expect(
            "the size of an ECC error's acknowledgement",
            payload.len(),
            0,
        )?;
        demand!(
            self.hw.session.acks_due > 0,
            "the driver acknowledged an ECC error that the firmware had not reported"
        );
        self.hw.session.acks_due -= 1;
        self.report.ecc_acks += 1;
        Ok(())
    }
}
