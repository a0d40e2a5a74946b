// SPDX-License-Identifier: GPL-2.0

//! Collects the firmware's crash reports, which use NVIDIA's CrashCat protocol.
//!
//! The firmware appends a report to a queue, writes the queue's location to registers (the
//! wayfinder), and raises the halt interrupt. The GSP's core keeps running. The report says whether
//! the firmware's resource manager (RM) has survived.

mod report;
mod text;
mod wayfinder;

use core::fmt;

use kernel::{
    prelude::*,
    sizes::SZ_4K,
    sync::{new_mutex, Mutex},
    time::Delta,
};

use crate::{
    falcon::Falcon,
    gpu::{window, Gpu},
    sys::{
        dma::Buffer,
        text::Cursor,
        time::{wall_clock_ns, RateLimit},
    },
};
use report::{Crash, Report};
use wayfinder::{Aperture, Queue, Registers, Waiting};

/// The number of reports that are kept for a dump. `KEPT_SIZE` limits the bytes kept of each.
const KEPT: usize = 8;
const KEPT_SIZE: usize = SZ_4K;

/// The maximum number of bytes that [`CrashCat::show_reports`] writes.
pub(crate) const REPORTS_SIZE: usize = KEPT * (text::MAX_LINE + 32);
/// The maximum number of bytes that [`CrashCat::show_packets`] writes.
pub(crate) const PACKETS_SIZE: usize = (KEPT + 1) * KEPT_SIZE;

/// How long to wait for the firmware to queue its first report after the wayfinder handshake.
const HANDSHAKE_TIMEOUT: Delta = Delta::from_secs(1);
/// The maximum number of times that one call of [`CrashCat::collect`] empties the queue.
const ROUNDS: usize = 4;

/// The severity of the worst crash that one call of [`CrashCat::collect`] found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WorstCrash {
    /// There was no report, or none that could be read.
    None,
    /// The crash was contained, so the firmware can probably continue.
    Contained,
    /// The firmware cannot continue, and the GPU needs a reset.
    Uncontained,
}

/// The raw packets of one crash report, and the time at which the driver read them.
struct Record {
    time_ns: u64,
    packets: KVec<u8>,
}

struct State {
    queue: Option<Queue>,
    /// The first uncontained crash that the latest `collect` found, or else its last crash.
    worst: Option<Crash>,
    /// The reports that are kept for a dump, oldest first.
    records: KVec<Record>,
    /// The most recent bytes from the queue that could not be decoded as a report.
    undecoded: KVec<u8>,
    limit: RateLimit,
}

/// Reads and keeps one GPU's crash reports.
#[pin_data]
pub(crate) struct CrashCat {
    host_queue: Option<Buffer>,
    #[pin]
    state: Mutex<State>,
}

impl CrashCat {
    /// Creates the reader, and allocates a report queue if the chip's firmware expects one from the
    /// host.
    pub(crate) fn new(gpu: &Gpu) -> impl PinInit<Self, Error> + '_ {
        try_pin_init!(Self {
            host_queue: match gpu.family().crash_queue_size {
                0 => None,
                size => Some(Buffer::zeroed(&gpu.pci, size)?),
            },
            state <- new_mutex!(State {
                queue: None,
                worst: None,
                records: KVec::new(),
                undecoded: KVec::new(),
                limit: RateLimit::new(),
            }),
        })
    }

    /// Returns the host's report queue, if this chip has one. Its address goes into the boot
    /// metadata.
    pub(crate) fn queue(&self) -> Option<&Buffer> {
        self.host_queue.as_ref()
    }

    /// Forgets the queue's location before a new boot of the firmware. Earlier reports are kept.
    pub(crate) fn restart(&self) -> Result {
        let mut state = self.state.lock();
        (state.queue, state.worst) = (None, None);
        self.queue().map_or(Ok(()), Buffer::clear)
    }

    /// Clears the halt interrupt, and reads, logs and keeps all queued crash reports. Returns the
    /// severity of the worst one.
    #[cold]
    pub(crate) fn collect(&self, gpu: &Gpu) -> WorstCrash {
        let state = &mut *self.state.lock();
        state.worst = None;
        // A report that arrives during the read raises the interrupt again. If that interrupt
        // stayed pending, it would later look like a halt without a report. So repeat until a round
        // finds no report.
        for _ in 0..ROUNDS {
            Falcon::gsp(gpu).clear_halt_interrupt();
            match self.take(gpu, state) {
                Ok(bytes) if bytes.is_empty() => break,
                Ok(bytes) => state.decode(gpu, &bytes),
                Err(cause) => {
                    state.log_lost_report(gpu, cause);
                    break;
                }
            }
        }
        match state.worst {
            None => WorstCrash::None,
            Some(crash) if crash.is_contained() => WorstCrash::Contained,
            Some(_) => WorstCrash::Uncontained,
        }
    }

    /// Removes all queued bytes from the report queue, and returns them.
    fn take(&self, gpu: &Gpu, state: &mut State) -> Result<KVVec<u8>, Unreadable> {
        let gsp = Falcon::gsp(gpu);
        if state.queue.is_none() {
            state.queue = Queue::find(&gsp)?;
            if let Some(queue) = state.queue.filter(Queue::needs_handshake) {
                let announced = || Ok(queue.waiting(&gsp).map_or(true, |new| new.len() > 0));
                gpu.poll(HANDSHAKE_TIMEOUT, announced)
                    .map_err(|err| Unreadable::Copy(queue, err))?;
            }
        }
        let Some(queue) = state.queue else {
            return Ok(KVVec::new());
        };
        let waiting = queue.waiting(&gsp)?;
        if waiting.len() == 0 {
            return Ok(KVVec::new());
        }
        let bytes = self.copy(gpu, &queue, &waiting);
        let bytes = bytes.map_err(|err| Unreadable::Copy(queue, err))?;
        queue.release(&gsp, waiting);
        Ok(bytes)
    }

    fn copy(&self, gpu: &Gpu, queue: &Queue, waiting: &Waiting) -> Result<KVVec<u8>> {
        let mut bytes = KVVec::from_elem(0, waiting.len(), GFP_KERNEL)?;
        let mut room = Cursor::new(&mut bytes);
        for run in waiting.runs() {
            let (address, out) = (queue.address + run.start as u64, room.take(run.len()));
            match queue.aperture {
                Aperture::Host => {
                    // Read only the driver's own buffer, whatever host address the firmware gave.
                    let ours = self.queue().filter(|ours| ours.address() == queue.address);
                    ours.ok_or(EFAULT)?.read(run.start, out)?;
                }
                Aperture::Vram => window::read(gpu, address, out)?,
                Aperture::Dmem => Falcon::gsp(gpu).read_dmem(address, out)?,
                Aperture::Emem => Falcon::gsp(gpu).read_emem(address, out)?,
            }
        }
        Ok(bytes)
    }

    /// Returns the text of Xid 120 for the crash that the latest [`Self::collect`] found.
    pub(crate) fn xid_text(&self) -> impl fmt::Display {
        struct Text(Option<Crash>);

        impl fmt::Display for Text {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    Some(crash) => write!(f, "{crash}"),
                    None => write!(f, "GSP halted with no readable crash report"),
                }
            }
        }
        Text(self.state.lock().worst)
    }

    /// Writes a line for each report that is kept, oldest first.
    pub(crate) fn show_reports(&self, out: &mut Cursor<'_>) -> Result {
        for record in self.state.lock().records.iter() {
            let (report, _) = Report::parse(&record.packets).map_err(|_| EINVAL)?;
            writeln!(out, "time_ns={} {}", record.time_ns, text::Fields(&report));
        }
        Ok(())
    }

    /// Writes the raw packets of the kept reports, and then the latest bytes that could not be
    /// decoded.
    pub(crate) fn show_packets(&self, out: &mut Cursor<'_>) -> Result {
        let state = self.state.lock();
        for record in state.records.iter() {
            out.push(&record.packets);
        }
        out.push(&state.undecoded);
        Ok(())
    }
}

