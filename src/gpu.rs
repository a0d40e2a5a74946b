// SPDX-License-Identifier: GPL-2.0

//! Low-level access to a GPU: identifying the chip, reading and polling registers, and recording
//! errors.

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

/// The prefix of the log message for a GPU that is healthy but unsupported. gspctl searches the
/// kernel log for this text.
pub(crate) const UNSUPPORTED: &str = "unsupported GPU";

/// Logs an error message, stores it as the GPU's last error, and evaluates to `$errno`.
macro_rules! fail {
    ($gpu:expr, $errno:expr, $($cause:tt)+) => {
        $gpu.fail($errno, format_args!($($cause)+))
    };
}
pub(crate) use fail;

/// A 32-bit register of [`regs`].
pub(crate) trait Reg: Register<Storage = u32> + From<u32> + Into<u32> + Copy {}

impl<R: Register<Storage = u32> + From<u32> + Into<u32> + Copy> Reg for R {}

/// The message that sysfs shows as `last_error`. Only the first error of each operation is kept,
/// because later errors are usually consequences of the first.
struct LastError {
    text: [u8; 256],
    settled: bool,
}

/// A GPU whose chip has been identified.
#[pin_data]
pub(crate) struct Gpu {
    pub(crate) pci: Arc<Function>,
    pub(crate) chip: Chip,
    #[pin]
    last_error: Mutex<LastError>,
}

impl Gpu {
    /// Identifies the chip, and sets the DMA masks for it. This writes no register.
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

    /// Returns the properties of the chip's family.
    pub(crate) fn family(&self) -> &'static Family {
        self.chip.family
    }

    /// Returns the device, for use in log messages.
    pub(crate) fn dev(&self) -> &Device {
        self.pci.bound().as_ref()
    }

    /// Reads the register at `offset`. Fails as [`Self::check_present`] does if the GPU has left
    /// the bus or shut itself down.
    ///
    /// An absent device reads as all ones, which would otherwise look like almost any "done" bit.
    pub(crate) fn read_at(&self, offset: usize) -> Result<u32> {
        let value = self.pci.read(offset);
        if is_no_answer(value) {
            self.check_present()?;
        }
        Ok(value)
    }

    /// Reads a register that holds a quantity, and fails if it reads as an error code or as all
    /// ones. `what` names the quantity in the error message.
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

    /// Returns whether the GPU responds. BAR0 is not accessed if configuration space does not
    /// respond.
    pub(crate) fn is_present(&self) -> bool {
        self.pci.is_present() && !is_no_answer(self.pci.read(regs::BOOT_0::OFFSET))
    }

    /// Returns the security fault after which the GPU has shut itself down, if any. Only a power
    /// cycle clears that state.
    pub(crate) fn security_fault(&self) -> Option<SecurityFault> {
        let shut_off =
            self.pci.is_present() && self.pci.read(regs::BOOT_0::OFFSET) == SecurityFault::READS;
        let causes = self.family().security_fault_causes;
        shut_off.then(|| SecurityFault(causes.map(|offset| self.pci.config32(offset))))
    }

    /// Fails with `ENODEV` if the GPU has shut itself down after a security fault.
    pub(crate) fn check_security(&self) -> Result {
        self.security_fault()
            .map_or(Ok(()), |fault| Err(fail!(self, ENODEV, "{fault}")))
    }

    /// Checks that the GPU responds. Fails with `EIO` if a PCIe error has frozen the link, and with
    /// `ENODEV` if the GPU does not respond for any other reason.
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

    /// Waits until the GPU responds, for example after a reset or power-on. Fails with the same
    /// errors as [`Self::check_present`].
    pub(crate) fn wait_until_reachable(&self) -> Result {
        match identify::wait_for_registers(&self.pci) {
            Ok(()) => self.check_security(),
            Err(_) if self.pci.is_frozen() => self.check_present(),
            Err(cause) => Err(fail!(self, ENODEV, "{cause}")),
        }
    }

    /// Polls `done` until it returns true. Returns false if `timeout` passes first.
    pub(crate) fn poll(&self, timeout: Delta, done: impl FnMut() -> Result<bool>) -> Result<bool> {
        poll(timeout, done)
    }

    /// Polls `done` until it returns true. After `timeout`, this logs an error that names `what`
    /// and fails with `ETIMEDOUT`.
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

    /// Logs `cause`, stores it as the last error and returns `errno`. Use it through [`fail!`].
    #[cold]
    #[inline(never)]
    pub(crate) fn fail(&self, errno: Error, cause: fmt::Arguments<'_>) -> Error {
        dev_err!(self.dev(), "{}\n", cause);
        self.blame(cause);
        errno
    }

    /// Logs and stores `cause`, unless the current operation has already recorded an error.
    pub(crate) fn explain(&self, cause: fmt::Arguments<'_>) {
        if !self.last_error.lock().settled {
            dev_err!(self.dev(), "{}\n", cause);
            self.blame(cause);
        }
    }

    /// Stores `cause` as the last error, unless the current operation has already recorded one.
    fn blame(&self, cause: fmt::Arguments<'_>) {
        let mut last = self.last_error.lock();
        if !last.settled {
            set_field(&mut last.text, cause);
            last.settled = true;
        }
    }

    /// Logs `advice` on how to fix the last error, and appends it to that error's text.
    pub(crate) fn add_advice(&self, advice: fmt::Arguments<'_>) {
        dev_err!(self.dev(), "{}\n", advice);
        let mut last = self.last_error.lock();
        let cause = last.text;
        set_field(
            &mut last.text,
            format_args!("{}; {advice}", Printable(&cause)),
        );
    }

    /// Marks the start of a new operation, so that its first error replaces the last error.
    pub(crate) fn begin_attempt(&self) {
        self.last_error.lock().settled = false;
    }

    /// Returns the text of the last error, which is empty if there has been none.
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

/// Polls `done` until it returns true. Returns false if `timeout` passes first.
fn poll<E>(timeout: Delta, mut done: impl FnMut() -> Result<bool, E>) -> Result<bool, E> {
    let start = Instant::now();
    loop {
        // Read the clock before calling `done`, so that preemption cannot cause a false timeout.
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

/// Returns how long to sleep before the next poll, in a wait that has lasted `waited` so far.
///
/// The pause is an eighth of `waited`, limited to between 10 µs and 1 ms. A wait therefore needs
/// few polls, and ends only slightly late.
pub(crate) fn pause_after(waited: Delta) -> Delta {
    Delta::from_nanos(waited.as_nanos() / 8).clamp(Delta::from_micros(10), Delta::from_millis(1))
}

/// Returns whether a register's value is an error code from the GPU's internal bus. 0xbadfXXXX
/// means that access was denied, and 0xbad0XXXX that the read timed out.
pub(crate) fn is_denied(value: u32) -> bool {
    value >> 20 == 0xbad
}

/// Returns whether `value` is one that every register reads when the GPU is absent or shut down.
fn is_no_answer(value: u32) -> bool {
    matches!(value, u32::MAX | SecurityFault::READS)
}

/// Splits `value` into its low and high 32-bit words.
pub(crate) fn split(value: u64) -> (u32, u32) {
    // CAST: The truncation is intended.
    (value as u32, (value >> 32) as u32)
}
