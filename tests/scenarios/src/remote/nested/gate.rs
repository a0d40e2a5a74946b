// SPDX-License-Identifier: GPL-2.0

//! The gate on a host that has only the packages: no module, and a stand-in for Proxmox.

use super::{inside, json, Host, GPUS, NEW};
use crate::gate::board;
use crate::gspctl::has;
use crate::handover::{debian::try_all, proxmox::Node, RELEASED_HOOK};
use anyhow::{ensure, Result};
use serde_json::Value;
use vm::{parts, Guest};

const SETTINGS: &str = "NVGSP_VM_TIMEOUT=120";
const RESERVATIONS: &str = "run/qemu-server/pci-id-reservations";
/// Stands in for `qm set VM --hookscript VOLUME`.
const QM: &str = "#!/bin/sh\necho \"hookscript: $4\" >>/etc/pve/qemu-server/$2.conf\n";

impl Host {
    fn gspctl(&self, arguments: &str, status: u8) -> Result<Value> {
        json(
            &self.run(NEW, &format!("{SETTINGS} gspctl --json {arguments}"))?,
            status,
        )
    }

    fn node<'a>(&'a self, root: &'a str) -> Node<'a> {
        Node {
            guest: &self.0,
            root,
            enter: inside(NEW, SETTINGS).replace("exec ", ""),
        }
    }

    /// A new user runs `setup`, and then turns the log-only mode off.
    fn set_up(&self) -> Result<()> {
        let map = |gpu| format!("\tmap node=pve,path={gpu}\n");
        self.0.sh(format!(
            "hostname pve; cd /{NEW}; mkdir -p etc/pve/qemu-server etc/pve/mapping"
        ))?;
        let put = |path: &str, text: &str| self.0.put(&format!("/{NEW}/{path}"), text);
        put(
            "etc/pve/mapping/pci.cfg",
            &format!("pool\n{}{}", map(GPUS[0]), map(GPUS[1])),
        )?;
        put(
            "etc/pve/qemu-server/100.conf",
            "#CORP\\carol\nhostpci0: mapping=pool\n",
        )?;
        put("usr/sbin/qm", QM)?;
        self.0.sh(format!("chmod +x /{NEW}/usr/sbin/qm"))?;
        ensure!(self.gspctl("setup", 8)?["applied"] == false);
        self.gspctl("setup --yes", 0)?;
        self.0.sh(format!(
            "sed -i 's/^log_only.*/log_only = false/' /{NEW}/etc/gspctl/config.toml"
        ))?;
        self.gspctl("setup --yes", 0)?;
        let doctor = self.gspctl("doctor", 0)?.to_string();
        has(
            &doctor,
            &[
                "QEMU and the helper VM",
                "an IOMMU guards it",
                "runs the hook (1 found)",
            ],
        )
    }

    /// The pool's first GPU is worn out.
    fn pool(&self) -> Result<()> {
        let root = format!("/{NEW}");
        let node = self.node(&root);
        self.0.sh(format!(
            "cp {root}/var/lib/vz/snippets/nvgsp {root}/tmp/hook"
        ))?;
        has(&node.passes(100, "pre-start")?, &[GPUS[1], ": ok"])?;
        let lines = [
            format!("{} 999999999 ", GPUS[0]),
            format!("{} 100 ", GPUS[1]),
        ];
        has(
            &self.0.read(format!("{root}/{RESERVATIONS}"))?,
            &[&lines[0], &lines[1]],
        )?;
        node.run_and_stop(100, GPUS[1])?;
        // This waits for the cleaning that the stop has begun.
        self.gspctl(&format!("release {}", GPUS[1]), 0)?;
        let history = self.gspctl(&format!("history {}", GPUS[1]), 0)?.to_string();
        ensure!(history.matches("\"wipe\"").count() == 2, history);
        ensure!(self.gspctl("check", 10)?["gpus"][1]["gate"]["state"] == "ready");
        Ok(())
    }

    /// A copy of the hook from a release gets the ready GPU without a boot.
    fn released_hook(&self) -> Result<()> {
        let (root, model) = (format!("/{NEW}"), self.0.gpus().remove(1).model);
        let (node, boots) = (self.node(&root), model.report().boots);
        node.create(&RELEASED_HOOK.replace("vm=no", "vm=yes"), 101, GPUS[1])?;
        has(&node.passes(101, "pre-start")?, &[GPUS[1], ": ok"])?;
        ensure!(model.report().boots == boots, "the GPU was booted");
        self.gspctl(&format!("acquire {} --guest other", GPUS[1]), 12)?;
        node.drop_reservations(101)
    }

    fn killed_release(&self) -> Result<()> {
        self.0.allow_warning("nobody cared");
        let (model, release) = (
            self.0.gpus().remove(1).model,
            format!("release {}", GPUS[1]),
        );
        let boots = model.report().boots;
        let mut job = self
            .0
            .spawn(inside(NEW, &format!("{SETTINGS} gspctl {release}")))?;
        while model.report().boots == boots {
            ensure!(job.is_running(), "gspctl has ended");
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        job.signal(9)?;
        job.wait()?;
        ensure!(self.gspctl("list", 0)?[1]["gate"]["state"] == "dirty");
        let granted = self.gspctl(
            &format!("acquire {} --guest other --to vfio-pci", GPUS[1]),
            0,
        )?;
        ensure!(granted["gpus"][0]["guest"] == "other", granted);
        Ok(())
    }

    fn removal(&self) -> Result<()> {
        let output = self.run(NEW, "dpkg --remove gspctl-vm gspctl")?;
        ensure!(output.status == 0, "{output}");
        ensure!(!self
            .0
            .read(format!("/{NEW}/{RESERVATIONS}"))?
            .contains("999999999 time"));
        self.expect_tidy("vfio-pci")
    }
}

pub fn run(guest: &Guest) -> Result<()> {
    let mut boards = vec![board(guest, 1)?, board(guest, 2)?];
    boards[0].faults.push("row-remap-failed".parse()?);
    let host = Host::boot(boards)?;
    host.install()?;
    let outcome = try_all(&[
        ("setup and doctor", &|| host.set_up()),
        ("a pool goes on without its worn GPU", &|| host.pool()),
        ("a released copy of the hook", &|| host.released_hook()),
        ("kill -9 during a release", &|| host.killed_release()),
        ("the package's removal frees the GPUs", &|| host.removal()),
    ]);
    let transcript = parts::checkout().join("build/test/vm.long_gate.transcript");
    std::fs::write(transcript, host.0.take_transcript())?;
    outcome
}
