// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The GPUs of a machine, as sysfs and debugfs show them.

use crate::remote::{Place, Remote};
use crate::{bytes::printable, Address, GpuName};
use std::path::{Path, PathBuf};
use std::{fs, io, sync::Arc};

/// The name of the module and of its PCI driver.
pub const DRIVER: &str = "nvgsp";

const VENDOR_NVIDIA: u32 = 0x10de;
const CLASS_DISPLAY: u32 = 0x03;

/// A machine, which is accessed through its `/sys` and `/dev` directories.
#[derive(Clone, Debug)]
pub struct System {
    root: PathBuf,
    remote: Option<Arc<dyn Remote>>,
}

impl Default for System {
    fn default() -> Self {
        Self::new()
    }
}

impl System {
    /// Returns the machine on which the program runs.
    pub fn new() -> Self {
        Self::at("/")
    }

    /// Returns a machine whose `sys` and `dev` directories are under `root`.
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self {
            root: root.into(),
            remote: None,
        }
    }

    /// Returns a copy that reaches the driver through the helper VM, for the GPUs that `remote`
    /// serves.
    #[doc(hidden)]
    pub fn with_remote(&self, remote: Arc<dyn Remote>) -> Self {
        Self {
            root: self.root.clone(),
            remote: Some(remote),
        }
    }

    /// Returns the connection to the helper VM, if that VM has the GPU at `address`.
    #[doc(hidden)]
    pub fn remote(&self, address: Address) -> Option<&Arc<dyn Remote>> {
        self.remote.as_ref().filter(|remote| remote.serves(address))
    }

    /// Resolves the absolute `path` under this system's root.
    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    /// Reads a one-line file under this system's root, trimmed and escaped to printable ASCII.
    pub fn read(&self, path: &str) -> io::Result<String> {
        Ok(printable(fs::read(self.path(path))?.trim_ascii()))
    }

    /// Returns whether the nvgsp driver is loaded or built into the kernel.
    pub fn driver_loaded(&self) -> bool {
        self.path("/sys/bus/pci/drivers").join(DRIVER).exists()
    }

    /// Returns every NVIDIA GPU, whichever driver has it, sorted by address. Virtual functions are
    /// left out.
    pub fn gpus(&self) -> Vec<Gpu> {
        let mut gpus: Vec<Gpu> = entries(&self.path("/sys/bus/pci/devices"))
            .iter()
            .filter_map(|path| Address::parse(path.file_name()?.to_str()?))
            .filter_map(|address| self.gpu(address))
            .collect();
        gpus.sort_by_key(Gpu::address);
        gpus
    }

    /// Returns the GPUs that are bound to nvgsp, sorted by address.
    pub fn bound_gpus(&self) -> Vec<Gpu> {
        self.gpus().into_iter().filter(Gpu::is_bound).collect()
    }

    /// Returns the NVIDIA GPU at `address`, whichever driver has it.
    pub fn gpu(&self, address: Address) -> Option<Gpu> {
        let gpu = Gpu {
            system: self.clone(),
            address,
        };
        let display = gpu.read_hex("class")? >> 16 == CLASS_DISPLAY;
        (display && gpu.read_hex("vendor")? == VENDOR_NVIDIA && !gpu.path("physfn").exists())
            .then_some(gpu)
    }

    /// Looks up a GPU by its index, address or UUID.
    pub fn find(&self, name: GpuName) -> Option<Gpu> {
        match name {
            GpuName::Index(index) => self.bound_gpus().into_iter().nth(index),
            GpuName::Address(address) => self.gpu(address),
            GpuName::Uuid(uuid) => self
                .bound_gpus()
                .into_iter()
                .find(|gpu| gpu.uuid().ok() == Some(uuid)),
        }
    }
}

/// An NVIDIA GPU on the PCI bus. Nothing is cached: each method reads the GPU's current state.
#[derive(Clone, Debug)]
pub struct Gpu {
    system: System,
    address: Address,
}

impl Gpu {
    /// Returns the machine that the GPU is in.
    pub fn system(&self) -> &System {
        &self.system
    }

    /// Returns the GPU's PCI address.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Returns the path of one of the GPU's sysfs attributes, such as `nvgsp/state`.
    pub fn path(&self, attribute: &str) -> PathBuf {
        self.system.path(&format!(
            "/sys/bus/pci/devices/{}/{attribute}",
            self.address
        ))
    }

