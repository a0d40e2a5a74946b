// SPDX-License-Identifier: GPL-2.0

//! The GPU as a set of registers: which chip it is, reading and polling, and reporting errors.

pub(crate) mod bar1;
pub(crate) mod chip;
pub(crate) mod ecc;
pub(crate) mod interrupt;
pub(crate) mod memory;
pub(crate) mod regs;
pub(crate) mod reset;
pub(crate) mod rom;
pub(crate) mod timer;
pub(crate) mod window;

mod identify;

use core::fmt;

use kernel::{
    device::{Core, Device},
    io::register::Register,
    pci,
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::{delay::fsleep, Delta},
};

use crate::sys::{
    pci::Function,
    text::{set_field, Printable},
    time::Instant,
};
use chip::{Chip, Family};
use identify::{Refusal, SecurityFault};

/// Begins the log line for a GPU that is refused although it has no fault. gspctl looks for it.
pub(crate) const UNSUPPORTED: &str = "unsupported GPU";

/// Logs why something failed, keeps that as the GPU's last error, and gives the errno.
macro_rules! fail {
    ($gpu:expr, $errno:expr, $($cause:tt)+) => {
        $gpu.fail($errno, format_args!($($cause)+))
    };
}
pub(crate) use fail;

/// A 32-bit register of [`regs`].
pub(crate) trait Reg: Register<Storage = u32> + From<u32> + Into<u32> + Copy {}

impl<R: Register<Storage = u32> + From<u32> + Into<u32> + Copy> Reg for R {}

/// The first error of the latest attempt that had one. Later errors are mostly its consequences.
struct LastError {
    text: [u8; 256],
    settled: bool,
}

/// An identified GPU.
#[pin_data]
pub(crate) struct Gpu {
    pub(crate) pci: Arc<Function>,
    pub(crate) chip: Chip,
    #[pin]
    last_error: Mutex<LastError>,
}

impl Gpu {
    /// Identifies the chip, and sets the DMA masks to suit. No register is written.
    pub(crate) fn new(pdev: &pci::Device<Core<'_>>, mut pci: Function) -> Result<Arc<Self>> {
        let chip = identify::identify(&pci).map_err(|refusal| {
            dev_err!(pdev, "{}\n", format_args!("{refusal}"));
            ENODEV
        })?;
        pci.set_dma_width(pdev, chip.family.dma_bits, chip.family.coherent_dma_bits())?;
        let pci = Arc::new(pci, GFP_KERNEL)?;
        let gpu = pin_init!(Self {
            pci,
            chip,
            last_error <- new_mutex!(LastError { text: [0; 256], settled: false }),
        });
        Arc::pin_init(gpu, GFP_KERNEL)
    }

