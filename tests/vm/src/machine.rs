// SPDX-License-Identifier: GPL-2.0

//! The description of a guest.

use gpu_model::{Cpu, Platform};
use std::fmt;

/// Which kernel a guest boots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    /// Debian's own.
    Stock,
    /// Ours, with KUnit, KASAN, lockdep, kmemleak, DMA checks and fault injection.
    Debug,
}

/// A guest's processor and page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arch {
    /// The host's own.
    X86_64,
    /// With 4 KiB pages. An arm64 guest has the stock kernel, and no driver but nvgsp.
    Arm64,
    /// With 16 KiB pages.
    Arm64Pages16k,
}

impl Arch {
    /// The end of the name of Debian's kernel for it.
    pub fn flavour(self) -> &'static str {
        match self {
            Self::X86_64 => "amd64",
            Self::Arm64 => "arm64",
            Self::Arm64Pages16k => "arm64-16k",
        }
    }

    /// What a model expects its firmware to be told.
    pub fn platform(self) -> Platform {
        let (cpu, page_size) = match self {
            Self::X86_64 => (Cpu::X86_64, 4 << 10),
            Self::Arm64 => (Cpu::Arm64, 4 << 10),
            Self::Arm64Pages16k => (Cpu::Arm64, 16 << 10),
        };
        Platform { cpu, page_size }
    }

    pub(crate) fn is_arm64(self) -> bool {
        self != Self::X86_64
    }
}

/// A kind of guest. Scenarios that ask for equal ones share a boot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Machine {
    /// Its kernel.
    pub kernel: Kernel,
    /// Its processor.
    pub arch: Arch,
    /// How many of those it has. A guest that uses its own KVM is safer with one: whenever any of
    /// QEMU's emulated processors restores its FPU, it rewrites without a lock the word in which
    /// the first keeps its state of AMD-V. The inner guest then dies, or the outer one stalls.
    pub cpus: usize,
    /// Its RAM.
    pub memory_mib: u64,
    /// Whether it holds nvgsp and gspctl.
    pub nvgsp: bool,
    /// Whether the test programs come with those.
    pub test_programs: bool,
    /// Whether it holds Debian's nouveau and pci-pf-stub. Stock kernel only.
    pub nouveau: bool,
    /// Whether it holds the modules that `scripts/stock-modules` lists. Stock kernel only.
    pub stock_modules: bool,
    /// Cache entries, by the names of their scripts, that it can mount by 9p under those names.
    /// This needs `stock_modules`.
    pub shares: Vec<&'static str>,
    /// Whether it holds nova-core and its firmware files. Stock kernel only.
    pub nova_core: bool,
    /// Whether DMA goes through an IOMMU.
    pub iommu: bool,
    /// Whether most of its RAM lies above 4 GiB.
    pub high_memory: bool,
    /// How many PCIe slots it has for GPUs.
    pub slots: usize,
    /// More for its kernel's command line.
    pub arguments: Vec<String>,
    /// More for QEMU's command line.
    pub qemu_arguments: Vec<String>,
    /// The chips whose firmware it holds, or `None` for all.
    pub firmware: Option<Vec<String>>,
    /// Whether its `/dev/hvc0` is our terminal.
    pub terminal: bool,
}

impl Machine {
    /// The usual guest with that kernel.
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            arch: Arch::X86_64,
            cpus: 2,
            memory_mib: match kernel {
                Kernel::Stock => 2048,
                // kmemleak scans KASAN's shadow, which grows with it.
                Kernel::Debug => 1024,
            },
            nvgsp: true,
            test_programs: true,
            nouveau: false,
            stock_modules: false,
            shares: Vec::new(),
            nova_core: false,
            iommu: false,
            high_memory: false,
            slots: 4,
            arguments: Vec::new(),
            qemu_arguments: Vec::new(),
            firmware: None,
            terminal: false,
        }
    }

    /// The usual guest, with the debug kernel if the checkers are worth their time.
    pub fn debug_if(checked: bool) -> Self {
        Self::new(if checked {
            Kernel::Debug
        } else {
            Kernel::Stock
        })
    }

    /// The stock kernel with all three drivers.
    pub fn with_peers() -> Self {
        Self {
            nouveau: true,
            nova_core: true,
            ..Self::new(Kernel::Stock)
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kernel {
            _ if self.arch.is_arm64() => self.arch.flavour(),
            Kernel::Stock => "stock",
            Kernel::Debug => "debug",
        })?;
        [
            (self.nouveau || self.nova_core, "-peers"),
            (self.iommu, "-iommu"),
            (self.high_memory, "-high"),
        ]
        .iter()
        .filter(|(set, _)| *set)
        .try_for_each(|(_, name)| f.write_str(name))
    }
}
