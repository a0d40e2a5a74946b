// SPDX-License-Identifier: GPL-2.0

//! Selects the GPUs that a command acts on.

use nvgsp::{Address, Device, Gpu, System};
use nvgsp_gate::Visit;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::lookup::{self, nothing_bound};

pub use nvgsp::GpuName as Selector;

/// The value of `--gpu`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    One(Selector),
    /// A comma-separated list. Its JSON result is an array even for one GPU, so that a script can
    /// handle lists of any length alike.
    List(Vec<Selector>),
    All,
}

impl Selection {
    pub fn parse(text: &str) -> std::result::Result<Self, String> {
        let expected = |word: &str| {
            format!(
                "{word:?} names no GPU: expected an index, or a PCI address such as \
                 0000:01:00.0, or a UUID; a list of those; or all"
            )
        };
        if text.trim().eq_ignore_ascii_case("all") {
            return Ok(Self::All);
        }
        let words = text.split(|c: char| c == ',' || c.is_whitespace());
        let names = words
            .filter(|word| !word.is_empty())
            .map(|word| Selector::parse(word).ok_or_else(|| expected(word)))
            .collect::<std::result::Result<Vec<_>, _>>()?;
        match names[..] {
            [] => Err(expected(text)),
            [name] if !text.contains(',') => Ok(Self::One(name)),
            _ => Ok(Self::List(names)),
        }
    }

    /// Returns the GPUs that were named. `all` names none.
    pub fn names(&self) -> &[Selector] {
        match self {
            Self::One(name) => std::slice::from_ref(name),
            Self::List(names) => names,
            Self::All => &[],
        }
    }
}

pub fn address(text: &str) -> std::result::Result<Address, &'static str> {
    Address::parse(text).ok_or("expected a PCI address such as 0000:01:00.0")
}

/// The host, and the GPUs that the user selected on it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub system: &'a System,
    pub selector: Option<Selector>,
    /// The GPUs that were listed for a command that handles many at once. Ignored if `selector` is
    /// set.
    pub list: &'a [Selector],
}

impl<'a> Target<'a> {
    /// Creates a target with no GPU selected.
    pub fn new(system: &'a System) -> Self {
        Self {
            system,
            selector: None,
            list: &[],
        }
    }

    pub fn only(self, name: Selector) -> Self {
        Self {
            selector: Some(name),
            ..self
        }
    }

    pub fn these(self, list: &'a [Selector]) -> Self {
        Self { list, ..self }
    }

    /// Returns the GPUs that the user selected, which may be none.
    pub fn chosen(&self) -> &[Selector] {
        match &self.selector {
            Some(name) => std::slice::from_ref(name),
            None => self.list,
        }
    }

    /// Selects the GPU at a command's positional `address`, as `--gpu` would. Giving both is an
    /// error.
    pub fn or_address(self, address: Option<Address>) -> Result<Self> {
        match (address, self.selector) {
            (None, _) => Ok(self),
            (Some(address), None) => Ok(self.only(Selector::Address(address))),
            _ => Err(Failure::new(Kind::Usage, "the GPU is named twice")
                .hint("give an address or --gpu, not both")),
        }
    }

    /// Converts `names` to PCI addresses and removes duplicates, since indices shift as GPUs come
    /// and go. A name that matches no GPU is kept, so that it gets its own error later.
    pub fn resolve(self, names: &[Selector]) -> Vec<Selector> {
        let mut resolved = Vec::new();
        for &name in names {
            let name = self
                .system
                .find(name)
                .map_or(name, |gpu| Selector::Address(gpu.address()));
            if !resolved.contains(&name) {
                resolved.push(name);
            }
        }
        resolved
    }

    /// Returns the addresses of `gpus` as selectors. Fails if `gpus` is empty.
    pub fn name_each(self, gpus: Vec<Gpu>) -> Result<Vec<Selector>> {
        if gpus.is_empty() {
            return Err(nothing_bound(self.system));
        }
        Ok(gpus
            .iter()
            .map(|gpu| Selector::Address(gpu.address()))
            .collect())
    }

