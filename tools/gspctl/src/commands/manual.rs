// SPDX-License-Identifier: GPL-2.0

//! `man` and `completions`, both made from the command line's definition.

use crate::output::Output;
use clap::{builder::StyledStr, Arg, Command};
use nvgsp_host::failure::Kind;
use serde_json::json;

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

fn roff(text: &str) -> String {
    text.replace('\\', "\\e")
        .replace('-', "\\-")
        .replace('\'', "\\(aq")
        .replace('`', "\"")
}

fn item(term: &str, meaning: &str) -> String {
    format!(".TP\n\\fB{}\\fR\n{}\n", roff(term), roff(meaning))
}

fn plain(text: Option<&StyledStr>) -> String {
    text.map(ToString::to_string).unwrap_or_default()
}

fn argument(arg: &Arg) -> String {
    let short = arg
        .get_short()
        .map(|letter| format!("-{letter}, "))
        .unwrap_or_default();
    let values: Vec<String> = arg
        .get_possible_values()
        .iter()
        .map(|value| value.get_name().into())
        .collect();
    let mut help = plain(arg.get_help());
    if !values.is_empty() {
        help += &format!(" ({})", values.join(", "));
    }
    item(&format!("{short}{arg}"), &help)
}

fn commands(parent: &Command, path: &str) -> String {
    let mut page = String::new();
    for command in parent
        .get_subcommands()
        .filter(|command| command.get_name() != "help")
    {
        let path = format!("{path} {}", command.get_name());
        page += &item(&path, &plain(command.get_about()));
        let own = command
            .get_arguments()
            .filter(|arg| !arg.is_global_set() && arg.get_id() != "help");
        let arguments: String = own.map(argument).collect();
        if !arguments.is_empty() {
            page += &format!(".RS\n{arguments}.RE\n");
        }
        page += &commands(command, &path);
    }
    page
}

pub fn man(mut cli: Command) -> Output {
    cli.build();
    let exits = Kind::ALL.map(|kind| item(&(kind as u8).to_string(), kind.describe().1));
    let sections = [
        ("NAME", format!("gspctl \\- {}\n", plain(cli.get_about()))),
        (
            "SYNOPSIS",
            "\\fBgspctl\\fR [\\fIOPTIONS\\fR] \\fICOMMAND\\fR\n".into(),
        ),
        ("DESCRIPTION", roff(DESCRIPTION) + "\n"),
        ("OPTIONS", cli.get_arguments().map(argument).collect()),
        ("COMMANDS", commands(&cli, "gspctl")),
        ("EXIT STATUS", item("0", "Success") + &exits.concat()),
        (
            "EXAMPLES",
            EXAMPLES.map(|(line, meaning)| item(line, meaning)).concat(),
        ),
    ];
    let title = format!(
        ".TH GSPCTL 8 \"\" \"nvgsp {}\"\n",
        env!("CARGO_PKG_VERSION")
    );
    let page = sections.iter().fold(title, |page, (name, body)| {
        format!("{page}.SH {name}\n{body}")
    });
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
