// SPDX-License-Identifier: GPL-2.0

//! The host's PCI devices in the XML of a libvirt domain.

use crate::qemu_arguments;
use nvgsp::Address;
use roxmltree::{Document, Node};

const QEMU_NAMESPACE: &str = "http://libvirt.org/schemas/domain/qemu/1.0";
/// The parser recurses for each level of nesting, and libvirt itself allows no more than this.
const DEPTH_LIMIT: usize = 256;

fn children<'a>(node: Node<'a, 'a>, name: &'a str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children()
        .filter(move |child| child.has_tag_name(name))
}

/// A number as C writes it, which is what libvirt accepts.
fn number(text: &str) -> Option<u32> {
    let (digits, radix) = match text.trim().to_ascii_lowercase() {
        hex if hex.starts_with("0x") => (hex.replacen("0x", "", 1), 16),
        octal if octal.starts_with('0') => (octal, 8),
        decimal => (decimal, 10),
    };
    u32::from_str_radix(&digits, radix).ok()
}

/// The address under `<source>` is the host's. The one beside it is the guest's.
fn source(hostdev: Node<'_, '_>) -> Option<Address> {
    let address = children(children(hostdev, "source").next()?, "address").next()?;
    let [domain, bus, slot, function] = ["domain", "bus", "slot", "function"]
        .map(|name| address.attribute(name).map_or(Some(0), number));
    let text = format!("{:x}:{:x}:{:x}.{:x}", domain?, bus?, slot?, function?);
    Address::parse(&text)
}

/// Returns an upper bound for the depth to which the elements of `xml` nest.
fn depth(xml: &str) -> usize {
    let tags = xml
        .split('<')
        .skip(1)
        .filter(|tag| !tag.starts_with(['!', '?']));
    let depths = tags.scan(0_usize, |depth, tag| {
        if tag.starts_with('/') {
            *depth = depth.saturating_sub(1);
        } else if !tag.trim_end().ends_with("/>") {
            *depth += 1;
        }
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

/// Returns the PCI functions that a domain gets, as `<hostdev>` or by raw arguments for QEMU.
pub fn host_devices(xml: &[u8]) -> Result<Vec<Address>, String> {
    let xml = String::from_utf8_lossy(xml);
    if depth(&xml) > DEPTH_LIMIT {
        return Err(format!("its elements nest more than {DEPTH_LIMIT} deep"));
    }
    let document = Document::parse(&xml).map_err(|error| error.to_string())?;
    let domain = document.root_element();
    if !domain.has_tag_name("domain") {
        return Err("it has no <domain>".into());
    }
    let invalid = |hostdev: Node<'_, '_>| {
        let line = document.text_pos_at(hostdev.range().start).row;
        format!("the <hostdev> in line {line} has no valid PCI address")
    };
    let raw = domain
        .descendants()
        .filter(|node| node.tag_name().namespace() == Some(QEMU_NAMESPACE));
    let raw = raw
        .filter_map(|node| node.attribute("value"))
        .flat_map(qemu_arguments::addresses);
    children(domain, "devices")
        .flat_map(|devices| children(devices, "hostdev"))
        .filter(|hostdev| hostdev.attribute("type") == Some("pci"))
        .map(|hostdev| source(hostdev).ok_or_else(|| invalid(hostdev)))
        .chain(raw.map(Ok))
        .collect()
}