    /// Reads a one-line sysfs attribute, trimmed and escaped to printable ASCII.
    pub fn read(&self, attribute: &str) -> io::Result<String> {
        Ok(printable(self.read_bytes(attribute)?.trim_ascii()))
    }

    /// Reads the raw contents of a sysfs attribute.
    pub fn read_bytes(&self, attribute: &str) -> io::Result<Vec<u8>> {
        match self.remote().filter(|_| attribute.starts_with("nvgsp/")) {
            Some(remote) => remote.read(self.address, Place::Sysfs, attribute),
            None => fs::read(self.path(attribute)),
        }
    }

    /// Writes one of the driver's attributes, such as `nvgsp/recover`.
    pub fn write(&self, attribute: &str, value: &str) -> io::Result<()> {
        match self.remote() {
            Some(remote) => remote.write(self.address, attribute, value),
            None => fs::write(self.path(attribute), value),
        }
    }

    /// Reads one of the GPU's debugfs files.
    pub fn read_debugfs(&self, name: &str) -> io::Result<Vec<u8>> {
        match self.remote() {
            Some(remote) => remote.read(self.address, Place::Debugfs, name),
            None => fs::read(self.debugfs(name)),
        }
    }

    pub(crate) fn read_hwmon(&self, name: &str) -> io::Result<String> {
        let bytes = match self.remote() {
            Some(remote) => remote.read(self.address, Place::Hwmon, name),
            None => fs::read(self.hwmon().ok_or(io::ErrorKind::NotFound)?.join(name)),
        };
        Ok(printable(bytes?.trim_ascii()))
    }

    /// Returns the connection to the helper VM, if that VM has this GPU.
    #[doc(hidden)]
    pub fn remote(&self) -> Option<&Arc<dyn Remote>> {
        self.system.remote(self.address)
    }

    /// Reads a sysfs attribute that holds a hex number.
    pub fn read_hex(&self, attribute: &str) -> Option<u32> {
        u32::from_str_radix(self.read(attribute).ok()?.trim_start_matches("0x"), 16).ok()
    }

    /// Returns the sorted names in one of the GPU's sysfs directories.
    pub fn list(&self, folder: &str) -> Vec<String> {
        entries(&self.path(folder))
            .iter()
            .filter_map(|path| name_of(path))
            .collect()
    }

    /// Returns the name of the driver that the GPU is bound to.
    pub fn driver(&self) -> Option<String> {
        match self.remote() {
            Some(_) => Some(DRIVER.into()),
            None => name_of(&fs::read_link(self.path("driver")).ok()?),
        }
    }

    /// Returns whether the GPU is bound to nvgsp.
    pub fn is_bound(&self) -> bool {
        self.driver().as_deref() == Some(DRIVER)
    }

    /// Returns the path of the GPU's device node in `/dev/fwctl`.
    pub fn device_node(&self) -> Option<PathBuf> {
        let name = name_of(&self.class_device("fwctl", "device")?)?;
        Some(self.system.path("/dev/fwctl").join(name))
    }

    /// Returns the GPU's directory in `/sys/class/hwmon`.
    pub fn hwmon(&self) -> Option<PathBuf> {
        self.class_device("hwmon", "device")
    }

    /// Returns the path of the GPU's pending device coredump, if there is one. A coredump remains
    /// available after a failed probe.
    pub fn pending_dump(&self) -> Option<PathBuf> {
        if let Some(remote) = self.remote() {
            return remote.dump(self.address);
        }
        Some(
            self.class_device("devcoredump", "failing_device")?
                .join("data"),
        )
    }

    /// Returns the path of one of the GPU's debugfs files.
    pub fn debugfs(&self, name: &str) -> PathBuf {
        self.system.path(&format!(
            "/sys/kernel/debug/{DRIVER}/{}/{name}",
            self.address
        ))
    }

    /// Finds the device in `/sys/class/{class}` whose symlink `link` points to this GPU.
    fn class_device(&self, class: &str, link: &str) -> Option<PathBuf> {
        let own = self.path("").canonicalize().ok()?;
        entries(&self.system.path("/sys/class").join(class))
            .into_iter()
            .find(|device| {
                device
                    .join(link)
                    .canonicalize()
                    .is_ok_and(|target| target == own)
            })
    }
}

fn name_of(path: &Path) -> Option<String> {
    Some(printable(path.file_name()?.as_encoded_bytes()))
}

/// Returns the sorted entries of `folder`. A missing class or bus directory counts as empty.
fn entries(folder: &Path) -> Vec<PathBuf> {
    let found = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<PathBuf> = found.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
