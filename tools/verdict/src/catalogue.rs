// SPDX-License-Identifier: GPL-2.0

//! What each Xid means, and whether the GPU needs a reset after it.
//!
//! The need for a reset follows the "immediate action" in NVIDIA's Xid catalogue.
//! `Documentation/check.rst` lists the sources.

/// The Xid that announces a new recovery action. The rules ignore this Xid and judge the action
/// itself, which may be "none".
pub(crate) const ACTION_CHANGED: u32 = 154;

/// The Xids that always need a reset. The driver has the same list, in `src/gsp/diag/severity.rs`.
const FATAL: [u32; 17] = [
    46, 48, 62, 64, 74, 79, 95, 109, 110, 119, 120, 136, 140, 143, 155, 156, 158,
];

/// Returns whether NVIDIA wants the GPU reset, or the host restarted, after an Xid with this
/// `text`.
///
/// The NVLink 5 errors say `Fatal` or `Nonfatal` in their text. One that says neither is fatal.
pub fn needs_reset(xid: u32, text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric());
    FATAL.contains(&xid) || (matches!(xid, 144..=150) && !words.any(|word| word == "Nonfatal"))
}

/// Returns whether the Xid reports a failed link on a chip before NVLink 5.
pub fn is_nvlink_failure(xid: u32) -> bool {
    matches!(xid, 74 | 136 | 155)
}

pub fn meaning(xid: u32) -> Option<&'static str> {
    Some(match xid {
        8 | 46 => "the GPU timed out without making progress",
        11 | 25 | 32 => "a program's command stream was invalid",
        13 => "a program faulted in the graphics engine",
        31 => "a program used an address that is not mapped",
        37 | 38 => "the firmware of the graphics engine met an error",
        39..=41 | 70..=72 | 75..=77 | 85 | 126..=135 => "a copy engine faulted",
        43 => "a program's fault ended its channel",
        44 => "the graphics engine faulted while it changed contexts",
        45 => "channels were torn down, because their program ended or after another error",
        47 | 65 | 73 | 142 => "a video encoder faulted",
        48 => "ECC found an error that it could not correct",
        54 => "a power cable is not plugged in",
        58 => "the memory's interface reported an error",
        59 | 61 => "the power management processor met an error",
        60 => "the security processor faulted",
        62 => "the power management processor has halted",
        63 => "a row was marked for remapping, or a page for retirement",
        64 => "a row could not be remapped, or a page retired",
        66 | 67 => "a driver made an access that is not allowed",
        68 | 83 | 84 | 88 | 89 | 96..=98 => "a video decoder faulted",
        69 => "the graphics engine refused a command",
        74 => "an NVLink, or the device at its other end, failed",
        78 => "a vGPU could not start",
        79 => "the GPU no longer answers on the bus",
        80 => "commands reached the GPU with a bad checksum",
        82 | 99..=105 => "a JPEG engine faulted",
        86 | 139 => "an optical flow engine faulted",
        92 => "ECC is correcting errors unusually often",
        93 => "the InfoROM has been written more often than planned",
        94 => "an uncorrectable memory error hit one program, and no other",
        95 => "an uncorrectable memory error may have hit every program",
        106 | 107 => "a test message from the management bus",
        109 => "a context switch timed out",
        110 => "the hardware found a security fault",
        119 => "the firmware did not answer in time",
        120 => "the firmware crashed",
        121 => "the link to the CPU corrected errors",
        122..=125 => "the board's flash could not be read or written",
        136 => "an NVLink could not be trained",
        137 => "an access over NVLink lacked the privilege",
        140 => "an uncorrectable memory error could not be handled",
        141 => "a program's fast path to the GPU faulted",
        143 => "the GPU failed to initialise",
        144..=150 => "a part of NVLink 5 reported an error, whose text says whether it is fatal",
        151 => "the keys of confidential computing could not be rotated",
        ACTION_CHANGED => "the recovery action has changed",
        155 => "software reported an NVLink as down",
        156 => "a faulty part of the chip was marked for retirement",
        157 => "a faulty part of the chip could not be retired",
        158 => "a memory access within the GPU timed out",
        159 => "the link to the CPU reported an error that was not in the data",
        160 => "a memory channel was marked for repair",
        161 => "a memory channel could not be repaired",
        u32::MAX => "high Xid numbers that the driver had no room to count separately",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_exactly_the_xids_that_need_a_reset() {
        let manual = include_str!("../../../Documentation/check.rst");
        let rows = manual.split("Xid, What happened").nth(1).unwrap().lines();
        let listed: Vec<(u32, &str)> = rows
            .filter_map(|row| row.trim().split_once(" | "))
            .map_while(|(xid, words)| Some((xid.parse().ok()?, words)))
            .collect();
        let fatal = (0..1000).filter(|&xid| needs_reset(xid, "Nonfatal"));
        assert_eq!(
            listed,
            fatal
                .map(|xid| (xid, meaning(xid).unwrap()))
                .collect::<Vec<_>>()
        );
    }
}
