// SPDX-License-Identifier: GPL-2.0

//! A guest's serial console, and QEMU's own messages.

use crate::lock;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{mpsc, Arc, Mutex};
use std::{thread, time::Duration};

/// A guest must not be able to fill the host's memory or its disk.
const LIMIT: u64 = 16 << 20;

pub(crate) struct Console {
    text: Arc<Mutex<Vec<u8>>>,
    /// It is disconnected once QEMU has closed its end.
    open: Mutex<mpsc::Receiver<()>>,
}

impl Console {
    /// Keeps what comes from `stream`, and copies it to `path` as it comes.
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

    /// The last lines, of a QEMU that has ended or is about to.
    pub(crate) fn tail(&self, count: usize) -> Vec<String> {
        let _ = lock(&self.open).recv_timeout(Duration::from_secs(1));
        let mut lines = nvgsp::bytes::lines(self.text().replace('\r', "").as_bytes());
        lines.split_off(lines.len().saturating_sub(count))
    }
}
