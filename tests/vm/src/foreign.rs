// SPDX-License-Identifier: GPL-2.0

//! Implements `MODULE=` and `LINUX=`, which run a user's own module or kernel in the test guest.

use crate::parts::{self, checkout};
use crate::Parts;
use anyhow::{bail, ensure, Context, Result};
use object::{Object, ObjectSection};
use std::fs;
use std::path::{Path, PathBuf};

/// The kernel options that must be built in for the guest's `init` and console to work.
const BUILT_IN: [&str; 9] = [
    "BLK_DEV_INITRD",
    "BINFMT_ELF",
    "BINFMT_SCRIPT",
    "DEVTMPFS",
    "PROC_FS",
    "SYSFS",
    "PRINTK",
    "PCI",
    "SERIAL_8250_CONSOLE",
];
/// The drivers that `vm-agent` needs in order to talk to the host, each as its kernel option and
/// its module name.
const AGENT: [(&str, &str); 2] = [
    ("VIRTIO_PCI", "virtio_pci"),
    ("VIRTIO_CONSOLE", "virtio_console"),
];

fn module_name(path: &Path) -> Option<String> {
    let (name, _) = path.file_name()?.to_str()?.rsplit_once(".ko")?;
    Some(name.replace('-', "_"))
}

/// A kernel module's file, and the facts in its `.modinfo` section.
struct Module {
    path: PathBuf,
    name: String,
    release: String,
    needs: Vec<String>,
}

impl Module {
    fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let mut path = path.to_owned();
        let mut bytes = fs::read(&path).with_context(|| format!("cannot read {shown}"))?;
        if path.extension().is_some_and(|suffix| suffix == "xz") {
            let plain = parts::filter(&["xz", "-d"], &path);
            bytes = plain.with_context(|| format!("cannot decompress {shown}"))?;
            let directory = checkout().join("build/run/modules");
            fs::create_dir_all(&directory)?;
            path = directory.join(path.file_stem().unwrap_or_default());
            fs::write(&path, &bytes)?;
        }
        let elf = object::File::parse(&*bytes).ok();
        let info = elf.and_then(|elf| elf.section_by_name(".modinfo")?.data().ok());
        let info = String::from_utf8_lossy(info.unwrap_or_default());
        let field = |key| info.split('\0').find_map(|pair| pair.strip_prefix(key));
        let (Some(name), Some(magic)) = (field("name="), field("vermagic=")) else {
            bail!("{shown} is no kernel module, or is compressed by other than xz");
        };
        let needs = field("depends=").unwrap_or_default().split_terminator(',');
        Ok(Self {
            path,
            name: name.into(),
            release: magic.split(' ').next().unwrap_or_default().into(),
            needs: needs.map(|name| name.replace('-', "_")).collect(),
        })
    }
}

/// The module files that belong to one kernel.
pub struct Tree {
    files: Vec<PathBuf>,
}

impl Tree {
    fn listed_in(directory: &Path, suffix: &str) -> Self {
        let order = fs::read_to_string(directory.join("modules.order")).unwrap_or_default();
        let file = |line| directory.join(Path::new(line).with_extension(suffix));
        Self {
            files: order.lines().map(file).collect(),
        }
    }

    /// Returns the modules of Debian's stock kernel.
    pub fn stock(parts: &Parts) -> Self {
        let directory = parts.root.join("usr/lib/modules").join(&parts.release);
        Self::listed_in(&directory, "ko.xz")
    }

    /// Makes the guest boot the kernel that is installed in the Debian file system `root`, and
    /// returns that kernel's modules.
    pub fn adopt_debian(parts: &mut Parts, root: &Path) -> Result<Self> {
        parts.release = fs::read_to_string(root.join("release"))?.trim().into();
        parts.kernel = root.join(format!("boot/vmlinuz-{}", parts.release));
        let tree = Self::listed_in(&root.join("usr/lib/modules").join(&parts.release), "ko.xz");
        let modular = AGENT.iter().map(|(_, name)| *name);
        tree.add_early(parts, modular.filter_map(|name| tree.find(name)))?;
        Ok(tree)
    }

