// SPDX-License-Identifier: GPL-2.0

//! The control socket of a served GPU. A client sends one fault, or the word `clear`, on each line,
//! and gets one line back.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::{Path, PathBuf},
    time::Duration,
};

use gpu_model::Model;

use crate::about;

pub const CLEAR: &str = "clear";
const DONE: &str = "ok";
const TIMEOUT: Duration = Duration::from_secs(5);

pub fn path(socket: &Path) -> PathBuf {
    let mut path = socket.as_os_str().to_owned();
    path.push(".control");
    path.into()
}

pub fn send(socket: &Path, lines: impl IntoIterator<Item = String>) -> Result<(), String> {
    let stream = UnixStream::connect(path(socket))
        .map_err(|cause| format!("no GPU is being served at {}: {cause}", socket.display()))?;
    stream
        .set_read_timeout(Some(2 * TIMEOUT))
        .map_err(about(socket))?;
    let mut answers = BufReader::new(&stream).lines();
    for line in lines {
        writeln!(&stream, "{line}").map_err(about(socket))?;
        match answers.next().transpose().map_err(about(socket))? {
            Some(answer) if answer == DONE => {}
            answer => return Err(answer.unwrap_or("the model has exited".into())),
        }
    }
    Ok(())
}

pub struct Control {
    listener: UnixListener,
    path: PathBuf,
}

impl Control {
    pub fn listen(socket: &Path) -> Result<Self, String> {
        let path = path(socket);
        let listener = UnixListener::bind(&path).map_err(about(&path))?;
        listener.set_nonblocking(true).map_err(about(&path))?;
        Ok(Self { listener, path })
    }

    /// Serves every client that is waiting, and returns when there are no more.
    pub fn serve(&self, model: &Model) {
        while let Ok((stream, _)) = self.listener.accept() {
            if let Err(cause) = serve_client(&stream, model) {
                eprintln!("gpu-model: {}", about(&self.path)(cause));
            }
        }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn serve_client(mut stream: &UnixStream, model: &Model) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    for line in BufReader::new(stream.take(1 << 20)).lines() {
        let outcome = match line?.trim() {
            CLEAR => {
                model.clear_faults();
                Ok(())
            }
            fault => fault.parse().map(|fault| model.inject(fault)),
        };
        match outcome {
            Ok(()) => writeln!(stream, "{DONE}")?,
            Err(error) => writeln!(stream, "{error}")?,
        }
    }
    Ok(())
}
