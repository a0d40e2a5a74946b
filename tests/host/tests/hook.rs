// SPDX-License-Identifier: GPL-2.0

//! Runs `packaging/hook` under each shell that hosts have as `/bin/sh`, on a host made of files.

use nvgsp_gate::{libvirt, proxmox, settings};
use nvgsp_host::fake::Machine;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

const HOOK: &str = include_str!("../../../packaging/hook");
const HOOK_SETTINGS: &str = include_str!("../../../packaging/hook-settings");
const CONFIG: &str = "/etc/pve/qemu-server/100.conf";
const GPU: &str = "0000:06:10.0";

/// Returns the command lines of dash, bash and BusyBox's shell.
fn shells() -> [Vec<String>; 3] {
    let toolchain = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/toolchain");
    let root = String::from_utf8(Command::new(toolchain).output().unwrap().stdout).unwrap();
    let busybox = format!("{}/usr/bin/busybox", root.trim());
    [
        vec!["/bin/dash".into()],
        vec!["/bin/bash".into()],
        vec![busybox, "sh".into()],
    ]
}

/// A host whose gate manages [`GPU`], and not the GPU at 0000:07:00.0.
struct Host {
    machine: Machine,
    shell: Vec<String>,
    script: String,
}

impl Host {
    /// Returns a host for each shell. `gspctl` is the shell code that stands in for that program.
    fn all(gspctl: &str) -> [Self; 3] {
        shells().map(|shell| {
            let machine = Machine::new();
            machine.gpu(GPU, None);
            machine.gpu("0000:07:00.0", None);
            machine.file(
                settings::PATH,
                format!("gpus = [\"{GPU}\"] # not 0000:07:00.0\n"),
            );
            let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
            let node = name.trim().split('.').next().unwrap();
            machine.file("/proc/sys/kernel/hostname", node);
            let map = |name, path| {
                format!("{name}\n\tmap node=far,path={GPU}\n\tmap path={path},node={node}\n\n")
            };
            machine.file(
                "/etc/pve/mapping/pci.cfg",
                map("ours", "0000:06:10") + &map("other", "0000:07:00.0"),
            );
            machine.file("/bin/gspctl", format!("#!/bin/sh\n{gspctl}\n"));
            let mode = fs::Permissions::from_mode(0o755);
            fs::set_permissions(machine.system.path("/bin/gspctl"), mode).unwrap();
            Self {
                machine,
                shell,
                script: HOOK.into(),
            }
        })
    }

    fn run(&self, phase: &str, config: impl AsRef<[u8]>) -> Output {
        self.machine.file(CONFIG, config);
        self.run_as_configured(phase)
    }

    fn run_as_configured(&self, phase: &str) -> Output {
        let (system, mut script) = (&self.machine.system, self.script.clone());
        for folder in ["/etc/", "/sys/", "/var/"] {
            script = script.replace(folder, &system.path(folder).display().to_string());
        }
        Command::new(&self.shell[0])
            .args(&self.shell[1..])
            .args(["-c", &script, "hook", "100", phase])
            .env("PATH", system.path("/bin"))
            .stdin(fs::File::open(system.path(CONFIG)).unwrap())
            .output()
            .unwrap()
    }

    #[track_caller]
    fn expect(&self, phase: &str, config: &str, status: i32) -> String {
        let output = self.run(phase, config);
        let errors = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(
            output.status.code(),
            Some(status),
            "{:?} {phase}: {config}\n{errors}",
            self.shell
        );
        errors
    }
}

fn hostdev(source: &str) -> String {
    format!(
        "<domain><devices><disk><source file='/a'/></disk>
           <video><address type='pci' bus='0x06' slot='0x10'/></video>
           <hostdev type='pci'><source>\n<address {source}/>\n</source></hostdev>
         </devices></domain>"
    )
}

fn raw(argument: &str) -> String {
    format!(
        "<domain xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'><qemu:commandline>
           <qemu:arg value='{argument}'/></qemu:commandline></domain>"
    )
}

#[test]
fn backslashes_in_a_configuration_stay_text() {
    for host in Host::all("cat >&2; exit 10") {
        for text in [r"CORP\carol", r"C:\cfg", r"C:\backup", r"\0101\n%s"] {
            let xml = format!("<domain><description>{text}</description><hostdev/></domain>\n");
            for (phase, config) in [
                ("prepare", xml),
                ("pre-start", format!("#{text}\nhostpci0: 01:00\n")),
            ] {
                assert_eq!(host.expect(phase, &config, 1), config);
            }
        }
    }
}

