// SPDX-License-Identifier: GPL-2.0

//! The agent: a program that runs inside the VM and serves the host's requests. When it is called
//! as `vm-agent DEVICE OFFSET...`, it prints a GPU's registers instead.

mod bar;

use nvgsp::{remote::Node, Address, Scope, System};
use rustix::event::{poll, PollFd, PollFlags};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{kill_process_group, pidfd_open, Pid, PidfdFlags, Signal};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::{env, thread, time::Duration};
use vm_agent::{self as protocol, Frame, Kind, PORT};

struct Agent {
    port: Mutex<File>,
    kmsg: File,
    /// The process group of each running shell command, by request id.
    groups: Mutex<HashMap<u32, Pid>>,
    /// The fwctl device that was last opened on each GPU.
    nodes: Mutex<HashMap<Vec<u8>, Arc<Node>>>,
}

impl Agent {
    fn send(&self, kind: Kind, id: u32, data: &[u8]) -> io::Result<()> {
        loop {
            let sent = protocol::send(&mut *self.port.lock().unwrap(), kind, id, data);
            match sent {
                Err(error) if is_unplugged(&error) => pause(),
                _ => return sent,
            }
        }
    }

    fn fail(&self, id: u32, error: &io::Error) -> io::Result<()> {
        self.send(Kind::Stderr, id, error.to_string().as_bytes())?;
        self.send(
            Kind::Exit,
            id,
            &[error.raw_os_error().unwrap_or(Errno::IO.raw_os_error()) as u8],
        )
    }

    fn serve(self: &Arc<Self>, Frame { kind, id, data }: Frame) -> io::Result<()> {
        let read = match kind {
            Kind::Run => return self.start(id, &data),
            Kind::Signal => {
                let group = self.groups.lock().unwrap().get(&id).copied();
                let signal = data.first().and_then(|&n| Signal::from_named_raw(n.into()));
                if let (Some(group), Some(signal)) = (group, signal) {
                    // The command may have just exited, so ignore a failure.
                    let _ = kill_process_group(group, signal);
                }
                return Ok(());
            }
            Kind::Ping => Vec::new(),
            Kind::Log => self.new_records()?,
            // These requests may block on a GPU, so each gets its own thread.
            _ => {
                let agent = self.clone();
                let answer = move || {
                    agent
                        .access(kind, &data)
                        .and_then(|read| agent.answer(id, &read))
                        .or_else(|e| agent.fail(id, &e))
                };
                return thread::Builder::new().spawn(answer).map(drop);
            }
        };
        self.answer(id, &read)
    }

    fn answer(&self, id: u32, read: &[u8]) -> io::Result<()> {
        self.send(Kind::Stdout, id, read)?;
        self.send(Kind::Exit, id, &[0])
    }

