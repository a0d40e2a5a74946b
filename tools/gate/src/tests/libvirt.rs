// SPDX-License-Identifier: GPL-2.0

//! The devices in a domain's XML, and libvirt's order of calls.

use super::world::{address, both_ways, World};
use crate::libvirt::{host_devices, prepare, release};
use crate::State;
use nvgsp::Address;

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
    let found = host_devices(&domain(&devices.concat())).unwrap();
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
        ("<a>".repeat(100_000).into(), "nest more than 256"),
    ] {
        let why = host_devices(&xml).unwrap_err();
        assert!(why.contains(cause), "{why}");
    }
}

#[test]
fn raw_arguments_for_qemu_count_too() {
    let xml = r#"<domain xmlns:q="http://libvirt.org/schemas/domain/qemu/1.0"><q:commandline>
        <q:arg value="-device"/><q:arg value="vfio-pci,host=1:0.0,addr=02.0"/>
        <q:arg value="{&quot;driver&quot;:&quot;vfio-pci&quot;,&quot;host&quot;:&quot;0000:02:00.0&quot;}"/>
        </q:commandline><description value="03:00.0"/></domain>"#;
    assert_eq!(host_devices(xml.as_bytes()).unwrap(), [0, 1].map(address));
}

#[test]
fn the_release_of_a_refused_vm_leaves_the_other_vms_gpu_alone() {
    both_ways(1, |world| {
        let (gate, gpus) = (world.gate("wipe = true"), [address(0)]);
        let stop =
            |guest, gpus: &[Address]| gate.clean_after_stop(&release(&gate, guest, gpus).unwrap());
        assert!(prepare(&gate, "a", &gpus).granted);
        let refusal = prepare(&gate, "b", &gpus).refusal.unwrap();
        assert!(refusal.message.contains("the VM a has it"), "{refusal}");
        assert_eq!(
            (stop("b", &gpus).unwrap()[0].state, world.bench().wipes),
            (State::InUse, 1)
        );
        // The GPU was detached from the running VM, so the XML no longer names it.
        assert_eq!(
            (stop("a", &[]).unwrap()[0].state, world.bench().wipes),
            (State::Ready, 2)
        );
    });
}

#[test]
fn a_claim_whose_release_never_came_ends_once_its_vm_is_gone() {
    both_ways(1, |world| {
        let (gate, gpus) = (world.gate("wipe = true"), [address(0)]);
        assert!(prepare(&gate, "a", &gpus).granted);
        world.run_vm_on(0, 7);
        world.machine.file("/proc/uptime", "9000.00 0.00");
        assert!(!prepare(&gate, "b", &gpus).granted);
        world.stop_vm_on(0);
        assert!(prepare(&gate, "b", &gpus).granted && !world.board(0).has_data);
    });
}

#[test]
fn a_gpu_returns_to_vfio_pci_unless_someone_has_moved_it_since() {
    let world = World::new(1, true);
    let (gate, gpus) = (world.gate(""), [address(0)]);
    for (is_moved, driver) in [(false, "vfio-pci"), (true, "nvgsp")] {
        world.move_to(0, "vfio-pci");
        gate.give_back(0);
        if is_moved {
            world.move_to(0, "nouveau");
            world.move_to(0, "nvgsp");
        }
        assert!(prepare(&gate, "a", &gpus).granted && world.function(0).is_bound_to(driver));
    }
}
