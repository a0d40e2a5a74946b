// SPDX-License-Identifier: GPL-2.0

//! Builds an ACPI table that gives each PCIe slot its own interrupt routing table, as real
//! mainboards do.
//!
//! QEMU provides only one routing table, for the host bridge, with 128 entries. Linux walks that
//! table whenever a device is enabled or disabled. On the debug kernel, the walk takes a third of
//! the time of a probe and an unbind.

// AML opcodes.
const ZERO: u8 = 0x00;
const NAME: u8 = 0x08;
const BYTE: u8 = 0x0a;
const WORD: u8 = 0x0b;
const PACKAGE: u8 = 0x12;
const MULTI_NAME: u8 = 0x2f;
const ROOT: u8 = 0x5c;

/// The interrupt links to which QEMU's q35 machine wires the four pins of a root port. The order
/// rotates by one from each port to the next.
const LINKS: [&str; 4] = ["GSIE", "GSIF", "GSIG", "GSIH"];

fn path(names: &[&str]) -> Vec<u8> {
    let head = [ROOT, MULTI_NAME, names.len() as u8];
    [&head, names.concat().as_bytes()].concat()
}

fn package(elements: &[Vec<u8>]) -> Vec<u8> {
    let body = elements.concat();
    // The encoded length includes its own two bytes, and the byte for the number of elements.
    let length = body.len() + 3;
    let (low, high) = (0x40 | (length & 0xf) as u8, (length >> 4) as u8);
    [vec![PACKAGE, low, high, elements.len() as u8], body].concat()
}

/// Returns the `_PRT` (interrupt routing table) of the root port whose device number is `port`.
fn routing_table(port: usize) -> Vec<u8> {
    let route = |pin: usize| {
        let (device, index) = (vec![WORD, 0xff, 0xff], vec![ZERO]);
        let link = path(&["_SB_", LINKS[(port + pin) % LINKS.len()]]);
        package(&[device, vec![BYTE, pin as u8], link, index])
    };
    let routes: Vec<_> = (0..LINKS.len()).map(route).collect();
    let name = path(&["_SB_", "PCI0", &format!("S{:02X}_", port << 3), "_PRT"]);
    [vec![NAME], name, package(&routes)].concat()
}

/// Returns the body of an SSDT for root ports at devices 1 to `slots`. QEMU adds the header.
pub(crate) fn slot_routing(slots: usize) -> Vec<u8> {
    (1..=slots).flat_map(routing_table).collect()
}
