use crate::*;

/// The commands that `--help` lists.
async fn commands() -> Vec<String> {
    let help = run("--help").await.with(0).out;
    let list = help.split_once("Commands:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
    let names = list.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<String> = names.filter(|name| !["", "help"].contains(name)).map(str::to_owned).collect();
    assert!(names.contains(&"trace".to_owned()), "{help}");
    names
}

#[tokio::test]
async fn every_command_has_examples_and_a_section_in_the_manual_page() {
    let page = run("man").await.with(0).out;
    assert_eq!(page.matches(".TH ").count(), 1);
    for name in commands().await {
        run(&format!("{name} --help")).await.with(0).saying(&format!("Examples:\n  melrelay {name}"));
        assert!(page.contains(&format!(".SH \"MELRELAY {}\"", name.to_uppercase())), "{name}");
    }
}

#[tokio::test]
async fn every_command_and_flag_is_documented() {
    let page = include_str!("../../docs/commands.md");
    for name in commands().await {
        assert!(page.contains(&format!("melrelay {name}")), "{name}");
        let help = run(&format!("{name} -h")).await.out;
        let words = help.split(|c: char| !(c.is_ascii_alphanumeric() || c == '-'));
        for flag in words.filter(|word| word.starts_with("--") && *word != "--help") {
            assert!(page.contains(flag), "{name} {flag}");
        }
    }
}

#[tokio::test]
async fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish", "PowerShell"] {
        run(&format!("completions {shell}")).await.with(0).saying("high-first");
    }
}
