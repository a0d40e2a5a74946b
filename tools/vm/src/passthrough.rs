// SPDX-License-Identifier: GPL-2.0

//! A guest with one of the host's GPUs, which goes back however the guest ends.

use crate::trace::Recording;
use crate::vfio::VfioBinding;
use crate::{all_of, interrupt, Guest, Image};
use anyhow::Result;
use nvgsp::Address;
use std::{env, fs::File, path::Path, time::Duration};

/// Where the guest finds the GPU.
pub const GUEST_ADDRESS: &str = "0000:01:00.0";

/// Under some nested hypervisors KVM opens, and the guest then hangs. Where it works, a boot takes
/// a small part of this.
const KVM_DEADLINE: Duration = Duration::from_secs(90);

fn hardware(address: Address, accelerator: &str, trace: Option<&Recording>) -> Vec<String> {
    // The BARs of a large GPU need all the address bits that there are.
    let cpu = match accelerator.starts_with("kvm") {
        true => "host,host-phys-bits=on",
        false => "max,la57=off,erms=off",
    };
    let trapped = trace.map_or("", |_| ",x-no-mmap=on,x-no-geforce-quirks=on");
    // Without a ROM BAR, the guest's firmware does not run the board's.
    let gpu = format!("vfio-pci,host={address},bus=slot0,rombar=0{trapped}");
    let board = [
        "-accel",
        accelerator,
        "-cpu",
        cpu,
        "-machine",
        "q35,sata=off",
    ];
    let devices = [
        "-device",
        "pcie-root-port,id=slot0,chassis=1",
        "-device",
        &gpu,
    ];
    let line = board.into_iter().chain(devices).map(String::from);
    line.chain(trace.into_iter().flat_map(Recording::qemu_arguments))
        .collect()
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
        )
    };
    if let Ok(accelerator) = env::var("NVGSP_ACCEL") {
        return boot(&accelerator, None);
    }
    if let Err(error) = File::options().read(true).write(true).open("/dev/kvm") {
        eprintln!("  KVM     cannot open /dev/kvm: {error}");
        return boot("tcg", None);
    }
    // No driver has touched the GPU by the end of a boot, so a second one is harmless.
    boot("kvm", Some(KVM_DEADLINE)).or_else(|error| {
        interrupt::check()?;
        eprintln!("  KVM     {}", error.root_cause());
        boot("tcg", None)
    })
}

/// Boots the guest and has `work` use it. `trace` is the file for a trace of the GPU's registers,
/// and the name of the driver for its head.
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
    let binding = VfioBinding::begin(address, image.memory_mib)?;
    let worked = boot(image, address, console, recording.as_ref()).and_then(work);
    all_of([
        interrupt::check().and(worked),
        binding.end(),
        recording.map_or(Ok(()), Recording::finish),
    ])
}
