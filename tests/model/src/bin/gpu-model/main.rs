// SPDX-License-Identifier: GPL-2.0

//! The `gpu-model` program, which lets the authors of any driver use the model.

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

/// Whether the driver or the trace passed, or why the model could not do its work.
type Outcome = Result<bool, Box<dyn Error>>;

/// Serves a model of an NVIDIA GPU's GSP to QEMU over vfio-user, and checks the guest's driver.
///
/// Without a command, gpu-model serves one GPU until QEMU disconnects. The exit status is 1 if the
/// driver broke a rule or a trace differs from the model, and 2 if the model could not do its work.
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
    /// Inject faults into a GPU that is being served
    Inject {
        /// The GPU's socket
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
        /// NAME[=N][@COMMAND][:always]
        #[arg(required = true)]
        faults: Vec<Fault>,
    },
    /// Remove all faults from a GPU that is being served
    Clear {
        /// The GPU's socket
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
    },
    /// Replay a trace, and show the reads that the model answers differently
    Replay(replay::Options),
    /// Convert the firmware files to the format that nova-core 7.3 loads
    Tlv {
        /// The chip whose files to write
        #[arg(long)]
        chip: Chip,
        /// The directory that holds nvidia/CHIP/gsp/*-570.144.bin
        #[arg(long, value_name = "DIR", default_value = "/lib/firmware")]
        firmware: PathBuf,
        /// The guest's firmware directory, in which nvidia/CHIP/gsp is created
        output: PathBuf,
    },
}

fn about(path: &Path) -> impl Fn(io::Error) -> String + '_ {
    move |cause| format!("{}: {cause}", path.display())
}

/// Prints lines to standard output. A closed pipe is not an error.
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
