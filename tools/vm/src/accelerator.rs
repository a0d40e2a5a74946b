// SPDX-License-Identifier: GPL-2.0

//! Chooses between KVM and software emulation, and describes the machine that QEMU runs with each.

use crate::{interrupt, Guest, Image, Limits};
use anyhow::{anyhow, Context, Result};
use std::{env, fs::File, path::Path, time::Duration};

/// Returns the accelerator that the user has named in `NVGSP_ACCEL`.
pub(crate) fn requested() -> Option<String> {
    env::var("NVGSP_ACCEL").ok().filter(|name| !name.is_empty())
}

/// Returns QEMU's arguments for a machine with `slots` PCIe root ports, named `slot0` and so on.
pub(crate) fn board(accelerator: &str, slots: usize) -> Vec<String> {
    // The BARs of large GPUs need all available address bits. ERMS and FSRM are off under emulation
    // because Linux would then copy with `rep movsb`, which QEMU emulates byte by byte.
    let cpu = match accelerator.starts_with("kvm") {
        true => "host,host-phys-bits=on",
        false => "max,la57=off,phys-bits=46,erms=off,fsrm=off",
    };
    let board = [
        "-accel",
        accelerator,
        "-cpu",
        cpu,
        "-machine",
        "q35,sata=off,smbus=off,smm=off",
    ];
    // After a bus reset Linux waits for a faster port to report its link as active. QEMU's port
    // may never do so, and the reset then looks failed.
    let port = |slot| {
        format!(
            "pcie-root-port,id=slot{slot},chassis={},io-reserve=0,x-speed=2_5",
            slot + 1
        )
    };
    let ports = (0..slots).flat_map(|slot| ["-device".into(), port(slot)]);
    board.map(String::from).into_iter().chain(ports).collect()
}

/// Boots `image` under KVM with no GPU, and stops it again.
pub(crate) fn try_kvm(image: &Image, timeout: Duration) -> Result<()> {
    let guest = Guest::start(image, &board("kvm", 0), None, Limits::NONE)?;
    let booted = guest.channel.await_hello(timeout);
    booted.map_err(|error| match guest.console.tail(1).pop() {
        Some(last_line) => anyhow!("{error} ({last_line})"),
        None => error,
    })
}

/// Calls `boot` with the `requested` accelerator, or else with the fastest one that works. Returns
/// the last result of `boot`, and the accelerator that gave it.
///
/// Under some nested hypervisors the `kvm_device` opens, but every VM hangs. So after a failed boot,
/// `try_kvm` shows whether KVM or the GPU is at fault. Only a fault of KVM leads to emulation.
pub(crate) fn boot_with_fallback<'a, T>(
    requested: Option<&'a str>,
    kvm_device: &Path,
    boot: impl Fn(&str) -> T,
    has_booted: impl Fn(&T) -> bool,
    try_kvm: impl FnOnce() -> Result<()>,
) -> (T, &'a str) {
    if let Some(accelerator) = requested {
        return (boot(accelerator), accelerator);
    }
    let opened = File::options().read(true).write(true).open(kvm_device);
    let cause = match opened.context("cannot open /dev/kvm") {
        Err(cause) => cause,
        Ok(_) => {
            let vm = boot("kvm");
            let interrupted = || interrupt::check().is_err();
            if has_booted(&vm) || interrupted() {
                return (vm, "kvm");
            }
            match try_kvm() {
                Err(cause) if !interrupted() => cause,
                _ => return (vm, "kvm"),
            }
        }
    };
    eprintln!("warning: KVM does not work here, so the VM is emulated, which is slower: {cause:#}");
    (boot("tcg"), "tcg")
}

#[cfg(test)]
mod tests {
    use super::*;
    use anyhow::ensure;
    use std::cell::RefCell;

    /// Returns the boots that are tried on a host where only the `working` ones succeed.
    fn boots(requested: Option<&str>, kvm_device: &str, working: &[&str]) -> String {
        let tried = RefCell::new(Vec::new());
        let boot = |name: &str| {
            tried.borrow_mut().push(name.to_owned());
            ensure!(working.contains(&name), "the VM hangs");
            Ok(())
        };
        let try_kvm = || boot("no-gpu");
        let (result, chosen) =
            boot_with_fallback(requested, kvm_device.as_ref(), boot, Result::is_ok, try_kvm);
        assert_eq!(result.is_ok(), working.contains(&chosen));
        format!("{} -> {chosen}", tried.take().join(" "))
    }

    #[test]
    fn only_a_fault_of_kvm_leads_to_emulation() {
        let (present, missing) = ("/dev/null", "/dev/null/kvm");
        assert_eq!(boots(None, present, &["kvm"]), "kvm -> kvm");
        assert_eq!(boots(None, missing, &["tcg"]), "tcg -> tcg");
        assert_eq!(boots(None, present, &["tcg"]), "kvm no-gpu tcg -> tcg");
        assert_eq!(boots(None, present, &["no-gpu"]), "kvm no-gpu -> kvm");
        assert_eq!(boots(Some("kvm"), missing, &["tcg"]), "kvm -> kvm");
    }
}
