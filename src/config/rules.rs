//! Loads a domain's rules, exemptions and tests, from the file and from those that it includes, in the order in which they are written.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use super::{Library, Preset, PresetPolicy, Test, tests};
use crate::document::files::{Files, folder_of};
use crate::document::{Fields, Node, Problem, Problems, Value, parse_boolean};
use crate::rule::lint::Lint;
use crate::rule::{Exemption, ExemptionKeys, IdAllocator, Mode, Rule, RuleDefinition};
use crate::schema::{Context, Field, Schema, Section, expand, list_of, optional};
use crate::util::suggest;

const MAX_INCLUDE_DEPTH: usize = 16;
/// An included file may have these keys too, so that it can be a saved list reply from Gcore's API.
const REPLY_KEYS: [&str; 4] = ["results", "count", "limit", "offset"];

/// The keys that a domain and an included file have. They are read in the order in which they are written.
pub fn keys() -> Vec<Field> {
    vec![
        optional("rules", list_of(Schema::Reference("rule"))).about("The rules, each with a condition and an action."),
        optional("exemptions", list_of(ExemptionKeys::schema()))
            .about("Turns off detection of content tags in specific fields."),
        optional("policies", Schema::Reference("policies"))
            .about("Sets the mode of each policy, by slug. `celwall presets` lists the slugs."),
        optional("include", Schema::Reference("include").one_or_many())
            .about("Rule files, glob patterns and presets to include."),
        optional("tests", list_of(Schema::Reference("test"))).about("The rule tests that `celwall test` runs."),
    ]
}

/// Loads and compiles each domain's rules, following includes.
pub struct RuleLoader<'a> {
    library: Library<'a>,
    /// The path of the main configuration file.
    main: &'a Path,
    files: &'a mut Files,
    /// The tests of every file that has been read so far.
    pub tests: Vec<Test>,
    /// Each included file is parsed once, however many domains include it. `None` if it has an error.
    documents: HashMap<PathBuf, Option<Rc<IncludedFile>>>,
    read_rules: ReadOnce<Option<Arc<RuleDefinition>>>,
    read_exemptions: ReadOnce<Option<Arc<Exemption>>>,
    read_tests: ReadOnce<Vec<Test>>,
}

struct IncludedFile {
    root: Node,
    /// Whether it began as the output of `celwall presets`. Its tag rules then count as built in, as the preset's do.
    is_preset_copy: bool,
}

impl IncludedFile {
    fn new(root: Node) -> Rc<Self> {
        Rc::new(Self { is_preset_copy: root.peek("x-rule-set").is_some(), root: super::without_extensions(root) })
    }
}

/// What has been read from each node, by the node's address. Every document outlives the loader's work.
struct ReadOnce<T>(foldhash::HashMap<*const Node, T>);

impl<T: Clone> ReadOnce<T> {
    fn new() -> Self {
        Self(Default::default())
    }

    fn get(&mut self, node: &Node, read: impl FnOnce() -> T) -> T {
        self.0.entry(node).or_insert_with(read).clone()
    }
}

/// What has been loaded so far for one domain.
struct LoadedRules {
    rules: Vec<Arc<Rule>>,
    exemptions: Vec<Arc<Exemption>>,
    /// Each file's `policies:`, which can be read only once all rules are known.
    switches: Vec<Node>,
    domain: u32,
    ids: IdAllocator,
    /// The files and presets already included. Each is included once, however many patterns name it.
    seen: HashSet<PathBuf>,
    /// The ids of the rules that came from presets.
    from_presets: HashSet<u64>,
    depth: usize,
    /// Whether a rule or a file could not be read. The error may have been reported for an earlier domain.
    is_incomplete: bool,
}

impl LoadedRules {
    /// Adds a rule, and gives its id.
    fn push(&mut self, definition: Arc<RuleDefinition>) -> u64 {
        let id = self.ids.assign(&definition);
        self.rules.push(Arc::new(Rule::new(id, definition)));
        id
    }
}

impl<'a> RuleLoader<'a> {
    pub fn new(library: Library<'a>, main: &'a Path, files: &'a mut Files, tests: Vec<Test>) -> Self {
        Self {
            library,
            main,
            files,
            tests,
            documents: HashMap::new(),
            read_rules: ReadOnce::new(),
            read_exemptions: ReadOnce::new(),
            read_tests: ReadOnce::new(),
        }
    }