impl State {
    fn decode(&mut self, gpu: &Gpu, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match Report::parse(bytes) {
                Ok((report, rest)) => {
                    self.note(gpu, &report);
                    bytes = rest;
                }
                Err(cause) => {
                    let start = bytes.get(..KEPT_SIZE).unwrap_or(bytes);
                    self.undecoded = to_vec(start).unwrap_or_default();
                    return self.log_lost_report(gpu, cause);
                }
            }
        }
    }

    fn note(&mut self, gpu: &Gpu, report: &Report<'_>) {
        let crash = report.crash;
        let decides = self.worst.is_none_or(|worst| worst.is_contained());
        if decides {
            self.worst = Some(crash);
        }
        let (reach, fatal) = match crash.is_contained() {
            true => ("contained", false),
            false => ("uncontained", true),
        };
        // The crash that causes a reset is always logged, even during a flood of other reports.
        if (decides && fatal) || self.limit.allows() {
            let details = text::Addresses(report);
            dev_err!(
                gpu.dev(),
                "{}\n",
                format_args!("{reach} crash: {crash}{details}")
            );
        }
        if self.keep(report).is_err() {
            self.log_lost_report(gpu, "out of memory while saving it for a dump");
        }
    }

    fn keep(&mut self, report: &Report<'_>) -> Result {
        let record = Record {
            time_ns: wall_clock_ns(),
            packets: to_vec(report.packets_within(KEPT_SIZE))?,
        };
        if self.records.len() == KEPT {
            self.records.remove(0)?;
        }
        Ok(self.records.push(record, GFP_KERNEL)?)
    }

    fn log_lost_report(&mut self, gpu: &Gpu, cause: impl fmt::Display) {
        if self.limit.allows() {
            dev_err!(
                gpu.dev(),
                "{}\n",
                format_args!("lost a crash report: {cause}")
            );
        }
    }
}

fn to_vec(bytes: &[u8]) -> Result<KVec<u8>> {
    let mut copy = KVec::new();
    copy.extend_from_slice(bytes, GFP_KERNEL)?;
    Ok(copy)
}

/// The reason why the report queue cannot be read.
enum Unreadable {
    Wayfinder(wayfinder::Error),
    Copy(Queue, Error),
}

impl From<wayfinder::Error> for Unreadable {
    fn from(cause: wayfinder::Error) -> Self {
        Self::Wayfinder(cause)
    }
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Wayfinder(cause) => write!(f, "{cause}"),
            Self::Copy(queue, err) => write!(
                f,
                "cannot read the queue at {:?} address {:#x}: {err:?}",
                queue.aperture, queue.address
            ),
        }
    }
}

impl Registers for Falcon<'_> {
    fn read(&self, offset: usize) -> u32 {
        self.read_scratch(offset).unwrap_or(u32::MAX)
    }

    fn write(&self, offset: usize, value: u32) {
        self.write_scratch(offset, value);
    }
}
