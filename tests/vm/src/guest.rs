// SPDX-License-Identifier: GPL-2.0

//! A running test guest. It adds the operations that scenarios need to [`nvgsp_vm::Guest`], which
//! provides the shell, the files and the kernel log.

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

/// Polls `done` until it returns true. Fails after [`DEADLINE`], with `what` in the message.
pub fn wait_for(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < DEADLINE, "waited in vain for {what}");
        // Polling a guest takes CPU time from the work that we wait for, so poll less often as the
        // wait grows.
        thread::sleep((start.elapsed() / 8).clamp(MIN_POLL, MAX_POLL));
    }
    Ok(())
}

/// A running test guest. Its QEMU is killed when this value is dropped, or when the thread that
/// booted the guest exits.
pub struct Guest {
    /// The files from which the guest was built.
    pub parts: Parts,
    // Fields are dropped in this order. QEMU must exit before the models that it is connected to.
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

/// Calls `boot`, and calls it once more if the kernel died with `Oops: int3`.
///
/// That crash is a rare QEMU bug. Linux patches its own code by way of a temporary breakpoint, and
/// one emulated CPU can still execute the breakpoint after another CPU has removed it.
fn retry_after_int3<T>(mut boot: impl FnMut() -> Result<T>) -> Result<T> {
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
        retry_after_int3(|| Self::boot_once(parts, configs, console))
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

    /// Runs a shell command, and returns its output. It is an error if the command succeeds.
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

    /// Registers a shell command to run after the scenario, to undo a change to the guest.
    pub fn defer(&self, line: impl Into<String>) {
        lock(&self.deferred).push(line.into());
    }

    /// Renames the file `name` under `/lib/firmware` until the scenario ends, and returns its new
    /// path. The scenario may put another file at the old path.
    pub fn hide_firmware(&self, name: &str) -> Result<String> {
        let path = format!("/lib/firmware/{name}");
        self.sh(format!("mv {path} {path}.hidden"))?;
        self.defer(format!("mv -f {path}.hidden {path}"));
        Ok(format!("{path}.hidden"))
    }

    /// Returns the first line that contains `text` in the kernel log of the current scenario. Fails
    /// at once if there is no such line.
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

    /// Suspends the guest to RAM and resumes it. Output from background jobs may be lost meanwhile.
    ///
    /// Every device enters D3, but `pm_test` resumes just before the platform itself would sleep.
    /// After a real sleep, QEMU could no longer unplug devices.
    pub fn suspend(&self) -> Result<()> {
        let asleep = self.sleep(
            "echo 0 >/sys/module/suspend/parameters/pm_test_delay &&
             echo deep >mem_sleep && echo platform >pm_test && echo mem >state",
        )?;
        let woken = asleep.wait()?;
        ensure!(woken.status == 0, "the suspend failed: {woken}");
        Ok(())
    }

    /// Starts the shell command `line`, which must put the guest to sleep, in `/sys/power`.
    pub fn sleep(&self, line: &str) -> Result<Job> {
        // Rebind the virtio console afterwards. Linux 7.3 resumes with the port of `vm-agent`
        // disconnected, because it asks QEMU about the port before it has a buffer for the answer.
        self.spawn(format!(
            "cd /sys/power && {line} &&
             cd /sys/bus/virtio/drivers/virtio_console && port=$(echo virtio*) &&
             echo $port >unbind && echo $port >bind"
        ))
    }

    /// Reboots the guest by kexec, with the same kernel and files. The GPUs are not reset. The old
    /// kernel's shutdown messages appear only in the console's log file.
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
    fn only_an_int3_oops_is_retried() {
        for (console, expected) in [("Oops: int3: 0000 [#1]", 2), ("Oops: 0002 [#1]", 1)] {
            let mut boots = 0;
            let result = retry_after_int3::<()>(|| {
                boots += 1;
                Err(anyhow!("the guest died").context(console))
            });
            assert!(result.is_err());
            assert_eq!(boots, expected);
        }
    }
}
