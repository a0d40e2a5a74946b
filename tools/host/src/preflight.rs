// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks that a GPU can be passed through to a VM, and gives a remedy for each problem. Nothing
//! here changes the host.

use crate::failure::{Failure, Kind, Result};
use crate::function::{Function, STUB, VFIO};
use crate::{chips, group::Group, modprobe::Config, unsupported, users, vfio};
use nvgsp::{Address, Gpu, System};
use std::fs;

#[cfg(test)]
mod tests;

const CAP_IPC_LOCK: u32 = 14;
/// How much memory QEMU maps for DMA in addition to the VM's RAM, with a margin.
const OVERHEAD_MIB: u64 = 64;

/// The process that will start QEMU.
#[derive(Clone, Copy)]
pub struct Client {
    pub pid: i32,
    pub memory_mib: u64,
    /// Whether QEMU runs as another user, and so loses this process's capabilities.
    pub changes_user: bool,
}

/// Parses `text` as a PCI address, and returns the NVIDIA GPU at that address.
pub fn find(system: &System, text: &str) -> Result<Gpu> {
    let address = Address::parse(text).ok_or_else(|| {
        Failure::new(
            Kind::Usage,
            format!("{text:?} is not a PCI address such as 0000:01:00.0"),
        )
    })?;
    system.gpu(address).ok_or_else(|| {
        let gpus: Vec<_> = system
            .gpus()
            .iter()
            .map(|gpu| gpu.address().to_string())
            .collect();
        let message = match gpus.is_empty() {
            true => format!("{address} is not an NVIDIA GPU, and this machine has none"),
            false => format!("{address} is not an NVIDIA GPU; try {}", gpus.join(" or ")),
        };
        Failure::new(Kind::NotFound, message)
    })
}

/// Returns the processes that have the GPU's IOMMU group open through vfio, as text.
pub fn vfio_users(gpu: Function<'_>) -> Option<String> {
    let users: Vec<_> = Group::of(&[gpu]).iter().flat_map(Group::users).collect();
    users::describe(&users)
}

/// What the caller knows about the VM that is about to get a GPU.
#[derive(Clone, Copy, Default)]
pub struct NextVm<'a> {
    /// The VM's other devices, which may share the GPU's IOMMU group.
    pub companions: &'a [Address],
    /// The VM is starting now, so the host is about to lose the GPU's screens in any case.
    pub takes_display: bool,
}

/// Checks that the GPU can be passed through. The error lists every problem, so that one reboot can
/// fix them all.
pub fn examine(function: Function<'_>, client: Option<Client>, next: NextVm<'_>) -> Result<()> {
    let (system, card) = (
        function.system,
        vfio::travelling_with(function, next.companions),
    );
    let gpu = find(system, &function.address.to_string())?;
    let (groups, count) = (Group::of(&card), function.virtual_functions());
    let pretended = function.read("iommu_group/name") == "vfio-noiommu";
    let mut reasons: Vec<String> = [
        unsupported::by_id(&gpu)
            .map(|refusal| format!("{}; {}.", refusal.message, refusal.hint.unwrap_or_default())),
        (!function.path("iommu_group").exists() || pretended).then(|| {
            "No IOMMU protects the GPU. Turn on VT-d or AMD-Vi in the BIOS and, on Intel, boot \
             with intel_iommu=on."
                .into()
        }),
        interrupt_remapping(&function),
        screen(&gpu).filter(|_| !next.takes_display),
        (count > 0).then(|| {
            format!(
                "The GPU has {count} virtual functions. Stop the VMs that use them, and write 0 \
                 to the GPU's sriov_numvfs."
            )
        }),
        users::has_nvidia_drm(&function).then(|| {
            "nvidia_drm holds the GPU. Leave the desktop, and run: sudo modprobe -r nvidia_drm"
                .into()
        }),
        client.and_then(|client| locked_memory(system, client)),
    ]
    .into_iter()
    .flatten()
    .collect();
    let obstacles = groups.iter().flat_map(|group| group.obstacles(&card));
    reasons.extend(obstacles.map(|(name, driver)| {
        format!(
            "{name}, which {driver} drives, is in the GPU's IOMMU group. Move the GPU to another \
             slot or, if you can spare that device, run: echo {name} | sudo tee \
             /sys/bus/pci/drivers/{driver}/unbind"
        )
    }));
    reasons.extend(card.iter().flat_map(usb_devices));

    let nodes: Vec<_> = card.iter().flat_map(users::nodes).collect();
    let mut users = users::find(system, &nodes, &[]);
    users.extend(groups.iter().flat_map(Group::users));
    users.sort_by_key(|user| user.pid);
    users.dedup_by_key(|user| user.pid);
    reasons.extend(users.iter().map(|user @ users::User { pid, name, file }| {
        format!(
            "The GPU is in use: {name} (process {pid}) has {file} open. {}",
            user.advice()
        )
    }));
    if reasons.is_empty() {
        return Ok(());
    }
    let (address, reasons) = (function.address, reasons.join("\n- "));
    let message =
        format!("{address} cannot be passed through, and nothing was changed:\n- {reasons}");
    Err(Failure::new(Kind::Failed, message))
}

