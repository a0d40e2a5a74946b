// SPDX-License-Identifier: GPL-2.0

//! Finds the paths that a Rust file refers to, ignoring its comments, strings and inline tests.

/// A path such as `crate::a::b`.
pub struct Mention {
    pub segments: Vec<String>,
    /// The name that the path is imported as, if it is in a `use` declaration.
    pub binds: Option<String>,
    /// Whether the path is in a `pub use`. A re-export does not count as a dependency.
    pub exported: bool,
}

fn is_word(token: &str) -> bool {
    token.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

/// Returns the length of the comment, string literal or character literal that `text` starts with,
/// if any.
fn literal(text: &str) -> Option<usize> {
    let until = |from: usize, end: &str| Some(from + text[from..].find(end)? + end.len());
    if text.starts_with("//") {
        return until(2, "\n").or(Some(text.len()));
    }
    let raw = text.strip_prefix("br").or(text.strip_prefix('r'));
    if let Some(raw) = raw.filter(|raw| raw.trim_start_matches('#').starts_with('"')) {
        let hashes = &raw[..raw.find('"')?];
        return until(text.find('"')? + 1, &format!("\"{hashes}"));
    }
    if text.starts_with("'\\") {
        return until(3, "'");
    }
    if text.starts_with('\'') {
        return text
            .char_indices()
            .nth(2)
            .filter(|end| end.1 == '\'')
            .map(|end| end.0 + 1);
    }
    let mut characters = text.strip_prefix('"')?.char_indices();
    loop {
        match characters.next()? {
            (at, '"') => return Some(at + 2),
            (_, '\\') => drop(characters.next()),
            _ => {}
        }
    }
}

fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let skipped = literal(text).or(first.is_whitespace().then(|| first.len_utf8()));
        let length = skipped.unwrap_or_else(|| match first {
            _ if is_word(text) => text
                .find(|c: char| !c.is_alphanumeric() && c != '_')
                .unwrap_or(text.len()),
            ':' if text.starts_with("::") => 2,
            _ => first.len_utf8(),
        });
        tokens.extend(skipped.is_none().then(|| &text[..length]));
        text = &text[length..];
    }
    tokens
}

/// Parses one path, or a `use` tree of paths, into `found`. Returns the remaining tokens.
fn tree<'a>(
    mut tokens: &'a [&'a str],
    mut path: Vec<String>,
    found: &mut Vec<(Vec<String>, String)>,
) -> &'a [&'a str] {
    while let [word, "::", rest @ ..] = tokens {
        path.push(word.to_string());
        tokens = rest;
    }
    match tokens {
        ["{", ..] => {
            while let ["{" | ",", rest @ ..] = tokens {
                tokens = tree(rest, path.clone(), found);
            }
            tokens.get(1..).unwrap_or_default()
        }
        [word, rest @ ..] if is_word(word) || *word == "*" => {
            path.extend((*word != "self").then(|| word.to_string()));
            let name = match rest {
                ["as", name, ..] => name.to_string(),
                _ => path.last().cloned().unwrap_or_default(),
            };
            found.push((path, name));
            rest.strip_prefix(&["as"]).map_or(rest, |rest| &rest[1..])
        }
        _ => {
            found.push((path, String::new()));
            tokens
        }
    }
}

pub fn mentions(source: &str) -> Vec<Mention> {
    let source = source
        .split("#[cfg(test)]\nmod tests {")
        .next()
        .unwrap_or_default();
    let (all, mut mentions) = (tokens(source), Vec::new());
    let mut tokens = &all[..];
    while !tokens.is_empty() {
        let (start, is_use, exported) = match tokens {
            ["pub", "use", ..] => (2, true, true),
            ["use", ..] => (1, true, false),
            [word, "::", ..] if is_word(word) => (0, false, false),
            _ => {
                tokens = &tokens[1..];
                continue;
            }
        };
        let mut found = Vec::new();
        tokens = tree(&tokens[start..], Vec::new(), &mut found);
        mentions.extend(found.into_iter().map(|(segments, name)| Mention {
            segments,
            binds: is_use.then_some(name),
            exported,
        }));
    }
    mentions
}
