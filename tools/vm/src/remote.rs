// SPDX-License-Identifier: GPL-2.0

//! Implements `gspctl --vm`: nvgsp runs in a temporary helper VM, while the command runs on the
//! host.
//!
//! The helper VM only reads the driver's files and forwards messages to the firmware. Its answers
//! go through the same parsers as a local driver's, and it never chooses a path on the host.

mod cards;
mod link;
mod purpose;
mod reset;
mod server;

pub use cards::{is_gb20x, memory_mib, Cards, GB20X_WARNING};
pub use purpose::Purpose;

use crate::kit::{self, Kit};
use crate::{accelerator, interrupt, passthrough, Guest, Image, Limits};
use anyhow::Result;
use link::Link;
use nvgsp::{remote::Fault, Address, System};
use nvgsp_host::failure::{self, Failure, Kind, AS_ROOT};
use nvgsp_host::{file::link_name, function::Function, kernel::Linux, syslog};
use server::Server;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{env, thread};

/// The most data that the helper VM may send, which is enough for a few logs and a dump.
const MOST_BYTES: usize = 256 << 20;
const SANDBOX: &str = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny";
/// Kernel arguments that shorten the boot. They are safe because the helper VM has one user, lives
/// for seconds and needs no tracing.
const KERNEL_ARGUMENTS: &str = "log_buf_len=1M init_on_alloc=0 nokaslr \
    initcall_blacklist=tracer_init_tracefs,trace_eval_init,ftrace_check_for_weak_functions";

/// A function that returns QEMU's arguments for putting the given GPUs into `slot0` and so on.
pub type Attach<'a> = Box<dyn Fn(&[Address]) -> Result<Vec<String>> + 'a>;

/// Returns QEMU's arguments that pass `gpus` through to the helper VM.
fn attach_by_vfio(gpus: &[Address], purpose: Purpose) -> Vec<String> {
    let options = match purpose {
        // The host would take long to map a large BAR1.
        Purpose::Manage => ",x-no-mmap=on",
        // Without a mapping, every write through BAR1 would trap into QEMU.
        Purpose::Overwrite => "",
    };
    let device = |(slot, &gpu)| passthrough::device(gpu, slot, options);
    gpus.iter().enumerate().flat_map(device).collect()
}

/// Returns a user id that only this run's QEMU uses, from a range that distributions and systemd
/// leave free. With a shared user such as nobody, other processes could open the GPUs or ptrace
/// QEMU.
fn private_user() -> u32 {
    0x7000_0000 + std::process::id()
}

/// The settings with which helper VMs are started.
pub struct Launcher<'a> {
    pub kit: Kit,
    /// QEMU's accelerator, or `None` to use KVM if it works and emulation otherwise.
    pub accelerator: Option<String>,
    /// How long the VM may be silent, or `None` for the default. The VM gets three times this long
    /// to boot, and ten times this long for its work (more for an overwrite).
    pub timeout: Option<Duration>,
    /// The user and the group that QEMU runs as.
    pub owner: Option<(u32, u32)>,
    pub purpose: Purpose,
    pub attach: Attach<'a>,
}

impl Launcher<'_> {
    /// Creates a launcher for this host's QEMU and GPUs, with any overrides from `NVGSP_*`
    /// variables.
    pub fn for_host(purpose: Purpose) -> Result<Self> {
        let path = |name| {
            env::var_os(name)
                .filter(|path| !path.is_empty())
                .map(PathBuf::from)
        };
        let text = |name| env::var(name).ok().filter(|text| !text.is_empty());
        let seconds = |text: String| match text.parse() {
            Ok(seconds @ 1..=86_400) => Ok(Duration::from_secs(seconds)),
            _ => anyhow::bail!("NVGSP_VM_TIMEOUT={text} is no number of seconds from 1 to 86400"),
        };
        let (qemu, _) = kit::find_qemu(path("NVGSP_QEMU").as_deref())?;
        let user = private_user();
        let kvm_group = fs::metadata("/dev/kvm").map_or(0, |node| node.gid());
        Ok(Self {
            kit: Kit::open(path("NVGSP_KIT").as_deref(), vec![qemu.into()])?,
            accelerator: accelerator::requested(),
            timeout: text("NVGSP_VM_TIMEOUT").map(seconds).transpose()?,
            owner: Some((user, if kvm_group == 0 { user } else { kvm_group })),
            purpose,
            attach: Box::new(move |gpus| Ok(attach_by_vfio(gpus, purpose))),
        })
    }

    fn timeout(&self, accelerator: &str) -> Duration {
        let usual = if accelerator.starts_with("kvm") {
            30
        } else {
            60
        };
        self.timeout.unwrap_or(Duration::from_secs(usual))
    }

    /// Returns the image of a helper VM for these GPUs, and QEMU's arguments for its hardware.
    pub fn describe(
        &self,
        system: &System,
        gpus: &[Address],
        accelerator: &str,
    ) -> Result<(Image, Vec<String>)> {
        let mut image = self.kit.image(system, gpus, memory_mib(gpus.len()))?;
        image.kernel_arguments += &format!(" {KERNEL_ARGUMENTS}");
        image.extra_arguments = vec!["-sandbox".into(), SANDBOX.into()];
        image.owner = self.owner;
        let hardware = [
            accelerator::board(accelerator, gpus.len()),
            (self.attach)(gpus)?,
        ]
        .concat();
        Ok((image, hardware))
    }

    /// Starts a helper VM for these GPUs, without waiting for it to boot.
    fn start(&self, system: &System, gpus: &[Address], accelerator: &str) -> Result<Guest> {
        let (image, hardware) = self.describe(system, gpus, accelerator)?;
        let limits = Limits {
            bytes: MOST_BYTES,
            silence: self.timeout(accelerator),
        };
        Guest::start(&image, &hardware, None, limits)
    }

    /// Boots one helper VM for each set of GPUs, in parallel. QEMU is killed when the thread that
    /// started it ends, so this thread starts every QEMU and other threads only wait.
    fn boot(&self, system: &System, sets: &[Vec<Address>], accelerator: &str) -> Vec<Link> {
        let timeout = self.timeout(accelerator);
        let start = |gpus: &Vec<_>| {
            Link::new(self.start(system, gpus, accelerator), gpus, timeout)
                .with_purpose(self.purpose)
        };
        let links: Vec<_> = sets.iter().map(start).collect();
        thread::scope(|scope| {
            links
                .iter()
                .for_each(|link| drop(scope.spawn(|| link.load())))
        });
        links
    }

    /// Boots one helper VM for all the GPUs, and returns it with the accelerator that works here.
    fn boot_shared(&self, system: &System, gpus: &[Address]) -> (Vec<Link>, &str) {
        let sets = [gpus.to_vec()];
        accelerator::boot_with_fallback(
            self.accelerator.as_deref(),
            &system.path("/dev/kvm"),
            |accelerator| self.boot(system, &sets, accelerator),
            |links| links.iter().all(Link::has_booted),
            || accelerator::try_kvm(&self.describe(system, &[], "kvm")?.0, self.timeout("kvm")),
        )
    }
}

