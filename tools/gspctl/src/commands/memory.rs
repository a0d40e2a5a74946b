// SPDX-License-Identifier: GPL-2.0

//! `gspctl memory`: lists the remapped rows and the retired pages of VRAM.

use crate::output::{cell, columns, fields, members, section, Output};
use crate::select::Target;
use crate::views::if_supported;
use nvgsp::memory::{Cause, Page, RemappedRows, RetiredPages, Row};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_verdict::time;
use serde_json::{json, Value};

fn rows_json(record: RemappedRows) -> Value {
    let row = |row: &Row| {
        json!({
            "partition": row.partition,
            "sublocation": row.sublocation,
            "cause": row.cause.name(),
            "pending": row.pending,
            "time": time::from_seconds(row.time.into()),
        })
    };
    json!({
        "correctable": record.count(Cause::Correctable),
        "uncorrectable": record.count(Cause::Uncorrectable),
        "pending": record.pending,
        "failed": record.failed,
        "rows": record.rows.iter().map(row).collect::<Value>(),
    })
}

fn pages_json(record: RetiredPages) -> Value {
    let page = |page: &Page| {
        json!({
            "page": format!("{:#x}", page.number),
            "page_without_ecc": format!("{:#x}", page.number_without_ecc),
            "cause": page.cause.name(),
            "pending": page.pending,
            "time": time::from_seconds(page.time.into()),
        })
    };
    json!({
        "correctable": record.count(Cause::Correctable),
        "uncorrectable": record.count(Cause::Uncorrectable),
        "pending": record.pending,
        "pages": record.pages.iter().map(page).collect::<Value>(),
    })
}

/// Formats the totals of the remapped rows or retired pages, followed by a table of the entries in
/// `record[list]`. `places` gives the heading and key of the columns that locate an entry.
fn record_text(title: &str, record: &Value, list: &str, places: &[(&str, &str)]) -> String {
    let Some(entries) = record[list].as_array() else {
        return section(title, "not supported");
    };
    let totals = [
        ("For correctable errors", "correctable"),
        ("For uncorrectable errors", "uncorrectable"),
        ("Waiting for a reset", "pending"),
        ("A repair has failed", "failed"),
    ];
    let mut text = fields(
        totals
            .iter()
            .filter_map(|(label, key)| Some((label, cell(record.get(key)?)))),
    );
    if !entries.is_empty() {
        let rest = [("CAUSE", "cause"), ("PENDING", "pending"), ("TIME", "time")];
        text += &format!("\n{}", columns(entries, &[places, &rest].concat()));
    }
    section(title, &text)
}

pub fn run(target: Target<'_>) -> Result<Output> {
    let (_, device) = target.open()?;
    let rows = if_supported(device.remapped_rows())?;
    let pages = if_supported(device.retired_pages())?;
    if rows.is_none() && pages.is_none() {
        return Err(Failure::new(
            Kind::Unsupported,
            "this GPU neither remaps rows nor retires pages",
        )
        .hint("usually only GPUs with ECC memory have these repairs"));
    }
    let spare = if_supported(device.spare_rows())?.map(|banks| {
        json!({ "max": banks.max, "high": banks.high, "partial": banks.partial, "low": banks.low, "none": banks.none })
    });
    let json = json!({
        "remapped_rows": rows.map(rows_json),
        "banks_by_spare_rows": spare,
        "retired_pages": pages.map(pages_json),
    });
    let places = [("PARTITION", "partition"), ("SUBLOCATION", "sublocation")];
    let mut text = record_text("Remapped rows", &json["remapped_rows"], "rows", &places);
    if let Some(spare) = &spare {
        text += &section(
            "Banks, by the spare rows that they have left",
            &members(spare),
        );
    }
    text += &record_text(
        "Retired pages",
        &json["retired_pages"],
        "pages",
        &[("PAGE", "page")],
    );
    Ok(Output::new(json, text.trim_start()))
}
