// SPDX-License-Identifier: GPL-2.0

//! `gspctl man` and `gspctl completions`, which are generated from the command line's definition.

use crate::output::Output;
use clap::Command;
use clap_mangen::roff::{bold, roman, Roff};
use clap_mangen::Man;
use nvgsp_host::failure::Kind;
use serde_json::json;
use std::io::{self, Write};

const DESCRIPTION: &str = "\
gspctl talks to the firmware (GSP) of the NVIDIA GPUs that the nvgsp driver holds. \
It sends each request at the least fwctl scope that the request needs, and asks for \
--allow-taint before one that taints the kernel. Most commands need root. \
With several GPUs, a command that changes one needs --gpu.";

const EXAMPLES: [(&str, &str); 5] = [
    (
        "gspctl check --repair",
        "Judge every GPU, and reset those that need it.",
    ),
    (
        "gspctl bind 0000:01:00.0",
        "Give a GPU to nvgsp until the next boot.",
    ),
    (
        "gspctl --json sensors --watch 0.5",
        "Print one JSON object twice a second.",
    ),
    (
        "gspctl call BUS_GET_INFO_V2 --pad --hex '01000000 2d000000'",
        "Read one item, index 0x2d, of a list.",
    ),
    ("gspctl dump --save gpu.dump", "Keep the dump of a failure."),
];

/// Returns the roff text that one of `Man`'s methods writes.
fn render(man: &Man, section: fn(&Man, &mut dyn Write) -> io::Result<()>) -> String {
    let mut text = Vec::new();
    // Writing to memory cannot fail.
    let _ = section(man, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}

/// Returns a list of terms in bold type, each with its meaning.
fn list(items: impl IntoIterator<Item = (String, String)>) -> String {
    let mut roff = Roff::new();
    for (term, meaning) in items {
        roff.control("TP", []).text([bold(term)]);
        roff.text([roman(meaning)]);
    }
    roff.render()
}

/// Describes every command below `parent`, with its options. `clap_mangen` would give each command
/// a page of its own, and `gspctl man` prints a single page.
fn commands(parent: &Command, path: &str) -> String {
    let mut page = String::new();
    for command in parent.get_subcommands().filter(|c| !c.is_hide_set()) {
        let path = format!("{path} {}", command.get_name());
        let about = command.get_about().map(ToString::to_string);
        page += &list([(path.clone(), about.unwrap_or_default())]);
        let man = Man::new(command.clone().disable_help_flag(true));
        let options = render(&man, Man::render_options_section);
        if options.contains(".SH OPTIONS") {
            page += &(options.replace(".SH OPTIONS", ".RS") + ".RE\n");
        }
        page += &commands(command, &path);
    }
    page
}

/// Returns the man page, gspctl(8).
pub fn man(cli: Command) -> Output {
    let commands = commands(&cli, "gspctl");
    let man = Man::new(cli.long_about(DESCRIPTION))
        .title("GSPCTL")
        .section("8")
        // Without quotes, roff would take the source for the date.
        .date("\"\"")
        .source(concat!("nvgsp ", env!("CARGO_PKG_VERSION")));
    let failures = Kind::ALL.map(|kind| (kind as u8, kind.describe().1));
    let exits = [(0, "Success")].into_iter().chain(failures);
    let page = [
        render(&man, Man::render_title),
        render(&man, Man::render_name_section),
        render(&man, Man::render_synopsis_section),
        render(&man, Man::render_description_section),
        render(&man, Man::render_options_section),
        format!(".SH COMMANDS\n{commands}"),
        ".SH EXIT STATUS\n".into(),
        list(exits.map(|(code, meaning)| (code.to_string(), meaning.into()))),
        ".SH EXAMPLES\n".into(),
        list(EXAMPLES.map(|(line, meaning)| (line.into(), meaning.into()))),
    ]
    .concat();
    // Each piece begins with the same definitions, which the page needs only once.
    let preamble = Roff::new().render();
    let page = preamble.clone() + &page.replace(&preamble, "");
    Output::new(json!({ "man": page }), page)
}

pub fn completions(mut cli: Command, shell: clap_complete::Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "gspctl", &mut script);
    // Printing would escape the tabs that indent some of these scripts.
    let script = String::from_utf8_lossy(&script).replace('\t', "    ");
    Output::new(
        json!({ "shell": shell.to_string(), "script": script }),
        script,
    )
}
