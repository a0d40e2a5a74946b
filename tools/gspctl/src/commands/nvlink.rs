// SPDX-License-Identifier: GPL-2.0

//! `gspctl nvlink`: prints each NVLink's state, rate and error counts.

use crate::output::{cell, table, Output};
use crate::select::Target;
use crate::views::if_supported;
use nvgsp::nvlink::{Counter, Link};
use nvgsp_host::failure::{Failure, Kind, Result};
use serde_json::{json, Value};

pub fn run(target: Target<'_>) -> Result<Output> {
    let (_, device) = target.open()?;
    let links = if_supported(device.nvlinks())?.unwrap_or_default();
    if links.is_empty() {
        return Err(Failure::new(Kind::Unsupported, "this GPU has no NVLink")
            .hint("`gspctl pcie` shows its link to the host"));
    }
    let describe = |link: &Link| {
        json!({
            "link": link.id,
            "state": link.state.name(),
            "connected": link.connected,
            "lanes": link.lanes,
            "line_rate_mbps": link.line_rate_mbps,
            "data_rate_kibps": link.data_rate_kibps,
        })
    };
    let mut objects: Vec<Value> = links.iter().map(describe).collect();
    let mut headings = ["LINK", "STATE", "LANES", "Mb/s PER LANE"]
        .map(String::from)
        .to_vec();
    // Skip unconnected links. They may be held in reset, and then have no counters to read.
    let used: Vec<Link> = links.iter().copied().filter(Link::is_in_use).collect();
    let mut shown = Vec::new();
    for &counter in Counter::ALL {
        let counts = if used.is_empty() {
            None
        } else {
            if_supported(device.nvlink_errors(&used, counter))?
        };
        for (link, object) in links.iter().zip(&mut objects) {
            let own = used
                .iter()
                .zip(counts.iter().flatten())
                .find(|(used, _)| used.id == link.id);
            object["errors"][counter.name()] = json!(own.map(|(_, count)| count));
        }
        shown.extend(counts.map(|_| counter.name()));
    }
    headings.extend(shown.iter().map(|name| name.to_uppercase()));
    let rows = objects.iter().map(|link| {
        let own = ["link", "state", "lanes", "line_rate_mbps"].map(|key| cell(&link[key]));
        let errors = shown.iter().map(|name| cell(&link["errors"][name]));
        own.into_iter().chain(errors).collect()
    });
    let text = table(std::iter::once(headings).chain(rows));
    Ok(Output::new(json!({ "links": objects }), text))
}
