// SPDX-License-Identifier: GPL-2.0

//! Runs one command on several GPUs, and merges the results.

use crate::output::{section, Output};
use crate::select::{Selector, Target};
use nvgsp_host::failure::Result;
use nvgsp_host::parallel::concurrently;
use serde_json::{json, Value};

/// Converts one GPU's result to an element of the JSON array: an object that includes the GPU's
/// address.
pub fn element(name: Selector, result: Value) -> Value {
    let mut object = json!({ "address": name.address().map(|address| address.to_string()) });
    match result {
        Value::Object(members) => members
            .into_iter()
            .for_each(|(key, value)| object[key] = value),
        list => object["result"] = list,
    }
    object
}

/// Runs `command` on each of the GPUs `names` in parallel. If it fails for one GPU, the error
/// becomes that GPU's result and the other GPUs are not affected.
pub fn each(
    target: Target<'_>,
    names: &[Selector],
    command: impl Fn(Target<'_>) -> Result<Output> + Sync,
) -> Output {
    let run =
        |&name: &Selector| command(target.only(name)).unwrap_or_else(|failure| (&failure).into());
    join(names, concurrently(names, run))
}

/// Merges the `outputs` of the GPUs `names` into one result, whose exit code is the highest of
/// theirs.
pub fn join(names: &[Selector], outputs: Vec<Output>) -> Output {
    let verdict = outputs.iter().filter_map(|output| output.verdict).max();
    let (elements, sections): (Vec<Value>, String) = names
        .iter()
        .zip(outputs)
        .map(|(&name, output)| {
            (
                element(name, output.json),
                section(&name.to_string(), &output.text),
            )
        })
        .unzip();
    Output {
        verdict,
        ..Output::new(elements.into(), sections.trim_start())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::failure::Kind;
    use nvgsp_host::fake::Machine;

    #[test]
    fn a_failure_hides_no_other_result_and_the_worst_code_counts() {
        let machine = Machine::new();
        machine.gpu("0000:02:00.0", Some("nvgsp"));
        let names = ["01:00.0", "02:00.0", "7"].map(|name| Selector::parse(name).unwrap());
        let output = each(Target::new(&machine.system), &names, |target| {
            target.bound()?;
            Ok(Output::new(json!({"a": 1}), "a").failing_if(true, Kind::Unhealthy))
        });
        assert_eq!(output.verdict, Some(Kind::Unhealthy));
        assert_eq!(output.json[0]["address"], "0000:01:00.0");
        assert_eq!(output.json[0]["error"]["kind"], "not_found");
        assert_eq!(output.json[1], json!({"address": "0000:02:00.0", "a": 1}));
        assert_eq!(output.json[2]["address"], Value::Null);
        assert!(
            output.text.contains("\n0000:02:00.0\n  a\n"),
            "{}",
            output.text
        );
    }
}
