// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Recognises a GPU that nvgsp refuses although the GPU has no fault, and says why.

use crate::failure::{Failure, Kind};
use crate::{chips, kmsg};
use nvgsp::{Gpu, DRIVER, FIRMWARE_VERSION};

/// The driver begins its log line for such a GPU with these words.
const PREFIX: &str = "unsupported GPU: ";

fn failure(gpu: &Gpu, cause: &str, remedy: &str) -> Failure {
    let message = format!("{} is not supported: {cause}", gpu.address());
    Failure::new(Kind::Unsupported, message).hint(remedy)
}

/// Returns why the GPU is unsupported, if its PCI device id shows that. The GPU is not touched.
pub fn by_id(gpu: &Gpu) -> Option<Failure> {
    const USE_NVIDIA: &str = "this is no fault of the GPU; use NVIDIA's driver for it";

    let (cause, remedy) = match gpu.read_hex("device")? {
        _ if chips::predates_gsp(gpu) => (
            "it is older than Turing and has no GSP".into(),
            "use nouveau for this GPU; nvgsp needs a GTX 16, an RTX 20 or a later GPU",
        ),
        0x2340..=0x237f | 0x2940..=0x297f => (
            "it shares its memory with a Grace CPU, which nvgsp cannot set up".into(),
            USE_NVIDIA,
        ),
        // These are the GB10 of a DGX Spark, the GB110 of a B300, and later chips.
        id @ (0x2e00..=0x2e7f | 0x3000..=0x3fff) => (
            format!("firmware {FIRMWARE_VERSION} does not support its chip (10de:{id:04x})"),
            USE_NVIDIA,
        ),
        _ => return None,
    };
    Some(failure(gpu, &cause, remedy))
}

/// Returns the refusal that `text` quotes from the driver's log, if it quotes one.
pub fn in_text(gpu: &Gpu, text: &str) -> Option<Failure> {
    let (_, cause) = text.split_once(PREFIX)?;
    let remedy = "this is no fault of the GPU; nvgsp cannot be used for it while that holds";
    Some(failure(gpu, cause, remedy))
}

/// Returns why a GPU that nvgsp does not run is unsupported, by its id or by its last probe.
pub fn why(gpu: &Gpu) -> Option<Failure> {
    by_id(gpu).or_else(|| in_text(gpu, &last_probe_error(gpu)?))
}

fn last_probe_error(gpu: &Gpu) -> Option<String> {
    if let Some(helper_vm) = gpu.remote() {
        return helper_vm.failure(gpu.address());
    }
    let own = format!("{DRIVER} {}: ", gpu.address());
    // The PCI core logs the ids of a new device, to which older lines do not apply.
    kmsg::about(gpu.system(), gpu)?.into_iter().rfind(|line| {
        (line.contains(&own) && !line.contains("probe with driver")) || line.contains(": [10de:")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::{Machine, GPU};

    #[test]
    fn only_chips_without_firmware_are_refused_by_their_id() {
        let machine = Machine::new();
        let gpu = machine.gpu(GPU, None);
        for (id, cause) in [
            ("0x1b80", Some("older than Turing")),
            ("0x2342", Some("Grace")),
            ("0x3182", Some("firmware 570.144 does not support")),
            ("0x1eb8", None),
            ("0x2901", None),
            ("0x2f04", None),
        ] {
            machine.set(GPU, "device", id);
            let message = by_id(&gpu).map(|failure| failure.message);
            assert_eq!(message.is_some(), cause.is_some(), "{id}");
            assert!(message.unwrap_or_default().contains(cause.unwrap_or("")));
        }
    }

    #[test]
    fn a_logged_refusal_holds_until_the_next_probe_or_card() {
        let machine = Machine::new();
        let gpu = machine.gpu(GPU, None);
        for (later, holds) in [
            ("nvgsp 0000:01:00.0: probe with driver nvgsp failed", true),
            ("vfio-pci 0000:01:00.0: resetting", true),
            ("nvgsp 0000:01:00.0: timed out", false),
            ("pci 0000:01:00.0: [10de:2204] type 00", false),
        ] {
            let log = format!("3,1,1,-;nvgsp {GPU}: {PREFIX}a vGPU\n6,2,2,-;{later}\n");
            machine.file("/dev/kmsg", log);
            assert_eq!(why(&gpu).is_some(), holds, "{later}");
        }
    }
}
