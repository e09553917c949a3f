//! Modules import each other one way only.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each crate's top modules. One may import only those before it.
const LAYOUT: [(&str, &str); 7] = [
    ("common/src", "error ids units limits size settings metrics env expr plan policy fuzz"),
    ("storage/src", "io formats listing lake table"),
    ("protocol/src", "codec termination waves stealing messages transport tests"),
    (
        "node/src",
        "uplink metrics kernels memory backup spill scheduling task operators exchange fragment stealing query server interleavings",
    ),
    ("coordinator/src", "limits cluster catalog sql planner admission recovery execution session server"),
    ("bench/src", "generators simulation experiments"),
    ("src", "process config output trace engine api commands"),
];

/// A path from a crate's root.
type ItemPath = Vec<String>;

/// The paths in a `use` tree such as `a::{b, c::{d, e}}`, which has no spaces.
fn expand(tree: &str) -> Vec<String> {
    let Some((prefix, list)) = tree.split_once('{') else { return vec![tree.to_owned()] };
    let mut depth = 0;
    let is_between_items = |letter: char| {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        letter == ',' && depth == 0
    };
    let items = list.strip_suffix('}').unwrap().split(is_between_items).filter(|item| !item.is_empty());
    items.flat_map(expand).map(|item| format!("{prefix}{item}").trim_end_matches("::self").to_owned()).collect()
}

/// The paths into its own crate that a module's code names, whether in a `use` or where it is needed.
fn paths_in(module: &ItemPath, text: &str) -> Vec<ItemPath> {
    let lines = text.lines().take_while(|line| *line != "mod tests {").filter(|line| !line.trim().starts_with("//"));
    let code = Vec::from_iter(lines).join("\n");
    let trees = code.split("use ").skip(1).filter_map(|rest| Some(rest.split_once(';')?.0.replace([' ', '\n'], "")));
    let words = code.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter)).map(str::to_owned);
    let trees = trees.filter(|tree| ["crate::", "super::", "self::"].iter().any(|start| tree.starts_with(start)));
    let absolute = |path: String| {
        let mut absolute = module.clone();
        let (first, _) = path.split_once("::").filter(|_| !path.ends_with(':'))?;
        ["crate", "super", "self"].contains(&first).then_some(())?;
        for part in path.split("::") {
            match part {
                "crate" => absolute.clear(),
                "super" => _ = absolute.pop(),
                "self" => {}
                name => absolute.push(name.to_owned()),
            }
        }
        Some(absolute)
    };
    trees.flat_map(|tree| expand(&tree)).chain(words).filter_map(absolute).collect()
}

struct Crate(BTreeMap<ItemPath, Vec<ItemPath>>);

impl Crate {
    fn read(&mut self, folder: &Path, parent: &[String]) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let own = (!["mod", "lib", "main"].contains(&name)).then(|| name.to_owned());
            let module = Vec::from_iter(parent.iter().cloned().chain(own));
            if path.is_dir() {
                self.read(&path, &module);
            } else if path.extension().is_some_and(|suffix| suffix == "rs") {
                let paths = paths_in(&module, &std::fs::read_to_string(&path).unwrap());
                self.0.entry(module).or_default().extend(paths);
            }
        }
    }

    /// The module that defines what `path` names. Importing a sibling's item through the parent is still importing it.
    fn definer(&self, path: &[String]) -> ItemPath {
        let length = (0..=path.len()).rfind(|length| self.0.contains_key(&path[..*length])).unwrap();
        let (module, item) = (&path[..length], path.get(length));
        let is_reexport =
            |other: &&ItemPath| other.last() == item && other.len() > length + 1 && other.starts_with(module);
        self.0[module].iter().find(is_reexport).map_or_else(|| module.to_vec(), |other| self.definer(other))
    }

    /// The pairs of siblings of which the first, or something in it, imports from the second.
    fn imports(&self) -> BTreeSet<(ItemPath, ItemPath)> {
        let siblings = |from: &ItemPath, to: ItemPath| {
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            Some((from.get(..=shared)?.to_vec(), to.get(..=shared)?.to_vec()))
        };
        self.0.iter().flat_map(|(from, paths)| paths.iter().filter_map(|to| siblings(from, self.definer(to)))).collect()
    }
}

/// The imports that are on a circle, or between two circles.
fn circular(mut imports: BTreeSet<(ItemPath, ItemPath)>) -> BTreeSet<(ItemPath, ItemPath)> {
    loop {
        let (before, (importers, imported)): (_, (BTreeSet<_>, BTreeSet<_>)) =
            (imports.len(), imports.iter().cloned().unzip());
        imports.retain(|(from, to)| imported.contains(from) && importers.contains(to));
        if imports.len() == before {
            return imports;
        }
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle_or_against_the_layout() {
    let mut faults = Vec::new();
    for (folder, order) in LAYOUT {
        let mut modules = Crate(BTreeMap::new());
        modules.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), &[]);
        let rank = |module: &ItemPath| order.split(' ').position(|name| name == module[0]).expect(&module[0]);
        let mut wrong = circular(modules.imports());
        wrong.extend(modules.imports().into_iter().filter(|(from, to)| rank(from) < rank(to)));
        faults.extend(wrong.iter().map(|(from, to)| format!("{folder}: {} -> {}", from.join("::"), to.join("::"))));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_circle_is_found_through_a_parents_reexport() {
    let files = [
        ("", "pub use self::a::A;"),
        ("a", "use super::{b::{self, B}};"),
        ("b", "fn f(_: crate::A) {}"),
        ("c", "use crate::b::B;"),
    ];
    let module = |(name, text): (&str, &str)| {
        let module = Vec::from_iter(name.split_terminator("::").map(str::to_owned));
        (module.clone(), paths_in(&module, text))
    };
    let found = circular(Crate(files.into_iter().map(module).collect()).imports());
    assert_eq!(Vec::from_iter(found.iter().map(|(from, to)| format!("{}{}", from[0], to[0]))), ["ab", "ba"]);
}
