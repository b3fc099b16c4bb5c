//! The route files under `routes/`, which users start from. `tests/interop` runs them.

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
