//! Errors and warnings, each with its file, line and a hint.

use std::{fmt, sync::Arc};

use super::text::is_full_width;

/// A byte offset in the file's text.
pub(crate) type Place = usize;

/// The problems that are shown. A file with more has one mistake many times.
const MAX_PROBLEMS: usize = 200;
const MAX_LINE_SHOWN: usize = 160;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Problem {
    place: Option<Place>,
    is_error: bool,
    what: String,
    hint: String,
}

#[derive(Clone)]
pub(crate) struct Report {
    origin: String,
    text: Arc<str>,
    problems: Vec<Problem>,
}

impl fmt::Debug for Report {
    /// The text may hold passwords.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Report").field("origin", &self.origin).finish_non_exhaustive()
    }
}

impl Report {
    pub(super) fn new(origin: String, text: String) -> Self {
        Self { origin, text: text.into(), problems: Vec::new() }
    }

    pub fn origin(&self) -> &str {
        &self.origin
    }

    pub(super) fn text(&self) -> Arc<str> {
        self.text.clone()
    }

    /// A report on the same file with nothing in it.
    pub(super) fn blank(&self) -> Self {
        Self { problems: Vec::new(), ..self.clone() }
    }

    fn add(&mut self, problem: Problem) {
        let alike = self.problems.iter().filter(|known| known.is_error == problem.is_error).count();
        // A network's link keys are read again for each of its stations.
        if alike < MAX_PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }

    pub fn error(&mut self, place: Place, what: impl Into<String>, hint: impl Into<String>) {
        self.add(Problem { place: Some(place), is_error: true, what: what.into(), hint: hint.into() });
    }

    pub fn warn(&mut self, place: Place, what: impl Into<String>, hint: impl Into<String>) {
        self.add(Problem { place: Some(place), is_error: false, what: what.into(), hint: hint.into() });
    }

    pub(super) fn fatal(mut self, what: String) -> RouteFileError {
        self.add(Problem { place: None, is_error: true, what, hint: String::new() });
        self.into_error()
    }

    /// Keeps one for each line: the parser's further errors there follow from the first.
    pub(super) fn syntax_error(&mut self, error: &toml::de::Error) {
        let place = error.span().map_or(0, |span| span.start);
        let start = self.line_start(place);
        if self.problems.len() >= MAX_PROBLEMS
            || self.problems.iter().any(|known| known.place.map(|at| self.line_start(at)) == Some(start))
        {
            return;
        }
        let line = self.line(place);
        let code = line.split('#').next().unwrap_or(line);
        let hint = match error.message() {
            _ if code.contains(char::REPLACEMENT_CHARACTER) => "save the file as UTF-8",
            _ if code.contains(['“', '”', '‘', '’', '„']) => "use plain quotes (\"), not curly ones",
            _ if code.contains(is_full_width) => "the line has full-width characters: type them as plain ones",
            _ if code.contains('\\') => "put a Windows path in single quotes: 'C:\\plant\\ca.pem'",
            message if message.contains("duplicate") => {
                "give each key once, and start each entry with its own [[header]] in double brackets"
            }
            _ => "write key = value, with text in quotes, such as protocol = \"3e\"; comments start with #",
        };
        self.error(place, format!("this is not valid TOML: {}", error.message()), hint);
    }

    pub(super) fn has_errors(&self) -> bool {
        self.problems.iter().any(|problem| problem.is_error)
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        self.rendered(false)
    }

    pub(super) fn into_error(self) -> RouteFileError {
        RouteFileError { errors: self.rendered(true) }
    }

    fn rendered(&self, errors: bool) -> Vec<String> {
        let mut problems: Vec<_> = self.problems.iter().filter(|problem| problem.is_error == errors).collect();
        problems.sort_by_key(|problem| problem.place);
        problems.into_iter().map(|problem| self.render(problem)).collect()
    }

    fn line_start(&self, place: Place) -> Place {
        self.text.get(..place).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1)
    }

    fn line(&self, place: Place) -> &str {
        self.text.get(self.line_start(place)..).and_then(|rest| rest.lines().next()).unwrap_or_default()
    }

    pub fn line_number(&self, place: Place) -> usize {
        1 + self.text.bytes().take(place).filter(|&byte| byte == b'\n').count()
    }

    /// Its value may go on below `password =`, `password = {` or `[station.password]`.
    fn follows_an_open_password(&self, place: Place) -> bool {
        let is_open = |line: &str| {
            line.starts_with('[')
                || line.ends_with(['=', '{', '[', ',', '\\'])
                || line.contains("\"\"\"")
                || line.contains("'''")
        };
        let before = self.text.get(..self.line_start(place)).unwrap_or_default().lines().rev().map(str::trim);
        before.take_while(|line| !line.starts_with("[[")).any(|line| is_open(line) && may_hold_a_password(line))
    }

    fn render(&self, Problem { place, is_error, what, hint }: &Problem) -> String {
        let severity = if *is_error { "error" } else { "warning" };
        let Some(place) = *place else { return format!("{}: {severity}: {}", self.origin, printable(what)) };
        let (number, line) = (self.line_number(place), self.line(place).trim());
        let mut text = format!("{}:{number}: {severity}: {}", self.origin, printable(what));
        if !line.is_empty() && !may_hold_a_password(line) && !self.follows_an_open_password(place) {
            text += &format!("\n  {number:>4} | {}", printable(&line.chars().take(MAX_LINE_SHOWN).collect::<String>()));
        }
        if !hint.is_empty() {
            text += &format!("\n  hint: {}", printable(hint));
        }
        text
    }
}

/// These messages reach the log when a reload fails. The key may be misspelt.
fn may_hold_a_password(line: &str) -> bool {
    let is_like_it = |word: &str| {
        word.contains("pass") || word.starts_with("pw") || strsim::damerau_levenshtein(word, "password") <= 3
    };
    line.to_lowercase().split(|character: char| !character.is_alphabetic()).any(is_like_it)
}

fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// All that is wrong with a route file. It prints each error with its file, line and a hint.
#[derive(Debug, thiserror::Error)]
#[error("{}", errors.join("\n\n"))]
pub struct RouteFileError {
    pub(crate) errors: Vec<String>,
}
