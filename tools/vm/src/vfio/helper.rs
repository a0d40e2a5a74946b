// SPDX-License-Identifier: GPL-2.0

//! The root process that moves a GPU's card to vfio-pci and back. It is the client's own program,
//! started again with a special argument.
//!
//! It sends the client any number of note and error lines, and then [`DONE`]. It does so once when
//! it has taken the card and, unless that failed, once more when it has given the card back.

use crate::{all_of, interrupt};
use anyhow::{anyhow, Context, Result};
use nvgsp::{Address, System};
use nvgsp_host::file::link_name;
use nvgsp_host::function::{Function, VFIO};
use nvgsp_host::kernel::{Kernel, Linux};
use nvgsp_host::lock::Lock;
use nvgsp_host::preflight::{self, Client, NextVm};
use nvgsp_host::reset_method;
use nvgsp_host::vfio::{self, Move};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{prlimit, setsid, Resource, Rlimit};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{chown, MetadataExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::{env, fs};

pub(super) const START: &str = "--start-vfio-helper";
const SERVE: &str = "--vfio-helper";

pub(super) const NOTE: &str = "note";
pub(super) const ERROR: &str = "error";
const DONE: &str = "done";

/// If this process was started to move a GPU, does that work and exits. `main` must call this
/// first.
pub fn serve_if_asked() {
    let arguments = env::args_os().skip(1);
    let arguments: Vec<_> = arguments
        .map(|a| a.to_string_lossy().into_owned())
        .collect();
    let served = match &arguments[..] {
        [mode, socket, rest @ ..] if mode == START => start(socket, rest),
        [mode, address, memory_mib, rest @ ..] if mode == SERVE => serve(address, memory_mib, rest),
        _ => return,
    };
    if let Err(error) = &served {
        eprintln!("error: {error:#}");
    }
    process::exit(served.is_err().into());
}

/// Starts the process that moves the GPU in its own session, so that no signal from the terminal or
/// from sudo reaches it.
fn start(socket: &str, arguments: &[String]) -> Result<()> {
    let mut helper = Command::new(env::current_exe()?);
    helper.arg(SERVE).args(arguments);
    helper.stdin(OwnedFd::from(UnixStream::connect(socket)?));
    // If the client names a user, standard output is the GPU's lock, and must stay open.
    if arguments.len() < 3 {
        helper.stdout(Stdio::null());
    }
    helper.stderr(Stdio::null());
    // SAFETY: The closure makes one system call, and neither allocates nor takes a lock.
    unsafe { helper.pre_exec(|| Ok(setsid().map(drop)?)) };
    helper.spawn()?;
    Ok(())
}

/// Takes the GPU, waits for the client to close its socket, and gives the GPU back. `rest` is
/// empty, or holds the user that QEMU runs as, followed by the GPU's companions.
fn serve(address: &str, memory_mib: &str, rest: &[String]) -> Result<()> {
    for signal in interrupt::SIGNALS {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    // Ignore write errors, so that the GPU is given back even if the client has died.
    let say = |kind: &str, text: &str| drop(writeln!(&socket, "{kind} {text}"));
    let conclude = |result: Result<()>| {
        let error = result.err().map(|error| format!("{error:#}"));
        for line in error.unwrap_or_default().lines() {
            say(ERROR, line);
        }
        say(DONE, "");
    };
    let wait = || {
        conclude(Ok(()));
        let _ = io::copy(&mut &socket, &mut io::sink());
    };
    let note = |text: &str| say(NOTE, text);
    let user = rest.first().map(|user| user.parse()).transpose()?;
    let companions = Vec::from_iter(rest.iter().skip(1).filter_map(|text| Address::parse(text)));
    conclude(hold(
        address,
        memory_mib.parse()?,
        user,
        &companions,
        &socket,
        &note,
        &wait,
    ));
    Ok(())
}

/// Lets `user` open the GPU's IOMMU group while `wait` runs.
fn lend_group(gpu: Function<'_>, user: u32, wait: &dyn Fn()) -> Result<()> {
    let group = link_name(&gpu.path("iommu_group")).context("the GPU has left its group")?;
    let node = format!("/dev/vfio/{group}");
    let owner = fs::metadata(&node).with_context(|| format!("cannot find {node}"))?;
    chown(&node, Some(user), None).with_context(|| format!("cannot lend {node}"))?;
    wait();
    // The process for another GPU in the group may have changed the owner first, and will restore
    // it.
    if owner.uid() != user {
        // The node goes away with a GPU that has left the bus.
        let _ = chown(&node, Some(owner.uid()), None);
    }
    Ok(())
}

fn home<'a>((_, home): &'a Move<'_>) -> &'a str {
    Some(&*home.driver)
        .filter(|name| !name.is_empty())
        .unwrap_or("no driver")
}

fn hold(
    address: &str,
    memory_mib: u64,
    user: Option<u32>,
    companions: &[Address],
    socket: &UnixStream,
    note: &dyn Fn(&str),
    wait: &dyn Fn(),
) -> Result<()> {
    let system = System::new();
    let address = preflight::find(&system, address)?.address();
    let lock = || {
        Lock::of_gpu(&system, address)
            .try_take()?
            .with_context(|| format!("another run has {address}: wait for it"))
    };
    let _lock = user.is_none().then(lock).transpose()?;
    let gpu = Function::new(&system, &Linux, address);

    let next = NextVm {
        companions,
        takes_display: false,
    };
    let peer = socket_peercred(socket)?;
    let unlimited = Rlimit {
        current: None,
        maximum: None,
    };
    // Ignore a failure. The check below reports it if the limit is too low.
    let _ = prlimit(Some(peer.pid), Resource::Memlock, unlimited);
    let pid = peer.pid.as_raw_nonzero().get();
    let client = Client {
        pid,
        memory_mib,
        changes_user: user.is_some(),
    };
    preflight::examine(gpu, Some(client), next)?;
    // An earlier run may have been killed together with its helper.
    reset_method::restore(gpu)?;
    // Ignore a failure, since the module may be built in or be loaded on demand.
    let _ = Linux.modprobe(&["vfio_iommu_type1"]);

    let moves = vfio::lend(gpu, companions, &|step| {
        note(&format!("taking {} from {}", step.0.address, home(step)))
    })?;
    let mut outcomes = vec![lend_group(gpu, user.unwrap_or(peer.uid.as_raw()), wait)];
    // The client may have died during a bus reset.
    outcomes.push(reset_method::restore(gpu).map_err(Into::into));
    // A VM that opened the GPU after our QEMU has ended makes the run's results worthless.
    let has_moved = moves.last().is_some_and(|step| home(step) != VFIO);
    let intruder = has_moved.then(|| preflight::vfio_users(gpu)).flatten();
    outcomes.extend(intruder.map(|user| Err(anyhow!("{user} opened {address} during the run"))));
    vfio::give_back(&moves, &mut |step, result| match result {
        Ok(()) => note(&format!("{} is back with {}", step.0.address, home(step))),
        Err(failure) => outcomes.push(Err(anyhow!(
            "{}. dmesg may say why. Switching the machine off and on fixes this.",
            failure.message
        ))),
    });
    all_of(outcomes)
}
