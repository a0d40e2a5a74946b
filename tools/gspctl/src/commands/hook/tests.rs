// SPDX-License-Identifier: GPL-2.0

//! What the hook looks at and decides, and what its script does in each phase.

use super::gate::{Gate, Policy, Unknown};
use super::{domain, libvirt};
use nvgsp::Address;
use nvgsp_host::fake::Machine;
use nvgsp_host::{failure::Kind, permanent};
use nvgsp_verdict::{Report, Verdict};
use std::os::unix::{fs::PermissionsExt, net::UnixDatagram};
use std::{fs, process::Command};

const SCRIPT: &str = include_str!("../../../../../packaging/hook");

fn gate(machine: &Machine, starting: bool, unknown: Unknown) -> Gate<'_> {
    Gate {
        system: &machine.system,
        guest: "win\n11",
        starting,
        policy: Policy {
            unknown,
            strict: false,
            wipe: false,
        },
        vm: false,
    }
}

fn hostdev(kind: &str, source: &str) -> String {
    format!(
        "<hostdev mode='subsystem' type='{kind}' managed='yes'>
           <address type='pci' domain='0x0000' bus='0x09' slot='0x00' function='0x0'/>
           <source><address {source}/></source>
         </hostdev>"
    )
}

fn domain(devices: &str) -> Vec<u8> {
    format!("<domain type='kvm'><name>a</name><devices>{devices}</devices></domain>").into()
}

fn texts(addresses: Vec<Address>) -> Vec<String> {
    addresses.iter().map(Address::to_string).collect()
}

