// SPDX-License-Identifier: GPL-2.0

//! Binds one of the host's GPUs to vfio-pci for as long as a VM needs it.
//!
//! A separate root process moves the GPU's card, and moves it back when its socket closes. So the
//! card returns to its drivers however this program ends, and nothing else needs to run as root.

mod helper;

pub use helper::serve_if_asked;

use anyhow::{bail, ensure, Context, Result};
use nvgsp::{Address, System};
use nvgsp_host::{file::private_folder, function::Function, kernel::Linux, preflight};
use std::io::{BufRead, BufReader};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;
use std::{env, fs::File};

/// Fails if one of the host's GPUs clearly cannot be passed through. This changes nothing and needs
/// no privilege. The root process that moves the GPU repeats the check, and can see more.
pub fn examine(gpu: Address) -> Result<()> {
    Ok(preflight::examine(
        Function::new(&System::new(), &Linux, gpu),
        None,
        preflight::NextVm::default(),
    )?)
}

/// A GPU's card that is bound to vfio-pci for this program.
pub(crate) struct VfioBinding {
    helper: BufReader<UnixStream>,
    address: Address,
    quiet: bool,
}

impl VfioBinding {
    /// Moves the GPU's card to vfio-pci, for a VM with `memory_mib` of RAM. `companions` that share
    /// the GPU's IOMMU group move too. `user` gives the user that QEMU runs as and the GPU's lock,
    /// which the root process then shares. With `None`, QEMU runs as this user and the root process
    /// locks the GPU.
    pub(crate) fn begin(
        address: Address,
        memory_mib: u64,
        user: Option<(u32, &File)>,
        companions: &[Address],
    ) -> Result<Self> {
        let scratch = private_folder()?;
        let socket = scratch.path().join("helper");
        let listener = UnixListener::bind(&socket)?;

        let program = env::current_exe()?;
        let mut start = Command::new(&program);
        if !rustix::process::geteuid().is_root() {
            eprintln!("  SUDO    to move {address} to vfio-pci and back; QEMU runs as you");
            start = Command::new("sudo");
            start.arg(&program);
        }
        start.arg(helper::START).arg(&socket);
        start.args([address.to_string(), memory_mib.to_string()]);
        if let Some((user, lock)) = user {
            start.arg(user.to_string()).stdout(lock.try_clone()?);
            start.args(companions.iter().map(Address::to_string));
        }
        let started = start.status().is_ok_and(|status| status.success());
        ensure!(
            started,
            "moving {address} needs root: install sudo and be allowed to use it, or run as root"
        );

        let mut binding = Self {
            helper: BufReader::new(listener.accept()?.0),
            address,
            quiet: user.is_some(),
        };
        binding.listen()?;
        Ok(binding)
    }

    /// Waits until the card is back with its drivers. QEMU must have ended.
    pub(crate) fn end(mut self) -> Result<()> {
        // Ignore an error here. If the root process has died, `listen` reports that.
        let _ = self.helper.get_ref().shutdown(Shutdown::Write);
        self.listen()
    }

    /// Prints the root process's progress until it finishes its current task, and returns its
    /// errors.
    fn listen(&mut self) -> Result<()> {
        let mut errors = Vec::new();
        for line in (&mut self.helper).lines() {
            let line = line.context("cannot read from the process that moves the GPU")?;
            match line.split_once(' ').unwrap_or((&line, "")) {
                (helper::NOTE, _) if self.quiet => {}
                (helper::NOTE, text) => eprintln!("  VFIO    {text}"),
                (helper::ERROR, text) => errors.push(text.to_owned()),
                _ if errors.is_empty() => return Ok(()),
                _ => bail!("{}", errors.join("\n")),
            }
        }
        bail!(
            "the process that moves {} has died; if vfio-pci still holds it, a reboot gives it back",
            self.address
        )
    }
}
