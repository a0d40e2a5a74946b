// SPDX-License-Identifier: GPL-2.0

//! A running guest, with what scenarios need beside its shell, its files and its log.

use crate::gpu::Slots;
use crate::{lock, qemu, Gpu, Job, Output, Parts, DEADLINE};
use anyhow::{ensure, Context, Result};
use gpu_model::Config;
use nvgsp_host::file::private_folder;
use nvgsp_vm::Limits;
use std::ops::Deref;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, thread};
use tempfile::TempDir;

const MIN_POLL: Duration = Duration::from_millis(30);
const MAX_POLL: Duration = Duration::from_millis(500);

/// Looks at `done` until it holds, and fails at the [`DEADLINE`].
pub fn wait_for(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < DEADLINE, "waited in vain for {what}");
        // Asking a guest takes processor time from what is awaited, so a long wait asks seldom.
        thread::sleep((start.elapsed() / 8).clamp(MIN_POLL, MAX_POLL));
    }
    Ok(())
}

/// A running guest. It ends when this is dropped, or when the thread that booted it does.
pub struct Guest {
    /// What it is made of.
    pub parts: Parts,
    // Fields drop in this order: QEMU must go before the models that serve it.
    guest: nvgsp_vm::Guest,
    pub(crate) slots: Mutex<Slots>,
    pub(crate) deferred: Mutex<Vec<String>>,
    pub(crate) allowed_complaints: Mutex<Vec<String>>,
    pub(crate) scratch: TempDir,
}

impl Deref for Guest {
    type Target = nvgsp_vm::Guest;

    fn deref(&self) -> &Self::Target {
        &self.guest
    }
}

/// Linux patches its text by way of a breakpoint. Rarely, one of QEMU's emulated processors runs
/// its translation of that breakpoint after another has replaced it, and the kernel dies.
fn twice_if_stale<T>(mut boot: impl FnMut() -> Result<T>) -> Result<T> {
    boot().or_else(|error| {
        if !format!("{error:#}").contains("Oops: int3") {
            return Err(error);
        }
        eprintln!("  BOOT    again: the kernel died of a stale breakpoint, a fault of QEMU's");
        boot()
    })
}

impl Guest {
    /// Boots a guest with these GPUs in its first slots, and no driver loaded.
    /// Its serial console goes to the file `console`.
    pub fn boot(parts: &Parts, configs: &[Config], console: &Path) -> Result<Self> {
        twice_if_stale(|| Self::boot_once(parts, configs, console))
    }

    fn boot_once(parts: &Parts, configs: &[Config], console: &Path) -> Result<Self> {
        let (scratch, mut gpus) = (private_folder()?, Vec::new());
        let mut hardware = qemu::hardware(&parts.machine, scratch.path())?;
        for (slot, config) in configs.iter().enumerate() {
            let (gpu, device) =
                Gpu::start(config.clone(), parts.machine.arch, slot, scratch.path())?;
            for device in gpu.audio_device().into_iter().chain([device]) {
                hardware.extend(["-device".into(), device.to_string()]);
            }
            gpus.push(gpu);
        }
        let image = qemu::image(parts)?;
        let guest = nvgsp_vm::Guest::boot(&image, &hardware, console, None, Limits::NONE)?;
        Ok(Self::new(guest, parts, gpus, scratch))
    }

    pub(crate) fn new(
        guest: nvgsp_vm::Guest,
        parts: &Parts,
        gpus: Vec<Gpu>,
        scratch: TempDir,
    ) -> Self {
        Self {
            parts: parts.clone(),
            guest,
            slots: Mutex::new(Slots::new(parts.machine.slots, gpus)),
            deferred: Mutex::default(),
            allowed_complaints: Mutex::default(),
            scratch,
        }
    }

    /// Runs a shell line that must fail.
    pub fn fails(&self, line: impl AsRef<str>) -> Result<Output> {
        let output = self.run(&line)?;
        let line = line.as_ref();
        ensure!(output.status != 0, "`{line}` should have failed: {output}");
        Ok(output)
    }