    /// Adds these modules and their dependencies to the guest, whose `init` loads them at boot.
    pub fn add_early<'a>(
        &self,
        parts: &mut Parts,
        files: impl IntoIterator<Item = &'a Path>,
    ) -> Result<()> {
        let mut early = Vec::new();
        for file in files {
            self.gather(Module::read(file)?, &parts.release, &mut early, 0)?;
        }
        for module in early {
            parts.add_module(
                &format!("early-{:03}.ko", parts.modules.len()),
                module.path,
                "",
            );
        }
        Ok(())
    }

    /// Makes the guest boot the kernel that was built in `directory`, and returns that kernel's
    /// modules. Fails if the kernel lacks an option that the guest needs.
    pub fn adopt(parts: &mut Parts, directory: &Path) -> Result<Self> {
        let shown = directory.display();
        let read = |name: &str| {
            let text = fs::read_to_string(directory.join(name));
            text.with_context(|| format!("{shown} is no built kernel tree: cannot read its {name}"))
        };
        let config = read(".config")?;
        parts.release = read("include/config/kernel.release")?.trim().into();
        parts.kernel = directory.join("arch/x86/boot/bzImage");
        let built = parts.kernel.is_file();
        ensure!(built, "{shown} has no arch/x86/boot/bzImage: build it");

        let has = |option: &str, value| {
            let wanted = format!("CONFIG_{option}={value}");
            config.lines().any(|line| line == wanted)
        };
        let modular = AGENT.iter().filter(|(option, _)| has(option, 'm'));
        let options = BUILT_IN.into_iter().filter(|option| !has(option, 'y'));
        let agent = AGENT.iter().map(|(option, _)| *option);
        let lacking: Vec<_> = options
            .chain(agent.filter(|option| !has(option, 'y') && !has(option, 'm')))
            .map(|option| format!("CONFIG_{option}=y"))
            .collect();
        let fit = lacking.is_empty();
        ensure!(fit, "the kernel in {shown} needs {}", lacking.join(" "));

        let tree = Self::listed_in(directory, "ko");
        let file = |(_, name): &(_, &str)| {
            tree.find(name)
                .with_context(|| format!("{shown} has no {name}.ko: build it"))
        };
        tree.add_early(parts, modular.map(file).collect::<Result<Vec<_>>>()?)?;
        Ok(tree)
    }

    /// Returns the file of the module called `name`.
    pub fn find(&self, name: &str) -> Option<&Path> {
        let named = |file: &&PathBuf| module_name(file).as_deref() == Some(name);
        self.files.iter().find(named).map(PathBuf::as_path)
    }

    /// Adds the module in `file` and its dependencies to the guest. A dependency is looked for in
    /// the directory of `file` first, and then among the kernel's modules.
    ///
    /// Returns the module's name and the shell command that loads it. Module parameters can be
    /// appended to that command.
    pub fn add(&self, parts: &mut Parts, file: &Path) -> Result<(String, String)> {
        let module = Module::read(file)?;
        let name = module.name.clone();
        let mut all = Vec::new();
        self.gather(module, &parts.release, &mut all, 0)?;
        let mut line = String::new();
        for module in all {
            let load = format!("insmod /modules/{}.ko", module.name);
            line += &match &module.name {
                own if *own == name => load,
                other => format!("{{ [ -e /sys/module/{other}/initstate ] || {load}; }} && "),
            };
            parts.add_module(&format!("{}.ko", module.name), module.path, "");
        }
        Ok((name, line))
    }

    /// Appends the dependencies of `module` to `all`, and then `module` itself.
    fn gather(
        &self,
        module: Module,
        release: &str,
        all: &mut Vec<Module>,
        depth: u32,
    ) -> Result<()> {
        let shown = module.path.display();
        ensure!(
            module.release == release,
            "{shown} was built for Linux {}, and the guest runs {release}. Build it in the \
             directory that scripts/stock-kernel prints, or give its kernel as LINUX=",
            module.release
        );
        ensure!(depth < 32, "what {shown} depends on runs in a circle");
        for name in &module.needs {
            if all.iter().any(|known| known.name == *name) {
                continue;
            }
            let needed = match (beside(&module, name), self.find(name)) {
                (Some(needed), _) => needed,
                (None, Some(file)) => Module::read(file)?,
                (None, None) => bail!("{shown} needs {name}.ko: put that beside it"),
            };
            self.gather(needed, release, all, depth + 1)?;
        }
        all.push(module);
        Ok(())
    }
}

/// Looks in the directory of `module` for a module called `name` that was built for the same
/// kernel.
fn beside(module: &Module, name: &str) -> Option<Module> {
    let directory = module.path.canonicalize().ok()?.parent()?.read_dir().ok()?;
    directory
        .filter_map(|entry| Some(entry.ok()?.path()))
        .filter(|path| path.extension().is_some_and(|suffix| suffix == "ko"))
        .filter(|path| module_name(path).is_some_and(|stem| stem.starts_with(name)))
        .filter_map(|path| Module::read(&path).ok())
        .find(|other| other.name == name && other.release == module.release)
}
