// SPDX-License-Identifier: GPL-2.0

//! The protocol between the host and the agent in the VM, which runs over a virtio serial port.
//!
//! Each request has an id. The agent answers with any number of output frames and then one `Exit`
//! frame, all with that id.

use std::io::{self, Read, Write};

/// The name of the serial port.
pub const PORT: &str = "agent";

/// The type of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The agent has started.
    Hello,
    /// Request: run the shell command in the payload.
    Run,
    /// Request: send a signal to the processes of the `Run` request with the same id. The payload
    /// is the signal's number, in one byte.
    Signal,
    /// Request: write a file. The payload is the path, a NUL and the content.
    Put,
    /// Request: read the file whose path is the payload.
    Get,
    /// Request: read the kernel log records that have not been read yet.
    Log,
    /// Reply: a command's standard output, or the data that a request read.
    Stdout,
    /// Reply: a command's standard error, or an error message.
    Stderr,
    /// Reply: the request has ended. The payload is one byte: a shell's exit status for `Run`, and
    /// 0 or an errno for other requests.
    Exit,
    /// Request: answer at once, to show that the VM is alive.
    Ping,
    /// Request: open the fwctl device of the GPU whose address is the payload, and return its
    /// `FWCTL_INFO` data.
    Open,
    /// Request: send a message to a GPU's open fwctl device. The payload is the GPU's address, a
    /// NUL, the scope and the message.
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
    /// The frame's type.
    pub kind: Kind,
    /// The id of the request that the frame belongs to.
    pub id: u32,
    /// The frame's payload.
    pub data: Vec<u8>,
}

/// Sends a frame.
pub fn send(to: &mut impl Write, kind: Kind, id: u32, data: &[u8]) -> io::Result<()> {
    let length = u32::try_from(data.len()).map_err(io::Error::other)?;
    let header = [kind as u32, id, length].map(u32::to_le_bytes);
    to.write_all(&[header.as_flattened(), data].concat())
}

/// Waits for the next frame. Fails if its payload is longer than `limit` bytes.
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
