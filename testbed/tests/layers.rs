//! The modules of a folder may use each other only in one direction.
//!
//! This reads the paths in the source, without its comments and tests. A name that a module takes
//! from its parent counts as a use of the sibling that the parent has it from.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

type Uses = BTreeMap<String, BTreeSet<String>>;

fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    product
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect::<Vec<_>>()
        .join(" ")
}

/// The files of a module, each with how many folders below the module's siblings it is.
fn files(path: &Path, depth: usize) -> Vec<(PathBuf, usize)> {
    if path.is_dir() {
        fs::read_dir(path)
            .unwrap()
            .flat_map(|entry| files(&entry.unwrap().path(), depth + 1))
            .collect()
    } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("tests.rs") {
        vec![(path.to_owned(), depth - usize::from(path.ends_with("mod.rs")))]
    } else {
        Vec::new()
    }
}

/// The names that directly follow `prefix` anywhere in `code`, also in braces.
fn names_after(code: &str, prefix: &str) -> Vec<String> {
    let is_word = |it: char| it.is_alphanumeric() || it == '_';
    let starts = code
        .match_indices(prefix)
        .filter(|(at, _)| !code[..*at].ends_with(|it| is_word(it) || it == ':'));
    let lists = starts.map(|(at, _)| match code[at + prefix.len()..].strip_prefix('{') {
        Some(rest) => rest.split_once('}').unwrap().0.split(',').collect(),
        None => vec![&code[at + prefix.len()..]],
    });
    lists
        .flatten()
        .map(|it| it.trim_start().chars().take_while(|&it| is_word(it)).collect())
        .collect()
}

/// Which of the modules in `folder` each of them uses. `path` is how its crate names the folder.
fn uses(folder: &str, path: &str) -> Uses {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
    let entries = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
    let mut modules: BTreeMap<_, _> =
        entries.map(|it| (it.file_stem().unwrap().to_str().unwrap().to_owned(), it)).collect();
    let parent = code(&modules.remove("mod").or(modules.remove("lib")).unwrap());
    modules.remove("testing");
    let mut homes = BTreeMap::new();
    for module in modules.keys() {
        let lent = [format!("use {module}::"), format!("use self::{module}::")]
            .map(|it| names_after(&parent, &it));
        homes.extend(lent.concat().into_iter().map(|name| (name, module.clone())));
    }
    homes.extend(modules.keys().map(|module| (module.clone(), module.clone())));
    let used_by = |module: &String, place: &Path| {
        let names = files(place, 0).into_iter().flat_map(|(file, depth)| {
            [format!("{path}::"), "super::".repeat(depth + 1)]
                .map(|it| names_after(&code(&file), &it))
                .concat()
        });
        names.filter_map(|name| homes.get(&name).cloned()).filter(|it| it != module).collect()
    };
    modules.iter().map(|(module, place)| (module.clone(), used_by(module, place))).collect()
}

/// The modules that are in a circle, or that use one.
fn tangled(mut uses: Uses) -> Uses {
    while let Some(leaf) = uses.iter().find(|(_, used)| used.is_empty()).map(|(it, _)| it.clone()) {
        uses.remove(&leaf);
        for used in uses.values_mut() {
            used.remove(&leaf);
        }
    }
    uses
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    for (folder, path) in [
        ("src", "crate"),
        ("src/node", "crate::node"),
        ("pulse/src", "crate"),
        ("storage/src", "crate"),
        ("storage/src/dht", "crate::dht"),
        ("storage/src/tentative", "crate::tentative"),
    ] {
        let uses = uses(folder, path);
        assert!(uses.values().flatten().count() >= uses.len(), "{folder} was not understood");
        assert_eq!(tangled(uses), Uses::new(), "in {folder}");
    }
}

#[test]
fn each_layer_of_storage_uses_only_those_before_it() {
    let layers = ["model", "disk", "store", "txn", "catalog", "dht", "tentative", "rebuild"];
    for (layer, used) in uses("storage/src", "crate") {
        let before = &layers[..layers.iter().position(|it| *it == layer).unwrap()];
        assert!(used.iter().all(|it| before.contains(&it.as_str())), "{layer} uses {used:?}");
    }
}

#[test]
fn a_circle_is_found() {
    let edges =
        [("a", "b"), ("b", "a"), ("c", "a")].map(|(from, to)| (from.into(), [to.into()].into()));
    assert_eq!(tangled(edges.into()).len(), 3);
}
