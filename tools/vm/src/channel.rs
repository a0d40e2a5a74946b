// SPDX-License-Identifier: GPL-2.0

//! The host's end of the connection to the agent in the VM, and the requests that run over it.

use crate::{interrupt, lock, DEADLINE};
use anyhow::{bail, ensure, Context, Result};
use rustix::{io::Errno, net::RecvFlags};
use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, ErrorKind, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, thread};
use vm_agent::{self as protocol, Frame, Kind};

/// Limits for an untrusted VM: how many bytes it may send in total, and how long it may be silent.
#[derive(Clone, Copy)]
pub struct Limits {
    pub bytes: usize,
    pub silence: Duration,
}

impl Limits {
    pub const NONE: Self = Self {
        bytes: usize::MAX,
        silence: Duration::MAX,
    };
}

/// The state that the reader thread shares with the threads that send requests.
#[derive(Default)]
struct Line {
    /// Where the answers to each open request go.
    routes: HashMap<u32, Sender<Frame>>,
    /// Why the connection ended, or `None` while it works.
    end: Option<String>,
}

pub(crate) struct Channel {
    stream: Arc<Mutex<UnixStream>>,
    line: Arc<Mutex<Line>>,
    hellos: Mutex<Receiver<()>>,
    next_id: AtomicU32,
    /// A log of the shell commands that were run, with their results.
    pub(crate) transcript: Mutex<String>,
}

impl Channel {
    pub(crate) fn new(stream: UnixStream, limits: Limits) -> Result<Arc<Self>> {
        stream.set_write_timeout(Some(DEADLINE.min(limits.silence)))?;
        let (reader, (hello, hellos)) = (stream.try_clone()?, mpsc::channel());
        let channel = Self {
            stream: Arc::new(Mutex::new(stream)),
            line: Arc::default(),
            hellos: Mutex::new(hellos),
            next_id: AtomicU32::new(1),
            transcript: Mutex::default(),
        };
        let (writer, line) = (channel.stream.clone(), channel.line.clone());
        thread::Builder::new().spawn(move || {
            let Err(error) = route(&reader, &writer, &line, &hello, limits);
            let end = match error.kind() {
                ErrorKind::WouldBlock => {
                    format!("the guest froze: no answer in {:?}", limits.silence)
                }
                ErrorKind::Other => format!("the guest talks nonsense: {error}"),
                _ => "the guest died".into(),
            };
            *lock(&line) = Line {
                routes: HashMap::new(),
                end: Some(end),
            };
        })?;
        Ok(Arc::new(channel))
    }

    /// Returns why the VM can no longer answer, or `None` while the connection works.
    pub(crate) fn end(&self) -> Option<String> {
        lock(&self.line).end.clone()
    }

    /// Waits for the agent in the VM to announce that it has started.
    pub(crate) fn await_hello(&self, deadline: Duration) -> Result<()> {
        match interrupt::receive(&lock(&self.hellos), deadline)? {
            Ok(()) => Ok(()),
            Err(RecvTimeoutError::Timeout) => bail!("the guest did not boot in {deadline:?}"),
            Err(_) => bail!("{} while it booted", self.end().unwrap_or_default()),
        }
    }

    pub(crate) fn request(self: &Arc<Self>, kind: Kind, title: &str, data: &[u8]) -> Result<Job> {
        interrupt::check()?;
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, frames) = mpsc::channel();
        match &mut *lock(&self.line) {
            Line { end: Some(end), .. } => bail!("{end} before `{title}`"),
            Line { routes, .. } => routes.insert(id, sender),
        };
        self.send(kind, id, data)?;
        Ok(Job {
            channel: self.clone(),
            id,
            title: title.into(),
            recorded: kind == Kind::Run,
            started: Instant::now(),
            frames,
            stdout: Vec::new(),
            stderr: Vec::new(),
            status: None,
            echo: false,
        })
    }

    fn send(&self, kind: Kind, id: u32, data: &[u8]) -> Result<()> {
        protocol::send(&mut *lock(&self.stream), kind, id, data).context("cannot reach the guest")
    }

    pub(crate) fn note(&self, text: fmt::Arguments<'_>) {
        *lock(&self.transcript) += &format!("{text}\n");
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        let _ = lock(&self.stream).shutdown(Shutdown::Both);
    }
}

/// Delivers each frame from the VM to its request, until the connection fails. A booted VM is
/// pinged when it has been silent for half of `limits.silence`, so a slow request does not make a
/// live VM count as frozen.
fn route(
    mut reader: &UnixStream,
    writer: &Mutex<UnixStream>,
    line: &Mutex<Line>,
    hello: &Sender<()>,
    mut limits: Limits,
) -> io::Result<Infallible> {
    let mut pinged = false;
    loop {
        match rustix::net::recv(reader, &mut [0], RecvFlags::PEEK) {
            Err(Errno::INTR) => continue,
            Err(Errno::AGAIN) if !pinged => {
                protocol::send(&mut *lock(writer), Kind::Ping, 0, &[])?;
                pinged = true;
                continue;
            }
            peeked => pinged = peeked.map(|_| false)?,
        }
        let frame = protocol::receive(&mut reader, limits.bytes)?;
        let left = limits
            .bytes
            .checked_sub(size_of::<Frame>() + frame.data.len());
        limits.bytes = left.ok_or_else(|| io::Error::other("it has sent too much"))?;

        let (routes, kind, id) = (&mut lock(line).routes, frame.kind, frame.id);
        if kind == Kind::Hello {
            reader.set_read_timeout(Some(limits.silence / 2))?;
            // The VM has booted a new kernel, so earlier requests will never be answered.
            routes.clear();
            let _ = hello.send(());
        } else if let Some(job) = routes.get(&id) {
            let _ = job.send(frame);
        }
        if kind == Kind::Exit {
            routes.remove(&id);
        }
    }
}

