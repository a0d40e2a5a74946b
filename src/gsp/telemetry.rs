// SPDX-License-Identifier: GPL-2.0

//! Temperatures, power, clocks and load, from a page that the firmware writes while asked to.

use core::mem::offset_of;

use kernel::{
    prelude::*,
    sync::barrier::{dma_mb, Read},
    time::{delay::fsleep, Delta},
};
use zerocopy::FromZeros;

use super::{queue::Queue, rm::Tree, Gsp};
use crate::{
    abi::{raw, PAGE},
    gpu::Gpu,
    sys::{dma::Buffer, time::Moment, wait::Patience},
};

/// How often the firmware takes its readings: NVIDIA's default.
const PERIOD_MS: u32 = 500;
/// How long a reader waits for the first readings, rather than show none.
const WARM_UP: Delta = Delta::from_millis(2 * PERIOD_MS as i64);
/// The firmware stops this long after the last reader.
const LINGER: Delta = Delta::from_secs(5);
/// How long a reader tries to catch a section between two writes.
const WRITER_PATIENCE: Delta = Delta::from_millis(500);
const RETRY_PAUSE: Delta = Delta::from_millis(2);

const POLLED: u32 =
    raw::RM_POLL_CLOCK | raw::RM_POLL_PERF | raw::RM_POLL_POWER | raw::RM_POLL_THERMAL;

/// A part of the page that is written as a whole. It starts with a 64-bit stamp.
pub(crate) struct Section<T>(usize, core::marker::PhantomData<T>);

macro_rules! sections {
    ($($name:ident: $type:ident = $field:ident $([$index:ident])?;)+) => {$(
        #[doc = concat!("The `", stringify!($field), "` of the page.")]
        pub(crate) const $name: Section<raw::$type> = Section(
            offset_of!(raw::rm_telemetry, $field)
                $(+ raw::$index as usize * size_of::<raw::$type>())?,
            core::marker::PhantomData,
        );
    )+};
}

sections! {
    CLOCKS: rm_clocks = clocks;
    THROTTLE: rm_throttle = throttle;
    LOAD: rm_load = load;
    PSTATE: rm_pstate = pstate;
    POWER_LIMIT: rm_power_limit = power_limit;
    GPU_TEMPERATURE: rm_temperature = temperatures[RM_TEMPERATURE_GPU];
    MEMORY_TEMPERATURE: rm_temperature = temperatures[RM_TEMPERATURE_MEMORY];
    AVERAGE_POWER: rm_average_power = average_power;
    POWER: rm_instant_power = instant_power;
}

/// The shared page.
pub(super) struct Page(Buffer);

impl Page {
    pub(super) fn new(gpu: &Gpu) -> Result<Self> {
        Buffer::zeroed(&gpu.pci, PAGE).map(Self)
    }

    /// Copies a section, and gives its stamp too, unless the firmware was writing it meanwhile.
    fn copy<T: FromBytes + IntoBytes>(&self, section: &Section<T>) -> Result<Option<(u64, T)>> {
        let mut copy = T::new_zeroed();
        let stamp = self.0.load64(section.0)?;
        dma_mb(Read);
        self.0.read(section.0, copy.as_mut_bytes())?;
        dma_mb(Read);
        let writing = stamp >= raw::RM_STAMP_SEQUENCE_BASE && stamp % 2 == 1;
        Ok((!writing && self.0.load64(section.0)? == stamp).then_some((stamp, copy)))
    }
}

/// When the firmware began to take readings, and when someone last wanted one.
#[derive(Clone, Copy)]
struct Polling {
    since: Moment,
    wanted: Moment,
}

/// What the firmware has been told about the page.
pub(super) struct Feed {
    attached: bool,
    polling: Option<Polling>,
    /// The page as it was when polling began, to tell new readings from old.
    before: KBox<raw::rm_telemetry>,
}

