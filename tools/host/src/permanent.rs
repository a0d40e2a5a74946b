// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps the list of permanent GPUs, which nvgsp binds whenever no other driver has them. There are
//! two copies of the list: the loaded module's `gpus` parameter, and modprobe's files for the next
//! boot.

use crate::failure::{Failure, Kind, Result};
use crate::file;
use crate::lock::{self, Lock};
use crate::{function::VFIO, kernel::Kernel, modprobe::Config};
use nvgsp::{Address, System, DRIVER};
use std::collections::BTreeSet;
use std::fs;

/// The modprobe file that gspctl writes. Its name sorts first, because kmod obeys only the first
/// `softdep` for a module.
pub const OPTIONS: &str = "/etc/modprobe.d/00-nvgsp-permanent.conf";
pub const LOAD: &str = "/etc/modules-load.d/00-nvgsp-permanent.conf";
pub const PARAMETER: &str = "/sys/module/nvgsp/parameters/gpus";

/// An alias that loads nvgsp at boot. systemd would skip the name `nvgsp`, which the package
/// blacklists.
const LOADER: &str = "nvgsp_permanent";
/// The modules that would bind to a GPU that has no driver. Debian renames NVIDIA's module.
pub const GPU_MODULES: [&str; 5] = [
    "nouveau",
    "nova_core",
    "nvidia",
    "nvidia_current",
    "nvidia_current_open",
];
const HEADER: &str =
    "# \"gspctl bind --permanent\" and \"gspctl unbind --permanent\" rewrite this file.\n";

type Gpus = BTreeSet<Address>;

fn parse(list: &str) -> Gpus {
    list.split(',').filter_map(Address::parse).collect()
}

fn join(gpus: &Gpus) -> String {
    let addresses: Vec<_> = gpus.iter().map(Address::to_string).collect();
    addresses.join(",")
}

fn listed_in(config: &Config) -> Gpus {
    parse(config.option(DRIVER, "gpus").unwrap_or_default().1)
}

/// Returns the permanent GPUs that the module will be given when it next loads.
pub fn at_boot(system: &System) -> Gpus {
    listed_in(&Config::read(system))
}

/// Returns the permanent GPUs of the loaded module, or `None` if its parameter cannot be read.
pub fn in_driver(system: &System) -> Option<Gpus> {
    Some(parse(&system.read(PARAMETER).ok()?))
}

/// Returns the GPUs that are permanent now or at the next boot, even if they are not on the bus.
pub fn addresses(system: &System) -> Gpus {
    &at_boot(system) | &in_driver(system).unwrap_or_default()
}

pub fn is_own(system: &System, address: Address) -> bool {
    addresses(system).contains(&address)
}

/// Returns a `softdep` line that loads `first` before `module`. It repeats the module's existing
/// soft dependencies, since it overrides them. Returns `None` if the module has an `install`
/// command.
fn softdep(others: &Config, module: &str, first: &str) -> Option<String> {
    // A softdep would switch off an install command, such as the one that bans a module.
    if others.first("install", module).is_some() {
        return None;
    }
    let hidden = others.first("softdep", module).map(|line| &line.words);
    let hidden = hidden.into_iter().flatten();
    // kmod ignores names that come before a keyword.
    let hidden = hidden.skip_while(|word| !word.ends_with(':'));
    let line = format!("softdep {module} pre: {first}");
    Some(hidden.fold(line, |line, word| line + " " + word) + "\n")
}

