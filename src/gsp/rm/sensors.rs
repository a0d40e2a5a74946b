// SPDX-License-Identifier: GPL-2.0

//! Reads temperatures, power, clocks and load from a shared page that the firmware updates on
//! request.
//!
//! Any user may read the sensors, so a read never sends a command to the firmware. A read only
//! records that values are wanted, and [`Sensors::update`] then starts the firmware's sampling.

mod ages;

use core::mem::offset_of;

use kernel::{
    prelude::*,
    sync::{
        barrier::{dma_mb, Read},
        new_mutex, Mutex,
    },
    time::Delta,
};
use zerocopy::FromZeros;

use super::Rm;
use crate::{
    abi::{raw, PAGE},
    gpu::Gpu,
    sys::{dma::Buffer, time::Instant, wait::Deadline},
};
use ages::Ages;

/// The firmware's sampling period, which is also how long the first reader waits. NVIDIA's driver
/// allows 100 to 1000 ms, and uses 100 ms on data-centre boards and 500 ms on others.
const PERIOD_MS: u32 = 250;
/// How long a reader waits for the first samples before it reports that there is no data.
const WARM_UP: Delta = Delta::from_secs(1);
/// The maximum age of a sample that is returned. If every sample is older, the firmware may be
/// hung.
const STALE: Delta = Delta::from_secs(2);
/// How long sampling continues after the last read. This is also the delay before the driver asks
/// again after the firmware has refused to sample.
const LINGER: Delta = Delta::from_secs(5);
/// How long a reader keeps retrying while the firmware is in the middle of writing a section.
const WRITER_TIMEOUT: Delta = Delta::from_millis(500);
/// The pause before a section that is being written is read again. `WARM_UP_PAUSE` is the pause for
/// a section that has no fresh sample yet.
const RETRY_PAUSE: Delta = Delta::from_millis(2);
const WARM_UP_PAUSE: Delta = Delta::from_millis(10);

const POLLED: u32 =
    raw::RM_POLL_CLOCK | raw::RM_POLL_PERF | raw::RM_POLL_POWER | raw::RM_POLL_THERMAL;

/// The offset of a part of the sensor page that the firmware writes as a unit. Each section starts
/// with a 64-bit stamp that changes with every write.
pub(crate) struct Section<T>(usize, core::marker::PhantomData<T>);

