// SPDX-License-Identifier: GPL-2.0

//! Which GPU a command acts on.

use crate::failure::{Failure, Kind, Result};
use nvgsp::{Address, Device, Gpu, System};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selector {
    /// A position among the GPUs that nvgsp holds.
    Index(usize),
    Address(Address),
}

impl Selector {
    pub fn parse(text: &str) -> std::result::Result<Self, &'static str> {
        let index = text.trim().parse().ok().map(Self::Index);
        index
            .or(Address::parse(text).map(Self::Address))
            .ok_or("expected an index, or a PCI address such as 0000:01:00.0")
    }
}

pub fn address(text: &str) -> std::result::Result<Address, &'static str> {
    Address::parse(text).ok_or("expected a PCI address such as 0000:01:00.0")
}

/// The machine, and the user's choice of GPU on it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub system: &'a System,
    pub selector: Option<Selector>,
}

const SEE_LIST: &str = "`gspctl list` shows the GPUs";

impl Target<'_> {
    /// The chosen GPU, whichever driver holds it.
    pub fn any(self) -> Result<Gpu> {
        match self.selector.unwrap_or(Selector::Index(0)) {
            Selector::Address(address) => {
                let gpu = self
                    .system
                    .gpus()
                    .into_iter()
                    .find(|gpu| gpu.address() == address);
                gpu.ok_or_else(|| {
                    Failure::new(
                        Kind::NotFound,
                        format!("there is no NVIDIA GPU at {address}"),
                    )
                    .hint(SEE_LIST)
                })
            }
            Selector::Index(index) => {
                let bound = self.system.bound_gpus();
                bound.get(index).cloned().ok_or_else(|| match bound.len() {
                    0 => nothing_bound(self.system),
                    count => Failure::new(
                        Kind::NotFound,
                        format!("there is no GPU {index}: nvgsp holds {count}, numbered from 0"),
                    )
                    .hint(SEE_LIST),
                })
            }
        }
    }

    /// The chosen GPU, or all of them if none was chosen.
    pub fn all(self) -> Result<Vec<Gpu>> {
        match self.selector {
            Some(_) => Ok(vec![self.any()?]),
            None => Ok(self.system.gpus()),
        }
    }

    /// The chosen GPU, which nvgsp must hold.
    pub fn bound(self) -> Result<Gpu> {
        let gpu = self.any()?;
        if gpu.is_bound() {
            return Ok(gpu);
        }
        let address = gpu.address();
        let holder = gpu.driver().unwrap_or("no driver".into());
        Err(Failure::new(
            Kind::NotFound,
            format!("{address} is bound to {holder}, not to nvgsp"),
        )
        .hint(bind_hint(&gpu)))
    }

    /// Refuses to guess among several GPUs, for a command that changes one.
    pub fn explicit(self) -> Result<Self> {
        match self.system.bound_gpus().len() {
            count @ 2.. if self.selector.is_none() => Err(Failure::new(
                Kind::Usage,
                format!("nvgsp holds {count} GPUs, and this command changes one"),
            )
            .hint("choose it with --gpu")),
            _ => Ok(self),
        }
    }

    pub fn open(self) -> Result<(Gpu, Device)> {
        let gpu = self.bound()?;
        let device = Device::open(&gpu)?;
        Ok((gpu, device))
    }
}

pub fn bind_hint(gpu: &Gpu) -> String {
    let address = gpu.address();
    match gpu.pending_dump() {
        Some(_) => format!(
            "{address} has failed: `gspctl dump` says why, and `gspctl bind {address}` tries again"
        ),
        None => format!("`gspctl bind {address}` gives that GPU to nvgsp"),
    }
}

/// Why nvgsp holds no GPU.
pub fn nothing_bound(system: &System) -> Failure {
    let Some(gpu) = system.gpus().into_iter().next() else {
        return Failure::new(Kind::NotFound, "this machine has no NVIDIA GPU")
            .hint("`lspci -d 10de:` shows what is on the PCI bus");
    };
    let message = if system.driver_loaded() {
        "nvgsp holds no GPU"
    } else {
        "the nvgsp module is not loaded"
    };
    Failure::new(Kind::NotFound, message).hint(bind_hint(&gpu))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::Machine;

    fn choose(machine: &Machine, text: Option<&str>) -> std::result::Result<String, String> {
        let target = Target {
            system: &machine.system,
            selector: text.map(|text| Selector::parse(text).unwrap()),
        };
        target
            .bound()
            .map(|gpu| gpu.address().to_string())
            .map_err(|failure| failure.message)
    }

    #[test]
    fn indices_count_only_bound_gpus_in_address_order() {
        let machine = Machine::new();
        machine.gpu("0000:0a:00.0", Some("nvgsp"));
        machine.gpu("0000:01:00.0", Some("nouveau"));
        machine.gpu("0000:02:00.0", Some("nvgsp"));
        assert_eq!(choose(&machine, None).unwrap(), "0000:02:00.0");
        assert_eq!(choose(&machine, Some("1")).unwrap(), "0000:0a:00.0");
        assert_eq!(choose(&machine, Some("0A:00.0")).unwrap(), "0000:0a:00.0");
        assert!(choose(&machine, Some("2"))
            .unwrap_err()
            .contains("no GPU 2"));
        assert!(choose(&machine, Some("01:00.0"))
            .unwrap_err()
            .contains("bound to nouveau"));
        assert!(machine.target().explicit().is_err());
    }

    #[test]
    fn other_functions_are_not_gpus() {
        let machine = Machine::new();
        for (address, file, value) in [
            ("0000:01:00.1", "class", "0x040300"),
            ("0000:02:00.0", "vendor", "0x8086"),
            ("0000:03:00.4", "physfn", ""),
        ] {
            std::fs::write(machine.gpu(address, None).path(file), value).unwrap();
        }
        assert_eq!(
            choose(&machine, None).unwrap_err(),
            "this machine has no NVIDIA GPU"
        );
    }

    #[test]
    fn an_unloaded_module_is_told_from_an_idle_one() {
        let machine = Machine::new();
        machine.gpu("0000:01:00.0", None);
        assert_eq!(
            choose(&machine, None).unwrap_err(),
            "the nvgsp module is not loaded"
        );
        machine.driver("nvgsp");
        assert_eq!(choose(&machine, None).unwrap_err(), "nvgsp holds no GPU");
    }
}