/// Returns the path and the contents of each file that makes `gpus` permanent, given the `others`
/// of modprobe's configuration.
fn files(others: &Config, gpus: &Gpus) -> [(&'static str, String); 2] {
    let auto_bind = match others.option(DRIVER, "auto_bind") {
        Some(_) => "",
        None => "auto_bind=0 ",
    };
    let mut options = format!(
        "{HEADER}options {DRIVER} {auto_bind}gpus={}\n\
         # {LOAD} asks for this name, which no blacklist stops.\n\
         install {LOADER} /sbin/modprobe {DRIVER}\n\
         # Drivers are offered a GPU in the order in which they were loaded. Only a module's\n\
         # first softdep counts, so each of these repeats any that another file gives.\n",
        join(gpus)
    );
    // Using nvgsp's real name also pulls nvgsp into any initramfs that has the other module.
    options.extend(GPU_MODULES.map(|m| softdep(others, m, DRIVER).unwrap_or_default()));
    // Use the alias here. With the real name, a script's `modprobe -r vfio-pci` would unload nvgsp.
    options.extend(softdep(others, &VFIO.replace('-', "_"), LOADER));
    [(OPTIONS, options), (LOAD, format!("{HEADER}{LOADER}\n"))]
}

/// Returns the path of a file written by `bind --permanent` that is missing, or that no longer
/// matches the rest of modprobe's configuration.
pub fn stale_file(system: &System) -> Option<&'static str> {
    let (ours, others) = Config::read(system).split(OPTIONS);
    let gpus = listed_in(&ours);
    let meaning = |text: &str| -> Vec<String> {
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        lines.map(String::from).collect()
    };
    let is_stale = |(file, text): &(&str, String)| {
        let found = fs::read_to_string(system.path(file)).unwrap_or_default();
        !gpus.is_empty() && meaning(&found) != meaning(text)
    };
    Some(files(&others, &gpus).into_iter().find(is_stale)?.0)
}

/// Fails if the administrator sets nvgsp's `gpus` parameter in another file, which would override
/// the change. `own` says whether the GPU is to be added to the list or removed from it.
pub fn check_changeable(system: &System, address: Address, own: bool) -> Result<()> {
    let (_, others) = Config::read(system).split(OPTIONS);
    match others.option(DRIVER, "gpus") {
        Some((file, list)) if own || parse(list).contains(&address) => Err(Failure::new(
            Kind::Failed,
            format!("{file} gives nvgsp gpus={list}, which overrides the list that gspctl keeps"),
        )
        .hint("remove gpus= from that file, or edit the list there by hand")),
        _ => Ok(()),
    }
}

/// Writes `text` to a file, or removes the file if `text` is `None`.
fn replace(system: &System, name: &str, text: Option<&str>) -> Result<()> {
    let path = system.path(name);
    let write = |text| {
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        file::replace(&path, text)
    };
    let (verb, result) = match text {
        Some(text) => ("write", write(text)),
        None if path.exists() => ("remove", fs::remove_file(&path)),
        None => return Ok(()),
    };
    result.map_err(|e| Failure::io(verb, &path, &e))
}

/// Adds a GPU to the permanent GPUs if `own` is true, and otherwise removes it. This changes both
/// the loaded module and the files for the next boot.
pub fn set(system: &System, kernel: &dyn Kernel, address: Address, own: bool) -> Result<()> {
    let _lock = Lock::new(system, "permanent", "the list of permanent GPUs").take(lock::BRIEF)?;
    let change = |mut gpus: Gpus| {
        gpus.retain(|gpu| *gpu != address);
        gpus.extend(own.then_some(address));
        gpus
    };
    let running = in_driver(system);
    if own && running.is_none() {
        let message = "the loaded nvgsp has no parameter `gpus`";
        return Err(Failure::new(Kind::Unsupported, message)
            .hint("load the nvgsp that came with this gspctl"));
    }
    if own && !system.path("/sys/module/nvgsp/initstate").exists() {
        let message =
            "nvgsp is built into the kernel, so the files in modprobe.d do not apply to it";
        return Err(Failure::new(Kind::Unsupported, message).hint(format!(
            "put nvgsp.gpus={address} on the kernel's command line"
        )));
    }

    let (ours, others) = Config::read(system).split(OPTIONS);
    let gpus = change(listed_in(&ours));
    for (file, text) in files(&others, &gpus) {
        replace(system, file, (!gpus.is_empty()).then_some(&text))?;
    }
    let Some(running) = running else {
        return Ok(());
    };
    let path = system.path(PARAMETER);
    let written = kernel.write(&path, &join(&change(running)));
    written.map_err(|e| Failure::io("write", &path, &e))
}
