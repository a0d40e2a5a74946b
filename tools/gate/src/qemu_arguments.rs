// SPDX-License-Identifier: GPL-2.0

//! Finds the host's PCI functions in raw arguments for QEMU.

use nvgsp::Address;

/// Returns each PCI address in `text`, whether it follows `host=`, stands in JSON or ends a path in
/// sysfs.
pub fn addresses(text: &str) -> impl Iterator<Item = Address> + '_ {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !":./-".contains(c));
    let names = words.filter_map(|word| word.trim_end_matches('/').rsplit('/').next());
    names.filter_map(Address::parse)
}