    /// The chip's row of the table.
    pub(crate) fn family(&self) -> &'static Family {
        self.chip.family
    }

    /// The device to log against.
    pub(crate) fn dev(&self) -> &Device {
        self.pci.bound().as_ref()
    }

    /// Reads the register at `offset`, or gives `ENODEV` if the GPU has gone or shut itself off.
    ///
    /// An absent device reads as all ones, which would pass for nearly every "done" bit.
    pub(crate) fn read_at(&self, offset: usize) -> Result<u32> {
        let value = self.pci.read(offset);
        if is_no_answer(value) {
            self.check_present()?;
        }
        Ok(value)
    }

    /// Reads a register that holds the GPU's `what`, so that an error code is not taken for that.
    pub(crate) fn read_number(&self, what: &str, offset: usize) -> Result<u32> {
        match self.read_at(offset)? {
            value if is_denied(value) || value == u32::MAX => Err(fail!(
                self,
                EIO,
                "the GPU refuses to give its {what} ({offset:#x} reads {value:#010x}); \
                 a power cycle is needed"
            )),
            value => Ok(value),
        }
    }

    /// Writes the register at `offset`.
    pub(crate) fn write_at(&self, offset: usize, value: u32) {
        self.pci.write(offset, value);
    }

    /// Reads a register, as [`Self::read_at`] does.
    pub(crate) fn read<R: Reg>(&self) -> Result<R> {
        self.read_at(R::OFFSET).map(R::from)
    }

    /// Writes a register.
    pub(crate) fn write<R: Reg>(&self, value: R) {
        self.write_at(R::OFFSET, value.into());
    }

    /// Whether the GPU answers at all. BAR0 is left alone if configuration space is dead.
    pub(crate) fn is_present(&self) -> bool {
        self.pci.is_present() && !is_no_answer(self.pci.read(regs::BOOT_0::OFFSET))
    }

    /// The security fault for which the GPU has shut itself off, if it has. No reset ends that.
    pub(crate) fn security_fault(&self) -> Option<SecurityFault> {
        let shut_off =
            self.pci.is_present() && self.pci.read(regs::BOOT_0::OFFSET) == SecurityFault::READS;
        let causes = self.family().security_fault_causes;
        shut_off.then(|| SecurityFault(causes.map(|offset| self.pci.config32(offset))))
    }

    /// Fails with `ENODEV` after a security fault.
    pub(crate) fn check_security(&self) -> Result {
        self.security_fault()
            .map_or(Ok(()), |fault| Err(fail!(self, ENODEV, "{fault}")))
    }

    /// Fails unless the GPU answers: with `ENODEV`, or with `EIO` while its link is frozen.
    pub(crate) fn check_present(&self) -> Result {
        if self.is_present() {
            return Ok(());
        }
        if self.pci.is_frozen() {
            return Err(fail!(self, EIO, "a PCIe bus error has frozen the link"));
        }
        self.check_security()?;
        Err(fail!(self, ENODEV, "{}", Refusal::OffTheBus))
    }

    /// Waits for a GPU that may have just been reset or powered on to answer. It fails as
    /// [`Self::check_present`] does.
    pub(crate) fn wait_until_reachable(&self) -> Result {
        match identify::wait_for_registers(&self.pci) {
            Ok(()) => self.check_security(),
            Err(_) if self.pci.is_frozen() => self.check_present(),
            Err(cause) => Err(fail!(self, ENODEV, "{cause}")),
        }
    }

    /// Whether `done` comes to hold within `timeout`.
    pub(crate) fn poll(&self, timeout: Delta, done: impl FnMut() -> Result<bool>) -> Result<bool> {
        poll(timeout, done)
    }

    /// Waits for `done`, or fails with `ETIMEDOUT` and names `what` did not happen.
    pub(crate) fn wait_for(
        &self,
        what: impl fmt::Display,
        timeout: Delta,
        done: impl FnMut() -> Result<bool>,
    ) -> Result {
        if self.poll(timeout, done)? {
            return Ok(());
        }
        let ms = timeout.as_millis();
        Err(fail!(
            self,
            ETIMEDOUT,
            "timed out after {ms} ms waiting for {what}"
        ))
    }

    /// The body of [`fail!`].
    #[cold]
    #[inline(never)]
    pub(crate) fn fail(&self, errno: Error, cause: fmt::Arguments<'_>) -> Error {
        dev_err!(self.dev(), "{}\n", cause);
        self.blame(cause);
        errno
    }

    /// Logs and keeps `cause`, unless this attempt's failure has been explained.
    pub(crate) fn explain(&self, cause: fmt::Arguments<'_>) {
        if !self.last_error.lock().settled {
            dev_err!(self.dev(), "{}\n", cause);
            self.blame(cause);
        }
    }

    /// Keeps `cause` as the last error, unless this attempt already has one.
    fn blame(&self, cause: fmt::Arguments<'_>) {
        let mut last = self.last_error.lock();
        if !last.settled {
            set_field(&mut last.text, cause);
            last.settled = true;
        }
    }

    /// Logs what to do about the last error, and adds that to it.
    pub(crate) fn add_advice(&self, advice: fmt::Arguments<'_>) {
        dev_err!(self.dev(), "{}\n", advice);
        let mut last = self.last_error.lock();
        let cause = last.text;
        set_field(
            &mut last.text,
            format_args!("{}; {advice}", Printable(&cause)),
        );
    }

    /// Starts a new attempt, whose first error will replace the last one.
    pub(crate) fn begin_attempt(&self) {
        self.last_error.lock().settled = false;
    }

    /// The last error, which is empty if there has been none.
    pub(crate) fn last_error(&self) -> impl fmt::Display + '_ {
        struct Show<'a>(&'a Gpu);

        impl fmt::Display for Show<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let text = self.0.last_error.lock().text;
                Printable(&text).fmt(f)
            }
        }
        Show(self)
    }
}

/// Whether `done` comes to hold within `timeout`.
fn poll<E>(timeout: Delta, mut done: impl FnMut() -> Result<bool, E>) -> Result<bool, E> {
    let start = Instant::now();
    loop {
        // Taken first, so that being preempted cannot make a timeout out of nothing.
        let waited = start.elapsed();
        if done()? {
            return Ok(true);
        }
        if waited >= timeout {
            return Ok(false);
        }
        fsleep(pause_after(waited));
    }
}

/// How long to sleep between two looks at something that has taken `waited` so far.
///
/// A wait ends at most an eighth, or a millisecond, later than it could, and takes few looks.
pub(crate) fn pause_after(waited: Delta) -> Delta {
    Delta::from_nanos(waited.as_nanos() / 8).clamp(Delta::from_micros(10), Delta::from_millis(1))
}

/// Whether a register's value is an error code of the GPU's own bus: the host may not read it
/// (0xbadfXXXX), or the read has timed out (0xbad0XXXX).
pub(crate) fn is_denied(value: u32) -> bool {
    value >> 20 == 0xbad
}

/// Whether `value` is what every register reads on a GPU that does not answer.
fn is_no_answer(value: u32) -> bool {
    matches!(value, u32::MAX | SecurityFault::READS)
}

/// The low and high words of `value`.
pub(crate) fn split(value: u64) -> (u32, u32) {
    // CAST: Truncation is the point.
    (value as u32, (value >> 32) as u32)
}