    /// Repeats a shell line until it succeeds.
    pub fn wait_until(&self, line: impl AsRef<str>) -> Result<()> {
        let line = line.as_ref();
        self.sh(format!(
            "until {line}; do read -t 0.1 _ <>/run/idle || :; done"
        ))?;
        Ok(())
    }

    /// Has a shell line run after the scenario, to leave the guest as it was found.
    pub fn defer(&self, line: impl Into<String>) {
        lock(&self.deferred).push(line.into());
    }

    /// Moves a file of `/lib/firmware` away until the scenario ends, and returns where it went.
    /// The scenario may put something else in its place.
    pub fn hide_firmware(&self, name: &str) -> Result<String> {
        let path = format!("/lib/firmware/{name}");
        self.sh(format!("mv {path} {path}.hidden"))?;
        self.defer(format!("mv -f {path}.hidden {path}"));
        Ok(format!("{path}.hidden"))
    }

    /// The first line of the scenario's log that holds `text`. There must be one already.
    pub fn logged(&self, text: &str) -> Result<String> {
        let log = self.log()?;
        let line = log.lines().find(|line| line.contains(text));
        Ok(line
            .with_context(|| format!("the log lacks {text:?}"))?
            .into())
    }

    /// Like [`Self::logged`], but waits for the line.
    pub fn wait_for_log(&self, text: &str) -> Result<String> {
        wait_for(&format!("{text:?} in the log"), || {
            Ok(self.log()?.contains(text))
        })?;
        self.logged(text)
    }

    /// Suspends to RAM, with every device in D3, and turns back just short of the platform's sleep,
    /// after which QEMU could unplug nothing. What other jobs print meanwhile may be lost.
    pub fn suspend(&self) -> Result<()> {
        let asleep = self.sleep(
            "echo 0 >/sys/module/suspend/parameters/pm_test_delay &&
             echo deep >mem_sleep && echo platform >pm_test && echo mem >state",
        )?;
        let woken = asleep.wait()?;
        ensure!(woken.status == 0, "the suspend failed: {woken}");
        Ok(())
    }

    /// Starts a shell line, in `/sys/power`, that puts the guest to sleep.
    pub fn sleep(&self, line: &str) -> Result<Job> {
        // Linux 7.3 wakes with the agent's port disconnected: it asks QEMU about the port before it
        // has a buffer for the answer.
        self.spawn(format!(
            "cd /sys/power && {line} &&
             cd /sys/bus/virtio/drivers/virtio_console && port=$(echo virtio*) &&
             echo $port >unbind && echo $port >bind"
        ))
    }

    /// Has the guest kexec into a new instance of its kernel, with the same files. The GPUs are
    /// not reset. What the old kernel says while it shuts down is only on the console.
    pub fn kexec(&self) -> Result<()> {
        self.put("/run/kernel", fs::read(&self.parts.kernel)?)?;
        self.sh(format!(
            "cd / && find . -xdev ! -path './run/*' | cpio -o -H newc >/run/initramfs &&
             kexec -c -l /run/kernel --initrd=/run/initramfs --append='{}'",
            qemu::kernel_arguments(&self.parts.machine)
        ))?;
        self.check_log()?;
        let _reboot = self.spawn("kexec -e")?;
        self.await_reboot()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use anyhow::anyhow;

    #[test]
    fn only_a_stale_breakpoint_earns_a_second_boot() {
        for (console, expected) in [("Oops: int3: 0000 [#1]", 2), ("Oops: 0002 [#1]", 1)] {
            let mut boots = 0;
            let result = twice_if_stale::<()>(|| {
                boots += 1;
                Err(anyhow!("the guest died").context(console))
            });
            assert!(result.is_err());
            assert_eq!(boots, expected);
        }
    }
}
