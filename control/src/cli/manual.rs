//! The man page and the shells' completions, made from the definitions in `args`.

use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;
use roff::{Inline, Roff, bold, italic, roman};
use serde_json::json;

use super::Output;
use super::args::Args;

const DESCRIPTION: &str = "ratewall sits in the wire in front of servers, and limits concurrent connections, \
    connections a second, HTTP requests a second and bandwidth: for the whole box, for each client, for each service, \
    and by rules. With an empty policy, every frame crosses unchanged.";

const CLOSING_SECTIONS: &[(&str, &[(&str, &str)])] = &[
    ("EXIT STATUS", &[("0", "Success"), ("1", "A failure or a refusal"), ("2", "A command line that cannot be read")]),
    (
        "FILES",
        &[
            ("/etc/ratewall/ratewall.toml", "The config file. Commands that change a setting save it here"),
            ("/usr/share/doc/ratewall/", "From the package: examples, and docs/configuration.md with every key"),
        ],
    ),
];

pub(super) fn completions(shell: Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "ratewall", &mut script);
    output(String::from_utf8_lossy(&script).into_owned())
}

/// One page for all commands, so that one search covers them.
pub(super) fn page(version: &'static str) -> Output {
    let mut root = Args::command().version(version).disable_help_subcommand(true);
    root.build();
    let mut page = Roff::new();
    // An empty argument would be left out, and the version taken for the date.
    page.control("TH", ["RATEWALL", "1", " ", &format!("ratewall {version}")]);
    page.control("SH", ["NAME"]).text([roman(format!("ratewall - {}", root.get_about().unwrap_or_default()))]);
    page.control("SH", ["SYNOPSIS"]).text([roman(usage(&root))]);
    page.control("SH", ["DESCRIPTION"]).text([roman(DESCRIPTION)]);
    page.control("SH", ["OPTIONS"]);
    root.get_arguments().for_each(|argument| describe_argument(&mut page, argument));
    page.control("SH", ["COMMANDS"]);
    describe_commands(&mut page, &root, &root);
    for (title, entries) in CLOSING_SECTIONS {
        page.control("SH", [*title]);
        for (term, meaning) in *entries {
            page.control("TP", []).text([bold(*term)]).text([roman(*meaning)]);
        }
    }
    output(page.render())
}

fn output(text: String) -> Output {
    Output { json: json!({ "text": text }), text, warnings: Vec::new() }
}

fn usage(command: &Command) -> String {
    command.clone().render_usage().to_string().trim_start_matches("Usage: ").to_owned()
}

fn describe_commands(page: &mut Roff, parent: &Command, root: &Command) {
    for command in parent.get_subcommands() {
        page.control("SS", [usage(command).as_str()]);
        page.text([roman(command.get_about().unwrap_or_default().to_string())]);
        let is_common = |argument: &Arg| root.get_arguments().any(|common| common.get_id() == argument.get_id());
        for argument in command.get_arguments().filter(|argument| !argument.is_hide_set() && !is_common(argument)) {
            describe_argument(page, argument);
        }
        if let Some(examples) = command.get_after_help() {
            page.control("PP", []).control("nf", []).text([roman(examples.to_string())]).control("fi", []);
        }
        describe_commands(page, command, root);
    }
}

fn describe_argument(page: &mut Roff, argument: &Arg) {
    let short = argument.get_short().map(|short| format!("-{short}"));
    let flags: Vec<String> = short.into_iter().chain(argument.get_long().map(|long| format!("--{long}"))).collect();
    let mut term: Vec<Inline> = vec![bold(flags.join(", "))];
    let mut meaning = argument.get_help().unwrap_or_default().to_string();
    if argument.get_action().takes_values() {
        let gap = if flags.is_empty() { "" } else { " " };
        term.extend([roman(gap), italic(argument.get_value_names().unwrap_or_default().join(" "))]);
        if let Some(variable) = argument.get_env() {
            meaning += &format!(". Environment: {}", variable.display());
        }
        if let [default] = argument.get_default_values() {
            meaning += &format!(". Default: {}", default.display());
        }
    }
    page.control("TP", []).text(term).text([roman(meaning)]);
}
