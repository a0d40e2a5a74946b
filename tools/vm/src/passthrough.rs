// SPDX-License-Identifier: GPL-2.0

//! Runs a VM with one of the host's GPUs passed through, and gives the GPU back to its driver
//! however the VM ends.

use crate::trace::Recording;
use crate::vfio::VfioBinding;
use crate::{accelerator, all_of, interrupt, Guest, Image, Limits};
use anyhow::Result;
use nvgsp::Address;
use std::{path::Path, time::Duration};

/// How long to wait for a boot under KVM before falling back to emulation. Under some nested
/// hypervisors `/dev/kvm` opens but the VM hangs. A working boot takes much less time than this.
const KVM_DEADLINE: Duration = Duration::from_secs(90);
const LIMITS: Limits = Limits {
    silence: Duration::from_secs(60),
    ..Limits::NONE
};

/// Returns the PCI address that the GPU in `slot` has inside the VM. The VM numbers the buses
/// behind its root ports in order.
pub fn guest_address(slot: usize) -> String {
    format!("0000:{:02x}:00.0", slot + 1)
}

/// Returns QEMU's arguments that pass a GPU through into `slot`. The ROM BAR is disabled so that
/// the VM's BIOS does not run the GPU's option ROM.
pub(crate) fn device(address: Address, slot: usize, options: &str) -> [String; 2] {
    [
        "-device".into(),
        format!("vfio-pci,host={address},bus=slot{slot},rombar=0{options}"),
    ]
}

fn hardware(address: Address, accelerator: &str, trace: Option<&Recording>) -> Vec<String> {
    let trapped = trace.map_or("", |_| ",x-no-mmap=on,x-no-geforce-quirks=on");
    let mut line = accelerator::board(accelerator, 1);
    line.extend(device(address, 0, trapped));
    line.extend(trace.into_iter().flat_map(Recording::qemu_arguments));
    line
}

fn boot(
    image: &Image,
    address: Address,
    console: &Path,
    trace: Option<&Recording>,
) -> Result<Guest> {
    let boot = |accelerator: &str, deadline| {
        interrupt::check()?;
        let release = &image.release;
        eprintln!("  BOOT    Linux {release} with this machine's {address}, on {accelerator}");
        Guest::boot(
            image,
            &hardware(address, accelerator, trace),
            console,
            deadline,
            LIMITS,
        )
    };
    let requested = accelerator::requested();
    let deadline = |name: &str| (name == "kvm" && requested.is_none()).then_some(KVM_DEADLINE);
    let (guest, chosen) = accelerator::boot_with_fallback(
        requested.as_deref(),
        "/dev/kvm".as_ref(),
        |name| boot(name, deadline(name)),
        Result::is_ok,
        || accelerator::try_kvm(image, KVM_DEADLINE),
    );
    match guest {
        // KVM works, so the host may only have been slow to map the GPU's BARs. No driver has
        // touched the GPU by the end of a boot, so a second boot is harmless.
        Err(_) if deadline(chosen).is_some() => boot(chosen, None),
        guest => guest,
    }
}

/// Boots a VM with the GPU at `address`, calls `work` with the VM, and gives the GPU back. To
/// record the GPU's register accesses, `trace` gives the output file and the driver's name for its
/// header.
pub fn run(
    image: &Image,
    address: Address,
    console: &Path,
    trace: Option<(&Path, &str)>,
    work: impl FnOnce(Guest) -> Result<()>,
) -> Result<()> {
    let begin = |(path, driver): (&Path, &str)| {
        Recording::begin(
            path,
            &[("driver", driver.into()), ("source", "device".into())],
        )
    };
    let recording = trace.map(begin).transpose()?;
    let binding = VfioBinding::begin(address, image.memory_mib, None, &[])?;
    let worked = boot(image, address, console, recording.as_ref()).and_then(work);
    all_of([
        interrupt::check().and(worked),
        binding.end(),
        recording.map_or(Ok(()), Recording::finish),
    ])
}
