// SPDX-License-Identifier: GPL-2.0

//! The model as a program, for the authors of any driver.

mod control;
mod replay;
mod serve;

use std::{
    error::Error,
    fs,
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use gpu_model::{tlv, Chip, Fault, FaultKind};

/// Whether the driver, or the trace, has passed.
type Outcome = Result<bool, Box<dyn Error>>;

/// Serves a model of an NVIDIA GPU's GSP to QEMU over vfio-user, and examines its driver.
///
/// Without a command it serves one GPU until QEMU hangs up. The exit status is 1 after a complaint
/// or a difference, and 2 if the model could not do its work.
#[derive(Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    arg_required_else_help = true
)]
struct Cli {
    #[command(flatten)]
    serve: Option<serve::Options>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// List the chips and boards
    Chips,
    /// List the faults
    Faults,
    /// Give faults to a GPU that is being served
    Inject {
        /// The GPU's socket
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
        /// NAME[=N][@COMMAND][:always]
        #[arg(required = true)]
        faults: Vec<Fault>,
    },
    /// End the faults of a GPU that is being served
    Clear {
        /// The GPU's socket
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
    },
    /// Show where the model would have answered a trace otherwise
    Replay(replay::Options),
    /// Write the firmware files in the form that nova-core 7.3 asks for
    Tlv {
        /// The chip whose files to write
        #[arg(long)]
        chip: Chip,
        /// The directory that holds nvidia/CHIP/gsp/*-570.144.bin
        #[arg(long, value_name = "DIR", default_value = "/lib/firmware")]
        firmware: PathBuf,
        /// The guest's firmware directory, which gets nvidia/CHIP/gsp
        output: PathBuf,
    },
}

fn about(path: &Path) -> impl Fn(io::Error) -> String + '_ {
    move |cause| format!("{}: {cause}", path.display())
}

/// A reader that has gone away is no reason to fail.
fn print(lines: impl IntoIterator<Item = String>) -> io::Result<()> {
    let mut out = io::stdout().lock();
    match lines
        .into_iter()
        .try_for_each(|line| writeln!(out, "{line}"))
    {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

fn write_tlv(chip: Chip, firmware: &Path, output: &Path) -> Result<(), Box<dyn Error>> {
    let mut files = tlv::files(firmware, chip)?;
    files.push(("gsp.bin".into(), tlv::image(firmware, chip)?));
    let directory = output.join(format!("nvidia/{}/gsp", chip.name()));
    fs::create_dir_all(&directory).map_err(about(&directory))?;
    for (name, content) in files {
        let path = directory.join(name);
        fs::write(&path, content).map_err(about(&path))?;
    }
    Ok(())
}

fn run(cli: Cli) -> Outcome {
    let Some(command) = cli.command else {
        return serve::run(cli.serve.ok_or("give --socket, or a command")?);
    };
    match command {
        Command::Chips => {
            let typical = Chip::ALL.map(|chip| (chip.name(), chip));
            let all = typical.into_iter().chain(Chip::OTHER_BOARDS);
            let all = all.chain(Chip::UNSUPPORTED);
            print(all.map(|(name, chip)| format!("{name:12} {}", chip.board())))?
        }
        Command::Faults => {
            let line = |kind: &FaultKind| format!("{:22} {}", kind.name(), kind.description());
            print(FaultKind::ALL.iter().map(line))?
        }
        Command::Inject { socket, faults } => {
            control::send(&socket, faults.iter().map(Fault::to_string))?
        }
        Command::Clear { socket } => control::send(&socket, [control::CLEAR.into()])?,
        Command::Replay(options) => return replay::run(options),
        Command::Tlv {
            chip,
            firmware,
            output,
        } => write_tlv(chip, &firmware, &output)?,
    }
    Ok(true)
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("gpu-model: {error}");
            ExitCode::from(2)
        }
    }
}
