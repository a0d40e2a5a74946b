// SPDX-License-Identifier: GPL-2.0

//! Implements the `nvgsp` crate's `Remote` interface by forwarding each request to the helper VM.

#[cfg(test)]
mod tests;

use super::reset::{Resetter, RESETTING};
use super::{cards::Cards, link::Link, purpose::Purpose};
use crate::lock;
use nvgsp::remote::{Fault, Place, Remote};
use nvgsp::{Address, Scope, System, DRIVER};
use nvgsp_host::reset_method::{self, BUS};
use nvgsp_host::{faults, function::Function, kernel::Linux};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::{fmt, io, thread};
use vm_agent::Kind;

/// The directory for the last dump and console output of each failed GPU. Only root may enter it.
const KEPT: &str = "/var/lib/gspctl/dumps";

pub(super) struct Server {
    /// The real host, without the helper VM's GPUs appearing as bound to nvgsp.
    system: System,
    /// Each selected GPU, with the reason if nvgsp is not running on it.
    failures: Mutex<BTreeMap<Address, Option<String>>>,
    cards: Mutex<Cards>,
    links: Mutex<Vec<Arc<Link>>>,
    /// The host's method for the last reset that was requested of each GPU.
    methods: Mutex<BTreeMap<Address, String>>,
    /// Whether a failure of the shared VM may still be retried with a separate VM for each GPU.
    shared: AtomicBool,
    faults: OnceLock<Vec<(Address, Fault)>>,
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.failures).finish()
    }
}

fn sysfs(address: &str, name: &str) -> String {
    format!("/sys/bus/pci/devices/{address}/{name}")
}

impl Server {
    pub(super) fn new(system: &System, cards: Cards, links: Vec<Link>, shared: bool) -> Self {
        let server = Self {
            system: system.clone(),
            failures: Mutex::default(),
            cards: Mutex::new(cards),
            links: Mutex::default(),
            methods: Mutex::default(),
            shared: shared.into(),
            faults: OnceLock::new(),
        };
        server.adopt(links);
        server
    }

    fn adopt(&self, links: Vec<Link>) {
        *lock(&self.links) = links.into_iter().map(Arc::new).collect();
        let chosen = lock(&self.cards).chosen.clone().into_iter();
        let failures =
            chosen.map(|(gpu, refusal)| (gpu, refusal.or_else(|| self.failed_probe(gpu))));
        let failures = failures.collect();
        *lock(&self.failures) = failures;
    }

    fn failed_probe(&self, gpu: Address) -> Option<String> {
        self.read(gpu, Place::Sysfs, "nvgsp/state").err()?;
        let link = self
            .link(gpu)
            .ok()
            .filter(|(link, _)| link.failure().is_none())?
            .0;
        let prefix = format!("{DRIVER} {gpu}: ");
        let errors = link.log(gpu, true);
        let cause = errors.iter().find_map(|line| line.strip_prefix(&prefix));
        if cause.is_some_and(|cause| cause.starts_with("WPR2 is still up"))
            && self
                .resetter(gpu, |it| it.probe_with_bus_reset())
                .unwrap_or(false)
        {
            lock(&self.methods).insert(gpu, BUS.into());
            return None;
        }
        let dump = self
            .dump(gpu)
            .map(|path| format!("; its dump is {}", path.display()));
        let cause = cause.unwrap_or("the guest's kernel did not find it");
        Some(format!(
            "its probe failed: {cause}{}",
            dump.unwrap_or_default()
        ))
    }

    /// Returns why the shared VM has failed, if it has and separate VMs can still be tried.
    pub(super) fn must_split(&self) -> Option<String> {
        let failure = lock(&self.links).iter().find_map(|link| link.failure());
        failure.filter(|_| self.shared.load(Ordering::Relaxed))
    }

    pub(super) fn split(&self, boot: impl FnOnce() -> Vec<Link>) {
        self.shared.store(false, Ordering::Relaxed);
        lock(&self.links).drain(..).for_each(|link| link.stop());
        self.adopt(boot());
    }

    /// Returns the VM that has the GPU, and the GPU's address inside that VM.
    fn link(&self, gpu: Address) -> io::Result<(Arc<Link>, String)> {
        let links = lock(&self.links);
        let found = links
            .iter()
            .find_map(|link| Some((link.clone(), link.address_of(gpu)?)));
        Ok(found.ok_or(Errno::NODEV)?)
    }

