// SPDX-License-Identifier: GPL-2.0

//! Which of the host's devices Proxmox gives to a guest, by its files.

use crate::qemu_arguments;
use nvgsp::{Address, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::file::names;
use nvgsp_host::input::{self, NotText};
use std::collections::BTreeMap;

/// The folder of the configurations of this node's VMs.
const LOCAL: &str = "/etc/pve/qemu-server";
/// Proxmox's cluster file system holds no larger file.
const SIZE_LIMIT: u64 = 1 << 20;
const MAPPINGS: &str = "/etc/pve/mapping/pci.cfg";
const NODES: &str = "/etc/pve/nodes";
/// Proxmox reads `hostpci0` to `hostpci15`.
const SLOTS: u8 = 16;

/// The functions that go to a guest together.
type Device = Vec<Address>;

pub fn read(system: &System, path: &str) -> Result<String> {
    let path = system.path(path);
    let bytes = input::read_regular(&path, SIZE_LIMIT)?;
    match input::text(&bytes) {
        // All that matters here is ASCII.
        Err(NotText::CodePage { .. }) => Ok(String::from_utf8_lossy(&bytes).into()),
        text => text.map_err(|why| input::invalid(&path, why)),
    }
    .map(|text| text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The members of `a,key=value`. One without a key is the `host`.
fn properties(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let parts = text.split(',').filter(|part| !part.trim().is_empty());
    let pairs = parts.map(|part| part.split_once('=').unwrap_or(("host", part)));
    pairs.map(|(key, value)| (key.trim(), value.trim()))
}

fn property<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    Some(properties(text).find(|pair| pair.0 == key)?.1)
}

/// The functions of `ID;ID`. An id without a function stands for all in its slot.
fn device(system: &System, ids: &str) -> std::result::Result<Device, String> {
    let functions = |id: &str| match (Address::parse(id), Address::parse(&format!("{id}.0"))) {
        (Some(address), _) => Ok(vec![address]),
        (_, Some(first)) => {
            let slot = first.to_string().replace(".0", ".");
            let present = names(&system.path("/sys/bus/pci/devices")).into_iter();
            let others = present
                .filter(|name| name.starts_with(&slot))
                .filter_map(|name| Address::parse(&name));
            // A card that has left the bus is to be missed.
            Ok(others
                .filter(|&other| other != first)
                .chain([first])
                .collect())
        }
        _ => Err(format!("{id:?} is no PCI address")),
    };
    let each = ids.split(';').map(|id| functions(id.trim()));
    Ok(each.collect::<std::result::Result<Vec<_>, _>>()?.concat())
}

/// A mapping's devices on this node, in order.
fn mapped(system: &System, name: &str) -> std::result::Result<Vec<Device>, String> {
    let text = read(system, MAPPINGS).map_err(|failure| failure.message)?;
    let host = system.read("/proc/sys/kernel/hostname").unwrap_or_default();
    let section = text
        .lines()
        .skip_while(|line| line.trim_end() != name)
        .skip(1);
    let section = section
        .filter(|line| !line.starts_with('#'))
        .take_while(|line| line.starts_with([' ', '\t']));
    let maps =
        section.filter_map(|line| line.trim().strip_prefix("map")?.strip_prefix([' ', '\t']));
    let here = maps.filter(|map| property(map, "node") == host.split('.').next());
    let devices = here.map(|map| device(system, property(map, "path").unwrap_or_default()));
    Some(devices.collect::<std::result::Result<Vec<_>, _>>()?)
        .filter(|devices| !devices.is_empty())
        .ok_or_else(|| format!("{MAPPINGS} has no mapping {name:?} for {host}"))
}

/// Returns what a `hostpci` line may choose from. A mediated device is only a share of a GPU, which
/// NVIDIA's own driver manages, so the gate leaves it alone.
fn alternatives(system: &System, value: &str) -> std::result::Result<Vec<Device>, String> {
    let sources = properties(value).filter(|(key, _)| ["host", "mapping"].contains(key));
    let devices = match sources.collect::<Vec<_>>()[..] {
        [("host", ids)] => vec![device(system, ids)?],
        [(_, name)] => mapped(system, name)?,
        _ => return Err("it needs one address or one mapping".into()),
    };
    let is_mediated = property(value, "mdev").is_some_and(|kind| !kind.is_empty());
    Ok(if is_mediated { Vec::new() } else { devices })
}

/// Returns the ids of this node's VMs.
pub fn local_vms(system: &System) -> Vec<u32> {
    let files = names(&system.path(LOCAL)).into_iter();
    files
        .filter_map(|name| name.strip_suffix(".conf")?.parse().ok())
        .collect()
}

/// The guest's file. That of one which is migrating here is still with its old node.
fn config_path(system: &System, guest: u32) -> String {
    let file = |folder: &str| format!("{folder}/qemu-server/{guest}.conf");
    let nodes = names(&system.path(NODES)).into_iter();
    let mut paths = nodes.map(|node| file(&format!("{NODES}/{node}")));
    paths
        .find(|path| system.path(path).exists())
        .filter(|_| !system.path(&file("/etc/pve")).exists())
        .unwrap_or_else(|| file("/etc/pve"))
}

/// What a VM's configuration says about the host's devices.
#[derive(Debug, Default)]
pub struct Devices {
    /// For each device of the VM, the alternatives in the order in which Proxmox tries them.
    pub choices: Vec<Vec<Device>>,
    /// Proxmox will not bind one of the devices to vfio-pci.
    pub keeps_driver: bool,
    /// Lines that Proxmox would ignore, and that concern no device.
    pub warnings: Vec<String>,
}

impl Devices {
    /// Returns every function that the VM could get.
    pub fn functions(&self) -> Vec<Address> {
        self.choices.concat().concat()
    }
}

/// Returns the lines in force. The sections after them hold snapshots and pending changes.
fn current(text: &str) -> impl Iterator<Item = &str> {
    let is_section = |line: &str| line.starts_with('[') && line.trim_end().ends_with(']');
    text.lines().take_while(move |line| !is_section(line))
}

/// Returns the volume of a VM's hookscript, such as `local:snippets/nvgsp`.
pub fn hookscript(system: &System, vm: u32) -> Option<String> {
    let text = read(system, &config_path(system, vm)).ok()?;
    let volumes = current(&text).filter_map(|line| line.strip_prefix("hookscript:"));
    volumes.last().map(|volume| volume.trim().into())
}

/// Reads the configuration of a VM.
pub fn devices(system: &System, vm: u32) -> Result<Devices> {
    let path = config_path(system, vm);
    let (text, mut slots, mut found) = (read(system, &path)?, BTreeMap::new(), Devices::default());
    let mut is_template = false;
    for (number, line) in (1..).zip(current(&text)) {
        let named = |why: String| {
            let line: String = line.chars().take(200).collect();
            Failure::new(
                Kind::Usage,
                format!("{path}, line {number}: {why}: {line:?}"),
            )
            .hint("fix that line")
        };
        let (key, value) = line.split_once(':').unwrap_or((line, ""));
        let is_key = key
            .bytes()
            .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"_-".contains(&b));
        let slot = (0..SLOTS).find(|slot| key == format!("hostpci{slot}"));
        if line.trim().is_empty() || line.trim_start().starts_with('#') {
            continue;
        } else if let Some(slot) = slot {
            slots.insert(slot, alternatives(system, value).map_err(named)?);
            found.keeps_driver |= property(value, "driver") == Some("keep");
        } else if key == "args" && value.contains("vfio") {
            found
                .choices
                .push(vec![qemu_arguments::addresses(value).collect()]);
            found.keeps_driver = true;
        } else if key == "template" {
            is_template = value.trim() == "1";
        } else if !is_key || key.starts_with("hostpci") {
            let failure = named("this is no setting that Proxmox reads".into());
            if line.to_ascii_lowercase().contains("hostpci") || line.contains("vfio-pci") {
                return Err(failure);
            }
            found.warnings.push(failure.message);
        }
    }
    found
        .choices
        .extend(slots.into_values().filter(|choices| !choices.is_empty()));
    // A template is started only for a backup, and with nothing but its disks.
    if is_template {
        found.choices.clear();
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::{Machine, AUDIO, GPU};

    const CONFIG: &str = "/etc/pve/qemu-server/100.conf";

    fn host() -> Machine {
        let machine = Machine::new();
        machine.gpu(GPU, None);
        machine.add(AUDIO, "0x10de", None);
        machine.file("/proc/sys/kernel/hostname", "pve1.example.org\n");
        let map = |node, bus| format!("\tmap id=10de:2204,node={node},path=0000:0{bus}:00.0\n");
        let pool = [map("pve2", 2), map("pve1", 3), map("pve1", 4)].concat();
        machine.file(
            MAPPINGS,
            format!(
                "pool2\n{}\npool\n\tmdev 0\n{pool}\nlast\n{}",
                map("pve1", 5),
                map("pve1", 6)
            ),
        );
        machine
    }

    fn found(machine: &Machine, config: impl AsRef<[u8]>) -> std::result::Result<String, String> {
        machine.file(CONFIG, config);
        let found = devices(&machine.system, 100).map_err(|failure| failure.message)?;
        let names = found
            .functions()
            .into_iter()
            .map(|address| address.to_string());
        Ok(names.collect::<Vec<_>>().join(" ").replace("0000:", ""))
    }

    #[test]
    fn every_form_gives_its_functions() {
        for (config, expected) in [
            ("hostpci0: 01:00", "01:00.1 01:00.0"),
            ("hostpci0:0000:01:00.0,pcie=1,x-vga=1", "01:00.0"),
            ("hostpci3: pcie=1,host=01:00.0;02:00.0", "01:00.0 02:00.0"),
            ("hostpci0: 10000:09:00", "109:00.0"),
            ("hostpci0: 01:00.0\nhostpci0: 02:00.0", "02:00.0"),
            (
                "hostpci1: mapping=pool\nhostpci0: mapping=pool,pcie=1",
                "03:00.0 04:00.0 03:00.0 04:00.0",
            ),
            ("args: -cpu host -device 'vfio-pci,host=01:00.0'", "01:00.0"),
            (
                "args: -device vfio-pci,sysfsdev=/sys/bus/pci/devices/0000:01:00.0,addr=02.0",
                "01:00.0",
            ),
            (
                r#"args: -device {"driver":"vfio-pci","host":"0000:01:00.0"}"#,
                "01:00.0",
            ),
            ("hostpci0: 01:00.0\ntemplate: 1", ""),
            ("hostpci15: 01:00.0\n[old]\ntemplate: 1", "01:00.0"),
            ("tags: \nSome Junk\nhostpci0: 05:00.0", "05:00.0"),
            ("\u{feff}hostpci0: 01:00.0\r\nname: a\r\n", "01:00.0"),
            (
                "hostpci0: 01:00.0,mdev=nvidia-63\nhostpci1: 02:00,driver=keep",
                "02:00.0",
            ),
            (
                "#hostpci0: 01:00\nname: a\n\n[PENDING]\nhostpci0: 01:00\n[old]\nhostpci0: x",
                "",
            ),
        ] {
            assert_eq!(found(&host(), config).as_deref(), Ok(expected), "{config}");
        }
        assert_eq!(
            found(&host(), b"#caf\xe9\nhostpci0: 01:00.0").unwrap(),
            "01:00.0"
        );
    }

    #[test]
    fn a_line_that_is_not_understood_is_named() {
        for line in [
            "hostpci0: gpu",
            "hostpci0:",
            "hostpci0: pcie=1",
            "hostpci0: 01:00,mapping=pool",
            "hostpci0: mapping=none",
            "HostPCI0: 01:00",
            " hostpci0: 01:00",
            "hostpci0 : 01:00",
            "hostpci0 01:00",
            "hostpci: 01:00",
            "hostpci01: 01:00",
            "hostpci16: 01:00",
        ] {
            let error = found(&host(), format!("name: a\n{line}\n")).unwrap_err();
            assert!(error.contains("100.conf, line 2: "), "{error}");
        }
    }

    #[test]
    fn a_guest_that_migrates_here_is_read_on_its_old_node() {
        let machine = host();
        let find = || devices(&machine.system, 100).map_err(|failure| failure.message);
        machine.file(
            "/etc/pve/nodes/pve0/qemu-server/101.conf",
            "hostpci0: 02:00",
        );
        assert!(find().unwrap_err().contains(CONFIG));
        let config = "hostpci0: mapping=pool";
        machine.file("/etc/pve/nodes/pve2/qemu-server/100.conf", config);
        assert_eq!(
            find().unwrap().choices[0][0],
            [Address::parse("03:00.0").unwrap()]
        );
    }
}
