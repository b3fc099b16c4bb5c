//! `melrelay completions` and `melrelay man`, both made from the commands' own `--help`.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::{
    Man,
    roff::{Roff, roman},
};

use super::Exit;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  melrelay completions bash > ~/.local/share/bash-completion/completions/melrelay
  melrelay completions fish > ~/.config/fish/completions/melrelay.fish")]
pub(super) struct Arguments {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(super) fn completions(arguments: &Arguments) -> Result<(), Exit> {
    // The generator panics if it cannot write, as into a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut super::Arguments::command(), "melrelay", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Prints one page with a section for each command.
pub(super) fn man() -> Result<(), Exit> {
    let mut program = super::Arguments::command().disable_help_subcommand(true);
    program.build();
    let (page, mut text) = (Man::new(program.clone()), Vec::new());
    page.render_title(&mut text)?;
    page.render_name_section(&mut text)?;
    page.render_synopsis_section(&mut text)?;
    page.render_description_section(&mut text)?;
    write_examples(&program, &mut text)?;
    for command in program.get_subcommands().filter(|command| !command.is_hide_set()) {
        let (page, mut section) = (Man::new(command.clone()), Vec::new());
        page.render_synopsis_section(&mut section)?;
        page.render_description_section(&mut section)?;
        page.render_options_section(&mut section)?;
        write_examples(command, &mut section)?;
        writeln!(text, ".SH \"MELRELAY {}\"", command.get_name().to_uppercase())?;
        write!(text, "{}", String::from_utf8_lossy(&section).replace("\n.SH ", "\n.SS "))?;
    }
    Ok(io::stdout().write_all(&text)?)
}

/// What follows the flags in `--help`, with its lines as they are.
fn write_examples(command: &clap::Command, out: &mut Vec<u8>) -> io::Result<()> {
    let Some(examples) = command.get_after_help() else { return Ok(()) };
    Roff::new().control("PP", []).control("nf", []).text([roman(examples.to_string())]).control("fi", []).to_writer(out)
}