#[test]
fn only_the_hosts_pci_addresses_count() {
    let devices = [
        hostdev(
            "pci",
            "domain='0x10000' bus='0x1A' slot='0x1f' function='0x1'",
        ),
        hostdev("pci", r#"bus="10" slot="010""#),
        hostdev("usb", "bus='3' device='4'"),
        format!("<!-- {} -->", hostdev("pci", "bus='5'")),
    ];
    let found = domain::host_devices(&domain(&devices.concat())).unwrap();
    assert_eq!(texts(found), ["10000:1a:1f.1", "0000:0a:08.0"]);
}

#[test]
fn bad_xml_names_its_fault() {
    for (xml, cause) in [
        (b"".to_vec(), "root node"),
        (b"<network/>".to_vec(), "no <domain>"),
        (b"<domain><devices></domain>".to_vec(), "devices"),
        (domain(&hostdev("pci", "bus='0x100'")), "line 1"),
        (domain("\n<hostdev type='pci'/>"), "line 2"),
    ] {
        let why = domain::host_devices(&xml).unwrap_err();
        assert!(why.contains(cause), "{why}");
    }
}

#[test]
fn only_nvgsps_gpus_are_looked_at() {
    let machine = Machine::new();
    let hook = gate(&machine, true, Unknown::Refuse);
    let select = |xml| libvirt::select(hook, Ok(xml)).map(texts);
    machine.gpu("0000:01:00.0", Some("nouveau"));
    machine.gpu("0000:02:00.0", Some("vfio-pci"));
    assert!(select(b"not XML".into()).unwrap().is_empty());

    machine.gpu("0000:03:00.0", Some("nvgsp"));
    // Ours, though another driver has it or it is missing.
    machine.gpu("0000:04:00.0", Some("nouveau"));
    machine.file(permanent::PARAMETER, "0000:04:00.0,0000:05:00.0\n");
    machine.gpu("0000:09:00.0", Some("nvgsp"));
    let devices: String = (1..=6)
        .map(|bus| hostdev("pci", &format!("bus='{bus}'")))
        .collect();
    let expected = ["0000:03:00.0", "0000:04:00.0", "0000:05:00.0"];
    assert_eq!(select(domain(&devices)).unwrap(), expected);
    assert_eq!(select(b"not XML".into()).unwrap_err().kind, Kind::Usage);
    let all = libvirt::select(Gate { vm: true, ..hook }, Ok(domain(&devices))).unwrap();
    assert_eq!(
        texts(all),
        Vec::from_iter((1..=5).map(|bus| format!("0000:0{bus}:00.0")))
    );
}

/// A report on the GPU at 0000:01:00.0, made to have that verdict.
fn report(machine: &Machine, verdict: Option<Verdict>) -> Report {
    let address = Address::parse("01:00.0").unwrap();
    let mut report = gate(machine, true, Unknown::Refuse)
        .examine(&[address])
        .unwrap()
        .1
        .remove(0);
    (report.verdict, report.checks) = (verdict, Vec::new());
    report
}

#[test]
fn only_prepare_refuses_and_with_the_worst_verdict() {
    use Verdict::{Ok, Replace, Reset, Unknown as Unread};
    let machine = Machine::new();
    for (verdicts, strict, lenient) in [
        ([Some(Ok), None], 0, 0),
        ([Some(Ok), Some(Unread)], 7, 0),
        ([Some(Reset), Some(Unread)], 9, 9),
        ([Some(Reset), Some(Replace)], 10, 10),
    ] {
        let reports = verdicts.map(|verdict| report(&machine, verdict));
        let code = |starting, unknown| {
            let outcome = gate(&machine, starting, unknown).conclude(&reports);
            outcome.map_or_else(|failure| failure.kind as u8, |_| 0)
        };
        assert_eq!(code(true, Unknown::Refuse), strict);
        assert_eq!(code(true, Unknown::Warn), lenient);
        assert_eq!(code(false, Unknown::Refuse), 0);
    }
}

#[test]
fn a_verdict_is_logged_on_one_line() {
    let machine = Machine::new();
    let reports = [report(&machine, Some(Verdict::Replace))];
    let release = || {
        let hook = gate(&machine, false, Unknown::Refuse);
        hook.conclude(&reports).unwrap();
    };
    machine.file("/dev/kmsg", "");
    release();
    let daemon = UnixDatagram::bind(machine.system.path("/dev/log")).unwrap();
    daemon.set_nonblocking(true).unwrap();
    release();

    let mut record = [0; 1024];
    let size = daemon.recv(&mut record).unwrap();
    let record = String::from_utf8_lossy(&record[..size]);
    for part in [
        "<27>gspctl[",
        r"after guest win\x0a11: 0000:01:00.0",
        "replace",
    ] {
        assert!(record.contains(part), "{record}");
    }
    let kmsg = fs::read_to_string(machine.system.path("/dev/kmsg")).unwrap();
    assert_eq!(kmsg, format!("{record}\n"));
}

#[test]
fn the_script_is_silent_and_fails_only_in_prepare() {
    let machine = Machine::new();
    let gspctl = machine.system.path("/bin/gspctl");
    machine.file(
        "/bin/gspctl",
        "#!/bin/sh\necho out; echo \"$*\" >&2; exit 9\n",
    );
    fs::set_permissions(gspctl, fs::Permissions::from_mode(0o755)).unwrap();
    machine.file("/xml", domain(&hostdev("pci", "bus='1'")));
    let others = "start started stopped migrate restore reconnect attach future";
    for phase in ["prepare", "release"].into_iter().chain(others.split(' ')) {
        let output = Command::new("/bin/sh")
            .args(["-c", SCRIPT, "hook", "-a guest", phase, "begin", "-"])
            .env("PATH", machine.system.path("/bin"))
            .stdin(fs::File::open(machine.system.path("/xml")).unwrap())
            .output()
            .unwrap();
        let call = match phase {
            "prepare" | "release" => format!("libvirt-hook --unknown refuse -- -a guest {phase}\n"),
            _ => String::new(),
        };
        assert_eq!(String::from_utf8_lossy(&output.stderr), call);
        assert!(output.stdout.is_empty(), "{phase}");
        assert_eq!(output.status.success(), phase != "prepare", "{phase}");
    }
}

#[test]
fn without_a_module_the_remedy_is_one_that_works() {
    let machine = Machine::new();
    let gpu = machine.gpu("0000:01:00.0", None).address();
    machine.file(permanent::OPTIONS, "options nvgsp gpus=0000:01:00.0");
    machine.file("/proc/sys/kernel/osrelease", "7.4.1");
    let refusal = || {
        gate(&machine, true, Unknown::Refuse)
            .judge(&[gpu])
            .err()
            .unwrap()
            .message
    };
    let text = refusal();
    assert!(
        text.contains("has no nvgsp") && text.contains("vm=yes") && !text.contains("gspctl bind"),
        "{text}"
    );
    machine.file(
        "/lib/modules/7.4.1/modules.dep",
        "updates/dkms/nvgsp.ko.xz:",
    );
    assert!(refusal().contains("gspctl bind"));
}

#[test]
fn a_kernel_that_nvgsp_cannot_serve_is_named_at_its_installation() {
    let script = include_str!("../../../../../packaging/nvgsp-dkms/kernel-postinst")
        .replace("@SERIES@", "7.3");
    for (release, named) in [
        ("7.3.4+deb13-amd64", false),
        ("7.4.1+deb13-amd64", true),
        ("7.30.0", true),
    ] {
        let output = Command::new("/bin/sh")
            .args(["-c", &script, "postinst", release])
            .output()
            .unwrap();
        assert!(output.status.success() && output.stdout.is_empty());
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains(release),
            named
        );
    }
}
