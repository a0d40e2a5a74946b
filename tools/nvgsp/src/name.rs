// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ways in which people and programs name a GPU.

use crate::{bytes::hex, Address};
use std::fmt;

/// A GPU's UUID. It prints as NVIDIA's tools print it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// Reads `GPU-xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx` in either case, with or without `GPU-`.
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

/// What stands for one GPU. [`System::find`](crate::System::find) looks it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GpuName {
    /// A position among the GPUs that nvgsp holds, in address order.
    Index(usize),
    /// Its place on the bus.
    Address(Address),
    /// Known only while nvgsp holds the GPU.
    Uuid(Uuid),
}

impl GpuName {
    /// Reads an index, or whatever [`Address::parse`] or [`Uuid::parse`] reads.
    pub fn parse(text: &str) -> Option<Self> {
        let index = text.trim().parse().ok().map(Self::Index);
        index
            .or(Address::parse(text).map(Self::Address))
            .or(Uuid::parse(text).map(Self::Uuid))
    }

    /// The address, if that is what it is.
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
