// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The sysfs writes and modprobe calls that binding needs, behind a trait so that tests can fake
//! them.

use crate::failure::{Failure, Kind, Result, AS_ROOT};
use nvgsp::{System, DRIVER};
use std::{fs, io, path::Path, process::Command, thread, time::Duration};

pub trait Kernel {
    fn write(&self, attribute: &Path, value: &str) -> io::Result<()>;
    /// Runs modprobe. Returns its output if it succeeds, and its error message if it fails.
    fn modprobe(&self, arguments: &[&str]) -> std::result::Result<String, String>;
    /// Waits before a failed bind is tried again.
    fn pause(&self) {
        thread::sleep(Duration::from_secs(1));
    }
}

pub struct Linux;

impl Kernel for Linux {
    fn write(&self, attribute: &Path, value: &str) -> io::Result<()> {
        fs::write(attribute, format!("{value}\n"))
    }

    fn modprobe(&self, arguments: &[&str]) -> std::result::Result<String, String> {
        let run = |program| Command::new(program).args(arguments).output();
        let output = run("modprobe")
            .or_else(|_| run("/sbin/modprobe"))
            .map_err(|e| format!("cannot run modprobe: {e}"))?;
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(text(&output.stderr))
        }
    }
}

/// Returns whether a PCI driver of that name is loaded or built in.
pub fn has_driver(system: &System, driver: &str) -> bool {
    system.path("/sys/bus/pci/drivers").join(driver).exists()
}

/// Loads a PCI driver from the module of the same name, unless the driver is already present.
pub fn load(system: &System, kernel: &dyn Kernel, driver: &str) -> Result<()> {
    if has_driver(system, driver) {
        return Ok(());
    }
    let mut arguments = vec![driver];
    // Without auto_bind=0, nvgsp would also take every other free GPU.
    let has_auto_bind = |plan: String| plan.contains("auto_bind=");
    if driver == DRIVER && !kernel.modprobe(&["-D", DRIVER]).is_ok_and(has_auto_bind) {
        arguments.push("auto_bind=0");
    }
    let (why, hint) = match kernel.modprobe(&arguments) {
        Ok(_) if has_driver(system, driver) => return Ok(()),
        // A Rust module refuses a repeated parameter with EEXIST, which modprobe takes for
        // "loaded".
        Ok(_) => (
            "modprobe succeeded, but the driver is absent".into(),
            format!("give each parameter only once: `modprobe -D {driver}` shows them"),
        ),
        Err(why) if why.contains("not permitted") => (why, AS_ROOT.into()),
        Err(why) if driver == DRIVER => (why, "`gspctl doctor` finds what is missing".into()),
        Err(why) => (why, format!("boot a kernel that has {driver}")),
    };
    Err(Failure::new(Kind::Failed, format!("cannot load {driver}: {why}")).hint(hint))
}

/// Returns whether `module` is installed for the running kernel, or `None` if the kernel's release
/// cannot be read.
pub fn is_installed(system: &System, module: &str) -> Option<bool> {
    let release = system.read("/proc/sys/kernel/osrelease").ok()?;
    let index = fs::read_to_string(system.path(&format!("/lib/modules/{release}/modules.dep")));
    let index = index.unwrap_or_default();
    let mut files = index
        .lines()
        .filter_map(|line| line.split(':').next()?.rsplit('/').next());
    Some(files.any(|file| file.starts_with(&format!("{module}.ko"))))
}

/// Returns whether nvgsp is neither loaded nor installed, so that `gspctl bind` cannot work.
pub fn lacks_nvgsp(system: &System) -> bool {
    !system.driver_loaded() && is_installed(system, DRIVER) == Some(false)
}
