// SPDX-License-Identifier: GPL-2.0

//! Formats the results of commands, as aligned text and as JSON.

use nvgsp_host::failure::{Failure, Kind, Result};
use serde_json::{json, Value};
use std::io::{self, Write};

/// A command's result, both as JSON and as text.
pub struct Output {
    pub json: Value,
    pub text: String,
    /// The kind of failure that sets the exit code, if the result is printed normally but is bad
    /// news.
    pub verdict: Option<Kind>,
}

impl Output {
    pub fn new(json: Value, text: impl Into<String>) -> Self {
        Self {
            json,
            text: text.into(),
            verdict: None,
        }
    }

    pub fn failing_if(mut self, bad: bool, kind: Kind) -> Self {
        self.verdict = bad.then_some(kind);
        self
    }
}

/// Converts a failure to a result, so that it can be printed among the results of other GPUs.
impl From<&Failure> for Output {
    fn from(failure: &Failure) -> Self {
        let hint = failure.hint.as_ref().map(|hint| format!("hint: {hint}\n"));
        Self {
            json: json!({ "error": failure_json(failure) }),
            text: format!("gspctl: {}\n{}", failure.message, hint.unwrap_or_default()),
            verdict: Some(failure.kind),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Printer {
    pub json: bool,
}

impl Printer {
    /// Prints `output` as text, or as one line of JSON. Returns `false` if the reader has closed
    /// the pipe.
    pub fn print(self, output: &Output) -> Result<bool> {
        let text = if self.json {
            json_line(&output.json)
        } else {
            sanitize(&output.text)
        };
        if text.is_empty() {
            return Ok(true);
        }
        let mut stdout = io::stdout().lock();
        match writeln!(stdout, "{}", text.trim_end()).and_then(|()| stdout.flush()) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            Err(error) => Err(Failure::new(
                Kind::Failed,
                format!("cannot write the output: {error}"),
            )),
        }
    }

    pub fn print_failure(self, failure: &Failure) {
        let output = Output::from(failure);
        if self.json && self.print(&output).is_ok() {
            return;
        }
        // If standard error is closed too, only the exit code can report the failure.
        let _ = io::stderr().write_all(sanitize(&output.text).as_bytes());
    }
}

pub fn failure_json(failure: &Failure) -> Value {
    json!({
        "kind": failure.kind.describe().0,
        "exit_code": failure.kind as u8,
        "message": failure.message,
        "hint": failure.hint,
        "status": failure.status.map(|status| status.0),
        "status_name": failure.status.and_then(|status| status.name()),
    })
}

/// Escapes every control character except newline. File names and input files may contain any.
fn escape_controls(text: &str, escape: fn(u32) -> String) -> String {
    text.chars()
        .fold(String::with_capacity(text.len()), |mut safe, c| {
            if c.is_control() && c != '\n' {
                safe += &escape(c.into());
            } else {
                safe.push(c);
            }
            safe
        })
}

fn sanitize(text: &str) -> String {
    escape_controls(text, |code| format!("\\x{code:02x}"))
}

/// Formats `value` as one line of JSON. This also escapes DEL and the C1 control characters, which
/// JSON allows in strings but which a terminal may act on.
fn json_line(value: &Value) -> String {
    escape_controls(&value.to_string(), |code| format!("\\u{code:04x}"))
}

/// Formats a JSON value for a table cell. Null becomes a dash.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::Object(members) if members.is_empty() => "none".into(),
        Value::Object(members) => {
            let pairs = members
                .iter()
                .map(|(key, value)| format!("{key}={}", cell(value)));
            pairs.collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    }
}

/// Formats a value like [`cell`], followed by `unit` unless the value is null.
pub fn quantity(value: &Value, unit: &str) -> String {
    match value {
        Value::Null => cell(value),
        _ => format!("{} {unit}", cell(value)).trim_end().to_owned(),
    }
}

/// Formats rows as lines with aligned columns.
pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = rows.into_iter().collect();
    let width = |column: usize| {
        let widest = rows
            .iter()
            .filter_map(|row| row.get(column))
            .map(|c| c.chars().count())
            .max();
        // One overlong cell, as a damaged dump may hold, must not widen every line.
        widest.unwrap_or(0).min(80)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(width)
        .collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<String> = row
            .iter()
            .zip(&widths)
            .map(|(c, &w)| format!("{c:w$}"))
            .collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Formats JSON objects as a table. Each of `columns` is a heading and the JSON key to show under
/// it.
pub fn columns(objects: &[Value], columns: &[(&str, &str)]) -> String {
    let headings = columns.iter().map(|column| column.0.to_owned()).collect();
    let rows = objects
        .iter()
        .map(|object| columns.iter().map(|c| cell(&object[c.1])).collect());
    table(std::iter::once(headings).chain(rows))
}

/// Formats `label: value` lines, with the values aligned.
pub fn fields<L: AsRef<str>>(fields: impl IntoIterator<Item = (L, String)>) -> String {
    table(
        fields
            .into_iter()
            .map(|(label, value)| vec![format!("{}:", label.as_ref()), value]),
    )
}

/// Formats the members of a JSON object as aligned `key: value` lines.
pub fn members(object: &Value) -> String {
    fields(
        object
            .as_object()
            .into_iter()
            .flatten()
            .map(|(key, value)| (key, cell(value))),
    )
}

/// Formats a blank line, a title, and `body` indented under the title.
pub fn section(title: &str, body: &str) -> String {
    let body = if body.is_empty() { "none" } else { body };
    body.lines().fold(format!("\n{title}\n"), |text, line| {
        text + if line.is_empty() { "" } else { "  " } + line + "\n"
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let rows = [json!({"a": "long value", "b": true}), json!({"a": 7})];
        assert_eq!(
            columns(&rows, &[("A", "a"), ("B", "b")]),
            "A           B\nlong value  yes\n7           -\n"
        );
    }

    #[test]
    fn an_overlong_cell_widens_only_its_own_line() {
        let text = table([
            vec!["x".repeat(100_000), "1".into()],
            vec!["y".into(), "2".into()],
        ]);
        assert_eq!(
            text.lines().map(str::len).collect::<Vec<_>>(),
            [100_003, 83]
        );
    }

    #[test]
    fn controls_are_escaped_in_both_forms() {
        let text = "é\x1b[2J\u{9b}\x7f\"";
        assert_eq!(sanitize(text), r#"é\x1b[2J\x9b\x7f""#);
        let line = json_line(&json!(text));
        assert_eq!(line, r#""é\u001b[2J\u009b\u007f\"""#);
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }
}
