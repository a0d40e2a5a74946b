// SPDX-License-Identifier: GPL-2.0

//! Parses the manual's tables of assumptions and differences, whose rows a trial's report judges.

const MODEL: &str = include_str!("../../../../Documentation/model.rst");
const DIFFERENCES: &str = include_str!("../../../../Documentation/differences.rst");

/// A row of a table whose first column is "Id".
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Row {
    pub(super) id: String,
    /// The row's other cells, each joined into one line.
    pub(super) cells: Vec<String>,
}

pub(super) fn assumptions() -> Vec<Row> {
    rows(MODEL)
}

pub(super) fn differences() -> Vec<Row> {
    rows(DIFFERENCES)
}

/// Parses the reStructuredText list table whose directive comes just before `text`.
fn table(text: &str) -> Vec<Vec<String>> {
    let mut rows: Vec<Vec<String>> = Vec::new();
    let indented = |line: &&str| line.is_empty() || line.starts_with(' ');
    for line in text.lines().skip(1).take_while(indented) {
        if line.starts_with("   * -") {
            rows.push(Vec::new());
        }
        let Some(row) = rows.last_mut() else { continue };
        let start = line.strip_prefix("   * -").or(line.strip_prefix("     -"));
        row.extend(start.map(|_| String::new()));
        if let Some(cell) = row.last_mut() {
            let longer = format!("{cell} {}", start.unwrap_or(line).trim());
            *cell = longer.trim().replace("``", "");
        }
    }
    rows
}

fn rows(page: &str) -> Vec<Row> {
    let tables = page.split(".. list-table::").skip(1).map(table);
    tables
        .filter(|rows| rows.first().is_some_and(|header| header[0] == "Id"))
        .flat_map(|rows| rows.into_iter().skip(1))
        .map(|mut cells| Row {
            id: cells.remove(0),
            cells,
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tables_with_ids_count() {
        let page = ".. list-table::\n\n   * - Other\n   * - ``no``\n\n\
            .. list-table::\n   :widths: 1 2\n\n   * - Id\n     - Text\n     - Fault\n   \
            * - ``one``\n     - Two ``long``\n       lines.\n     -\n\nProse.\n   * - ``no``\n";
        let cells = vec!["Two long lines.".into(), String::new()];
        let id = "one".into();
        assert_eq!(rows(page), [Row { id, cells }]);
    }
}
