//! The public interface as a snapshot, so that a break shows in review, and the layout of the source.
//!
//! Both are read off the source, which `rustfmt` keeps regular.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let paths =
        BTreeSet::from_iter(std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    let read = |path: PathBuf| match path.extension() {
        None if !path.ends_with("bin") => sources(&path),
        Some(extension) if extension == "rs" => {
            vec![(path.clone(), std::fs::read_to_string(path).unwrap())]
        }
        _ => Vec::new(),
    };
    paths.into_iter().flat_map(read).collect()
}

fn one_line(text: &str) -> String {
    Vec::from_iter(text.split_whitespace())
        .join(" ")
        .replace("( ", "(")
        .replace(", )", ")")
        .replace(", }", " }")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_alphanumeric() && character != '_')
        .filter(|word| !word.is_empty())
}

/// The public fields, variants and methods in an item's body.
fn members(head: &str, body: &str) -> Vec<String> {
    let is_open = head.contains("pub enum") || head.contains("pub trait");
    let starts = body.match_indices("\n    ").map(|(at, indent)| &body[at + indent.len()..]);
    let public = starts.filter(|rest| {
        rest.starts_with("pub ")
            || (is_open
                && rest.starts_with(char::is_alphabetic)
                && !rest.starts_with("unary")
                && !rest.starts_with("binary"))
    });
    let ends = |rest: &str| {
        if rest.lines().next().unwrap().contains("fn ") {
            rest.find(" {\n").into_iter().chain(rest.find(";\n")).min()
        } else {
            rest.find('\n')
        }
    };
    let by_macro = body
        .lines()
        .filter(|line| head.contains("pub trait") && line.contains(" => "))
        .map(|line| format!("fn {}", words(line).next().unwrap()));
    public.map(|rest| one_line(&rest[..ends(rest).unwrap_or(rest.len())])).chain(by_macro).collect()
}

/// Each `pub mod` and each name that a file exports, by the path that users write.
fn exported_paths(file: &str, prefix: &str) -> Vec<String> {
    let root = std::fs::read_to_string(file).unwrap().replace("#[doc(hidden)]\npub mod", "mod");
    let code =
        Vec::from_iter(root.lines().filter(|line| !line.trim().starts_with("//"))).join("\n");
    let (mut paths, mut module) = (BTreeSet::new(), String::new());
    for statement in code.split(';') {
        if statement.starts_with("\n}") {
            module.clear();
        }
        if let Some((_, rest)) = statement.split_once("pub mod ") {
            let name = words(rest).next().unwrap();
            paths.insert(format!("{prefix}{name}"));
            module = if rest.contains('{') { format!("{name}::") } else { String::new() };
        }
        if let Some((_, used)) = statement.split_once("pub use ") {
            let names = used.split(',').filter_map(|path| words(path).last());
            paths.extend(names.map(|name| format!("{prefix}{module}{name}")));
        }
    }
    let declared = ["\npub struct ", "\npub enum "].map(|start| code.split(start).skip(1));
    let declared = declared.into_iter().flatten().flat_map(|rest| words(rest).take(1));
    paths.extend(declared.map(|name| format!("{prefix}{name}")));
    paths.into_iter().collect()
}

/// The `listed` paths, and what the `files` make public of them and of the `models`.
fn interface(
    listed: &[String],
    files: &[(PathBuf, String)],
    models: &[(PathBuf, String)],
) -> String {
    let names = BTreeSet::from_iter(listed.iter().flat_map(|line| words(line)).chain(
        models.iter().flat_map(|(_, text)| {
            text.split("\npub struct ").skip(1).flat_map(|rest| words(rest).take(1))
        }),
    ));
    let mut items = BTreeMap::<String, Vec<String>>::new();
    for (_, text) in files.iter().chain(models) {
        for (at, _) in text.match_indices("\npub ").chain(text.match_indices("\nimpl")) {
            let item = &text[at + 1..];
            let head = &item[..item.find(['{', ';']).unwrap()];
            let name = words(head).find(|word| {
                names.contains(word) && !["pub", "use", "mod", "crate"].contains(word)
            });
            let Some(name) = name.filter(|_| {
                !head.starts_with("pub use")
                    && !head.starts_with("pub mod")
                    && !head.contains(" for ")
            }) else {
                continue;
            };
            let body = if item[head.len()..].starts_with("{\n") {
                &item[head.len()..item.find("\n}").unwrap()]
            } else {
                ""
            };
            let attributes = text[..at]
                .lines()
                .rev()
                .take_while(|line| line.starts_with("#["))
                .filter(|line| !line.contains("must_use"));
            let own = items.entry(name.into()).or_default();
            own.extend(
                head.starts_with("pub")
                    .then(|| one_line(&Vec::from_iter(attributes.chain([head])).join(" "))),
            );
            own.extend(members(head, body));
        }
    }
    let items = items.into_iter().map(|(name, mut own)| {
        own.sort();
        format!("{name}\n    {}", own.join("\n    "))
    });
    Vec::from_iter(listed.iter().cloned().chain(items)).join("\n")
}

