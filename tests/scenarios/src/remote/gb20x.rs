// SPDX-License-Identifier: GPL-2.0

//! Checks that gspctl warns about a GB20x before QEMU opens the GPU, because opening it resets it.
//! The helper VM's files and QEMU are fakes.

use anyhow::{ensure, Result};
use vm::Guest;

const WARNING: &str = "lock up some hosts";
const STARTED: &str = "QEMU has started";

pub fn run(guest: &Guest) -> Result<()> {
    let [risky, other] = [guest.plug("gb202")?.address, guest.plug("gh100")?.address];
    guest.defer("rm -rf /tmp/kit /run/gspctl /var/lib/gspctl");
    guest.sh(format!(
        "set -e; modprobe vfio-pci
         for gpu in {risky} {other}; do
             echo vfio-pci >/sys/bus/pci/devices/$gpu/driver_override
             echo $gpu >/sys/bus/pci/drivers_probe
         done
         mkdir -p /tmp/kit/firmware/nvidia/gb202/gsp /tmp/kit/firmware/nvidia/gh100/gsp
         cd /tmp/kit; touch initramfs vmlinuz release version qemu said
         chmod 755 qemu; chmod 666 said"
    ))?;
    let qemu = format!(
        "#!/bin/sh\n[ \"$1\" != --version ] || exec echo QEMU\n\
         echo \"{STARTED}: $*\" >>/tmp/kit/said\n"
    );
    guest.put("/tmp/kit/qemu", qemu)?;

    let trial = |gpu| format!("trial --qemu ./qemu --kit . {gpu}");
    // Each case is a command, whether it must warn, and whether QEMU must be given the GB20x.
    for (command, warns, takes) in [
        ("--vm check".into(), true, false),
        (format!("--vm check --gpu {risky}"), true, true),
        (format!("--vm check --gpu {other}"), false, false),
        (trial(&risky), true, true),
        (trial(&other), false, false),
    ] {
        let said = guest.sh(format!(
            "cd /tmp/kit; : >said
             NVGSP_ACCEL=tcg NVGSP_KIT=. NVGSP_QEMU=$PWD/qemu gspctl {command} >>said 2>&1
             cat said"
        ))?;
        let first = said.lines().next().unwrap_or_default();
        ensure!(
            said.contains(STARTED)
                && (first.contains(&risky) && first.contains(WARNING)) == warns
                && said.contains(&format!("host={risky}")) == takes,
            "gspctl {command}:\n{said}"
        );
    }
    Ok(())
}
