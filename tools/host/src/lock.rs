// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Locks between gspctl's processes and threads. Every wait is announced and has a time limit.

use crate::failure::{Failure, Kind, Result};
use crate::{file::RUN, syslog};
use nvgsp::{Address, System};
use rustix::fs::{flock, FlockOperation};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};
use std::{process, thread};

/// How long a command waits for a lock that its holder needs only for a moment.
pub const BRIEF: Duration = Duration::from_secs(60);
/// How long a command waits for a GPU's lock by default. The holder may be in a whole cleaning.
pub const GPU_LIMIT: Duration = Duration::from_secs(900);
/// A shorter wait is not worth a message.
const QUIET: Duration = Duration::from_secs(2);
/// How long to wait for a holder that a signal or a debugger has stopped.
const STOPPED_LIMIT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);

/// A lock file, usually under `/run/gspctl`. The lock is held while the [`File`] that it returns is open.
pub struct Lock<'a> {
    system: &'a System,
    path: String,
    /// What the lock protects, for messages.
    subject: String,
}

impl<'a> Lock<'a> {
    pub fn new(system: &'a System, name: &str, subject: impl Into<String>) -> Self {
        Self::at(system, format!("{RUN}/{name}.lock"), subject)
    }

    /// Returns a lock whose file belongs to another program.
    pub fn at(system: &'a System, path: String, subject: impl Into<String>) -> Self {
        Self {
            system,
            path,
            subject: subject.into(),
        }
    }

    /// Returns the lock that a command holds while it moves, wipes or hands out a GPU.
    pub fn of_gpu(system: &'a System, gpu: Address) -> Self {
        Self::new(system, &format!("card-{gpu}"), gpu.to_string())
    }

    /// Takes the lock, or returns `None` at once if the lock is held.
    pub fn try_take(&self) -> Result<Option<File>> {
        let path = self.system.path(&self.path);
        let take = || -> io::Result<_> {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            // Any user who can open the file could hold the lock.
            let mut options = File::options();
            let mut file = options.create(true).append(true).mode(0o600).open(&path)?;
            match flock(&file, FlockOperation::NonBlockingLockExclusive) {
                Err(rustix::io::Errno::WOULDBLOCK) => return Ok(None),
                locked => locked?,
            }
            // The process id only improves the messages of those who wait.
            let _ = (file.set_len(0)).and_then(|()| write!(file, "{}", process::id()));
            Ok(Some(file))
        };
        take().map_err(|error| Failure::io("lock", &path, &error))
    }

    /// Takes the lock, and waits for up to `limit` if the lock is held.
    pub fn take(&self, limit: Duration) -> Result<File> {
        let mut wait = Wait::new(limit);
        loop {
            match self.try_take()? {
                Some(file) => return Ok(file),
                None => wait.pause(self)?,
            }
        }
    }

    /// Returns the holder's process id, and whether that process is stopped.
    pub fn holder(&self) -> Option<(u32, bool)> {
        let pid = self.system.read(&self.path).ok()?.parse().ok()?;
        let stat = self.system.read(&format!("/proc/{pid}/stat")).ok()?;
        let state = stat.rsplit_once(") ")?.1;
        (!state.starts_with('Z')).then(|| (pid, state.starts_with(['T', 't'])))
    }
}

/// The time that a caller has spent waiting for one lock, or for any of several.
pub struct Wait {
    start: Instant,
    limit: Duration,
    announced: bool,
    /// When the holder was last seen to run.
    progress: Instant,
}

impl Wait {
    pub fn new(limit: Duration) -> Self {
        Self {
            start: Instant::now(),
            limit,
            announced: false,
            progress: Instant::now(),
        }
    }

    /// Sleeps briefly before the caller tries `lock` again.
    ///
    /// # Errors
    ///
    /// Fails once the time limit has passed, or if the lock's holder stays stopped.
    pub fn pause(&mut self, lock: &Lock<'_>) -> Result<()> {
        let (holder, subject) = (lock.holder(), &lock.subject);
        let name = holder.map_or("another process".into(), |(pid, _)| {
            format!("process {pid}")
        });
        let locked = |why: String| {
            Failure::new(Kind::InUse, format!("{subject} is locked by {name}, {why}"))
        };
        match holder {
            Some((pid, true)) if self.progress.elapsed() >= STOPPED_LIMIT => {
                let hint = format!("resume that process with `kill -CONT {pid}`, or end it");
                return Err(locked("which is stopped".into()).hint(hint));
            }
            Some((_, true)) => {}
            _ => self.progress = Instant::now(),
        }
        let seconds = self.limit.as_secs();
        if self.start.elapsed() >= self.limit {
            let failure = locked(format!("which did not finish within {seconds} s"));
            return Err(failure.hint("try again when that process has ended"));
        }
        if !self.announced && self.start.elapsed() >= QUIET {
            self.announced = true;
            let text = format!("waiting for another run ({name}) to unlock {subject}");
            syslog::notice(lock.system, &format!("{text}, for up to {seconds} s"));
        }
        thread::sleep(POLL);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::Machine;

    #[test]
    fn a_wait_ends_at_its_limit_and_names_the_holder() {
        let (machine, pid) = (Machine::new(), process::id());
        let lock = Lock::new(&machine.system, "thing", "the thing");
        let held = lock.take(BRIEF).unwrap();
        machine.file(&format!("/proc/{pid}/stat"), "1 (a) T) S 0");
        let failure = lock.take(Duration::from_millis(30)).unwrap_err();
        let expected = format!("the thing is locked by process {pid}, which did not finish");
        assert!(failure.message.starts_with(&expected), "{failure}");

        machine.file(&format!("/proc/{pid}/stat"), "1 (gspctl) T 0");
        let mut wait = Wait::new(GPU_LIMIT);
        wait.pause(&lock).unwrap();
        wait.progress -= STOPPED_LIMIT;
        let failure = wait.pause(&lock).unwrap_err();
        assert!(failure.message.ends_with("which is stopped"), "{failure}");

        drop(held);
        assert!(lock.try_take().unwrap().is_some());
    }
}
