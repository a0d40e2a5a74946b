// SPDX-License-Identifier: GPL-2.0

//! `gspctl --vm`: nvgsp runs in a throw-away guest, and the command on the host.
//!
//! The guest only reads the driver's files and passes on messages for the firmware. Whatever it says
//! meets the same parsers as a local driver's answers, and no path of the host comes from it.

mod cards;
mod link;
mod server;

pub use cards::{is_gb20x, memory_mib, Cards, GB20X_WARNING};

use crate::kit::{self, Kit};
use crate::{interrupt, passthrough, Guest, Image, Limits};
use anyhow::Result;
use link::Link;
use nvgsp::{Address, System};
use nvgsp_host::failure::{self, Failure, Kind, AS_ROOT};
use nvgsp_host::{file::link_name, function::Function, kernel::Linux};
use server::Server;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, thread};

/// A guest has a few logs and a dump to give.
const MOST_BYTES: usize = 256 << 20;
const SANDBOX: &str = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny";
/// The guest is small, has one user, lives for seconds and traces nothing.
const KERNEL_ARGUMENTS: &str = "log_buf_len=1M init_on_alloc=0 nokaslr \
    initcall_blacklist=tracer_init_tracefs,trace_eval_init,ftrace_check_for_weak_functions";

/// QEMU's arguments that put these GPUs into `slot0` and so on.
pub type Attach<'a> = &'a dyn Fn(&[Address]) -> Result<Vec<String>>;

/// The host would take long to map a large BAR1, and nvgsp makes few accesses, all in BAR0.
fn attach_by_vfio(gpus: &[Address]) -> Result<Vec<String>> {
    let device = |(slot, &gpu)| passthrough::device(gpu, slot, ",x-no-mmap=on");
    Ok(gpus.iter().enumerate().flat_map(device).collect())
}

/// A user that is this run's alone. Any process of a shared one, such as nobody, could open the
/// GPUs or trace QEMU. Distributions and systemd leave this range free.
fn private_user() -> u32 {
    0x7000_0000 + std::process::id()
}

/// How guests are started.
pub struct Launcher<'a> {
    pub kit: Kit,
    /// QEMU's, or `None` for KVM if that works.
    pub accelerator: Option<String>,
    /// How long a guest may be silent, if not as usual. It has three times that for its boot, and
    /// ten times for its work.
    pub timeout: Option<Duration>,
    /// The user and the group that QEMU runs as.
    pub owner: Option<(u32, u32)>,
    pub attach: Attach<'a>,
}

