// SPDX-License-Identifier: GPL-2.0

//! Formats the results as text. The tables are valid reStructuredText, for use in the manual.

use crate::figure::{number, Place, Row, Summary};
use vm::Driver;

fn cell(summary: Option<Summary>) -> String {
    let Some(summary) = summary else {
        return String::new();
    };
    let [median, least, most] = [summary.median, summary.least, summary.most].map(number);
    match least == most {
        true => median,
        false => format!("{median} ({least}–{most})"),
    }
}

fn cells(row: &Row) -> Vec<String> {
    let mut cells = vec![row.title()];
    cells.extend(Driver::ALL.map(|driver| cell(row.summary(driver))));
    cells.push(row.ratio().map_or(String::new(), |r| format!("{r:.2}")));
    cells.push(match (row.figure.target, row.is_met()) {
        (Some(target), Some(true)) => format!("met: {target}"),
        (Some(target), _) => format!("MISSED: {target}"),
        (None, _) => String::new(),
    });
    cells
}

fn table<'a>(heads: &[&str], rows: impl Iterator<Item = &'a Row>) -> String {
    let heads: Vec<String> = heads.iter().map(|&head| head.into()).collect();
    let body: Vec<_> = rows.map(cells).collect();
    let width = |column: usize| {
        let lines = body.iter().chain([&heads]);
        lines.fold(0, |most, line| line[column].chars().count().max(most))
    };
    let widths: Vec<_> = (0..heads.len()).map(width).collect();
    let rule: Vec<_> = widths.iter().map(|&width| "=".repeat(width)).collect();

    let lines = [&rule, &heads, &rule].into_iter().chain(&body);
    lines.chain([&rule]).fold(String::new(), |text, line| {
        let padded = line.iter().zip(&widths);
        let padded: Vec<_> = padded.map(|(c, &width)| format!("{c:width$}")).collect();
        text + padded.join("  ").trim_end() + "\n"
    })
}

pub fn render(setup: &[(String, String)], runs: usize, rows: &[Row]) -> String {
    let names = Driver::ALL.map(|driver| driver.to_string());
    let [ours, one, other] = names.each_ref().map(String::as_str);
    let (profile, main): (Vec<_>, Vec<_>) = rows
        .iter()
        .partition(|row| row.figure.place == Place::Profile);
    let setup: Vec<_> = setup.iter().map(|(k, v)| format!("{k}: {v}")).collect();
    format!(
        "{}\n{}\n{}\n\
         Medians of {runs} runs, with their range. The ratio is to the lower of the two peers.\n\
         These are not hardware figures: emulation inflates register reads most of all.\n",
        table(&["Profile", ours, one, other], profile.into_iter()),
        table(
            &["Measure", ours, one, other, "Ratio", "Target"],
            main.into_iter()
        ),
        setup.join("\n"),
    )
}
