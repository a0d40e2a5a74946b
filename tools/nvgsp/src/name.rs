// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ways in which people and programs name a GPU.

use crate::{bytes::hex, Address};
use std::fmt;

/// A GPU's UUID. It is displayed in the format of NVIDIA's tools.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// Parses `GPU-xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx`, in upper or lower case, with or without
    /// `GPU-`.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_lowercase();
        let groups = text.strip_prefix("gpu-").unwrap_or(&text).split('-');
        let shaped = groups.clone().map(str::len).eq([8, 4, 4, 4, 12]);
        let digits: String = groups.collect();
        let number = u128::from_str_radix(&digits, 16).ok()?;
        (shaped && !digits.starts_with('+')).then(|| Self(number.to_be_bytes()))
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex(&self.0[group]));
        write!(f, "GPU-{}", groups.join("-"))
    }
}

/// An index, PCI address or UUID that identifies a GPU. [`System::find`](crate::System::find) looks
/// the GPU up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GpuName {
    /// An index into the GPUs that are bound to nvgsp, sorted by address.
    Index(usize),
    /// The GPU's PCI address.
    Address(Address),
    /// The GPU's UUID, which can be looked up only while the GPU is bound to nvgsp.
    Uuid(Uuid),
}

impl GpuName {
    /// Parses an index, a PCI address (see [`Address::parse`]) or a UUID (see [`Uuid::parse`]).
    pub fn parse(text: &str) -> Option<Self> {
        let index = text.trim().parse().ok().map(Self::Index);
        index
            .or(Address::parse(text).map(Self::Address))
            .or(Uuid::parse(text).map(Self::Uuid))
    }

    /// Returns the PCI address, or `None` if this name is an index or a UUID.
    pub fn address(self) -> Option<Address> {
        match self {
            Self::Address(address) => Some(address),
            _ => None,
        }
    }
}

impl fmt::Display for GpuName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Index(index) => write!(f, "GPU {index}"),
            Self::Address(address) => address.fmt(f),
            Self::Uuid(uuid) => uuid.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "GPU-00010203-0405-0607-0809-0a0b0c0d0e0f";

    #[test]
    fn a_uuid_is_read_in_either_case() {
        let uuid = Uuid(std::array::from_fn(|index| index as u8));
        assert_eq!(uuid.to_string(), TEXT);
        for text in [TEXT, &TEXT.to_uppercase(), &TEXT.to_lowercase(), &TEXT[4..]] {
            assert_eq!(GpuName::parse(text), Some(GpuName::Uuid(uuid)), "{text}");
        }
    }

    #[test]
    fn a_near_miss_names_no_gpu() {
        for text in [
            &TEXT[..39],
            &TEXT.replace("GPU", "MIG"),
            &TEXT.replace("GPU-0", "GPU-+"),
            &TEXT.replace("03-04", "0-304"),
            &TEXT.replace("0f", "é"),
            "-1",
        ] {
            assert_eq!(GpuName::parse(text), None, "{text}");
        }
    }
}