    pub fn context<'c>(&'c mut self, problems: &'c mut Problems) -> Context<'c> {
        Context::for_settings(folder_of(self.main), self.files, problems)
    }

    pub fn read(
        &mut self,
        domain: u32,
        fields: &Fields<'_>,
        problems: &mut Problems,
    ) -> (Vec<Arc<Rule>>, Vec<Arc<Exemption>>) {
        let errors = problems.errors();
        let seen = self.main.canonicalize().into_iter().collect();
        let mut loaded = LoadedRules {
            rules: Vec::new(),
            exemptions: Vec::new(),
            switches: Vec::new(),
            domain,
            ids: IdAllocator::new(domain),
            seen,
            from_presets: HashSet::new(),
            depth: 0,
            is_incomplete: false,
        };
        self.load_keys(fields, self.main, &mut loaded, problems);
        // The main file's switches come last, so they win over those of the files that it includes.
        loaded.switches.extend(fields.get("policies").cloned());
        let modes: Vec<_> =
            loaded.switches.iter().flat_map(|section| read_modes(section, &loaded.rules, problems)).collect();
        let modes = modes.iter().map(|(slug, mode)| (slug.as_str(), *mode));
        self.library.switch(domain, &mut loaded.rules, modes, problems);
        // A rule that failed to load may be the one that sets a tag.
        if problems.errors() == errors && !loaded.is_incomplete {
            let rules = self.library.with_tag_rules(domain, &loaded.rules, &loaded.exemptions);
            let lint = Lint::new(&rules, self.library.scope);
            rules.iter().flat_map(|rule| lint.warnings(rule)).for_each(|warning| problems.add(warning));
        }
        (loaded.rules, loaded.exemptions)
    }

    fn load_keys(&mut self, fields: &Fields<'_>, file: &Path, loaded: &mut LoadedRules, problems: &mut Problems) {
        for entry in fields.present() {
            match entry.key.as_str() {
                "rules" | "results" => self.add(&entry.node, loaded, problems),
                "exemptions" => self.add_exemptions(&entry.node, loaded, problems),
                "tests" => self.add_tests(&entry.node, None, loaded, problems),
                "include" => {
                    for pattern in expand(&entry.node, problems).iter().flat_map(Node::one_or_many) {
                        if let Some(name) = pattern.as_text().and_then(|text| text.strip_prefix("preset:")) {
                            self.preset(name.trim(), pattern, loaded, problems);
                            continue;
                        }
                        for path in matching_files(pattern, folder_of(file), self.files, problems).unwrap_or_default() {
                            self.include(&path, pattern, loaded, problems);
                        }
                    }
                }
                _ => {}
            }
        }
    }

    fn add(&mut self, list: &Node, loaded: &mut LoadedRules, problems: &mut Problems) {
        for node in list.list(problems) {
            match self.read_rules.get(node, || RuleDefinition::read(node, self.library.scope, problems).map(Arc::new)) {
                Some(definition) => {
                    // The file's own version of a policy takes the place of a preset's.
                    if definition.policy.is_some() {
                        let is_replaced = |rule: &Rule| rule.policy_slug() == definition.policy_slug();
                        loaded.rules.retain(|rule| !(is_replaced(rule) && loaded.from_presets.contains(&rule.id)));
                    }
                    loaded.push(definition);
                }
                None => loaded.is_incomplete = true,
            }
        }
    }

    fn add_exemptions(&mut self, list: &Node, loaded: &mut LoadedRules, problems: &mut Problems) {
        for node in list.list(problems) {
            let read = || Exemption::read(node, self.library.scope, problems).map(Arc::new);
            loaded.exemptions.extend(self.read_exemptions.get(node, read));
        }
    }

    fn add_tests(
        &mut self,
        list: &Node,
        preset: Option<&'static Preset>,
        loaded: &LoadedRules,
        problems: &mut Problems,
    ) {
        let tests = self.read_tests.get(list, || tests::read(list, problems));
        self.tests.extend(tests.into_iter().map(|test| Test { domain: Some(loaded.domain), preset, ..test }));
    }

