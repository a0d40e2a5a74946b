// SPDX-License-Identifier: GPL-2.0

//! What the host and the agent in the guest say to each other over a virtio serial port.
//!
//! Each request has an id, and is answered under it by any amount of output and then one `Exit`.

use std::io::{self, Read, Write};

/// The name of the serial port.
pub const PORT: &str = "agent";

/// What a frame means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The agent has started.
    Hello,
    /// Run this shell line.
    Run,
    /// Send the signal in this byte to the processes of the request with the same id.
    Signal,
    /// Write a file: its path, a NUL, its content.
    Put,
    /// Read the file with this path.
    Get,
    /// Read the kernel's log records that have not been read yet.
    Log,
    /// Output, or what was read.
    Stdout,
    /// Error output.
    Stderr,
    /// The request is over, with the shell's kind of status, or else an errno, in this byte.
    Exit,
    /// Do nothing, but answer.
    Ping,
    /// Open the fwctl device of the GPU at this address, and give its `FWCTL_INFO`.
    Open,
    /// Send a message there: the address, a NUL, the scope, the message.
    Rpc,
}

impl Kind {
    const ALL: [Self; 12] = [
        Self::Hello,
        Self::Run,
        Self::Signal,
        Self::Put,
        Self::Get,
        Self::Log,
        Self::Stdout,
        Self::Stderr,
        Self::Exit,
        Self::Ping,
        Self::Open,
        Self::Rpc,
    ];
}

/// One message.
#[derive(Debug)]
pub struct Frame {
    /// What it means.
    pub kind: Kind,
    /// The request that it belongs to.
    pub id: u32,
    /// Its payload.
    pub data: Vec<u8>,
}

/// Sends a frame.
pub fn send(to: &mut impl Write, kind: Kind, id: u32, data: &[u8]) -> io::Result<()> {
    let length = u32::try_from(data.len()).map_err(io::Error::other)?;
    let header = [kind as u32, id, length].map(u32::to_le_bytes);
    to.write_all(&[header.as_flattened(), data].concat())
}

/// Waits for the next frame, whose payload may have `limit` bytes.
pub fn receive(from: &mut impl Read, limit: usize) -> io::Result<Frame> {
    let mut header = [[0; 4]; 3];
    from.read_exact(header.as_flattened_mut())?;
    let [kind, id, length] = header.map(u32::from_le_bytes);
    let kind = *Kind::ALL
        .get(kind as usize)
        .ok_or_else(|| io::Error::other(format!("unknown kind of frame {kind}")))?;
    if length as usize > limit {
        return Err(io::Error::other(format!(
            "a frame of {length} bytes is too long"
        )));
    }
    let mut data = vec![0; length as usize];
    from.read_exact(&mut data)?;
    Ok(Frame { kind, id, data })
}
