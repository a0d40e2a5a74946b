// SPDX-License-Identifier: GPL-2.0

//! Describes the kernel, hardware and software of a test guest.

use gpu_model::{Cpu, Platform};
use std::fmt;

/// Which kernel a guest boots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    /// Debian's unmodified kernel.
    Stock,
    /// The kernel that `scripts/debug-kernel` builds, with KUnit, KASAN, lockdep, kmemleak, DMA
    /// checks and fault injection.
    Debug,
}

/// A guest's processor and page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arch {
    /// x86-64, like the host.
    X86_64,
    /// arm64 with 4 KiB pages. An arm64 guest has Debian's kernel, and nvgsp as its only GPU
    /// driver.
    Arm64,
    /// arm64 with 16 KiB pages.
    Arm64Pages16k,
}

impl Arch {
    /// Returns the suffix by which Debian names its kernel for this architecture.
    pub fn flavour(self) -> &'static str {
        match self {
            Self::X86_64 => "amd64",
            Self::Arm64 => "arm64",
            Self::Arm64Pages16k => "arm64-16k",
        }
    }

    /// Returns the CPU type and page size that the GPU model expects the driver to report to the
    /// firmware.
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

/// The description of a test guest. Scenarios with equal descriptions share a running guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Machine {
    /// The kernel to boot.
    pub kernel: Kernel,
    /// The CPU architecture and page size.
    pub arch: Arch,
    /// The number of CPUs.
    ///
    /// Use one CPU for a guest that runs KVM itself, because of a QEMU bug. When any emulated CPU
    /// restores its FPU state, it rewrites the first CPU's AMD-V flags without a lock. The nested
    /// guest can then crash, or the outer guest stall.
    pub cpus: usize,
    /// The size of the guest's RAM.
    pub memory_mib: u64,
    /// Whether the guest has nvgsp and gspctl.
    pub nvgsp: bool,
    /// Whether the guest also has `fwtest` and the C test programs. This needs `nvgsp`.
    pub test_programs: bool,
    /// Whether the guest has Debian's nouveau and pci-pf-stub. Stock kernel only.
    pub nouveau: bool,
    /// Whether the guest has the modules that `scripts/stock-modules` lists. Stock kernel only.
    pub stock_modules: bool,
    /// Names of scripts in `scripts/`. The guest can mount the directory that each script creates
    /// over 9p, with the script's name as the mount tag. This needs `stock_modules`.
    pub shares: Vec<&'static str>,
    /// Whether the guest has nova-core and its firmware files. Stock kernel only.
    pub nova_core: bool,
    /// Whether DMA goes through an IOMMU.
    pub iommu: bool,
    /// Whether most of the guest's RAM lies above 4 GiB.
    pub high_memory: bool,
    /// The number of PCIe slots for GPUs.
    pub slots: usize,
    /// Extra arguments for the kernel's command line.
    pub arguments: Vec<String>,
    /// Extra arguments for QEMU's command line.
    pub qemu_arguments: Vec<String>,
    /// The chips whose firmware files the guest has, or `None` for all chips.
    pub firmware: Option<Vec<String>>,
    /// Whether the guest's `/dev/hvc0` is connected to this process's terminal.
    pub terminal: bool,
}

impl Machine {
    /// Returns the default test guest for `kernel`.
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            arch: Arch::X86_64,
            cpus: 2,
            memory_mib: match kernel {
                Kernel::Stock => 2048,
                // Less RAM makes kmemleak faster: it scans KASAN's shadow memory, which grows with
                // the RAM.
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

    /// Returns the default test guest, with the debug kernel if `checked` is true, and otherwise
    /// with the faster stock kernel.
    pub fn debug_if(checked: bool) -> Self {
        Self::new(if checked {
            Kernel::Debug
        } else {
            Kernel::Stock
        })
    }

    /// Returns a test guest with the stock kernel, nvgsp, nouveau and nova-core.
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