impl Launcher<'_> {
    /// For this host's QEMU and GPUs, as the environment adjusts it.
    fn new() -> Result<Self> {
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
            accelerator: text("NVGSP_ACCEL"),
            timeout: text("NVGSP_VM_TIMEOUT").map(seconds).transpose()?,
            owner: Some((user, if kvm_group == 0 { user } else { kvm_group })),
            attach: &attach_by_vfio,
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

    /// A guest for these GPUs, and its board.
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
            passthrough::board(accelerator, gpus.len()),
            (self.attach)(gpus)?,
        ]
        .concat();
        Ok((image, hardware))
    }

    /// Starts that guest, and does not wait for it.
    fn start(&self, system: &System, gpus: &[Address], accelerator: &str) -> Result<Guest> {
        let (image, hardware) = self.describe(system, gpus, accelerator)?;
        let limits = Limits {
            bytes: MOST_BYTES,
            silence: self.timeout(accelerator),
        };
        Guest::start(&image, &hardware, None, limits)
    }

    /// Boots a guest for each set of GPUs, side by side. QEMU would end with the thread that
    /// started it, so only the waiting is left to others.
    fn boot(&self, system: &System, sets: &[Vec<Address>], accelerator: &str) -> Vec<Link> {
        let timeout = self.timeout(accelerator);
        let start = |gpus: &Vec<_>| Link::new(self.start(system, gpus, accelerator), gpus, timeout);
        let links: Vec<_> = sets.iter().map(start).collect();
        thread::scope(|scope| {
            links
                .iter()
                .for_each(|link| drop(scope.spawn(|| link.load())))
        });
        links
    }

    /// Boots one guest for all, and returns it with the accelerator that works here.
    fn boot_shared(&self, system: &System, gpus: &[Address]) -> (Vec<Link>, &str) {
        let sets = [gpus.to_vec()];
        if let Some(accelerator) = &self.accelerator {
            return (self.boot(system, &sets, accelerator), accelerator);
        }
        let mut why = "there is no /dev/kvm".to_owned();
        if system.path("/dev/kvm").exists() {
            let links = self.boot(system, &sets, "kvm");
            if links.iter().all(Link::has_booted) {
                return (links, "kvm");
            }
            // Under some nested hypervisors a guest hangs. One without GPUs tells whose fault it is.
            links.iter().for_each(Link::stop);
            let bare = self.start(system, &[], "kvm");
            match Link::new(bare, &[], self.timeout("kvm") / 3).boot() {
                Ok(()) => return (links, "kvm"),
                Err(cause) => why = cause,
            }
        }
        eprintln!(
            "gspctl: KVM does not work here, so the guest is emulated, which is slower: {why}"
        );
        (self.boot(system, &sets, "tcg"), "tcg")
    }

    /// Has `work` use the machine as if nvgsp held these cards, and gives them back. If their guest
    /// fails, `work` runs again with a guest for each, so that one sick GPU hides no other.
    pub fn run<T>(&self, system: &System, cards: Cards, work: impl Fn(&System) -> T) -> Result<T> {
        let gpus = cards.held();
        // vfio gives an IOMMU group to one process at a time.
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &gpu in &gpus {
            let group = link_name(&Function::new(system, &Linux, gpu).path("iommu_group"));
            groups
                .entry(group.unwrap_or(gpu.to_string()))
                .or_default()
                .push(gpu);
        }
        let groups: Vec<_> = groups.into_values().collect();
        let (links, accelerator) = match gpus.is_empty() {
            true => (Vec::new(), ""),
            false => self.boot_shared(system, &gpus),
        };
        // A guest that has not booted has run no driver, so even a lone GPU may have a second.
        let may_split = groups.len() > 1 || !links.iter().all(Link::has_booted);
        let server = Arc::new(Server::new(system, cards, links, may_split));
        let served = system.with_remote(server.clone());

        let mut result = server.must_split().is_none().then(|| work(&served));
        if let (Some(why), Ok(())) = (server.must_split(), interrupt::check()) {
            eprintln!("gspctl: {why}; each GPU now gets a guest of its own");
            server.split(|| self.boot(system, &groups, accelerator));
            result = Some(work(&served));
        }
        server.finish();
        interrupt::check()?;
        result.ok_or_else(|| anyhow::anyhow!("interrupted"))
    }
}

/// Has `work` use this machine as if nvgsp held the `named` GPUs and, with `idle`, those that wait
/// on vfio-pci. A named one that cannot be had shows as one that has failed.
///
/// The program's `main` must begin with [`crate::vfio::serve_if_asked`].
pub fn run<T>(
    system: &System,
    named: &[Address],
    idle: bool,
    work: impl Fn(&System) -> T,
) -> failure::Result<T> {
    let failed = |error: anyhow::Error| Failure::new(Kind::Failed, format!("{error:#}"));
    if !rustix::process::geteuid().is_root() {
        return Err(
            Failure::new(Kind::Permission, "only root can give a GPU to a guest").hint(AS_ROOT),
        );
    }
    let launcher = Launcher::new().map_err(failed)?;
    interrupt::catch().map_err(failed)?;
    let cards = Cards::take(system, named, idle, private_user()).map_err(failed)?;
    if cards.is_empty() && named.is_empty() {
        return Err(
            Failure::new(Kind::NotFound, "no GPU to take is idle on vfio-pci").hint(
                "`gspctl list` shows the GPUs, and --gpu ADDRESS takes one from another driver",
            ),
        );
    }
    launcher.run(system, cards, work).map_err(failed)
}
