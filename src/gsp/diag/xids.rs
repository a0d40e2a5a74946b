// SPDX-License-Identifier: GPL-2.0

//! Counts Xids, which are NVIDIA's numbered GPU errors, and logs them in the format that log
//! monitors expect.

use core::fmt::Display;

use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};
use zerocopy::FromZeros;

use super::{history::History, severity};
use crate::{
    abi::raw,
    gpu::Gpu,
    sys::{
        notify,
        text::{set_field, Cursor},
        time::{wall_clock_ns, RateLimit},
    },
};

/// `ROBUST_CHANNEL_GPU_HAS_FALLEN_OFF_THE_BUS`.
pub(crate) const OFF_THE_BUS: u32 = 79;
/// `SEC_FAULT_ERROR`.
pub(crate) const SECURITY_FAULT: u32 = 110;
/// `GSP_RPC_TIMEOUT`.
pub(crate) const RPC_TIMEOUT: u32 = 119;
/// `GSP_ERROR`.
pub(crate) const GSP_ERROR: u32 = 120;
/// `GPU_RECOVERY_ACTION_CHANGED`.
pub(crate) const ACTION_CHANGED: u32 = 154;

/// Every Xid number that NVIDIA has defined is below this limit, and always gets its own record.
const DEFINED: u32 = 256;
/// How many Xid numbers from [`DEFINED`] up get their own record. Any more share one record.
const SPARE: usize = 32;
const RECORDS: usize = DEFINED as usize + SPARE + 1;

/// The maximum number of bytes that [`Table::show`] writes.
pub(crate) const SIZE: usize = RECORDS * size_of::<raw::nvgsp_xid>();

/// A table with one record for each Xid number that has occurred.
#[pin_data]
pub(crate) struct Table {
    /// Allocated in advance, because an Xid may arrive when memory is short.
    #[pin]
    records: Mutex<KVVec<raw::nvgsp_xid>>,
}

fn record_of(
    records: &mut KVVec<raw::nvgsp_xid>,
    mut xid: u32,
    now: u64,
) -> Option<&mut raw::nvgsp_xid> {
    let known = |xid| records.iter().any(|record| record.xid == xid);
    let spare_used = records
        .iter()
        .filter(|record| record.xid >= DEFINED)
        .count();
    if xid >= DEFINED && spare_used >= SPARE && !known(xid) {
        xid = raw::NVGSP_XID_OTHER;
    }
    if !known(xid) {
        let new = raw::nvgsp_xid {
            xid,
            first_ns: now,
            ..FromZeros::new_zeroed()
        };
        records.push_within_capacity(new).ok()?;
    }
    records.iter_mut().find(|record| record.xid == xid)
}

impl Table {
    pub(super) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            records <- new_mutex!(KVVec::with_capacity(RECORDS, GFP_KERNEL)?),
        })
    }

    /// Counts an Xid, and returns whether it is the first of its number in this boot.
    ///
    /// The text of a fatal report is not replaced by that of a later, nonfatal one.
    fn add(&self, xid: u32, now: u64, text: &[u8]) -> bool {
        record_of(&mut self.records.lock(), xid, now).is_none_or(|record| {
            let was_fatal = record.count > 0 && severity::needs_reset(xid, record.text.as_bytes());
            if !was_fatal || severity::needs_reset(xid, text) {
                Cursor::new(record.text.as_mut_bytes()).push(text);
            }
            record.count = record.count.saturating_add(1);
            record.count_since_boot = record.count_since_boot.saturating_add(1);
            record.last_ns = now;
            record.count_since_boot == 1
        })
    }

    fn restart(&self) {
        for record in self.records.lock().iter_mut() {
            record.count_since_boot = 0;
        }
    }

    pub(super) fn clear(&self) {
        self.records.lock().clear();
    }

    /// Discards the Xids from before the firmware's current boot.
    pub(super) fn keep_this_boot(&self) {
        self.records.lock().retain(|record| {
            if record.count > record.count_since_boot {
                (record.count, record.first_ns) = (record.count_since_boot, record.last_ns);
            }
            record.count > 0
        });
    }

    /// Writes the records in binary. They are little-endian, because the driver builds only for
    /// little-endian machines.
    pub(crate) fn show(&self, out: &mut Cursor<'_>) -> Result {
        out.push(self.records.lock().as_bytes());
        Ok(())
    }
}

/// The Xids of one GPU.
#[pin_data]
pub(crate) struct Xids {
    gpu: Arc<Gpu>,
    #[pin]
    since_probe: Table,
    history: Arc<History>,
    #[pin]
    repeats: Mutex<RateLimit>,
}

impl Xids {
    pub(super) fn new(gpu: Arc<Gpu>, history: Arc<History>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            gpu,
            since_probe <- Table::new(),
            history,
            repeats <- new_mutex!(RateLimit::new()),
        })
    }

    pub(super) fn restart(&self) {
        self.since_probe.restart();
        self.history.xids.restart();
    }

    /// Counts and logs an Xid. The first Xid of each number in a boot is always logged, and repeats
    /// are rate-limited. `text` must contain only printable characters.
    #[inline(never)]
    pub(crate) fn record(&self, xid: u32, text: impl Display) {
        let now = wall_clock_ns();
        let mut stored = raw::nvgsp_xid::new_zeroed().text;
        let stored = stored.as_mut_bytes();
        set_field(stored, &text);
        // The history comes first, so that the Xid is there for whoever sees `xid_count` rise.
        self.history.xids.add(xid, now, stored);
        if severity::is_nvlink_failure(xid) {
            self.history.note_nvlink_fault(&self.gpu);
        }
        if severity::needs_reset(xid, stored) {
            self.history.note_fatal_xid();
        }
        if self.since_probe.add(xid, now, stored) || self.repeats.lock().allows() {
            let domain = self.gpu.pci.domain();
            let [bus, function] = self.gpu.pci.bound().dev_id().to_be_bytes();
            let slot = function >> 3;
            dev_warn!(
                self.gpu.dev(),
                "{}\n",
                format_args!("NVRM: Xid (PCI:{domain:04x}:{bus:02x}:{slot:02x}): {xid}, {text}")
            );
        }
        notify::sysfs(&self.gpu.pci, c"xid_count");
    }

    /// Returns the number of Xids since the probe.
    pub(crate) fn total(&self) -> u64 {
        let records = self.since_probe.records.lock();
        records
            .iter()
            .fold(0, |sum, record| sum.saturating_add(record.count))
    }

    /// Writes the records of the Xids since the probe.
    pub(crate) fn show(&self, out: &mut Cursor<'_>) -> Result {
        self.since_probe.show(out)
    }
}