/// A running helper VM, and the host's GPUs that it holds. Dropping it ends the VM and gives the
/// GPUs back.
pub struct HelperVm<'a> {
    launcher: Launcher<'a>,
    accelerator: String,
    host: System,
    /// The host as it would be if nvgsp held the GPUs.
    served: System,
    server: Arc<Server>,
    /// The GPUs by IOMMU group, since vfio gives a group to one process at a time.
    groups: Vec<Vec<Address>>,
}

impl<'a> HelperVm<'a> {
    /// Takes the `gpus` from whichever driver has them, and boots a helper VM for them. Each comes
    /// with its lock. A GPU that cannot be taken appears as a GPU whose probe has failed.
    ///
    /// The program's `main` must begin with [`crate::vfio::serve_if_asked`].
    pub fn start(
        system: &System,
        gpus: &[(Address, &File)],
        companions: &[Address],
        purpose: Purpose,
    ) -> failure::Result<Self> {
        if !rustix::process::geteuid().is_root() {
            let failure = Failure::new(Kind::Permission, "only root can start the helper VM");
            return Err(failure.hint(AS_ROOT));
        }
        let launcher = Launcher::for_host(purpose).map_err(failed)?;
        interrupt::catch().map_err(failed)?;
        let cards = Cards::take(system, gpus, companions, private_user()).map_err(failed)?;
        Ok(Self::boot(launcher, system, cards))
    }

    /// Boots a helper VM for GPUs that are on vfio-pci already.
    pub fn boot(launcher: Launcher<'a>, system: &System, cards: Cards) -> Self {
        let gpus = cards.held();
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &gpu in &gpus {
            let group = link_name(&Function::new(system, &Linux, gpu).path("iommu_group"));
            groups
                .entry(group.unwrap_or(gpu.to_string()))
                .or_default()
                .push(gpu);
        }
        let (links, accelerator) = match gpus.is_empty() {
            true => (Vec::new(), ""),
            false => launcher.boot_shared(system, &gpus),
        };
        // A VM that has not booted has run no driver, so even a single GPU may get a second VM.
        let may_split = groups.len() > 1 || !links.iter().all(Link::has_booted);
        let server = Arc::new(Server::new(system, cards, links, may_split));
        let helper = Self {
            accelerator: accelerator.into(),
            launcher,
            host: system.clone(),
            served: system.with_remote(server.clone()),
            server,
            groups: groups.into_values().collect(),
        };
        helper.isolate();
        helper
    }

    /// Returns a view of the host in which nvgsp holds the helper VM's GPUs.
    pub fn system(&self) -> &System {
        &self.served
    }

    /// If the VM that the GPUs share has failed, boots a VM for each IOMMU group and returns true,
    /// so that one faulty GPU hides no other. The caller decides which work is safe to repeat.
    pub fn isolate(&self) -> bool {
        let (Some(why), Ok(())) = (self.server.must_split(), interrupt::check()) else {
            return false;
        };
        let text = format!("{why}; starting again with a separate helper VM for each GPU");
        syslog::notice(&self.host, &text);
        let (launcher, groups) = (&self.launcher, &self.groups);
        (self.server).split(|| launcher.boot(&self.host, groups, &self.accelerator));
        true
    }

    /// Ends the VM, gives the GPUs back, and returns the faults that only the host could see.
    ///
    /// # Errors
    ///
    /// Fails if a signal has interrupted the run.
    pub fn finish(&self) -> failure::Result<Vec<(Address, Fault)>> {
        let faults = self.server.finish().to_vec();
        interrupt::check().map(|()| faults).map_err(failed)
    }
}

impl Drop for HelperVm<'_> {
    fn drop(&mut self) {
        self.server.finish();
    }
}

fn failed(error: anyhow::Error) -> Failure {
    Failure::new(Kind::Failed, format!("{error:#}"))
}