#[test]
fn the_public_interface() {
    let mut files = sources(Path::new("src"));
    files.retain(|(path, _)| !path.starts_with("src/output"));
    let models = sources(Path::new("models"));
    insta::assert_snapshot!(interface(&exported_paths("src/lib.rs", ""), &files, &models));
}

#[test]
fn the_interface_for_running_studies() {
    let listed = [
        exported_paths("src/output/mod.rs", "output::"),
        exported_paths("src/output/summary.rs", "output::summary::"),
        exported_paths("src/output/sweep/mod.rs", "output::sweep::"),
    ];
    insta::assert_snapshot!(interface(&listed.concat(), &sources(Path::new("src/output")), &[]));
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let layers = ["linalg", "ad", "dynamics", "problem", "estimate", "diagnose", "study", "output"];
    for (index, layer) in layers.iter().enumerate() {
        for (path, text) in sources(&Path::new("src").join(layer)) {
            let higher = layers[index + 1..]
                .iter()
                .find(|higher| text.contains(&format!("crate::{higher}::")));
            assert_eq!(higher, None, "{}", path.display());
        }
    }
}

#[test]
fn no_folder_is_crowded() {
    let mut counts = BTreeMap::<PathBuf, usize>::new();
    for (path, _) in [sources(Path::new("src")), sources(Path::new("src/bin/costate"))].concat() {
        *counts.entry(path.parent().unwrap().into()).or_default() += 1;
    }
    counts.retain(|_, count| *count > 15);
    assert_eq!(counts, BTreeMap::new());
}

/// A folder's `mod.rs` is left out, as it holds what its files share.
#[test]
fn no_two_files_import_each_other() {
    let mut files = sources(Path::new("src"));
    files.retain(|(path, _)| !path.ends_with("mod.rs") && !path.ends_with("lib.rs"));
    let after = |text: &str, start: &str, end: char| {
        let rests = text.split(start).skip(1);
        Vec::from_iter(rests.map(|rest| rest.split(end).next().unwrap().to_string()))
    };
    let offered = Vec::from_iter(files.iter().map(|(path, text)| {
        let heads = after(text, "\npub", '\n');
        let names = heads.iter().filter_map(|head| {
            let mut words = words(head);
            words.find(|word| ["struct", "enum", "trait", "type", "fn", "const"].contains(word))?;
            words.next()
        });
        let own = path.file_stem().unwrap().to_str().unwrap();
        BTreeSet::from_iter(names.chain([own]).map(String::from))
    }));
    let wanted = Vec::from_iter(files.iter().map(|(_, text)| {
        let uses = [after(text, "\nuse super::", ';'), after(text, "\nuse crate::", ';')].concat();
        let names =
            uses.iter().flat_map(|used| used.split(',')).filter_map(|path| words(path).last());
        BTreeSet::from_iter(names.map(String::from))
    }));
    let is_unique = |name: &String| offered.iter().filter(|own| own.contains(name)).count() == 1;
    let imports = |from: usize, to: usize| wanted[from].intersection(&offered[to]).any(is_unique);
    for (a, b) in (0..files.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
        assert!(!(imports(a, b) && imports(b, a)), "{:?} and {:?}", files[a].0, files[b].0);
    }
}
