// SPDX-License-Identifier: GPL-2.0

//! The command line. The help, the man page and the completions are all made from it.

use crate::commands::{
    bind, call, check, dump, ecc, exec, handover, history, hook, logs, sensors, service, setup,
    trial, wipe,
};
use crate::select::Selection;
use clap::{Parser, Subcommand};
use std::path::PathBuf;

/// Inspect and manage NVIDIA GPUs through the nvgsp driver
#[derive(Parser)]
#[command(name = "gspctl", version)]
pub struct Cli {
    /// The GPU: an index from `gspctl list`, a PCI address or a UUID; a list of those; or all
    #[arg(short, long, global = true, display_order = 100, value_parser = Selection::parse)]
    pub gpu: Option<Selection>,
    /// Print JSON on standard output, errors too
    #[arg(long, global = true, display_order = 101)]
    pub json: bool,
    /// Run nvgsp in a throw-away guest, for GPUs on vfio-pci; this resets them
    #[arg(long, global = true, display_order = 102)]
    pub vm: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// List the NVIDIA GPUs and their drivers
    List,
    /// Show a GPU's name, chip, VRAM, UUID and firmware version
    Info,
    /// Say whether each GPU is fit for work: ok, unknown, reset or replace
    Check(check::Args),
    /// Connect Proxmox or libvirt to the gate, which checks and wipes GPUs between VMs
    Setup(setup::Args),
    /// Give GPUs to a VM if all are ready, and clean them first where needed
    Acquire(handover::Acquire),
    /// Take GPUs back from their VM, clean them, and say whether they are ready again
    Release(handover::Release),
    /// List what has happened to the GPUs, or write the evidence for returning a GPU
    History(history::Args),
    /// Take a GPU out of service, so that no further VM gets it
    Disable(service::Disable),
    /// Return a GPU to service, and end its quarantine
    Enable(service::Enable),
    /// Let one maintenance VM have a GPU that is quarantined or out of service
    Lend(service::Lend),
    /// Show the part and serial numbers, and the versions of the VBIOS and the InfoROM
    Inventory,
    /// List the controls that the driver allows, and try the read-only ones on this GPU
    Controls,
    /// Show or set the ECC mode
    Ecc {
        #[command(subcommand)]
        action: Option<ecc::Action>,
    },
    /// Show the remapped rows and the retired pages
    Memory,
    /// Show the PCIe link and its counters
    Pcie,
    /// Show the NVLinks' states and errors
    Nvlink,
    /// Show temperatures, power, clocks and load
    Sensors(sensors::Args),
    /// Show the Xids, with their counts and meanings
    Xids {
        /// Then wait for new ones, until interrupted
        #[arg(short, long)]
        follow: bool,
    },
    /// Print states, verdicts and error counts for Prometheus's textfile collector
    Metrics {
        /// Replace this file in one step, and print nothing
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Manage vGPU types
    #[command(subcommand, arg_required_else_help = false)]
    Vgpu(Vgpu),
    /// Show the firmware's logs, the queue's counters and the recent messages
    Logs(logs::Args),
    /// Send any allowed control, at the least scope that it needs
    Call(call::Args),
    /// Show whether a GPU is running, and its last error
    Health,
    /// Reset a GPU and boot its firmware again
    Recover,
    /// Clear a GPU's VRAM with a reset or an overwrite, and say whether that has worked
    Wipe(wipe::Args),
    /// Decode or save the dump of a failure, or of a running GPU
    Dump(dump::Args),
    /// Take a GPU from its driver and give it to nvgsp
    Bind(bind::Bind),
    /// Take a GPU from nvgsp, and give it back to its driver or hand it to vfio-pci
    Unbind(bind::Unbind),
    /// Check the kernel, modules, firmware files, other drivers and permissions
    Doctor,
    /// What the shipped libvirt hook runs
    #[command(hide = true)]
    LibvirtHook(hook::Libvirt),
    /// What the shipped Proxmox hook runs
    #[command(hide = true)]
    ProxmoxHook(hook::Proxmox),
    /// Clean a stopped VM's GPUs; the hook runs this in the background
    #[command(hide = true)]
    CleanAfter(hook::CleanAfter),
    /// Reserve the gate's GPUs in Proxmox; a systemd unit runs this at boot
    #[command(hide = true)]
    ProxmoxReserve,
    /// Run a monitor, such as nvtop, with nvgsp's NVML library in place of NVIDIA's
    Exec(exec::Args),
    /// Try nvgsp on a GPU inside a virtual machine, give the GPU back and write a report
    Trial(trial::Args),
    /// Gather all that a bug report needs in one file, without serial numbers or UUIDs
    Report {
        /// Where to write it; - is standard output
        #[arg(short, long, value_name = "FILE", default_value = "nvgsp-report.json")]
        output: PathBuf,
    },
    /// Print the man page
    Man,
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
pub enum Vgpu {
    /// Send vGPU types to the firmware
    Upload {
        /// A JSON list of types, or the control's whole binary structure; - is standard input
        file: PathBuf,
        /// Discard the types that the firmware already has
        #[arg(long)]
        replace: bool,
    },
}
