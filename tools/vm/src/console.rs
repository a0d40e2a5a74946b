// SPDX-License-Identifier: GPL-2.0

//! Collects the VM's serial console and QEMU's own messages.

use crate::lock;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{mpsc, Arc, Mutex};
use std::{thread, time::Duration};

/// How many bytes of console output are kept, so that a VM cannot fill the host's memory or disk.
const LIMIT: u64 = 16 << 20;

pub(crate) struct Console {
    text: Arc<Mutex<Vec<u8>>>,
    /// A channel that is disconnected when QEMU closes the console.
    open: Mutex<mpsc::Receiver<()>>,
}

impl Console {
    /// Starts a thread that collects the output of `stream`, and copies it to `path` as it arrives.
    pub(crate) fn follow(stream: UnixStream, path: Option<&Path>) -> Result<Self> {
        let create = |path: &Path| {
            let file =
                fs::create_dir_all(path.parent().unwrap_or(path)).and_then(|()| File::create(path));
            file.with_context(|| format!("cannot write {}", path.display()))
        };
        let mut file = path.map(create).transpose()?;
        let (text, (sender, open)) = (Arc::<Mutex<Vec<u8>>>::default(), mpsc::channel());
        let kept = text.clone();
        thread::Builder::new().spawn(move || {
            let (_sender, mut head, mut buffer) = (sender, (&stream).take(LIMIT), [0; 4096]);
            while let Ok(size @ 1..) = head.read(&mut buffer) {
                lock(&kept).extend(&buffer[..size]);
                let _ = file.as_mut().map(|file| file.write_all(&buffer[..size]));
            }
            let _ = io::copy(&mut &stream, &mut io::sink());
        })?;
        Ok(Self {
            text,
            open: Mutex::new(open),
        })
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&lock(&self.text)).into()
    }

    /// Returns the last `count` lines, after waiting up to a second for QEMU to exit.
    pub(crate) fn tail(&self, count: usize) -> Vec<String> {
        let _ = lock(&self.open).recv_timeout(Duration::from_secs(1));
        let mut lines = nvgsp::bytes::lines(self.text().replace('\r', "").as_bytes());
        lines.split_off(lines.len().saturating_sub(count))
    }
}