    /// Returns the selected GPU, whichever driver has it. The default is GPU 0.
    pub fn any(self) -> Result<Gpu> {
        lookup::find(self.system, self.selector.unwrap_or(Selector::Index(0)))
    }

    /// Returns the selected GPU. Fails unless it is bound to nvgsp.
    pub fn bound(self) -> Result<Gpu> {
        let gpu = self.any()?;
        lookup::require_bound(&gpu).map(|()| gpu)
    }

    /// Returns the chosen GPUs, or else all the GPUs that a check covers, on the bus or not.
    pub fn covered(self, visit: &Visit<'_>) -> Vec<Selector> {
        match self.chosen() {
            [] => visit.expected(),
            names => self.resolve(names),
        }
    }

    /// Returns the selected GPUs, or all GPUs if none was selected.
    pub fn all(self) -> Result<Vec<Gpu>> {
        match self.chosen() {
            [] => Ok(self.system.gpus()),
            names => names.iter().map(|&name| self.only(name).any()).collect(),
        }
    }

    /// Fails if no GPU was selected and several are bound. A command that changes a GPU calls this.
    pub fn explicit(self) -> Result<Self> {
        if self.selector.is_none() {
            refuse_to_guess(self.system.bound_gpus().len())?;
        }
        Ok(self)
    }

    pub fn open(self) -> Result<(Gpu, Device)> {
        let gpu = self.bound()?;
        let device = Device::open(&gpu)?;
        Ok((gpu, device))
    }
}

/// Fails if there are several GPUs (`count`) that a command which changes one GPU could apply to.
pub fn refuse_to_guess(count: usize) -> Result<()> {
    if count < 2 {
        return Ok(());
    }
    let message = format!("this command changes one GPU, and could mean any of {count}");
    Err(Failure::new(Kind::Usage, message).hint("choose it with --gpu"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::Machine;

    fn choose(machine: &Machine, text: Option<&str>) -> std::result::Result<String, String> {
        let target = Target {
            selector: text.map(|text| Selector::parse(text).unwrap()),
            ..Target::new(&machine.system)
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
        assert!(Target::new(&machine.system).explicit().is_err());
    }

    #[test]
    fn a_list_names_each_gpu_once_however_it_is_spelt() {
        const UUID: &str = "GPU-0123abcd-4567-89ab-cdef-0123456789ab";
        let machine = Machine::new();
        machine.gpu("0000:0a:00.0", Some("nvgsp"));
        machine.file("/sys/bus/pci/devices/0000:0a:00.0/nvgsp/uuid", UUID);
        let text = format!(
            "0, PCI_0000_0A_00_0,00000000:0A:00.0\n{},3,",
            UUID.to_uppercase()
        );
        let Ok(Selection::List(names)) = Selection::parse(&text) else {
            panic!("{text} is no list");
        };
        let resolved = Target::new(&machine.system).resolve(&names);
        assert_eq!(names.len(), 5);
        assert_eq!(
            resolved.iter().map(Selector::to_string).collect::<Vec<_>>(),
            ["0000:0a:00.0", "GPU 3"]
        );
        assert!(choose(&machine, Some(&UUID.replace('a', "b")))
            .unwrap_err()
            .contains("with the UUID"));

        assert_eq!(Selection::parse(" ALL"), Ok(Selection::All));
        assert_eq!(
            Selection::parse("1\n"),
            Ok(Selection::One(Selector::Index(1)))
        );
        assert_eq!(
            Selection::parse("1,"),
            Ok(Selection::List(vec![Selector::Index(1)]))
        );
        for text in ["", ",", "0,all", "0,x"] {
            assert!(Selection::parse(text).is_err(), "{text:?}");
        }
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
