//! Errors and warnings about a document, and how they are rendered with an excerpt of the source.

use std::collections::HashSet;
use std::fmt::Write;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use super::Location;

/// Problems past this many are counted and not kept.
const MAX_PROBLEMS: usize = 1000;

/// Whether a problem rejects the document or only warns about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

/// One error or warning, with optional advice and a location.
#[derive(Clone, Debug)]
pub struct Problem {
    pub severity: Severity,
    pub message: String,
    pub help: Option<String>,
    pub location: Option<Location>,
    /// The name of the rule that has the problem.
    pub rule: Option<String>,
}

impl Problem {
    pub fn new(severity: Severity, message: impl Into<String>) -> Self {
        Self { severity, message: message.into(), help: None, location: None, rule: None }
    }

    pub fn error(message: impl Into<String>) -> Self {
        Self::new(Severity::Error, message)
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self::new(Severity::Warning, message)
    }

    pub fn at(self, location: &Location) -> Self {
        Self { location: Some(location.clone()), ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn in_rule(self, name: &str) -> Self {
        Self { rule: Some(name.to_owned()), ..self }
    }

    /// Gives the message and its advice on one line.
    pub fn summary(&self) -> String {
        [Some(&self.message), self.help.as_ref()]
            .into_iter()
            .flatten()
            .map(|text| printable(text))
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// Gives the summary, and then the source line with a caret. It is for API clients,
    /// which have no file to look at.
    pub fn render_short(&self) -> String {
        let rendered = self.render(&Renderer::plain());
        let excerpt =
            rendered.lines().skip(1).filter_map(|line| line.split_once(" | ")).map(|(_, code)| format!("\n{code}"));
        self.summary() + &excerpt.take(2).collect::<String>()
    }

    fn render(&self, renderer: &Renderer) -> String {
        let level = match self.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
        };
        let title = match &self.rule {
            Some(rule) => format!("rule \"{}\": {}", printable(rule), printable(&self.message)),
            None => printable(&self.message),
        };
        let mut group = Group::with_title(level.primary_title(title));
        if let Some(location) = &self.location {
            let text = &location.source.text;
            let start = text.floor_char_boundary(location.span.start);
            let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
            let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
            // Minified JSON is one huge line; only the neighbourhood is worth laying out.
            let shown_start = text.floor_char_boundary(line_start.max(start.saturating_sub(20_000)));
            let shown_end = text.floor_char_boundary(line_end.min(start + 200));
            let end = text.floor_char_boundary(location.span.end).clamp(start, shown_end);
            group = group.element(
                Snippet::source(&text[shown_start..shown_end])
                    .line_start(location.line())
                    .path(&location.source.name)
                    .annotation(AnnotationKind::Primary.span(start - shown_start..end - shown_start)),
            );
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(printable(help)));
        }
        renderer.render(&[group])
    }
}

/// Escapes control characters and truncates. Messages quote the user's text, which must not control the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == 600 => return shown + "...",
            c if c.is_control() => shown.extend(c.escape_default()),
            c => shown.push(c),
        }
    }
    shown
}

/// Collects the errors and warnings that are found while reading documents.
#[derive(Debug, Default)]
pub struct Problems {
    kept: Vec<Problem>,
    errors: usize,
    warnings: usize,
    /// The file, offset and message of each warning so far.
    warned: HashSet<(String, usize, String)>,
    rule: Option<String>,
}

impl Problems {
    pub fn add(&mut self, mut problem: Problem) {
        // A file that many domains include would otherwise give each of its warnings once for every domain.
        if let (Severity::Warning, Some(location)) = (problem.severity, &problem.location)
            && !self.warned.insert((location.source.name.clone(), location.span.start, problem.message.clone()))
        {
            return;
        }
        let count = match problem.severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        *count += 1;
        if *count <= MAX_PROBLEMS {
            problem.rule = problem.rule.or_else(|| self.rule.clone());
            self.kept.push(problem);
        }
    }

    /// Adds an error, and gives the `None` that a failed reader returns.
    pub fn refuse<T>(&mut self, location: &Location, message: impl Into<String>) -> Option<T> {
        self.add(Problem::error(message).at(location));
        None
    }

    /// Runs `read`, and attributes every problem that it finds to the named rule.
    pub fn in_rule<T>(&mut self, name: Option<&str>, read: impl FnOnce(&mut Self) -> T) -> T {
        self.rule = name.map(str::to_owned);
        let result = read(self);
        self.rule = None;
        result
    }

    pub fn iter(&self) -> impl Iterator<Item = &Problem> {
        self.kept.iter()
    }

    pub fn iter_errors(&self) -> impl Iterator<Item = &Problem> {
        self.kept.iter().filter(|problem| problem.severity == Severity::Error)
    }

    pub fn errors(&self) -> usize {
        self.errors
    }

    pub fn warnings(&self) -> usize {
        self.warnings
    }

    /// Renders every problem, with errors first and then in the order of the files.
    pub fn render(&self, coloured: bool) -> String {
        let renderer = if coloured { Renderer::styled() } else { Renderer::plain() };
        let mut sorted: Vec<_> = self.kept.iter().collect();
        sorted.sort_by_key(|problem| {
            (problem.severity, problem.location.as_ref().map(|location| (&location.source.name, location.span.start)))
        });
        let mut report = String::new();
        for problem in sorted {
            let _ = writeln!(report, "{}\n", problem.render(&renderer));
        }
        let hidden = self.errors + self.warnings - self.kept.len();
        if hidden > 0 {
            let _ = writeln!(report, "... and {hidden} more\n");
        }
        report
    }
}
