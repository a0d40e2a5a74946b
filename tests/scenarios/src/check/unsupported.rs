// SPDX-License-Identifier: GPL-2.0

//! A GPU that nvgsp does not support must not look like a broken one.

use crate::gspctl::has;
use anyhow::{ensure, Result};
use vm::{Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("names_an_unsupported_gpu", names_the_cause);
}

/// Checks that gspctl says why each GPU is unsupported. It recognises the first GPU by its PCI id,
/// and the others only from what the driver reads from them.
fn names_the_cause(guest: &Guest) -> Result<()> {
    const NO_FIRMWARE: &str = "firmware 570.144 does not support";

    guest.insmod("auto_bind=0")?;
    for (faults, cause) in [
        ("device-id=0x3182,unknown-chip=0x1a3", NO_FIRMWARE),
        ("unknown-chip", NO_FIRMWARE),
        ("vgpu", "vGPU"),
        ("confidential", "confidential computing"),
    ] {
        let mut config = guest.config("gb100")?;
        config.faults = faults
            .split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        let gpu = guest.plug_with(config)?;
        for (command, status) in [("bind", 5), ("check", 7), ("info", 3), ("wipe", 3)] {
            let output = guest.run(format!("gspctl {command} --gpu {}", gpu.address))?;
            let text = output.to_string();
            has(&text, &["is not supported", cause])?;
            ensure!(
                output.status == status && !text.contains("power cycle"),
                text
            );
        }
        let doctor = guest.run(format!("gspctl doctor --gpu {}", gpu.address))?;
        has(&doctor.stdout, &[cause])?;
        ensure!(!gpu.model.report().changed());
    }
    Ok(())
}
