// SPDX-License-Identifier: GPL-2.0

//! The default command, which serves one GPU and prints the driver's progress.

use std::{
    fs,
    io::ErrorKind,
    os::unix::{fs::FileTypeExt, net::UnixStream},
    path::{self, Path, PathBuf},
    thread,
    time::Duration,
};

use clap::Args;
use gpu_model::{Chip, Config, Fault, Model, Timing};

use crate::{
    about,
    control::{self, Control},
    print, Outcome,
};

#[derive(Args)]
pub struct Options {
    /// The socket to create, for QEMU to connect to
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// The chip; `gpu-model chips` lists them
    #[arg(long, default_value = "ga102")]
    chip: Chip,
    /// The directory that holds nvidia/CHIP/gsp/*-570.144.bin
    #[arg(long, value_name = "DIR", default_value = "/lib/firmware")]
    firmware: PathBuf,
    /// A fault to set at the start, as NAME[=N][@COMMAND][:always]; `gpu-model faults` lists them
    #[arg(long = "fault", value_name = "FAULT", value_delimiter = ',')]
    faults: Vec<Fault>,
    /// A VBIOS dump to serve in place of the generated ROM
    #[arg(long, value_name = "FILE")]
    vbios: Option<PathBuf>,
    /// The size of VRAM
    #[arg(long, value_name = "MIB")]
    vram: Option<u64>,
    /// `instant`, or `real` for the delays of real GPUs
    #[arg(long, default_value = "instant")]
    timing: Timing,
}

/// Removes a socket that a killed model left behind. Any other file is kept.
fn remove_if_stale(path: &Path) {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: std::io::Error| error.kind() == ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).is_err_and(refused) {
        let _ = fs::remove_file(path);
    }
}

/// Returns QEMU's arguments as one line, quoted for the shell and for `xargs`.
fn qemu_arguments(socket: &Path) -> Result<String, String> {
    let whole = path::absolute(socket).map_err(about(socket))?;
    let is_awkward = |letter: char| letter.is_control() || r#"'"\"#.contains(letter);
    let path = whole.to_str().filter(|path| !path.contains(is_awkward));
    let path = path.ok_or_else(|| format!("{whole:?} cannot be quoted for QEMU"))?;
    Ok([
        "-machine q35,memory-backend=ram",
        "-object memory-backend-memfd,id=ram,size=2G,share=on",
        "-device pcie-root-port,id=gpu-port,chassis=1",
        &format!(
            r#"-device '{{"driver":"vfio-user-pci","bus":"gpu-port","x-msg-timeout":60000,"socket":{{"type":"unix","path":"{path}"}}}}'"#
        ),
    ]
    .join(" "))
}

/// The numbers of steps, faults and complaints that have been printed so far.
#[derive(Default)]
struct Printed {
    steps: usize,
    faults: usize,
    complaints: usize,
}

impl Printed {
    fn print_new(&mut self, model: &Model) {
        model.forget_rpcs();
        let (progress, complaints) = (model.progress(), model.take_complaints());
        for (step, time) in &progress.steps[self.steps..] {
            eprintln!("[{:8.3}] {step:?}", time.as_secs_f64());
        }
        let now = progress.now.as_secs_f64();
        for fault in &progress.struck[self.faults..] {
            eprintln!("[{now:8.3}] fault: {fault}");
        }
        for complaint in &complaints {
            eprintln!("[{now:8.3}] complaint: {complaint}");
        }
        (self.steps, self.faults) = (progress.steps.len(), progress.struck.len());
        self.complaints += complaints.len();
    }
}

pub fn run(options: Options) -> Outcome {
    let Options { socket, chip, .. } = options;
    let arguments = qemu_arguments(&socket)?;
    let config = Config {
        faults: options.faults,
        vbios: options.vbios,
        vram_mib: options.vram,
        timing: options.timing,
        // The printed QEMU arguments attach only the GPU's function.
        audio: false,
        ..Config::new(chip, options.firmware)
    };
    remove_if_stale(&socket);
    remove_if_stale(&control::path(&socket));
    let model = Model::start(config, &socket)?;
    let control = Control::listen(&socket)?;
    print([arguments])?;
    eprintln!("gpu-model: a {chip} waits for QEMU at {}", socket.display());

    let mut printed = Printed::default();
    loop {
        let over = model.hangups() > 0;
        control.serve(&model);
        printed.print_new(&model);
        if over {
            eprintln!(
                "gpu-model: QEMU has hung up; complaints: {}",
                printed.complaints
            );
            return Ok(printed.complaints == 0);
        }
        thread::sleep(Duration::from_millis(20));
    }
}