/// Reports missing interrupt remapping, without which VFIO refuses a VM because the VM could forge
/// interrupts. Reports nothing if the administrator has set `allow_unsafe_interrupts`.
fn interrupt_remapping(gpu: &Function<'_>) -> Option<String> {
    const UNSAFE: &str = "allow_unsafe_interrupts";
    let (system, module) = (gpu.system, "vfio_iommu_type1");
    let interrupts = fs::read_to_string(system.path("/proc/interrupts")).ok()?;
    // On x86, the name of a controller begins with "IR-" if its interrupts are remapped.
    let lacking = interrupts.contains("IO-APIC") && !interrupts.contains(" IR-");
    let allowed = || match system.read(&format!("/sys/module/{module}/parameters/{UNSAFE}")) {
        Ok(flag) => flag == "Y",
        Err(_) => Config::read(system)
            .option(module, UNSAFE)
            .is_some_and(|(_, on)| !["0", "N", "n"].contains(&on)),
    };
    (lacking && gpu.path("iommu_group").exists() && !allowed()).then(|| {
        format!(
            "The host has no interrupt remapping. Turn it on in the BIOS, with x2APIC, and boot \
             without intremap=off. If you trust the card, you can run this instead: echo 1 | sudo \
             tee /sys/module/{module}/parameters/{UNSAFE}"
        )
    })
}

fn screen(gpu: &Gpu) -> Option<String> {
    let outputs = chips::outputs(gpu);
    if let Some((output, _)) = outputs.iter().find(|(_, lit)| *lit) {
        return Some(format!(
            "The GPU drives a screen on {output}. Plug that screen into another GPU."
        ));
    }
    // If no driver lists the outputs, assume that the boot console is still on a screen.
    let spare = !outputs.is_empty() || matches!(gpu.driver().as_deref(), Some(VFIO | STUB));
    (gpu.read("boot_vga").is_ok_and(|flag| flag == "1") && !spare).then(|| {
        "The GPU shows the boot console. Make another GPU the primary one in the BIOS or, on a \
         machine without a screen, bind this GPU to vfio-pci yourself first."
            .into()
    })
}

fn usb_devices(function: &Function<'_>) -> Vec<String> {
    let devices = users::subtree(&function.path("")).into_iter();
    devices
        .filter(|path| path.join("idVendor").exists())
        .filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()))
        // The controller's own hubs are named usb1, usb2 and so on.
        .filter(|name| !name.starts_with("usb"))
        .map(|name| format!("The USB device {name} is plugged into the card. Unplug it."))
        .collect()
}

fn locked_memory(system: &System, client: Client) -> Option<String> {
    let Client {
        pid,
        memory_mib,
        changes_user,
    } = client;
    let field = |file: &str, name: &str| {
        let text = fs::read_to_string(system.path(&format!("/proc/{pid}/{file}"))).ok()?;
        let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
        rest.split_whitespace().next().map(String::from)
    };
    let capabilities = field("status", "CapEff:").and_then(|s| u64::from_str_radix(&s, 16).ok());
    let exempt = !changes_user && capabilities.is_some_and(|bits| bits & (1 << CAP_IPC_LOCK) != 0);
    // A limit of "unlimited" fails to parse, which correctly reports no problem.
    let limit = field("limits", "Max locked memory")?.parse::<u64>().ok()? >> 20;
    let needed = memory_mib + OVERHEAD_MIB;
    (!exempt && limit < needed).then(|| {
        format!(
            "The VM needs {needed} MiB of locked memory, and gspctl cannot raise the limit of \
             {limit} MiB. Raise memlock in /etc/security/limits.conf, or for the container, and \
             log in again."
        )
    })
}
