// SPDX-License-Identifier: GPL-2.0

//! Reads the results of one KUnit suite, which are in the kernel's KTAP format.

use anyhow::{bail, ensure, Result};

/// How a test ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The test passed.
    Passed,
    /// The test failed, with this message.
    Failed(String),
    /// The test was skipped, for this reason.
    Skipped(String),
}

/// Returns the name and the result of each test case. Fails if the suite is empty or did not
/// finish.
pub fn parse(results: &str) -> Result<Vec<(String, Verdict)>> {
    let (mut cases, mut planned, mut notes) = (Vec::new(), None, String::new());
    for line in results.lines() {
        let text = line.trim_start();
        // The suite's own result is not indented, its cases are indented by 4, and the results for
        // a case's parameters are indented further.
        match (line.len() - text.len(), result(text)) {
            (4, Some((name, verdict))) => {
                let notes = std::mem::take(&mut notes);
                cases.push(match verdict {
                    Verdict::Failed(_) => (name.into(), Verdict::Failed(notes)),
                    other => (name.into(), other),
                });
            }
            (4, None) if text.starts_with("1..") => planned = text[3..].parse().ok(),
            (0, Some((_, verdict))) => {
                ensure!(!cases.is_empty(), "the suite has no cases:\n{results}");
                ensure!(
                    planned == Some(cases.len()),
                    "cases are missing:\n{results}"
                );
                let failed = |verdict: &Verdict| matches!(verdict, Verdict::Failed(_));
                let explained = !failed(&verdict) || cases.iter().any(|(_, v)| failed(v));
                ensure!(explained, "the suite failed:\n{results}");
                return Ok(cases);
            }
            _ => notes += &format!("{text}\n"),
        }
    }
    bail!("the suite did not finish:\n{results}")
}

fn result(line: &str) -> Option<(&str, Verdict)> {
    let (rest, verdict) = match line.strip_prefix("not ok ") {
        Some(rest) => (rest, Verdict::Failed(String::new())),
        None => (line.strip_prefix("ok ")?, Verdict::Passed),
    };
    let (_number, name) = rest.split_once(' ')?;
    Some(match name.split_once(" # SKIP") {
        Some((name, why)) if verdict == Verdict::Passed => {
            (name, Verdict::Skipped(why.trim().into()))
        }
        _ => (name, verdict),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SUITE: &str = "KTAP version 1\n1..1\n    1..3\n    ok 1 a\n    # b: 1 != 2\n    \
                         not ok 2 b\n    ok 3 c # SKIP no need\nnot ok 1 suite\n";

    #[test]
    fn gives_each_case_its_verdict() {
        let cases = parse(SUITE).unwrap();
        assert_eq!(cases[0], ("a".into(), Verdict::Passed));
        assert_eq!(
            cases[1],
            ("b".into(), Verdict::Failed("# b: 1 != 2\n".into()))
        );
        assert_eq!(cases[2], ("c".into(), Verdict::Skipped("no need".into())));
    }

    #[test]
    fn refuses_a_suite_that_proves_nothing() {
        for broken in [
            "",
            "    1..0\nok 1 suite\n",
            "    1..1\n    ok 1 a\n",
            "    1..2\n    ok 1 a\nok 1 suite\n",
            "    1..1\n    ok 1 a\nnot ok 1 suite\n",
        ] {
            assert!(parse(broken).is_err(), "{broken:?}");
        }
    }
}
