// SPDX-License-Identifier: GPL-2.0

//! The host's end of the line to the agent, and the jobs that run over it.

use crate::{interrupt, lock, DEADLINE};
use anyhow::{bail, ensure, Context, Result};
use std::collections::HashMap;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, thread};
use vm_agent::{self as protocol, Frame, Kind};

/// Where the answers to each open request go; `None` once the guest is gone.
type Routes = Mutex<Option<HashMap<u32, Sender<Frame>>>>;

pub(crate) struct Channel {
    stream: Mutex<UnixStream>,
    routes: Arc<Routes>,
    hellos: Mutex<Receiver<()>>,
    next_id: AtomicU32,
    /// What was run and what came of it, for a log.
    pub(crate) transcript: Mutex<String>,
}

impl Channel {
    pub(crate) fn new(stream: UnixStream) -> Result<Arc<Self>> {
        stream.set_write_timeout(Some(DEADLINE))?;
        let routes = Arc::new(Mutex::new(Some(HashMap::new())));
        let (hello, hellos) = mpsc::channel();
        let (reader, reader_routes) = (stream.try_clone()?, routes.clone());
        thread::spawn(move || route(reader, &reader_routes, &hello));
        Ok(Arc::new(Self {
            stream: Mutex::new(stream),
            routes,
            hellos: Mutex::new(hellos),
            next_id: AtomicU32::new(1),
            transcript: Mutex::default(),
        }))
    }

    /// Waits for an agent to start.
    pub(crate) fn await_hello(&self, deadline: Duration) -> Result<()> {
        match interrupt::receive(&lock(&self.hellos), deadline)? {
            Ok(()) => Ok(()),
            Err(RecvTimeoutError::Timeout) => bail!("the guest did not boot in {deadline:?}"),
            Err(RecvTimeoutError::Disconnected) => bail!("the guest died while it booted"),
        }
    }

    pub(crate) fn request(self: &Arc<Self>, kind: Kind, title: &str, data: &[u8]) -> Result<Job> {
        interrupt::check()?;
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, frames) = mpsc::channel();
        lock(&self.routes)
            .as_mut()
            .with_context(|| format!("the guest died before `{title}`"))?
            .insert(id, sender);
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

fn route(mut stream: UnixStream, routes: &Routes, hello: &Sender<()>) {
    while let Ok(frame) = protocol::receive(&mut stream) {
        let mut routes = lock(routes);
        let Some(routes) = routes.as_mut() else { break };
        let (kind, id) = (frame.kind, frame.id);
        if kind == Kind::Hello {
            // A new kernel knows nothing of the old one's jobs.
            routes.clear();
            let _ = hello.send(());
        } else if let Some(job) = routes.get(&id) {
            let _ = job.send(frame);
        }
        if kind == Kind::Exit {
            routes.remove(&id);
        }
    }
    *lock(routes) = None;
}

/// What came of a shell line.
#[derive(Clone, Debug)]
pub struct Output {
    /// Its exit status, or 128 plus the signal that ended it.
    pub status: u8,
    /// Its output.
    pub stdout: String,
    /// Its error output.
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

/// A shell line that is running in the guest. Dropping it kills the line's processes.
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
    /// Also copies its output to ours, as it comes.
    pub fn echoed(mut self) -> Self {
        self.echo = true;
        self
    }

    /// Waits for its end, for [`DEADLINE`] at most.
    pub fn wait(self) -> Result<Output> {
        self.wait_for(DEADLINE)
    }

    /// Waits for its end, for that long at most.
    pub fn wait_for(mut self, deadline: Duration) -> Result<Output> {
        self.follow(deadline, |job| job.status.is_some())?;
        Ok(self.output())
    }

    /// Waits until its output holds `text`.
    pub fn wait_for_output(&mut self, text: &str) -> Result<()> {
        self.wait_for_output_within(text, DEADLINE)
    }

    /// Waits until its output holds `text`, for that long at most.
    pub fn wait_for_output_within(&mut self, text: &str, deadline: Duration) -> Result<()> {
        let printed = |job: &Self| String::from_utf8_lossy(&job.stdout).contains(text);
        self.follow(deadline, |job| printed(job) || job.status.is_some())?;
        let (title, output) = (&self.title, self.output());
        ensure!(printed(self), "`{title}` never printed {text:?}: {output}");
        Ok(())
    }

    /// Whether it has yet to end.
    pub fn is_running(&mut self) -> bool {
        while let Ok(frame) = self.frames.try_recv() {
            self.take(frame);
        }
        self.status.is_none()
    }

    /// Sends a signal to all its processes.
    pub fn signal(&self, number: u8) -> Result<()> {
        self.channel.send(Kind::Signal, self.id, &[number])
    }

    /// Sends SIGKILL to all its processes.
    pub fn kill(&self) -> Result<()> {
        self.signal(9)
    }

    /// Its exact output, if it succeeds.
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

    fn follow(&mut self, deadline: Duration, done: impl Fn(&Self) -> bool) -> Result<()> {
        let start = Instant::now();
        while !done(self) {
            let left = deadline.saturating_sub(start.elapsed());
            let why = match interrupt::receive(&self.frames, left)? {
                Ok(frame) if !left.is_zero() => {
                    self.take(frame);
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => "the guest died".into(),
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
            // Whoever reads us may have seen enough; the line still runs to its end.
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