/// The result of a shell command that ran in the VM.
#[derive(Clone, Debug)]
pub struct Output {
    /// The exit status, or 128 plus the number of the signal that ended the command.
    pub status: u8,
    /// The command's standard output.
    pub stdout: String,
    /// The command's standard error.
    pub stderr: String,
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "status {}", self.status)?;
        [&self.stdout, &self.stderr]
            .iter()
            .filter(|text| !text.is_empty())
            .try_for_each(|text| write!(f, "\n{}", text.trim_end()))
    }
}

/// A shell command or other request that is running in the VM. Dropping the job kills the command's
/// processes.
pub struct Job {
    channel: Arc<Channel>,
    id: u32,
    title: String,
    recorded: bool,
    started: Instant,
    frames: Receiver<Frame>,
    stdout: Vec<u8>,
    stderr: Vec<u8>,
    status: Option<u8>,
    echo: bool,
}

impl Job {
    /// Makes the job also copy its output to this program's stdout and stderr, as the output
    /// arrives.
    pub fn echoed(mut self) -> Self {
        self.echo = true;
        self
    }

    /// Waits for the job to end, for at most [`DEADLINE`].
    pub fn wait(self) -> Result<Output> {
        self.wait_for(DEADLINE)
    }

    /// Waits for the job to end, for at most `deadline`.
    pub fn wait_for(mut self, deadline: Duration) -> Result<Output> {
        self.follow(deadline, |job| job.status.is_some())?;
        Ok(self.output())
    }

    /// Waits until the job's output contains `text`.
    pub fn wait_for_output(&mut self, text: &str) -> Result<()> {
        self.wait_for_output_within(text, DEADLINE)
    }

    /// Waits until the job's output contains `text`, for at most `deadline`.
    pub fn wait_for_output_within(&mut self, text: &str, deadline: Duration) -> Result<()> {
        let printed = |job: &Self| String::from_utf8_lossy(&job.stdout).contains(text);
        self.follow(deadline, |job| printed(job) || job.status.is_some())?;
        let (title, output) = (&self.title, self.output());
        ensure!(printed(self), "`{title}` never printed {text:?}: {output}");
        Ok(())
    }

    /// Returns whether the job is still running.
    pub fn is_running(&mut self) -> bool {
        while let Ok(frame) = self.frames.try_recv() {
            self.take(frame);
        }
        self.status.is_none()
    }

    /// Sends a signal to all the job's processes.
    pub fn signal(&self, number: u8) -> Result<()> {
        self.channel.send(Kind::Signal, self.id, &[number])
    }

    /// Sends SIGKILL to all the job's processes.
    pub fn kill(&self) -> Result<()> {
        self.signal(9)
    }

    /// Waits for the job and returns its raw output. Fails unless its status is 0.
    pub(crate) fn bytes(mut self) -> Result<Vec<u8>> {
        self.follow(DEADLINE, |job| job.status.is_some())?;
        ensure!(
            self.status == Some(0),
            "`{}`: {}",
            self.title,
            self.output()
        );
        Ok(std::mem::take(&mut self.stdout))
    }

    /// Waits for the job, and returns its raw output or its errno. The outer error means that the
    /// VM did not answer in time.
    pub(crate) fn result(mut self, deadline: Duration) -> Result<io::Result<Vec<u8>>> {
        self.follow(deadline, |job| job.status.is_some())?;
        Ok(match self.status {
            Some(errno @ 1..) => Err(io::Error::from_raw_os_error(errno.into())),
            _ => Ok(std::mem::take(&mut self.stdout)),
        })
    }

    fn follow(&mut self, deadline: Duration, done: impl Fn(&Self) -> bool) -> Result<()> {
        let start = Instant::now();
        while !done(self) {
            let left = deadline.saturating_sub(start.elapsed());
            let why = match interrupt::receive(&self.frames, left)? {
                Ok(frame) if !left.is_zero() => {
                    self.take(frame);
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => {
                    self.channel.end().unwrap_or("the guest died".into())
                }
                _ => format!("{deadline:?} passed"),
            };
            let Output { stdout, stderr, .. } = self.output();
            bail!("{why} during `{}`\n{stdout}{stderr}", self.title);
        }
        Ok(())
    }

    fn take(&mut self, Frame { kind, data, .. }: Frame) {
        let (kept, mut echo): (_, Box<dyn Write>) = match kind {
            Kind::Stdout => (&mut self.stdout, Box::new(io::stdout())),
            Kind::Stderr => (&mut self.stderr, Box::new(io::stderr())),
            _ => return self.status = data.first().copied(),
        };
        if self.echo {
            // Our reader may have closed the pipe. Let the command finish anyway.
            let _ = echo.write_all(&data).and_then(|()| echo.flush());
        }
        kept.extend(data);
    }

    fn output(&self) -> Output {
        Output {
            status: self.status.unwrap_or(u8::MAX),
            stdout: String::from_utf8_lossy(&self.stdout).into(),
            stderr: String::from_utf8_lossy(&self.stderr).into(),
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = self.kill();
        }
        if self.recorded {
            let (title, time, output) = (&self.title, self.started.elapsed(), self.output());
            self.channel
                .note(format_args!("$ {title}\n[{time:.2?}] {output}"));
        }
    }
}