#[test]
fn the_script_finds_exactly_the_gpus_that_gspctl_finds() {
    let domains = [
        hostdev("domain='0x0000' bus='0x06' slot='0x10' function='0x0'"),
        hostdev("slot = \"16\"\n bus=\"06\""),
        hostdev("domain='0x0001' bus='0x06' slot='0x10'"),
        hostdev("bus='0x06' slot='0x00'"),
        hostdev("bus='0x06' slot='0x01'"),
        hostdev("bus='0x07' slot='0x00'"),
        raw("vfio-pci,host=6:10.0"),
        raw("{&quot;driver&quot;:&quot;vfio-pci&quot;,&quot;host&quot;:&quot;0000:06:10.0&quot;}"),
        raw("vfio-pci,sysfsdev=/sys/bus/pci/devices/0000:06:10.0"),
        raw("vfio-pci,host=16:10.0"),
        "<domain/>".into(),
    ];
    let configs = [
        "hostpci0: 06:10",
        "hostpci3:06:10.0,pcie=1",
        "hostpci0: host=07:00.0;0000:06:10.0,driver=keep",
        "\u{feff}hostpci0: 06:10.0\r\nname: a\r\n",
        "#CORP\\carol\nhostpci1: mapping=ours",
        "args: -device vfio-pci,host=06:10.0",
        "hostpci0: mapping=other",
        "hostpci0: 0001:06:10.0",
        "hostpci0: 06:10.0,mdev=nvidia-63",
        "#hostpci1: 06:10\nhostpci0: 07:00\n[old]\nhostpci0: 06:10",
        "name: a",
    ];
    let is_ours = |functions: Vec<nvgsp::Address>| functions.iter().any(|f| f.to_string() == GPU);
    for host in Host::all("kill -SEGV $$") {
        let mut found = 0;
        for xml in &domains {
            let status = is_ours(libvirt::host_devices(xml.as_bytes()).unwrap()).into();
            host.expect("prepare", xml, status);
            found += status;
        }
        for config in configs {
            host.machine.file(CONFIG, config);
            let devices = proxmox::config::devices(&host.machine.system, 100).unwrap();
            let status = is_ours(devices.functions()).into();
            host.expect("pre-start", config, status);
            found += status;
        }
        assert_eq!(found, 11);
    }
}

#[test]
fn the_settings_say_which_vms_a_broken_gspctl_stops() {
    for host in Host::all("exit 126") {
        let start = |status| host.expect("pre-start", "hostpci0: 07:00", status);
        host.machine.file(settings::PATH, "wipe = true");
        assert!(start(1).contains("status 126, so 0000:07:00.0 could not be checked"));
        host.machine.set("0000:07:00.0", "device", "0x1b80\n");
        start(0);
        host.machine.set("0000:07:00.0", "device", "0x2331\n");
        host.machine
            .file(settings::PATH, "\u{feff}log_only = true\r\n");
        start(0);
        fs::remove_file(host.machine.system.path(settings::PATH)).unwrap();
        start(0);
        host.machine
            .file("/var/lib/gspctl/ledger.db", "\0 0000:07:00.0");
        start(1);
    }
}

#[test]
fn only_a_start_can_fail_and_libvirt_gets_no_output() {
    for host in Host::all("echo out; echo \"$*\" >&2; exit 9") {
        for phase in
            "prepare release start started stopped migrate restore reconnect attach".split(' ')
        {
            let output = host.run(phase, hostdev("bus='7'"));
            let is_called = ["prepare", "release"].contains(&phase);
            let call = is_called.then(|| format!("libvirt-hook -- 100 {phase}\n"));
            assert_eq!(
                String::from_utf8_lossy(&output.stderr),
                call.unwrap_or_default()
            );
            assert_eq!(
                (output.status.success(), output.stdout.len()),
                (phase != "prepare", 0)
            );
        }
        for phase in ["post-start", "pre-stop", "post-stop"] {
            host.expect(phase, "hostpci0: 06:10", 0);
        }
    }
}

#[test]
fn a_hung_gspctl_holds_up_no_other_vm() {
    for mut host in Host::all("trap '' TERM; echo hanging >&2; exec sleep 9999") {
        host.script = HOOK.replace("KILL 60", "KILL 2");
        assert!(host
            .expect("pre-start", "hostpci0: 07:00", 0)
            .contains("hanging"));
        // The file of a VM that is migrating here is still with its old node.
        host.machine
            .file("/etc/pve/nodes/far/qemu-server/101.conf", "name: a");
        host.script = format!("set -- 101 pre-start\n{}", host.script);
        assert_eq!(host.expect("pre-start", "hostpci0: 06:10", 0), "");
    }
}

#[test]
fn a_huge_configuration_is_refused_with_the_limit() {
    for host in Host::all("exit 2") {
        host.machine.file(CONFIG, "");
        let file = fs::File::options()
            .write(true)
            .open(host.machine.system.path(CONFIG));
        file.unwrap().set_len(1 << 30).unwrap();
        for phase in ["prepare", "pre-start"] {
            let output = host.run_as_configured(phase);
            let errors = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.code() == Some(1) && errors.contains("larger than 4 MiB"),
                "{errors}"
            );
        }
    }
}

#[test]
fn a_copy_passes_its_own_settings_on() {
    for mut host in Host::all("echo \"$*\" >&2") {
        for (word, flags) in [
            ("No", ""),
            ("false", ""),
            ("off", ""),
            ("full", " --strict --vm --wipe"),
        ] {
            host.script = HOOK_SETTINGS.replace("=no\n", &format!("={word}\n")) + HOOK;
            let call = host.expect("pre-start", "hostpci0: 06:10", 0);
            assert_eq!(
                call,
                format!("proxmox-hook --unknown refuse{flags} -- 100 pre-start\n")
            );
        }
    }
}
