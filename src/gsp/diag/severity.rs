// SPDX-License-Identifier: GPL-2.0

//! Lists the Xids after which a GPU needs a reset.
//!
//! User space decides whether a GPU is healthy. The driver uses this list only to know which faults
//! it must preserve when it releases a GPU. A host test checks that gspctl has the same list.

/// Returns whether NVIDIA's Xid catalogue asks for a reset after an Xid with this `text`.
pub(crate) fn needs_reset(xid: u32, text: &[u8]) -> bool {
    const ALWAYS: [u32; 17] = [
        46, 48, 62, 64, 74, 79, 95, 109, 110, 119, 120, 136, 140, 143, 155, 156, 158,
    ];
    let mut words = text.split(|byte| !byte.is_ascii_alphanumeric());
    ALWAYS.contains(&xid) || (matches!(xid, 144..=150) && !words.any(|word| word == b"Nonfatal"))
}

/// Returns whether the Xid reports a failed link on a chip before NVLink 5.
pub(crate) fn is_nvlink_failure(xid: u32) -> bool {
    matches!(xid, 74 | 136 | 155)
}