    /// Adds a preset's policies, exemptions and tests. Its tag rules run whenever their tags are read, included or not.
    fn preset(&mut self, name: &str, named_at: &Node, loaded: &mut LoadedRules, problems: &mut Problems) {
        // No canonical path is relative, so this cannot stand for a file.
        if !loaded.seen.insert(name.into()) {
            return;
        }
        let preset = match Preset::named(name) {
            Ok(preset) => preset,
            Err(advice) => {
                loaded.is_incomplete = true;
                return problems
                    .add(Problem::error(format!("there is no preset `{name}`")).at(&named_at.location).help(advice));
            }
        };
        for policy in preset.policies() {
            if loaded.rules.iter().all(|rule| rule.policy_slug() != Some(policy.slug))
                && let Some(definition) = self.library.compile(policy.node, problems)
            {
                let id = loaded.push(definition);
                loaded.from_presets.insert(id);
            }
        }
        if let Some(list) = preset.root().peek("exemptions") {
            self.add_exemptions(list, loaded, problems);
        }
        if let Some(list) = preset.root().peek("tests") {
            self.add_tests(list, Some(preset), loaded, problems);
        }
    }

    fn include(
        &mut self,
        path: &Path,
        named_at: &Node,
        loaded: &mut LoadedRules,
        problems: &mut Problems,
    ) -> Option<()> {
        if path.canonicalize().is_ok_and(|real| !loaded.seen.insert(real)) {
            return None;
        }
        if loaded.depth == MAX_INCLUDE_DEPTH {
            return problems
                .refuse(&named_at.location, format!("includes are nested more than {MAX_INCLUDE_DEPTH} levels deep"));
        }
        let parse = || self.files.document(path, Some(&named_at.location), problems).map(IncludedFile::new);
        let file = self.documents.entry(path.to_owned()).or_insert_with(parse).clone();
        loaded.is_incomplete |= file.is_none();
        let IncludedFile { root, is_preset_copy } = &*file?;
        if matches!(root.value, Value::List(_)) {
            self.add(root, loaded, problems);
            return Some(());
        }
        let fields = root.fields(&Vec::from_iter(keys().iter().map(|key| key.name).chain(REPLY_KEYS)), problems)?;
        if let (Some(count), Some(results)) = (fields.get("count"), fields.get("results")) {
            let (total, saved) = (count.integer(0..=usize::MAX, problems)?, results.one_or_many().len());
            if total > saved {
                let problem = Problem::warning(format!(
                    "this saved API response contains only {saved} of the domain's {total} rules"
                ));
                problems.add(problem.at(&count.location).help("save and include the other pages of the response too"));
            }
        }
        loaded.depth += 1;
        self.load_keys(&fields, path, loaded, problems);
        loaded.depth -= 1;
        if *is_preset_copy {
            let is_own_tag_rule = |rule: &&mut Arc<Rule>| {
                !rule.action.tags().is_empty() && rule.written.location.source.name == root.location.source.name
            };
            loaded.rules.iter_mut().filter(is_own_tag_rule).for_each(|rule| Arc::make_mut(rule).is_built_in = true);
        }
        loaded.switches.extend(fields.get("policies").cloned());
        Some(())
    }
}

/// Reads `policies:`. A slug is that of a preset's policy, or of one among `rules`.
fn read_modes(section: &Node, rules: &[Arc<Rule>], problems: &mut Problems) -> Vec<(String, Mode)> {
    let slugs = PresetPolicy::all().map(|policy| policy.slug).chain(rules.iter().filter_map(|rule| rule.policy_slug()));
    let slugs: Vec<&str> = slugs.collect();
    let modes = section.entries(problems).unwrap_or_default().iter().filter_map(|entry| {
        if !slugs.contains(&entry.key.as_str()) {
            let help = match suggest::nearest(&entry.key, slugs.iter().copied()) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => "run `celwall presets` to list the policies".into(),
            };
            problems.add(Problem::error(format!("there is no policy `{}`", entry.key)).at(&entry.location).help(help));
            return None;
        }
        // A YAML 1.1 tool that rewrites the file turns `off` into `false`.
        let mode = expand(&entry.node, problems)?;
        let is_false = mode.as_text().and_then(parse_boolean) == Some(false);
        Some((entry.key.clone(), if is_false { Mode::Off } else { mode.choice(&Mode::NAMED, problems)? }))
    });
    modes.collect()
}

/// The files that a pattern names, in alphabetical order.
fn matching_files(pattern: &Node, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<Vec<PathBuf>> {
    let text = pattern.text(problems)?;
    if !text.contains(['*', '?', '[']) {
        return Some(vec![folder.join(text)]);
    }
    let paths =
        files.matching(folder, text).map_or_else(|message| problems.refuse(&pattern.location, message), Some)?;
    if paths.is_empty() {
        problems.add(Problem::warning(format!("no file matches `{text}`")).at(&pattern.location));
    }
    Some(paths)
}
