// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The two ioctls of `<fwctl/fwctl.h>`.

use crate::Scope;
use std::{fs::File, io, os::fd::AsRawFd, path::Path};

const DEVICE_TYPE: u32 = 0x10de;

// _IO(0x9a, n), as the architectures that have these GPUs encode it.
const FWCTL_INFO: libc::Ioctl = 0x9a00;
const FWCTL_RPC: libc::Ioctl = 0x9a01;

#[repr(C, align(8))]
struct FwctlInfo {
    size: u32,
    flags: u32,
    device_type: u32,
    data_len: u32,
    data: u64,
}

#[repr(C, align(8))]
struct FwctlRpc {
    size: u32,
    scope: u32,
    in_len: u32,
    out_len: u32,
    input: u64,
    output: u64,
}

fn length(buffer: &[u8]) -> io::Result<u32> {
    u32::try_from(buffer.len()).map_err(|_| io::Error::from_raw_os_error(libc::EMSGSIZE))
}

/// Fills `data`. Returns the device type and the size of the kernel's data, which may be larger.
fn info(file: &File, data: &mut [u8]) -> io::Result<(u32, usize)> {
    let mut arg = FwctlInfo {
        size: size_of::<FwctlInfo>() as u32,
        flags: 0,
        device_type: 0,
        data_len: length(data)?,
        data: data.as_mut_ptr() as u64,
    };
    // SAFETY: `arg` is a `struct fwctl_info`. The kernel writes only to it and to the `data_len`
    // bytes of `data`, and both are borrowed exclusively for the call.
    if unsafe { libc::ioctl(file.as_raw_fd(), FWCTL_INFO, &raw mut arg) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((arg.device_type, arg.data_len as usize))
}

/// Sends `message` and overwrites it with the reply, whose size it returns.
fn rpc(file: &File, scope: Scope, message: &mut [u8]) -> io::Result<usize> {
    let len = length(message)?;
    let address = message.as_mut_ptr() as u64;
    let mut arg = FwctlRpc {
        size: size_of::<FwctlRpc>() as u32,
        scope: scope as u32,
        in_len: len,
        out_len: len,
        input: address,
        output: address,
    };
    // SAFETY: `arg` is a `struct fwctl_rpc`. The kernel touches only it and the `len` bytes of
    // `message`, and both are borrowed exclusively for the call.
    if unsafe { libc::ioctl(file.as_raw_fd(), FWCTL_RPC, &raw mut arg) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(arg.out_len as usize)
}

/// An open fwctl device.
#[derive(Debug)]
pub struct Node(File);

impl Node {
    /// Opens the device at `path`.
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(File::options().read(true).write(true).open(path)?))
    }

    /// Returns the driver's `FWCTL_INFO` data, or `None` if the device belongs to another driver.
    pub fn info(&self) -> io::Result<Option<Vec<u8>>> {
        // The fwctl core reports a size of 0 if it is given no buffer, so start with a guess.
        let mut data = vec![0; 4096];
        let (device_type, size) = info(&self.0, &mut data)?;
        if device_type != DEVICE_TYPE {
            return Ok(None);
        }
        let cut_short = size > data.len();
        data.resize(size, 0);
        if cut_short {
            info(&self.0, &mut data)?;
        }
        Ok(Some(data))
    }

    /// Sends a message and returns the reply. A reply longer than the message is returned as empty.
    pub fn rpc(&self, scope: Scope, mut message: Vec<u8>) -> io::Result<Vec<u8>> {
        let size = rpc(&self.0, scope, &mut message)?;
        message.truncate(if size > message.len() { 0 } else { size });
        Ok(message)
    }
}
