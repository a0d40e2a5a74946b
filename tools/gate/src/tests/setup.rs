// SPDX-License-Identifier: GPL-2.0

//! The plans of `gspctl setup`.

use super::world::{address, World};
use crate::settings::{Method, OnUnknown, Scope, PATH};
use crate::setup::{Plan, Script, Step, Survey};
use crate::Settings;

const RELEASED: &str = include_str!("../../../../tests/scenarios/released/a83fe17/hook");
const OLDEST: &str = include_str!("../../../../tests/scenarios/released/c730e51/libvirt-hook");
const SNIPPET: &str = "/var/lib/vz/snippets/nvgsp";
const RESERVATIONS: &str = "/run/qemu-server/pci-id-reservations";

fn host(has_module: bool) -> World {
    let world = World::new(2, has_module);
    world.machine.file("/usr/bin/gspctl", "");
    world.machine.file("/usr/share/gspctl/hook", "");
    world
}

fn config(vm: &str) -> String {
    format!("/etc/pve/qemu-server/{vm}.conf")
}

/// Applies a plan with a stand-in for `qm`, and returns the commands that it runs.
fn apply(world: &World, plan: &Plan) -> Vec<String> {
    let (machine, mut commands) = (&world.machine, Vec::new());
    for step in &plan.steps {
        let Step::Run(words) = step else {
            step.apply(&machine.system).unwrap();
            continue;
        };
        if let [_, _, vm, option, value] = &words[..] {
            let old = machine.text(&config(vm)).unwrap_or_default();
            let kept = old
                .split_inclusive('\n')
                .filter(|line| !line.starts_with("hookscript"));
            match option.as_str() {
                "--hookscript" => machine.file(&config(vm), format!("hookscript: {value}\n{old}")),
                "--delete" => machine.file(&config(vm), kept.collect::<String>()),
                _ => machine.file(
                    "/etc/pve/storage.cfg",
                    format!("dir: local\n\tcontent {value}\n"),
                ),
            }
        }
        commands.push(words.join(" "));
    }
    commands
}

fn set_up(world: &World) -> (Plan, Vec<String>) {
    let plan = Plan::install(&world.machine.system).unwrap();
    let commands = apply(world, &plan);
    assert_eq!(Plan::install(&world.machine.system).unwrap().steps, []);
    (plan, commands)
}

#[test]
fn proxmox_gets_the_hook_on_each_vm_with_a_gpu_and_loses_it_again() {
    let world = host(false);
    let machine = &world.machine;
    machine.file(
        "/etc/pve/storage.cfg",
        "dir: local\n\tpath /var/lib/vz\n\tcontent iso\n",
    );
    machine.file(
        &config("100"),
        "hostpci0: 01:00\n[old]\nhookscript: local:snippets/mine\n",
    );
    machine.file(&config("101"), "hostpci0: 09:00\n");
    machine.file(
        &config("102"),
        "hookscript: local:snippets/mine\nhostpci0: 02:00\n",
    );
    machine.file("/var/lib/vz/snippets/mine", "#!/bin/sh\n# no gspctl here\n");
    let (plan, commands) = set_up(&world);
    assert_eq!(
        commands,
        [
            "pvesm set local --content iso,snippets",
            "qm set 100 --hookscript local:snippets/nvgsp"
        ]
    );
    assert!(plan.is_incomplete && plan.notes[0].contains("The VM 102 has a hookscript of its own"));
    let settings = Settings::load(&machine.system).unwrap();
    assert!(settings.log_only && settings.wipe && machine.text(RESERVATIONS).is_none());

    machine.file(
        "/var/lib/vz/snippets/mine",
        format!("#!/bin/sh\n{SNIPPET} \"$@\" || exit\n"),
    );
    machine.file(PATH, "wipe = true");
    assert!(!set_up(&world).0.is_incomplete);
    assert_eq!(
        machine
            .text(RESERVATIONS)
            .unwrap()
            .matches(" 999999999 ")
            .count(),
        2
    );

    machine.file(
        RESERVATIONS,
        machine.text(RESERVATIONS).unwrap() + "a line of a later Proxmox\n",
    );
    assert!(apply(&world, &Plan::undo(&machine.system, true)).is_empty());
    assert_eq!(
        machine.text(RESERVATIONS).unwrap(),
        "a line of a later Proxmox\n"
    );
    assert_eq!(
        apply(&world, &Plan::undo(&machine.system, false)),
        ["qm set 100 --delete hookscript"]
    );
    assert!(!machine.text(SNIPPET).unwrap().contains("share/gspctl"));
    assert_eq!(Plan::undo(&machine.system, false).steps, []);
}

#[test]
fn released_copies_are_replaced_and_their_settings_kept() {
    let world = host(false);
    let copy = RELEASED
        .replace("vm=no", "vm=yes")
        .replace("wipe=no", "wipe=\"yes\" # why not");
    world.machine.file(SNIPPET, copy);
    world.machine.file(
        "/mnt/pve/nfs/snippets/gpu",
        RELEASED.replace("strict=no", "strict=on"),
    );
    world.machine.file(
        &config("100"),
        "hookscript: nfs:snippets/gpu\nhostpci0: 01:00\n",
    );
    assert!(set_up(&world).1.is_empty());
    let settings = Settings::load(&world.machine.system).unwrap();
    assert!(
        settings.wipe && settings.strict && !settings.log_only && settings.method == Method::Vm
    );
    let hooks = Survey::take(&world.machine.system).hooks;
    assert!(
        hooks.len() == 2
            && hooks
                .iter()
                .all(|hook| hook.script == Script::Current && hook.is_executable)
    );

    let world = host(true);
    world.move_to(1, "vfio-pci");
    world.machine.file(
        "/etc/libvirt/hooks/qemu",
        OLDEST.replace("=refuse", "=warn"),
    );
    set_up(&world);
    let settings = Settings::load(&world.machine.system).unwrap();
    assert!(!settings.wipe && settings.unknown == OnUnknown::Warn);
    assert_eq!(settings.gpus, Scope::Listed(vec![address(0)]));
    assert_eq!(Survey::take(&world.machine.system).hooks.len(), 1);
}

#[test]
fn a_script_of_the_operators_own_is_never_replaced() {
    const HOOK: &str = "/etc/libvirt/hooks/qemu.d/nvgsp";
    for script in [
        RELEASED.replace("\nguest=$1", "\nlogger mine\nguest=$1"),
        "#!/bin/sh\n".into(),
    ] {
        let world = host(true);
        world.machine.file(HOOK, &script);
        assert!(set_up(&world).0.notes[0].starts_with(HOOK));
        apply(&world, &Plan::undo(&world.machine.system, false));
        assert_eq!(world.machine.text(HOOK), Some(script));
    }
}

#[test]
fn the_operators_settings_file_keeps_its_lines() {
    let world = host(true);
    world
        .machine
        .file(PATH, "# mine\nwipe = false\nrepair = true");
    world.machine.file(
        "/etc/libvirt/hooks/qemu.d/nvgsp",
        RELEASED.replace("wipe=no", "wipe=yes"),
    );
    set_up(&world);
    assert_eq!(
        world.machine.text(PATH).unwrap(),
        "# mine\nwipe = true\nrepair = true\n"
    );
}
