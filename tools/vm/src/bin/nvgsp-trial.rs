// SPDX-License-Identifier: GPL-2.0

//! `nvgsp-trial`: the `gspctl trial` command as a stand-alone program, which `make kit` ships.

use clap::Parser;
use nvgsp_vm::{trial, vfio};
use std::process::ExitCode;

/// Tries nvgsp on an NVIDIA GPU inside a virtual machine, and then gives the GPU back to its
/// driver. See README.rst.
#[derive(Parser)]
#[command(name = "nvgsp-trial", args_override_self = true)]
struct Cli {
    /// The GPU's PCI address, such as 0000:01:00.0; `lspci -D -d 10de:` lists them
    address: String,
    #[command(flatten)]
    options: trial::Options,
}

fn main() -> ExitCode {
    vfio::serve_if_asked();
    // Every failure exits with code 1, including a bad command line.
    let failed = match Cli::try_parse() {
        Ok(cli) => trial::run_kit(&cli.address, &cli.options, &trial::print)
            .inspect_err(|error| eprintln!("error: {error:#}"))
            .is_err(),
        Err(error) => error.print().is_err() || error.use_stderr(),
    };
    ExitCode::from(u8::from(failed))
}
