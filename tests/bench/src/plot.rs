// SPDX-License-Identifier: GPL-2.0

//! Draws the results as an SVG plot. Each plotted figure has a panel with one bar for each driver,
//! and a whisker that shows the range of the runs.

use crate::figure::{number, Place, Row};
use vm::Driver;

const COLOURS: [&str; 3] = ["#0072b2", "#e69f00", "#999999"];
const COLUMNS: usize = 2;
const PANEL: (usize, usize) = (380, 96);
/// The x coordinate at which a panel's bars start. `LONGEST` is the length of the longest bar.
const LEFT: f64 = 80.0;
const LONGEST: f64 = 235.0;

fn panel(index: usize, row: &Row) -> String {
    let (x, y) = (index % COLUMNS * PANEL.0, index / COLUMNS * PANEL.1);
    let summaries = Driver::ALL.map(|driver| row.summary(driver));
    let most = summaries.iter().flatten().map(|summary| summary.most);
    let scale = LONGEST / most.fold(f64::MIN_POSITIVE, f64::max);
    let mut svg = format!(
        "<g transform='translate({x} {y})'>\n\
         <text x='10' y='22' font-weight='bold'>{}</text>\n",
        row.title()
    );
    for (line, summary) in summaries.iter().enumerate() {
        let Some(summary) = summary else { continue };
        let [length, from, to] =
            [summary.median, summary.least, summary.most].map(|value| value.max(0.0) * scale);
        let (driver, colour, value) = (Driver::ALL[line], COLOURS[line], number(summary.median));
        svg += &format!(
            "<g transform='translate({LEFT} {top})'>\
             <text x='-6' y='12' text-anchor='end'>{driver}</text>\
             <rect width='{length:.1}' height='15' fill='{colour}'/>\
             <path d='M{from:.1} 4v7m0 -3.5H{to:.1}m0 -3.5v7' stroke='black' fill='none'/>\
             <text x='{label:.1}' y='12'>{value}</text></g>\n",
            top = 30 + 19 * line,
            label = to + 6.0,
        );
    }
    svg + "</g>\n"
}

pub fn render(rows: &[Row]) -> String {
    let compared = rows.iter().filter(|row| row.ratio().is_some());
    let chosen = compared.filter(|row| row.figure.place == Place::TableAndPlot);
    let panels: Vec<_> = chosen.enumerate().map(|(i, row)| panel(i, row)).collect();
    let (width, foot) = (
        COLUMNS * PANEL.0,
        panels.len().div_ceil(COLUMNS) * PANEL.1 + 20,
    );
    format!(
        "<!-- SPDX-License-Identifier: GPL-2.0 -->\n\
         <svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{}\
         <text x='10' y='{foot}'>Medians and ranges; shorter is better. \
         Measured in QEMU on a model of the GPU: not hardware figures.</text>\n</svg>\n",
        panels.concat(),
        height = foot + 12,
    )
}
