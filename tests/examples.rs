//! The route files under `routes/`, which users start from, and the reference to their keys.
//! `tests/interop` runs the files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use melrelay::RouteFile;

fn route_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { route_files(&path) } else { vec![path] })
        .filter(|path| path.extension().is_some_and(|extension| extension == "toml"))
        .collect()
}

#[test]
fn every_example_route_file_loads_without_a_warning() {
    let routes = Path::new(env!("CARGO_MANIFEST_DIR")).join("routes");
    let files = route_files(&routes);
    assert!(files.contains(&routes.join("plant").join("office.toml")), "the subfolders were not searched");

    let problems: Vec<String> = files
        .iter()
        .flat_map(|path| RouteFile::load(path).map_or_else(|errors| vec![errors.to_string()], |file| file.warnings()))
        .collect();
    assert!(problems.is_empty(), "{}", problems.join("\n"));
}

/// The error for an unknown key lists the known ones, so the parser itself says what the page must have.
#[test]
fn the_reference_has_every_key_of_every_table() {
    let reference = include_str!("../docs/route-file.md");
    let tables = ["", "[[listen]]", "[[network]]", "[[station]]", "[[route]]", "[[copy]]", "[admin]", "[failover]"];
    for table in tables.into_iter().chain(["[map.any]", "[[map.any.holding]]"]) {
        let errors = RouteFile::parse(&format!("{table}\nzzz = 1")).unwrap_err().to_string();
        let keys = errors.split_once("the keys here are ").and_then(|(_, rest)| rest.lines().next()).unwrap();
        for key in keys.split(", ") {
            let forms = [format!("`{key}`"), format!("`[{key}"), format!("`[[{key}]]`")];
            assert!(forms.iter().any(|form| reference.contains(form)), "docs/route-file.md lacks `{key}` of {table}");
        }
    }
}
