// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A fake host for the tools' tests: a tree of ordinary files, with a simulated PCI core and
//! modprobe.

use crate::file::link_name;
use crate::function::Function;
use crate::{kernel::Kernel, permanent::PARAMETER};
use nvgsp::{Address, Gpu, System, DRIVER};
use std::os::unix::fs::{symlink, MetadataExt};
use std::sync::Mutex;
use std::{fs, io, path::Path};

pub const GPU: &str = "0000:01:00.0";
pub const AUDIO: &str = "0000:01:00.1";

/// Returns the sysfs path of a PCI function's attribute.
pub fn device(address: &str, attribute: &str) -> String {
    format!("/sys/bus/pci/devices/{address}/{attribute}")
}

/// A setting that a test can change while other threads use the machine.
#[derive(Default)]
pub struct Knob<T>(Mutex<T>);

impl<T: Copy> Knob<T> {
    pub fn get(&self) -> T {
        *self.0.lock().unwrap()
    }

    pub fn set(&self, value: T) {
        *self.0.lock().unwrap() = value;
    }
}

pub struct Machine {
    pub system: System,
    /// A module that modprobe fails to find.
    pub missing: Knob<&'static str>,
    /// A driver, and the address of a device for which that driver's probe fails.
    pub broken: Knob<(&'static str, &'static str)>,
    /// How many more times the `broken` probe fails, or `None` if it always fails.
    pub failures: Knob<Option<u32>>,
    _root: tempfile::TempDir,
}

impl Machine {
    #[expect(clippy::new_without_default)]
    pub fn new() -> Self {
        // Syncing to a real disk would take most of the tests' time.
        let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
        let root = root.unwrap();
        Self {
            system: System::at(root.path()),
            missing: Knob::default(),
            broken: Knob::default(),
            failures: Knob::default(),
            _root: root,
        }
    }

    pub fn file(&self, path: &str, contents: impl AsRef<[u8]>) {
        let path = self.system.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn link(&self, path: &str, target: &str) {
        let path = self.system.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = fs::remove_file(&path);
        symlink(self.system.path(target), path).unwrap();
    }

    /// Removes a file or directory. As in sysfs, its inode number is never reused.
    pub fn retire(&self, path: &str) -> io::Result<()> {
        let (path, folder) = (self.system.path(path), self.system.path("/sys/retired"));
        let inode = path.symlink_metadata()?.ino();
        fs::create_dir_all(&folder)?;
        fs::rename(path, folder.join(inode.to_string()))
    }

    pub fn driver(&self, name: &str) {
        self.file(&format!("/sys/bus/pci/drivers/{name}/bind"), "");
    }

    pub fn attach(&self, address: &str, driver: &str) {
        self.driver(driver);
        self.link(
            &device(address, "driver"),
            &format!("/sys/bus/pci/drivers/{driver}"),
        );
        if driver == DRIVER {
            self.link(
                &format!("/sys/class/fwctl/{address}/device"),
                &device(address, ""),
            );
        }
    }

    /// Adds a GA102.
    pub fn gpu(&self, address: &str, driver: Option<&str>) -> Gpu {
        for (name, value) in [
            ("vendor", "0x10de\n"),
            ("device", "0x2204\n"),
            ("class", "0x030000\n"),
            ("boot_vga", "0\n"),
            ("driver_override", "(null)\n"),
        ] {
            self.set(address, name, value);
        }
        if let Some(driver) = driver {
            self.attach(address, driver);
        }
        self.system.gpu(self.function(address).address).unwrap()
    }

    /// Adds a PCI function that is not a GPU, in IOMMU group 7.
    pub fn add(&self, address: &str, vendor: &str, driver: Option<&str>) {
        self.set(address, "vendor", vendor);
        self.set(address, "driver_override", "(null)");
        driver.inspect(|driver| self.attach(address, driver));
        self.join_group(address);
    }

    pub fn join_group(&self, address: &str) {
        self.join_group_of(address, 7);
    }

    /// Puts a function into the IOMMU group with this `number`.
    pub fn join_group_of(&self, address: &str, number: usize) {
        let group = &format!("/sys/kernel/iommu_groups/{number}");
        self.link(&device(address, "iommu_group"), group);
        self.link(&format!("{group}/devices/{address}"), &device(address, ""));
    }

    pub fn set(&self, address: &str, attribute: &str, value: &str) {
        self.file(&device(address, attribute), value);
    }

    pub fn text(&self, path: &str) -> Option<String> {
        fs::read_to_string(self.system.path(path)).ok()
    }

    pub fn function(&self, address: &str) -> Function<'_> {
        Function::new(&self.system, self, Address::parse(address).unwrap())
    }

    /// Returns a function's driver, and its `driver_override` as the kernel shows it.
    pub fn binding(&self, address: &str) -> (Option<String>, String) {
        let function = self.function(address);
        (
            link_name(&function.path("driver")),
            function.read("driver_override"),
        )
    }

    /// Adds a process that has the path `open` as its file descriptor 3.
    pub fn process(&self, pid: u32, name: &str, open: &str) {
        self.file(&format!("/proc/{pid}/comm"), name);
        self.file(&format!("/proc/{pid}/fd/0"), "");
        symlink(open, self.system.path(&format!("/proc/{pid}/fd/3"))).unwrap();
    }

    /// Loads a driver's module, as the most recently loaded module.
    pub fn load(&self, driver: &str) {
        let module = driver.replace('-', "_");
        self.driver(driver);
        self.file(&format!("/sys/module/{module}/initstate"), "live");
        self.link(
            &format!("/sys/bus/pci/drivers/{driver}/module"),
            &format!("/sys/module/{module}"),
        );
        let earlier = self.text("/proc/modules").unwrap_or_default();
        self.file(
            "/proc/modules",
            format!("{module} 4096 0 - Live\n{earlier}"),
        );
    }
}

impl Kernel for Machine {
    fn write(&self, attribute: &Path, value: &str) -> io::Result<()> {
        let name = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
        let driver = name(attribute.parent().unwrap());
        match name(attribute).as_str() {
            "unbind" => self.retire(&device(value, "driver")),
            "bind" => {
                let (held, wanted) = self.binding(value);
                let matches = ["(null)", &driver].contains(&wanted.as_str());
                let fails = self.broken.get() == (&driver, value) && self.failures.get() != Some(0);
                if fails {
                    self.failures.set(self.failures.get().map(|left| left - 1));
                }
                if held.is_some() || !matches || !attribute.exists() || fails {
                    return Err(io::Error::from_raw_os_error(libc::ENODEV));
                }
                self.attach(value, &driver);
                Ok(())
            }
            "driver_override" if value.is_empty() => fs::write(attribute, "(null)"),
            _ => fs::write(attribute, value),
        }
    }

    fn modprobe(&self, arguments: &[&str]) -> std::result::Result<String, String> {
        match arguments[0] {
            "-D" => {}
            module if module == self.missing.get() => return Err("not found".into()),
            DRIVER => {
                self.load(DRIVER);
                self.file(PARAMETER, "");
                if self.binding(GPU).1 == DRIVER {
                    let bind = self.system.path("/sys/bus/pci/drivers/nvgsp/bind");
                    let _ = self.write(&bind, GPU);
                }
            }
            module => self.load(module),
        }
        Ok(String::new())
    }

    fn pause(&self) {}
}
