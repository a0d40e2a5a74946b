// SPDX-License-Identifier: GPL-2.0

//! `gspctl call`: sends the firmware any control that the driver allows.

use crate::hex;
use crate::output::{fields, Output};
use crate::select::Target;
use nvgsp::{bytes, controls};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::input;
use serde_json::json;
use std::{fs, path::PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The control's name, as `gspctl controls` lists it, or its id in hex
    pub control: String,
    /// The parameters as hex bytes, in memory order
    #[arg(long, group = "params")]
    pub hex: Option<String>,
    /// Read the parameters as hex from this text file (- for standard input)
    #[arg(long, value_name = "FILE", group = "params")]
    pub hex_file: Option<PathBuf>,
    /// Read the parameters from this binary file (- for standard input)
    #[arg(short, long, group = "params")]
    pub file: Option<PathBuf>,
    /// Pad parameters that are too short with zeros
    #[arg(long, requires = "params")]
    pub pad: bool,
    /// Write the reply's parameters to this binary file
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Allow scopes 2 and 3, which taint the kernel until the next boot
    #[arg(long)]
    pub allow_taint: bool,
}

fn control_id(text: &str) -> Result<u32> {
    controls::find(text).ok_or_else(|| {
        let part = text.trim().to_ascii_uppercase().replace('-', "_");
        let near: Vec<&str> = controls::NAMES
            .iter()
            .map(|entry| entry.1)
            .filter(|name| name.contains(&part))
            .collect();
        Failure::new(Kind::Usage, format!("no control is called {text:?}")).hint(match near.len() {
            1..=4 => format!("did you mean {}?", near.join(" or ")),
            _ => "`gspctl controls` lists the names and ids".into(),
        })
    })
}

fn given_params(args: &Args) -> Result<Option<Vec<u8>>> {
    if let Some(text) = &args.hex {
        let bad = |why| Failure::new(Kind::Usage, format!("--hex: {why}"));
        return hex::parse(text).map(Some).map_err(bad);
    }
    if let Some(path) = &args.hex_file {
        return hex::parse_file(&input::read(path)?)
            .map(Some)
            .map_err(|why| input::invalid(path, why));
    }
    args.file.as_deref().map(input::read).transpose()
}

pub fn run(target: Target<'_>, args: &Args) -> Result<Output> {
    let id = control_id(&args.control)?;
    let label = controls::label(id);
    let given = given_params(args)?;
    let (_, mut device) = target.open()?;
    let control = *device.control(id)?;
    let mut params = match given {
        Some(params) => params,
        None if control.read_only => controls::default_request(&control),
        // Do not default to zeros for a write: they are a real setting, such as "ECC off".
        None => {
            return Err(Failure::new(
                Kind::Usage,
                format!("{label} changes the GPU, so it has no default parameters"),
            )
            .hint(format!(
                "give its {} bytes with --hex, --hex-file or --file",
                control.size
            )))
        }
    };
    // Never pad empty input. A failed export leaves an empty file, which must not be sent as zeros.
    if args.pad && (1..control.size).contains(&params.len()) {
        params.resize(control.size, 0);
    }
    if !control.read_only || controls::least_scope(&control, &params).taints() {
        target.explicit()?;
    }
    if args.allow_taint {
        device.allow_taint();
    }
    // Check first that the reply can be saved, because a control may clear the counter that it
    // reads.
    if let Some(path) = &args.output {
        fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .map_err(|e| Failure::io("write", path, &e))?;
    }

    let reply = device.call(id, &params)?;
    let mut text = fields([
        ("Control", format!("{label} ({id:#010x})")),
        ("Scope", reply.scope.to_string()),
        ("Status", reply.status.to_string()),
        ("Size", format!("{} bytes", reply.params.len())),
    ]);
    match &args.output {
        Some(path) => fs::write(path, &reply.params).map_err(|e| Failure::io("write", path, &e))?,
        None => text += &format!("\n{}", hex::dump(&reply.params)),
    }
    let json = json!({
        "name": controls::name(id),
        "id": format!("{id:#010x}"),
        "scope": reply.scope as u32,
        "status": reply.status.0,
        "status_name": reply.status.name(),
        "size": reply.params.len(),
        "params": bytes::hex(&reply.params),
    });
    Ok(Output::new(json, text))
}
