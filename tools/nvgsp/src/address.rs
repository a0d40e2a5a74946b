// SPDX-License-Identifier: GPL-2.0 OR MIT

//! PCI addresses.

use std::fmt;

/// The address of a PCI function. It is displayed as in sysfs: `0000:01:00.0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    domain: u32,
    bus: u32,
    slot: u32,
    function: u32,
}

impl Address {
    /// Parses `0000:01:00.0`, lspci's `01:00.0`, nvidia-smi's `00000000:01:00.0` or libvirt's
    /// `pci_0000_01_00_0`, in upper or lower case.
    pub fn parse(text: &str) -> Option<Self> {
        let mut text = text.trim().to_ascii_lowercase();
        if let ["pci", domain, bus, slot, function] = text.split('_').collect::<Vec<_>>()[..] {
            text = format!("{domain}:{bus}:{slot}.{function}");
        }
        let number = |digits: &str, max: u32| {
            let unsigned = digits.bytes().all(|b| b.is_ascii_hexdigit());
            u32::from_str_radix(digits, 16)
                .ok()
                .filter(|&n| unsigned && n <= max)
        };
        let (rest, function) = text.split_once('.')?;
        let (rest, slot) = rest.rsplit_once(':')?;
        let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
        Some(Self {
            domain: number(domain, u32::MAX)?,
            bus: number(bus, 0xff)?,
            slot: number(slot, 0x1f)?,
            function: number(function, 7)?,
        })
    }

    /// Returns the domain, bus, slot and function numbers.
    pub fn parts(self) -> [u32; 4] {
        [self.domain, self.bus, self.slot, self.function]
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:04x}:{:02x}:{:02x}.{}",
            self.domain, self.bus, self.slot, self.function
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_sysfs_name() {
        for text in [
            "0000:0a:00.1",
            "0a:00.1",
            "00000000:0A:00.1",
            "a:0.1",
            "pci_0000_0a_00_1",
            "PCI_0000_0A_00_1",
            " 0a:00.1\r\n",
        ] {
            assert_eq!(Address::parse(text).unwrap().to_string(), "0000:0a:00.1");
        }
        assert_eq!(
            Address::parse("10000:01:00.0").unwrap().to_string(),
            "10000:01:00.0"
        );
    }

    #[test]
    fn other_text_is_no_address() {
        for text in [
            "",
            "0",
            "01:00",
            "pci_01_00_0",
            "usb_0000_01_00_0",
            "01:20.0",
            "01:00.8",
            "100:00.0",
            "+1:00.0",
            "../01:00.0",
        ] {
            assert_eq!(Address::parse(text), None, "{text}");
        }
    }
}
