// SPDX-License-Identifier: GPL-2.0

//! `gspctl logs`: prints what debugfs and the kernel log contain about a GPU.

use crate::output::{members, section, Output};
use crate::views::logs::{buffer_json, buffers, buffers_text, lines_text, pairs_json, read};
use crate::{hex, select::Target};
use clap::builder::PossibleValuesParser;
use nvgsp::{bytes, log::Log};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::kmsg;
use serde_json::{json, Value};
use std::{fs, path::PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// Print this buffer's contents in hex
    #[arg(value_parser = PossibleValuesParser::new(nvgsp::log::ALL))]
    pub buffer: Option<String>,
    /// Write the raw log buffers into this directory
    #[arg(long, value_name = "DIR")]
    pub save: Option<PathBuf>,
}

pub fn run(target: Target<'_>, args: &Args) -> Result<Output> {
    let gpu = target.bound()?;
    let raw: Vec<(&str, Vec<u8>)> = buffers(&gpu)
        .filter(|(name, _)| args.buffer.as_ref().is_none_or(|only| only == name))
        .map(|(name, raw)| Ok((name, raw?)))
        .collect::<Result<_>>()?;
    if let (Some(name), []) = (&args.buffer, &raw[..]) {
        return Err(Failure::new(
            Kind::Unsupported,
            format!("this GPU has no log buffer called {name}"),
        )
        .hint("`gspctl logs` lists its buffers"));
    }

    if let Some(folder) = &args.save {
        fs::create_dir_all(folder).map_err(|e| Failure::io("create", folder, &e))?;
        let mut saved = Vec::new();
        for (name, buffer) in &raw {
            let path = folder.join(name);
            fs::write(&path, buffer).map_err(|e| Failure::io("write", &path, &e))?;
            saved.push(path.display().to_string());
        }
        let text = format!("Saved {}", saved.join(", "));
        return Ok(Output::new(json!({ "saved": saved }), text));
    }
    if let [(name, buffer)] = &raw[..] {
        let log = Log::parse(buffer).ok_or_else(|| {
            Failure::new(
                Kind::Failed,
                format!("{name} has only {} bytes", buffer.len()),
            )
        })?;
        let text = format!(
            "{name}: {} words written\n{}",
            log.put,
            hex::dump(&log.data)
        );
        return Ok(Output::new(buffer_json(name, buffer), text));
    }

    let buffers: Vec<Value> = raw
        .iter()
        .map(|(name, buffer)| buffer_json(name, buffer))
        .collect();
    let json = json!({
        "buffers": buffers,
        "queue": pairs_json(&read(&gpu, "queue")?),
        "rpcs": bytes::lines(&read(&gpu, "rpcs")?),
        "kernel": kmsg::about(target.system, &gpu),
    });
    let text = buffers_text(&buffers)
        + &section("Queue", &members(&json["queue"]))
        + &lines_text("Recent messages", &json["rpcs"])
        + &lines_text("Kernel log", &json["kernel"]);
    Ok(Output::new(json, text.trim_start()))
}
