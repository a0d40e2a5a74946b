// SPDX-License-Identifier: GPL-2.0

//! Wrappers for the system calls that Rust's standard library lacks.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{fmt, io, ptr};

const FWCTL_INFO: libc::Ioctl = 0x9a00;
const FWCTL_RPC: libc::Ioctl = 0x9a01;

/// An error number, shown by its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl From<io::Error> for Errno {
    fn from(error: io::Error) -> Self {
        Self(error.raw_os_error().unwrap_or_default())
    }
}

impl std::error::Error for Errno {}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        macro_rules! names {
            ($($name:ident)*) => {
                match self.0 {
                    $(libc::$name => f.write_str(stringify!($name)),)*
                    other => write!(f, "errno {other}"),
                }
            };
        }
        names!(EACCES EAGAIN EBUSY EFAULT EINTR EINVAL EIO EMFILE EMSGSIZE ENODATA ENODEV ENOENT
               ENOMEM ENXIO EOPNOTSUPP EPERM ETIMEDOUT)
    }
}

fn check(result: impl Into<i64>) -> Result<(), Errno> {
    match result.into() {
        -1 => Err(io::Error::last_os_error().into()),
        _ => Ok(()),
    }
}

/// `struct fwctl_info`.
#[repr(C)]
struct Info {
    size: u32,
    flags: u32,
    device_type: u32,
    length: u32,
    data: *mut u8,
}

/// `struct fwctl_rpc`.
#[repr(C)]
struct Rpc {
    size: u32,
    scope: u32,
    in_len: u32,
    out_len: u32,
    input: *const u8,
    output: *mut u8,
}

/// Calls `FWCTL_INFO`. Returns the device type and the full length of the device's data, even if
/// only part of it fitted into `data`.
pub fn info(file: &File, data: &mut [u8]) -> Result<(u32, usize), Errno> {
    let mut info = Info {
        size: size_of::<Info>() as u32,
        flags: 0,
        device_type: 0,
        length: data.len() as u32,
        data: data.as_mut_ptr(),
    };
    // SAFETY: The kernel writes only to `info`, and to the `length` bytes that `data` lends.
    check(unsafe { libc::ioctl(file.as_raw_fd(), FWCTL_INFO, &mut info) })?;
    Ok((info.device_type, info.length as usize))
}

/// Calls `FWCTL_RPC`, and returns the length of the reply.
pub fn rpc(file: &File, scope: u32, input: &[u8], output: &mut [u8]) -> Result<usize, Errno> {
    let mut rpc = Rpc {
        size: size_of::<Rpc>() as u32,
        scope,
        in_len: input.len() as u32,
        out_len: output.len() as u32,
        input: input.as_ptr(),
        output: output.as_mut_ptr(),
    };
    // SAFETY: The kernel writes only to `rpc`, and to the `out_len` bytes that `output` lends.
    check(unsafe { libc::ioctl(file.as_raw_fd(), FWCTL_RPC, &mut rpc) })?;
    Ok(rpc.out_len as usize)
}

/// Drops `CAP_SYS_RAWIO` from this process's effective capabilities, and keeps the others.
pub fn drop_rawio() -> Result<(), Errno> {
    const VERSION_3: u32 = 0x2008_0522;
    const CAP_SYS_RAWIO: u32 = 17;

    // The header is the version and a process id, where 0 means this process. The sets are
    // effective, permitted and inheritable: first their low words, then their high words.
    let (mut header, mut sets) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: The two arrays have the layouts that version 3 reads and writes.
    check(unsafe { libc::syscall(libc::SYS_capget, &mut header, &mut sets) })?;
    sets[0] &= !(1 << CAP_SYS_RAWIO);
    // SAFETY: As above.
    check(unsafe { libc::syscall(libc::SYS_capset, &mut header, &sets) })
}

pub fn allow_open_files(count: u64) -> Result<(), Errno> {
    let limit = libc::rlimit {
        rlim_cur: count,
        rlim_max: count,
    };
    // SAFETY: The call only reads `limit`.
    check(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) })
}

/// A forked child process. Dropping this value kills the child and waits for it to exit.
pub struct Victim(libc::pid_t);

impl Victim {
    /// Runs `work` in a forked child. Under emulation that is much faster than starting a program.
    pub fn fork(work: impl FnOnce()) -> Result<Self, Errno> {
        // SAFETY: This program starts no threads, so the child inherits no lock that is held.
        let pid = unsafe { libc::fork() };
        check(pid)?;
        if pid == 0 {
            work();
            std::process::exit(1);
        }
        Ok(Self(pid))
    }
}

impl Drop for Victim {
    fn drop(&mut self) {
        // SAFETY: Neither call touches our memory, and the id is our child's until it is reaped.
        unsafe {
            libc::kill(self.0, libc::SIGKILL);
            libc::waitpid(self.0, ptr::null_mut(), 0);
        }
    }
}