    fn resetter<T>(&self, gpu: Address, work: impl FnOnce(Resetter<'_>) -> T) -> io::Result<T> {
        let (link, address) = &self.link(gpu)?;
        let host = self.system.gpu(gpu).ok_or(Errno::NODEV)?;
        Ok(work(Resetter {
            host,
            link,
            address,
        }))
    }

    fn keep(&self, gpu: Address, extension: &str, contents: &[u8]) -> Option<PathBuf> {
        let folder = self.system.path(KEPT);
        let path = folder.join(format!("{gpu}.{extension}"));
        let kept = fs::create_dir_all(folder.parent()?)
            .and_then(|()| {
                DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(&folder)
            })
            .and_then(|()| fs::write(&path, contents));
        kept.inspect_err(|error| eprintln!("gspctl: cannot write {}: {error}", path.display()))
            .ok()?;
        Some(path)
    }

    /// Saves any dumps, stops the VM, and saves its console output if the VM has failed.
    fn end(&self, link: &Link) {
        for &gpu in &link.gpus {
            if let Some(path) = self
                .failure(gpu)
                .is_none()
                .then(|| self.dump(gpu))
                .flatten()
            {
                eprintln!("gspctl: the dump of {gpu} is {}", path.display());
            }
        }
        link.unload();
        link.stop();
        for &gpu in link.gpus.iter().filter(|_| link.failure().is_some()) {
            self.keep(gpu, "console", link.console().as_bytes());
        }
    }

    /// Stops the VMs, gives the GPUs back, and returns the faults that the host saw for each GPU.
    /// Later calls return the same faults.
    pub(super) fn finish(&self) -> &[(Address, Fault)] {
        self.faults.get_or_init(|| {
            let links = lock(&self.links).clone();
            thread::scope(|scope| {
                links
                    .iter()
                    .for_each(|link| drop(scope.spawn(|| self.end(link))))
            });
            self.shared.store(false, Ordering::Relaxed);

            let mut cards = lock(&self.cards);
            let mut texts = cards.give_back();
            let lines = cards.log.iter_mut().flat_map(|log| log.lines());
            let lines: Vec<_> = lines.map(|(_, line)| line).collect();
            let mut found = Vec::new();
            for link in &links {
                for &gpu in &link.gpus {
                    let function = Function::new(&self.system, &Linux, gpu);
                    found.extend(
                        faults::in_log(function, &lines)
                            .into_iter()
                            .map(|fault| (gpu, fault)),
                    );
                    texts.extend(link.failure().map(|why| (gpu, why)));
                    let dead = "it did not return from its last reset, so it needs a power cycle";
                    texts.extend(faults::is_dead(function).then(|| (gpu, dead.into())));
                }
            }
            let fault = |(gpu, text)| {
                (
                    gpu,
                    Fault {
                        text,
                        corrected: false,
                    },
                )
            };
            texts.into_iter().map(fault).chain(found).collect()
        })
    }

    /// Returns whether the host has a way to reset the GPU. vfio-pci tells a VM that every reset
    /// worked.
    fn can_reset(&self, gpu: Address) -> bool {
        let function = Function::new(&self.system, &Linux, gpu);
        // Before Linux 5.15 there is only `reset`, and only if there is a method.
        match function.path("reset_method").exists() {
            true => !function.read("reset_method").is_empty(),
            false => function.path("reset").exists(),
        }
    }
}

impl Remote for Server {
    fn serves(&self, gpu: Address) -> bool {
        lock(&self.failures).contains_key(&gpu)
    }

    fn failure(&self, gpu: Address) -> Option<String> {
        let known = lock(&self.failures).get(&gpu).cloned().flatten();
        known.or_else(|| self.link(gpu).ok()?.0.failure())
    }

    fn can_overwrite(&self) -> bool {
        lock(&self.links)
            .iter()
            .all(|link| link.purpose == Purpose::Overwrite)
    }

    fn read(&self, gpu: Address, place: Place, name: &str) -> io::Result<Vec<u8>> {
        let (link, address) = self.link(gpu)?;
        let bytes = match place {
            Place::Sysfs => link.ask(Kind::Get, sysfs(&address, name).as_bytes()),
            Place::Debugfs => link.ask(
                Kind::Get,
                format!("/sys/kernel/debug/{DRIVER}/{address}/{name}").as_bytes(),
            ),
            Place::Hwmon => link.ask(
                Kind::Run,
                format!("cat {}/{name}", sysfs(&address, "hwmon/*")).as_bytes(),
            ),
        }?;
        let outcome = bytes.trim_ascii();
        Ok(match name {
            "nvgsp/last_reset"
                if !self.can_reset(gpu) && outcome != b"none" && outcome != b"done" =>
            {
                "unavailable".into()
            }
            "nvgsp/last_reset_method" => {
                let usual = || {
                    reset_method::allowed(&self.system.gpu(gpu)?)
                        .into_iter()
                        .next()
                };
                let requested = lock(&self.methods).get(&gpu).cloned();
                requested.or_else(usual).ok_or(Errno::NODATA)?.into()
            }
            _ => bytes,
        })
    }

    fn write(&self, gpu: Address, name: &str, value: &str) -> io::Result<()> {
        if RESETTING.contains(&name) {
            let (written, method) = self.resetter(gpu, |it| it.write(name, value))?;
            lock(&self.methods).extend(method.map(|method| (gpu, method)));
            return written;
        }
        let (link, address) = self.link(gpu)?;
        link.ask(
            Kind::Put,
            format!("{}\0{value}", sysfs(&address, name)).as_bytes(),
        )
        .map(drop)
    }

    fn open(&self, gpu: Address) -> io::Result<Vec<u8>> {
        let (link, address) = self.link(gpu)?;
        link.ask(Kind::Open, address.as_bytes())
    }

    fn rpc(&self, gpu: Address, scope: Scope, message: &[u8]) -> io::Result<Vec<u8>> {
        let (link, address) = self.link(gpu)?;
        link.ask(
            Kind::Rpc,
            &[address.as_bytes(), &[0, scope as u8], message].concat(),
        )
    }

    fn log(&self, gpu: Address) -> Vec<String> {
        self.link(gpu)
            .map_or(Vec::new(), |(link, _)| link.log(gpu, false))
    }

    fn dump(&self, gpu: Address) -> Option<PathBuf> {
        self.keep(
            gpu,
            "dump",
            &self.read(gpu, Place::Sysfs, "devcoredump/data").ok()?,
        )
    }
}
