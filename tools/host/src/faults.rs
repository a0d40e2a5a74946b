// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the faults that the host's kernel logs for a passed-through GPU. The VM cannot see them.

use crate::function::Function;
use nvgsp::remote::Fault;

/// Substrings of the log lines that report a fault: from Intel's and AMD's IOMMUs, from AER and
/// DPC, and from a failed reset or change of power state.
const FAULTS: [&str; 11] = [
    "DMAR: [",
    "IO_PAGE_FAULT",
    "severity=Uncorrect",
    // This form is logged on platforms whose firmware handles PCIe errors first.
    "aer_uncor_severity",
    "device recovery failed",
    "containment event",
    "giving up",
    "timed out waiting for pending transaction",
    "reset recovery",
    "Unable to change power state",
    "Failed to return from FLR",
];
const CORRECTED: &str = "severity=Correct";
const SUBJECTS: [&str; 5] = ["vfio", "DMAR", "AMD-Vi", "iommu", "AER"];

/// Returns whether a kernel log line is about VFIO, the IOMMU or PCIe errors.
pub fn is_about_passthrough(line: &str) -> bool {
    let mut parts = SUBJECTS.iter().chain(&FAULTS).chain([&CORRECTED]);
    parts.any(|part| line.contains(part))
}

/// Returns the first log line for each kind of fault, among the lines that name the GPU, another
/// function of its card, or its upstream port.
pub fn in_log(gpu: Function<'_>, lines: &[String]) -> Vec<Fault> {
    let mut names: Vec<_> = gpu.card().iter().map(|f| f.address.to_string()).collect();
    // Intel's IOMMU logs addresses without the PCI domain.
    let short = names
        .iter()
        .filter_map(|name| Some(format!("[{}]", name.split_once(':')?.1)));
    names.extend(short.collect::<Vec<_>>());
    let port = gpu.path("..").canonicalize().ok();
    let port = port.and_then(|port| nvgsp::Address::parse(port.file_name()?.to_str()?));
    names.extend(port.map(|port| port.to_string()));

    let first = |part: &&str| {
        let is_ours = |line: &&String| names.iter().any(|name| line.contains(name));
        let line = lines
            .iter()
            .filter(is_ours)
            .find(|line| line.contains(part))?;
        Some(Fault {
            text: format!("the host logged: {line}"),
            corrected: *part == CORRECTED,
        })
    };
    FAULTS
        .iter()
        .chain([&CORRECTED])
        .filter_map(first)
        .collect()
}

/// Returns whether the GPU has left the PCI bus, or its configuration space reads as all ones.
pub fn is_dead(function: Function<'_>) -> bool {
    let gpu = function.system.gpu(function.address);
    gpu.is_none_or(|gpu| gpu.answers().is_ok_and(|answers| !answers))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::{Machine, AUDIO, GPU};

    #[test]
    fn only_this_cards_faults_count() {
        let machine = Machine::new();
        machine.gpu(GPU, Some("vfio-pci"));
        machine.add(AUDIO, "0x10de", None);
        for (line, corrected) in [
            (
                "DMAR: [DMA Read NO_PASID] Request device [01:00.0] fault addr 0",
                Some(false),
            ),
            (
                "DMAR: [DMA Read NO_PASID] Request device [02:00.0] fault addr 0",
                None,
            ),
            (
                "vfio-pci 0000:01:00.0: AMD-Vi: Event logged [IO_PAGE_FAULT domain=0x1]",
                Some(false),
            ),
            (
                "pci 0000:01:00.1: PCIe Bus Error: severity=Uncorrectable (Fatal)",
                Some(false),
            ),
            (
                "vfio-pci 0000:01:00.0: PCIe Bus Error: severity=Corrected",
                Some(true),
            ),
            (
                "vfio-pci 0000:01:00.0: not ready 65535ms after FLR; giving up",
                Some(false),
            ),
            (
                "vfio-pci 0000:01:00.0: not ready 1023ms after FLR; waiting",
                None,
            ),
            (
                "vfio-pci 0000:01:00.0: AER: aer_uncor_severity: 0x00462030",
                Some(false),
            ),
            ("vfio-pci 0000:01:00.0: reset done", None),
        ] {
            let faults = in_log(machine.function(GPU), &[line.into(), line.into()]);
            let found: Vec<_> = faults.iter().map(|fault| fault.corrected).collect();
            assert_eq!(found, corrected.as_slice(), "{line}");
        }
    }
}
