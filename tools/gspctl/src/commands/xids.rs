// SPDX-License-Identifier: GPL-2.0

//! `gspctl xids`: lists the Xid errors that a GPU has reported.

use crate::output::{cell, Output, Printer};
use crate::select::{Selector, Target};
use crate::several;
use crate::views::xids::{title, to_json, to_text};
use nvgsp::{Gpu, State, Watch, Watched, Xid};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_verdict::time;
use serde_json::{json, Value};
use std::io;

fn describe(xids: &[Xid]) -> Output {
    let text = if xids.is_empty() {
        "No Xids".into()
    } else {
        to_text(xids)
    };
    Output::new(json!({ "xids": to_json(xids) }), text)
}

fn unreadable(gpu: &Gpu, error: &io::Error) -> Failure {
    Failure::io("read", &gpu.path("nvgsp/xids"), error)
        .hint("load the nvgsp that came with this gspctl")
}

pub fn show(target: Target<'_>) -> Result<Output> {
    let gpu = target.bound()?;
    Ok(describe(
        &gpu.xids().map_err(|error| unreadable(&gpu, &error))?,
    ))
}

/// A GPU that `--follow` is watching, with the Xids that have already been printed.
struct Followed {
    gpu: Gpu,
    /// Watches on the Xid count and on the state, which shows when the GPU is gone.
    watches: [Watch; 2],
    known: Vec<Xid>,
}

impl Followed {
    fn start(target: Target<'_>) -> Result<Self> {
        let gpu = target.bound()?;
        let failed = |error| unreadable(&gpu, &error);
        let watch = |watched| gpu.watch(watched).map_err(failed);
        Ok(Self {
            watches: [watch(Watched::Xids)?, watch(Watched::State)?],
            known: gpu.xids().map_err(failed)?,
            gpu,
        })
    }

    /// Returns the Xids whose count has grown, oldest first, and whether the GPU is still present.
    fn news(&mut self) -> (Vec<Xid>, bool) {
        let [count, state] = self.watches.each_ref().map(Watch::read);
        let present = count.is_ok() && state.is_ok_and(|state| state != State::Gone.name());
        let Ok(now) = self.gpu.xids() else {
            return (Vec::new(), false);
        };
        let known = |xid: &Xid| {
            self.known
                .iter()
                .any(|old| (old.number, old.count) == (xid.number, xid.count))
        };
        let mut news: Vec<Xid> = now.iter().filter(|xid| !known(xid)).cloned().collect();
        news.sort_by_key(|xid| xid.last_ns);
        self.known = now;
        (news, present)
    }

    fn name(&self) -> Selector {
        Selector::Address(self.gpu.address())
    }

    fn line(&self, xid: &Xid) -> String {
        let moment = cell(&json!(time::from_nanoseconds(xid.last_ns)));
        format!(
            "{moment} {} {} ({} so far): {}\n",
            self.name(),
            title(xid),
            xid.count,
            xid.text
        )
    }
}

/// Prints `first`, and then each new Xid, until no GPU is left. `shape` wraps one GPU's JSON
/// result.
fn follow(
    mut followed: Vec<Followed>,
    first: Output,
    shape: fn(Selector, Value) -> Value,
    printer: Printer,
) -> Result<Output> {
    if followed.is_empty() || !printer.print(&first)? {
        return Ok(first);
    }
    loop {
        for index in (0..followed.len()).rev() {
            let gpu = &mut followed[index];
            let (news, present) = gpu.news();
            if !news.is_empty() {
                let text: String = news.iter().map(|xid| gpu.line(xid)).collect();
                let output = Output::new(shape(gpu.name(), describe(&news).json), text);
                if !printer.print(&output)? {
                    return Ok(output);
                }
            }
            if !present {
                let name = followed.remove(index).name();
                let gone = Failure::new(
                    Kind::Unhealthy,
                    format!("{name} was unbound or has left the bus"),
                )
                .hint("`gspctl list` shows the GPUs");
                if followed.is_empty() {
                    return Err(gone);
                }
                let output = Output::from(&gone);
                printer.print(&Output::new(shape(name, output.json), output.text))?;
            }
        }
        Watch::wait(followed.iter().flat_map(|gpu| &gpu.watches), None).map_err(|error| {
            Failure::new(Kind::Failed, format!("cannot wait for Xids: {error}"))
        })?;
    }
}

pub fn follow_one(target: Target<'_>, printer: Printer) -> Result<Output> {
    let gpu = Followed::start(target)?;
    let first = describe(&gpu.known);
    follow(vec![gpu], first, |_, result| result, printer)
}

pub fn follow_several(target: Target<'_>, names: &[Selector], printer: Printer) -> Result<Output> {
    let started: Vec<_> = names
        .iter()
        .map(|&name| Followed::start(target.only(name)))
        .collect();
    let results = started.iter().map(|gpu| {
        gpu.as_ref()
            .map_or_else(Output::from, |gpu| describe(&gpu.known))
    });
    let first = several::join(names, results.collect());
    let shape = |name, result| json!([several::element(name, result)]);
    follow(
        started.into_iter().flatten().collect(),
        first,
        shape,
        printer,
    )
}