macro_rules! sections {
    ($($name:ident: $type:ident = $field:ident $([$index:ident])?;)+) => {
        const OFFSETS: &[usize] = &[$($name.0),+];
    $(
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

/// Whether the firmware is sampling, with the time at which it started or refused.
#[derive(Clone, Copy)]
enum Sampling {
    Off,
    On(Instant),
    Refused(Instant),
}

/// The state of sampling. Only the task that holds the message queue changes `attached` and
/// `sampling`.
struct State {
    attached: bool,
    sampling: Sampling,
    last_read: Option<Instant>,
    /// When the firmware was last asked to sample.
    last_request: Instant,
    ages: Ages,
}

/// The sensor page that is shared with the firmware, and the state of its sampling.
#[pin_data]
pub(crate) struct Sensors {
    page: Buffer,
    #[pin]
    state: Mutex<State>,
}

impl Sensors {
    pub(crate) fn new(gpu: &Gpu) -> impl PinInit<Self, Error> + '_ {
        try_pin_init!(Self {
            page: Buffer::zeroed(&gpu.pci, PAGE)?,
            state <- new_mutex!(State {
                attached: false,
                sampling: Sampling::Off,
                last_read: None,
                last_request: Instant::now(),
                ages: Ages::new(),
            }),
        })
    }

    /// Resets the state and clears the page before the firmware is started.
    pub(crate) fn restart(&self) -> Result {
        let mut state = self.state.lock();
        (state.attached, state.sampling, state.last_read) = (false, Sampling::Off, None);
        self.page.clear()
    }

    /// Returns a consistent copy of `section`. Fails with `ENODATA` if the firmware has not written
    /// the section recently.
    ///
    /// While sampling is off, this calls `request`, which must either schedule [`Self::update`] or
    /// fail.
    pub(crate) fn read<T: FromBytes + IntoBytes>(
        &self,
        section: Section<T>,
        deadline: Deadline,
        request: impl Fn() -> Result,
    ) -> Result<T> {
        let since = loop {
            let mut state = self.state.lock();
            state.last_read = Some(Instant::now());
            match state.sampling {
                Sampling::On(since) => break since,
                Sampling::Refused(_) => return Err(ENODATA),
                Sampling::Off => drop(state),
            }
            request()?;
            deadline.sleep(RETRY_PAUSE)?;
        };

        let deadline = Deadline::after(WARM_UP + WRITER_TIMEOUT).killable();
        loop {
            let warm = since.elapsed() >= WARM_UP;
            let mut state = self.state.lock();
            state.ages.poll(&self.page)?;
            let fresh = state.ages.is_younger(section.0, STALE);
            if !fresh && warm && state.ages.is_older(section.0, WARM_UP) {
                return Err(ENODATA);
            }
            drop(state);
            if !fresh {
                deadline.sleep(WARM_UP_PAUSE)?;
            } else if let Some(copy) = self.copy(&section)? {
                return Ok(copy);
            } else {
                deadline.sleep(RETRY_PAUSE)?;
            }
        }
    }

    /// Copies a section. Returns `None` if the section is invalid, or if the firmware wrote to it
    /// during the copy.
    fn copy<T: FromBytes + IntoBytes>(&self, section: &Section<T>) -> Result<Option<T>> {
        let mut copy = T::new_zeroed();
        let stamp = self.page.load64(section.0)?;
        dma_mb(Read);
        self.page.read(section.0, copy.as_mut_bytes())?;
        dma_mb(Read);
        let whole = is_valid_stamp(stamp) && self.page.load64(section.0)? == stamp;
        Ok(whole.then_some(copy))
    }

    /// Starts sampling if the sensors were read recently, and stops it if they were not.
    pub(crate) fn update(&self, rm: &mut Rm<'_>) -> Result {
        let mut state = self.state.lock();
        let wanted = state.last_read.is_some_and(|read| read.elapsed() < LINGER);
        match state.sampling {
            Sampling::Refused(since) if since.elapsed() >= LINGER => state.sampling = Sampling::Off,
            Sampling::On(_) if !wanted => {
                state.sampling = Sampling::Off;
                drop(state);
                set_polling(rm, 0)?;
            }
            Sampling::On(_) => {
                state.ages.poll(&self.page)?;
                // Only an unanswered command reveals a hung firmware, and readers send none, so
                // send one here.
                if state.ages.are_all_older(STALE) && state.last_request.elapsed() >= STALE {
                    drop(state);
                    self.request_sampling(rm)?;
                }
            }
            Sampling::Off if wanted => {
                drop(state);
                let started = self.start(rm);
                self.state.lock().sampling = match started {
                    Ok(()) => Sampling::On(Instant::now()),
                    Err(_) => Sampling::Refused(Instant::now()),
                };
                started?;
            }
            _ => {}
        }
        Ok(())
    }

    fn start(&self, rm: &mut Rm<'_>) -> Result {
        // Set the flag first, so that the page is detached later even if no reply arrives.
        if !core::mem::replace(&mut self.state.lock().attached, true) {
            attach(rm, self.page.address()).inspect_err(|&err| {
                self.state.lock().attached = err == ETIMEDOUT || err == ENODEV;
            })?;
        }
        self.state.lock().ages.restart(&self.page)?;
        self.request_sampling(rm)
    }

    fn request_sampling(&self, rm: &mut Rm<'_>) -> Result {
        self.state.lock().last_request = Instant::now();
        set_polling(rm, POLLED)
    }

    /// Stops sampling, and tells the firmware to stop using the page.
    pub(crate) fn detach(&self, rm: &mut Rm<'_>) -> Result {
        let sampling = core::mem::replace(&mut self.state.lock().sampling, Sampling::Off);
        if !matches!(sampling, Sampling::Off) {
            // Ignore errors, because the page must be detached in any case.
            let _ = set_polling(rm, 0);
        }
        let attached = core::mem::take(&mut self.state.lock().attached);
        if attached {
            attach(rm, 0)?;
        }
        Ok(())
    }
}

/// Returns whether a section with this stamp is valid and is not being written.
fn is_valid_stamp(stamp: u64) -> bool {
    stamp != 0 && (stamp < raw::RM_STAMP_SEQUENCE_BASE || stamp % 2 == 0)
}

fn attach(rm: &mut Rm<'_>, address: u64) -> Result {
    rm.own_control(
        raw::RM_ATTACH_TELEMETRY,
        &mut raw::rm_attach_telemetry { address },
    )
}

fn set_polling(rm: &mut Rm<'_>, mask: u32) -> Result {
    let mut params = raw::rm_poll_telemetry {
        mask: mask.into(),
        period_ms: PERIOD_MS,
        ..FromZeros::new_zeroed()
    };
    rm.own_control(raw::RM_POLL_TELEMETRY, &mut params)
}
