// SPDX-License-Identifier: GPL-2.0

//! gspctl inspects and manages NVIDIA GPUs through the nvgsp driver.

#![forbid(unsafe_code)]

mod cli;
mod commands;
mod dispatch;
mod hex;
mod output;
mod select;
mod session;
mod several;
mod views;

use clap::Parser;
use cli::Cli;
use nvgsp_host::failure::{Failure, Kind, Result};
use output::Printer;
use std::process::ExitCode;

fn main() -> ExitCode {
    nvgsp_vm::vfio::serve_if_asked();
    let (printer, outcome) = match Cli::try_parse() {
        Ok(cli) => {
            let printer = Printer { json: cli.json };
            (printer, run(&cli, printer))
        }
        Err(error) => {
            let json = std::env::args_os().any(|arg| arg == "--json");
            if !json || !error.use_stderr() {
                error.exit();
            }
            (Printer { json }, Err(usage(&error)))
        }
    };
    ExitCode::from(outcome.unwrap_or_else(|failure| {
        printer.print_failure(&failure);
        failure.kind as u8
    }))
}

/// Runs the command and prints its result. Returns the exit code.
fn run(cli: &Cli, printer: Printer) -> Result<u8> {
    let output = session::run(cli, &nvgsp::System::new(), printer)?;
    printer.print(&output)?;
    Ok(output.verdict.map_or(0, |kind| kind as u8))
}

/// Converts a clap error to a usage failure. Its message is the error's first paragraph, on one
/// line.
fn usage(error: &clap::Error) -> Failure {
    let text = error.to_string();
    let complaint = text
        .trim_start_matches("error: ")
        .split("\n\n")
        .next()
        .unwrap_or_default();
    let words: Vec<&str> = complaint.split_whitespace().collect();
    Failure::new(Kind::Usage, words.join(" ")).hint("see `gspctl --help`")
}
