// SPDX-License-Identifier: GPL-2.0

//! `gspctl health` shows a GPU's state, and `gspctl recover` resets the GPU.

use crate::output::{cell, fields, Output};
use crate::select::Target;
use crate::views::health::read;
use nvgsp::{Gpu, ResetOutcome};
use nvgsp_host::failure::{Kind, Result};
use nvgsp_host::state::{is_asleep, reset, GONE, POWER_CYCLE, RUNNING};

fn describe(gpu: &Gpu) -> Output {
    let json = read(gpu);
    let dump = if json["dump_pending"] == true {
        "waiting: `gspctl dump --save FILE` keeps it"
    } else {
        "none"
    };
    let mut text = fields([
        ("Address", cell(&json["address"])),
        ("State", cell(&json["state"])),
        ("Last error", cell(&json["last_error"])),
        ("Recoveries", cell(&json["recoveries"])),
        ("Dump", dump.into()),
        ("Crashes", cell(&json["crashes"])),
        ("Resets", cell(&json["resets"])),
        ("Reset method", cell(&json["last_reset_method"])),
    ]);
    if let Some(reason) = gpu.last_reset().ok().and_then(ResetOutcome::reason) {
        text += &format!("\nThe last try did not reset the GPU: {reason}.");
    }
    match json["state"].as_str() {
        Some("failed") => text += &format!("\nTry `gspctl recover`; {POWER_CYCLE}."),
        Some(GONE) => text +=
            "\nThe GPU is out of reach: remove it and rescan; failing that, check its power and its slot.",
        _ => {}
    }
    let ailing = json["state"] != RUNNING && !is_asleep(gpu);
    Output::new(json, text).failing_if(ailing, Kind::Unhealthy)
}

pub fn show(target: Target<'_>) -> Result<Output> {
    Ok(describe(&target.bound()?))
}

pub fn recover(target: Target<'_>) -> Result<Output> {
    let gpu = target.explicit()?.bound()?;
    reset(&gpu)?;
    Ok(describe(&gpu))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::Machine;

    #[test]
    fn a_failed_gpu_shows_its_error_as_plain_text() {
        let machine = Machine::new();
        machine.gpu("0000:01:00.0", Some("nvgsp"));
        let folder = "/sys/bus/pci/devices/0000:01:00.0/nvgsp";
        machine.file(&format!("{folder}/state"), "failed\n");
        machine.file(&format!("{folder}/last_error"), b"Xid \x1b[31m\xff\n");
        let output = show(Target::new(&machine.system)).unwrap();
        assert_eq!(output.json["last_error"], r"Xid \x1b[31m\xff");
        assert_eq!(output.verdict, Some(Kind::Unhealthy));
        assert!(output.text.contains("gspctl recover"));
    }
}
