//! Imports run one way, among the folders of `src/` and among the files of each folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use itertools::Itertools;
use syn::visit::{self, Visit};
use syn::{Item, ItemUse, UseTree, Visibility};

/// Folders whose own files still import one another.
const EXCEPTIONS: [&str; 0] = [];

/// The segments of a path, or of a module's name from the crate's root.
type Segments = Vec<String>;

/// What one file names, outside its tests.
#[derive(Default)]
struct File {
    /// What its `use` lines bind, re-exports too.
    bound: BTreeMap<String, Segments>,
    /// What it defines.
    items: BTreeSet<String>,
    /// The module that it re-exports whole, if any.
    glob: Option<Segments>,
    /// The paths that it imports or spells out.
    used: Vec<Segments>,
}

impl File {
    fn bind(&mut self, mut path: Segments, tree: &UseTree, is_import: bool) {
        let (last, name) = match tree {
            UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                return self.bind(path, &inner.tree, is_import);
            }
            UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|tree| self.bind(path.clone(), tree, is_import));
            }
            UseTree::Glob(_) if is_import => return self.used.push(path),
            UseTree::Glob(_) => return self.glob = Some(path),
            UseTree::Name(leaf) => (leaf.ident.to_string(), None),
            UseTree::Rename(leaf) => (leaf.ident.to_string(), Some(leaf.rename.to_string())),
        };
        path.extend(Some(last).filter(|last| last != "self"));
        self.used.extend(is_import.then(|| path.clone()));
        self.bound.insert(name.unwrap_or_else(|| path[path.len() - 1].clone()), path);
    }
}

impl Visit<'_> for File {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.bind(Vec::new(), &item.tree, matches!(item.vis, Visibility::Inherited));
    }

    fn visit_item(&mut self, item: &Item) {
        let name = match item {
            // Only tests are modules without a file of their own.
            Item::Mod(_) => return,
            Item::Const(item) => Some(&item.ident),
            Item::Enum(item) => Some(&item.ident),
            Item::Fn(item) => Some(&item.sig.ident),
            Item::Static(item) => Some(&item.ident),
            Item::Struct(item) => Some(&item.ident),
            Item::Trait(item) => Some(&item.ident),
            Item::Type(item) => Some(&item.ident),
            _ => None,
        };
        self.items.extend(name.map(ToString::to_string));
        visit::visit_item(self, item);
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.used.push(path.segments.iter().map(|part| part.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<Segments, File>);

impl Crate {
    fn parse(sources: impl IntoIterator<Item = (Segments, String)>) -> Self {
        let parse = |(module, text): (Segments, String)| {
            let mut file = File::default();
            file.visit_file(&syn::parse_file(&text).unwrap());
            (module, file)
        };
        Self(sources.into_iter().map(parse).collect())
    }

    fn ours() -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let paths =
            walkdir::WalkDir::new(&root).into_iter().map(|entry| entry.unwrap().into_path());
        let source = |path: std::path::PathBuf| {
            let name = path.strip_prefix(&root).ok()?.to_str()?.strip_suffix(".rs")?;
            let module = name.split('/').filter(|part| !["mod", "lib"].contains(part));
            let module: Segments = module.map(String::from).collect();
            let is_test = module.iter().any(|part| part == "tests" || part == "fixtures");
            (!is_test).then(|| (module, std::fs::read_to_string(&path).unwrap()))
        };
        Self::parse(paths.filter_map(source))
    }

    /// The module that `path` leads to from `module`, through any re-exports, and whether it names
    /// an item there rather than the module itself. `None` for another crate's.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<(Segments, bool)> {
        let mut at = module.to_vec();
        for (position, name) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => at.clear(),
                "self" => {}
                "super" => drop(at.pop()),
                _ if self.0.contains_key(&child) => at = child,
                _ => {
                    let file = &self.0[&at];
                    let rest = &path[position + 1..];
                    return match file.bound.get(name).filter(|bound| bound[0] != *name) {
                        Some(bound) => self.resolve(&at, &[bound, rest].concat()),
                        None if position == 0 => None,
                        None if file.items.contains(name) => Some((at, true)),
                        None => Some((self.resolve(&at, file.glob.as_ref()?)?.0, true)),
                    };
                }
            }
        }
        Some((at, false))
    }

    /// Each pair of a module and one that it takes an item from.
    fn imports(&self) -> impl Iterator<Item = (&Segments, Segments)> {
        self.0.iter().flat_map(move |(module, file)| {
            let found = file.used.iter().filter_map(move |path| self.resolve(module, path));
            found
                .filter(move |(to, is_item)| *is_item && to != module)
                .map(move |(to, _)| (module, to))
        })
    }

    /// For each folder that has a circle, the entries that are in it. `mod.rs` is an entry too.
    fn circles(&self) -> BTreeMap<String, BTreeSet<String>> {
        let mut folders = BTreeMap::<String, BTreeSet<(String, String)>>::new();
        for (from, to) in self.imports() {
            let depth = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let entry =
                |module: &[String]| module.get(depth).map_or("mod.rs".into(), String::clone);
            folders.entry(from[..depth].join("::")).or_default().insert((entry(from), entry(&to)));
        }
        let in_circles = |(folder, mut edges): (String, BTreeSet<(String, String)>)| {
            // An edge that nothing leads into, or that leads nowhere, is in no circle.
            loop {
                let before = edges.clone();
                edges.retain(|(from, to)| {
                    before.iter().any(|edge| edge.1 == *from)
                        && before.iter().any(|edge| edge.0 == *to)
                });
                if edges == before {
                    let entries: BTreeSet<_> = edges.into_iter().map(|(from, _)| from).collect();
                    return (!entries.is_empty()).then_some((folder, entries));
                }
            }
        };
        folders.into_iter().filter_map(in_circles).collect()
    }
}

#[test]
fn no_import_circle_is_left() {
    let mut circles = Crate::ours().circles();
    circles.retain(|folder, _| !EXCEPTIONS.contains(&folder.as_str()));
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn the_crate_uses_none_of_the_fronts_that_it_keeps_for_others() {
    let is_front = |module: &[String]| module.first().is_some_and(|top| top == "compat");
    let ours = Crate::ours();
    let users = ours.imports().filter(|(from, to)| is_front(to) && !is_front(from));
    let users = users.map(|(from, _)| from.join("::")).unique().collect_vec();
    assert!(users.is_empty(), "{users:?} must import from the file that defines the type");
}

#[test]
fn a_circle_is_found_through_a_re_export_and_a_spelt_out_path() {
    let tree = |second: &str| {
        let files = [
            ("", "mod a; mod b;"),
            ("a", "mod inner; pub use inner::Thing;"),
            ("a/inner", "pub struct Thing; fn f() { crate::b::g() }"),
            ("b", second),
        ];
        let module = |name: &str| name.split_terminator('/').map(String::from).collect();
        Crate::parse(files.map(|(name, text)| (module(name), text.to_owned())))
    };
    assert!(tree("pub fn g() {}").circles().is_empty());
    let circles = tree("use crate::a::Thing; pub fn g() {}").circles();
    assert_eq!(circles[""], BTreeSet::from(["a".into(), "b".into()]));
}