    fn access(&self, kind: Kind, data: &[u8]) -> io::Result<Vec<u8>> {
        let mut parts = data.splitn(2, |&byte| byte == 0);
        let (name, rest) = (
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or_default(),
        );
        match (kind, rest) {
            (Kind::Put, _) => fs::write(OsStr::from_bytes(name), rest).map(|()| Vec::new()),
            (Kind::Get, _) => fs::read(OsStr::from_bytes(name)),
            (Kind::Open, _) => {
                let gpu = Address::parse(&String::from_utf8_lossy(name));
                let path = gpu.and_then(|gpu| System::new().gpu(gpu)?.device_node());
                let node = Arc::new(Node::open(&path.ok_or(Errno::NODEV)?)?);
                self.nodes.lock().unwrap().insert(name.into(), node.clone());
                Ok(node.info()?.unwrap_or_default())
            }
            (Kind::Rpc, [scope, message @ ..]) => {
                let node = self.nodes.lock().unwrap().get(name).cloned();
                let scope = Scope::from_raw((*scope).into());
                node.ok_or(Errno::BADF)?.rpc(scope, message.into())
            }
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    fn new_records(&self) -> io::Result<Vec<u8>> {
        let (mut records, mut record) = (Vec::new(), [0; 8192]);
        loop {
            match (&self.kmsg).read(&mut record) {
                Ok(length) => records.extend(&record[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(records),
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                    records.extend(b"4,0,0,-;WARNING: the log overflowed, and records are lost\n");
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn start(self: &Arc<Self>, id: u32, line: &[u8]) -> io::Result<()> {
        let child = Command::new("/bin/sh")
            .arg("-c")
            .arg(OsStr::from_bytes(line))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0)
            .spawn()?;
        let group = Pid::from_child(&child);
        self.groups.lock().unwrap().insert(id, group);
        let agent = self.clone();
        thread::Builder::new()
            .spawn(move || agent.attend(id, child).or_else(|e| agent.fail(id, &e)))?;
        Ok(())
    }

    /// Forwards a shell's output and exit status to the host. The status is sent as soon as the
    /// shell exits. Its pipes stay open for as long as background processes use them, so those get
    /// no SIGPIPE.
    fn attend(&self, id: u32, mut child: Child) -> io::Result<()> {
        let mut running = Some(pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?);
        let mut pipes = Vec::new();
        for (kind, pipe) in [
            (Kind::Stdout, child.stdout.take().map(OwnedFd::from)),
            (Kind::Stderr, child.stderr.take().map(OwnedFd::from)),
        ] {
            let pipe = pipe.ok_or(ErrorKind::BrokenPipe)?;
            rustix::fs::fcntl_setfl(&pipe, OFlags::NONBLOCK)?;
            pipes.push((kind, pipe));
        }

        // This is a pipe's capacity, so one read after the shell's exit gets all remaining output.
        let mut buffer = vec![0; 64 << 10];
        while running.is_some() || !pipes.is_empty() {
            let fds = pipes.iter().map(|(_, pipe)| pipe).chain(&running);
            let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
            rustix::io::retry_on_intr(|| poll(&mut fds, None))?;

            let status = child.try_wait()?;
            pipes.retain(|(kind, pipe)| match rustix::io::read(pipe, &mut buffer) {
                Ok(0) => false,
                Ok(length) => self.send(*kind, id, &buffer[..length]).is_ok(),
                Err(_) => true,
            });
            if let Some(status) = status.filter(|_| running.take().is_some()) {
                let code = status.code().or(status.signal().map(|n| 128 + n));
                self.send(Kind::Exit, id, &[code.unwrap_or(255) as u8])?;
            }
        }
        self.groups.lock().unwrap().remove(&id);
        Ok(())
    }
}

fn open_port() -> Option<File> {
    let mut ports = fs::read_dir("/sys/class/virtio-ports").ok()?.flatten();
    let port = ports.find(|port| {
        fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim() == PORT)
    })?;
    let node = format!("/dev/{}", port.file_name().to_str()?);
    File::options().read(true).write(true).open(node).ok()
}

fn await_port() -> File {
    loop {
        match open_port() {
            Some(port) => return port,
            None => pause(),
        }
    }
}

fn pause() {
    thread::sleep(Duration::from_millis(10));
}

fn is_unplugged(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::NODEV)
}

fn main() -> io::Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    if let [device, offsets @ ..] = &arguments[..] {
        return bar::print(device, offsets);
    }

    let mut port = await_port();
    let agent = Arc::new(Agent {
        port: Mutex::new(port.try_clone()?),
        kmsg: File::options()
            .read(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32)
            .open("/dev/kmsg")?,
        groups: Mutex::default(),
        nodes: Mutex::default(),
    });
    agent.send(Kind::Hello, 0, &[])?;
    loop {
        match protocol::receive(&mut port, usize::MAX) {
            Ok(frame) => {
                let id = frame.id;
                agent.serve(frame).or_else(|e| agent.fail(id, &e))?;
            }
            // After a suspend the port is disconnected, until its driver is bound again.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => pause(),
            Err(error) if is_unplugged(&error) => {
                port = await_port();
                *agent.port.lock().unwrap() = port.try_clone()?;
            }
            Err(error) => return Err(error),
        }
    }
}