impl Feed {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            attached: false,
            polling: None,
            before: crate::sys::zeroed_box()?,
        })
    }

    /// Forgets the firmware that ran before.
    pub(super) fn restart(&mut self, page: &Page) -> Result {
        (self.attached, self.polling) = (false, None);
        page.0.clear()
    }

    /// Makes sure that readings are being taken, and gives the time since which they are.
    fn want(
        &mut self,
        page: &Page,
        queue: &mut Queue,
        internal: Tree,
        patience: Patience,
    ) -> Result<Moment> {
        let now = Moment::now();
        if let Some(polling) = &mut self.polling {
            polling.wanted = now;
            return Ok(polling.since);
        }
        if !self.attached {
            attach(queue, internal, page.0.address(), patience)?;
            self.attached = true;
        }
        page.0.read(0, self.before.as_mut_bytes())?;
        poll(queue, internal, POLLED, patience)?;
        self.polling = Some(Polling {
            since: now,
            wanted: now,
        });
        Ok(now)
    }

    /// Stops the readings if nobody has wanted one lately.
    pub(super) fn rest(&mut self, queue: &mut Queue, internal: Tree, patience: Patience) -> Result {
        match self
            .polling
            .take_if(|polling| polling.wanted.elapsed() > LINGER)
        {
            Some(_) => poll(queue, internal, 0, patience),
            None => Ok(()),
        }
    }

    /// Takes the page back from the firmware.
    pub(super) fn detach(
        &mut self,
        queue: &mut Queue,
        internal: Tree,
        patience: Patience,
    ) -> Result {
        if self.polling.take().is_some() {
            poll(queue, internal, 0, patience)?;
        }
        if core::mem::take(&mut self.attached) {
            attach(queue, internal, 0, patience)?;
        }
        Ok(())
    }
}

fn attach(queue: &mut Queue, internal: Tree, address: u64, patience: Patience) -> Result {
    let mut params = raw::rm_attach_telemetry { address };
    queue.own_control(internal, raw::RM_ATTACH_TELEMETRY, &mut params, patience)
}

fn poll(queue: &mut Queue, internal: Tree, mask: u32, patience: Patience) -> Result {
    let mut params = raw::rm_poll_telemetry {
        mask: mask.into(),
        period_ms: PERIOD_MS,
        ..FromZeros::new_zeroed()
    };
    queue.own_control(internal, raw::RM_POLL_TELEMETRY, &mut params, patience)
}

impl Gsp {
    /// Reads a section whole. It is `ENODATA` while the firmware has not written it, or is down.
    pub(crate) fn sense<T: FromBytes + IntoBytes>(&self, section: Section<T>) -> Result<T> {
        let (since, old_stamp) = self.start_sensing(section.0).map_err(|err| match err {
            err if err == EINTR => err,
            _ => ENODATA,
        })?;
        let warm = since.plus(WARM_UP);
        let patience =
            Patience::killable(Moment::after(WRITER_PATIENCE).max(warm.plus(WRITER_PATIENCE)));
        loop {
            match self.page.copy(&section)? {
                Some((stamp, copy)) if stamp != old_stamp && stamp != 0 => return Ok(copy),
                // What is left from an earlier time of polling is no reading.
                Some(_) if warm.has_passed() => return Err(ENODATA),
                _ => {}
            }
            patience.check()?;
            fsleep(RETRY_PAUSE);
        }
    }

    /// Gives the time since which readings are taken, and the stamp at `offset` from before then.
    fn start_sensing(&self, offset: usize) -> Result<(Moment, u64)> {
        let patience = self.patience();
        self.converse(patience, |link, internal| {
            // Seen through once begun, or the firmware could be left polling for nobody.
            let firm = Patience::firm(patience.until);
            let since = link
                .feed
                .want(&self.page, &mut link.queue, internal, firm)?;
            let before = link.feed.before.as_bytes().get(offset..).ok_or(ERANGE)?;
            Ok((since, u64::read_from_prefix(before).map_err(|_| ERANGE)?.0))
        })
    }
}
