// SPDX-License-Identifier: GPL-2.0

//! The `replay` command, which prints the differences between a trace and the model.

use std::path::PathBuf;

use clap::Args;
use gpu_model::{Chip, Config, Difference, Trace};

use crate::{print, Outcome};

#[derive(Args)]
pub struct Options {
    /// The chip, if the trace does not show it
    #[arg(long)]
    chip: Option<Chip>,
    /// The directory that holds nvidia/CHIP/gsp/*-570.144.bin
    #[arg(long, value_name = "DIR", default_value = "/lib/firmware")]
    firmware: PathBuf,
    /// The board's ROM, if the trace does not hold it
    #[arg(long, value_name = "FILE")]
    vbios: Option<PathBuf>,
    /// The size of VRAM, if the trace does not show it
    #[arg(long, value_name = "MIB")]
    vram: Option<u64>,
    /// The trace, or its parts in order
    #[arg(required = true)]
    trace: Vec<PathBuf>,
}

fn describe(difference: &Difference) -> String {
    let Difference {
        place,
        register,
        traced,
        modelled,
        count,
    } = difference;
    let again = match count {
        1 => String::new(),
        _ => format!(" ({count} reads)"),
    };
    format!("{place}: {register:#08x} gave {traced:#010x}, the model {modelled:#010x}{again}")
}

pub fn run(options: Options) -> Outcome {
    let trace = Trace::open(&options.trace)?;
    let chip = options.chip.or(trace.chip());
    let chip = chip.ok_or("the trace shows no chip that the model knows; give --chip")?;
    let replay = trace.replay(Config {
        vbios: options.vbios,
        vram_mib: options.vram.or(trace.vram_mib()),
        display: trace.has_display(),
        ..Config::new(chip, options.firmware)
    })?;
    let (differences, complaints) = (&replay.differences, &replay.complaints);
    print(differences.iter().map(describe))?;
    print(
        complaints
            .iter()
            .map(|(place, text)| format!("{place}: complaint: {text}")),
    )?;
    print(
        replay
            .left_out
            .iter()
            .map(|what| format!("Not checked: {what}.")),
    )?;
    print([format!(
        "{chip}: reads compared: {}, differences: {}, complaints: {}",
        replay.compared,
        differences.len(),
        complaints.len()
    )])?;
    Ok(replay.is_clean())
}
