// SPDX-License-Identifier: GPL-2.0

//! The hook, called as libvirt calls it.

use super::{domain, has, plug_card, refuses, Syslog, CHIP, HOOK};
use anyhow::{ensure, Result};
use vm::Guest;

pub fn phases(guest: &Guest, script: &str) -> Result<()> {
    let gpu = plug_card(guest, CHIP)?;
    let (address, log) = (&gpu.address, Syslog::start(guest)?);
    guest.put("/tmp/strict", script)?;
    guest.put("/tmp/lenient", script.replace("=refuse", "=warn"))?;
    guest.put("/tmp/xml", domain(&gpu, "one", "yes"))?;
    let line = |hook: &str, phase: &str| format!("sh /tmp/{hook} one {phase} - - </tmp/xml");
    let passes = |hook, phase| {
        let output = guest.run(line(hook, phase))?;
        let silent = output.stdout.is_empty() && output.stderr.is_empty();
        ensure!(output.status == 0 && silent, "{phase}: {output}");
        Ok(())
    };

    // A guest that starts with the host finds the probe under way.
    let loading = guest.spawn(format!("modprobe nvgsp auto_bind=0 gpus={address}"))?;
    guest.wait_until(format!("[ -e {}/driver ]", gpu.sysfs))?;
    passes("strict", "prepare")?;
    log.expect(&["daemon.info", "before guest one", address, ": ok"])?;
    loading.wait()?;

    gpu.model.inject("reset-required".parse()?);
    refuses(guest, &line("lenient", "prepare"), 1, &[address, ": reset"])?;
    log.expect(&["daemon.err", "before guest one: refused", address])?;
    passes("strict", "release")?;
    log.expect(&["daemon.err", "after guest one", address, ": reset"])?;

    guest.sh(format!("gspctl unbind {address}"))?;
    refuses(
        guest,
        &line("strict", "prepare"),
        1,
        &[address, ": unknown"],
    )?;
    passes("lenient", "prepare")?;
    log.expect(&["daemon.warn", "before guest one", address, ": unknown"])
}

/// Whatever is wrong with gspctl, only a guest with one of its GPUs is refused.
pub fn broken_gspctl(guest: &Guest) -> Result<()> {
    let (gpu, other) = (plug_card(guest, CHIP)?, guest.plug(CHIP)?);
    guest.insmod(&format!("auto_bind=0 gpus={}", gpu.address))?;
    guest.defer("rm -rf /etc/pve");
    guest.sh("mkdir -p /tmp/bin /etc/pve/qemu-server /etc/pve/mapping")?;
    guest.put("/tmp/hook", HOOK)?;
    guest.defer(format!("hostname '{}'", guest.sh("hostname")?));
    guest.sh("hostname a")?;
    let far = format!("\tmap node=b,path={}", gpu.address);
    let map = |name: &str, address: &str| format!("{name}\n{far}\n\tmap node=a,path={address}\n\n");
    guest.put(
        "/etc/pve/mapping/pci.cfg",
        map("ours", &gpu.address) + &map("other", &other.address),
    )?;
    let own = |name: &str| format!("hostpci0: {name}\n");
    let guests = [
        ("prepare", domain(&gpu, "a", "yes"), 1),
        ("prepare", domain(&other, "a", "yes"), 0),
        (
            "prepare",
            domain(&gpu, "a", "yes").replace("domain='0'", "domain='0x0001'"),
            0,
        ),
        ("prepare", "<domain/>".into(), 0),
        ("release", domain(&gpu, "a", "yes"), 0),
        ("pre-start", own(&gpu.address), 1),
        ("pre-start", own(&gpu.address[5..10]), 1),
        ("pre-start", own("mapping=ours"), 1),
        ("pre-start", own("mapping=other"), 0),
        (
            "pre-start",
            own(&other.address) + "[old]\n" + &own(&gpu.address),
            0,
        ),
        ("pre-start", "name: a\n".into(), 0),
        ("post-stop", own(&gpu.address), 0),
    ];
    // As when AppArmor forbids it, when it crashes, and when it is older than the hook.
    for fault in ["exit 126", "kill -SEGV $$", "exit 2"] {
        guest.put("/tmp/bin/gspctl", format!("#!/bin/sh\n{fault}\n"))?;
        for (phase, config, status) in &guests {
            guest.put("/etc/pve/qemu-server/100.conf", config)?;
            let line = format!("chmod +x /tmp/bin/gspctl; PATH=/tmp/bin:$PATH sh /tmp/hook 100 {phase} </etc/pve/qemu-server/100.conf");
            let output = guest.run(line)?;
            ensure!(
                output.status == *status,
                "{fault}, {phase} of {config}: {output}"
            );
        }
    }

    // Whoever writes "false" must not have cards reset.
    guest.put("/tmp/bin/gspctl", "#!/bin/sh\necho \"$*\" >&2\n")?;
    guest.put("/tmp/xml", domain(&gpu, "a", "yes"))?;
    for (word, on) in [
        ("No", false),
        ("false", false),
        ("off", false),
        ("on", true),
    ] {
        guest.put("/tmp/hook", HOOK.replace("=no\n", &format!("={word}\n")))?;
        let call = guest.sh("PATH=/tmp/bin:$PATH sh /tmp/hook a prepare </tmp/xml 2>&1")?;
        let flags = ["--strict", "--vm"].map(|flag| call.contains(flag));
        ensure!(
            call.contains("libvirt-hook") && flags == [on; 2],
            "{word}: {call}"
        );
    }

    // A hung one is waited for only so long, which is cut short here.
    guest.put("/tmp/hook", HOOK.replace("KILL 60", "KILL 3"))?;
    let hung = "#!/bin/sh\ntrap '' TERM\necho hanging >&2\nexec sleep 9999\n";
    guest.put("/tmp/bin/gspctl", hung)?;
    let start = |phase: &str, file: &str, config: &str| {
        guest.put(file, config)?;
        let line = format!("PATH=/tmp/bin:$PATH sh /tmp/hook 100 {phase} <{file}");
        let output = guest.run(line)?;
        ensure!(output.status == 0, "{phase} of {config}: {output}");
        Ok(output.stderr)
    };
    let file = "/etc/pve/qemu-server/100.conf";
    has(
        &start("prepare", file, &domain(&other, "a", "yes"))?,
        &["hanging"],
    )?;
    has(
        &start("pre-start", file, &own(&other.address))?,
        &["hanging"],
    )?;

    // Nor does it hold up a guest without devices that migrates here from node b.
    guest.sh(format!("rm {file}; mkdir -p /etc/pve/nodes/b/qemu-server"))?;
    let said = start(
        "pre-start",
        &file.replace("pve", "pve/nodes/b"),
        "name: a\n",
    )?;
    ensure!(said.is_empty(), "{said}");
    Ok(())
}
