//! Event patterns.

/// Whether a subscription to `pattern` receives `event`.
///
/// `?` is one character, `*` a run without dots and `**` any run. Two quirks of Node.js are kept,
/// so that both ends agree: after `prefix*` the first character may be a dot, and in a pattern with
/// a `?` or with a wildcard before its end a dot matches any character.
///
/// ```
/// use moleculer_v4::event_matches;
///
/// assert!(event_matches("user.*", "user.created"));
/// assert!(!event_matches("user.*", "user.mail.sent"));
/// assert!(event_matches("user.**", "user.mail.sent"));
/// ```
pub fn event_matches(pattern: &str, event: &str) -> bool {
    let Some(first) = pattern.find(['*', '?']) else {
        return pattern == event;
    };
    let (prefix, wild) = pattern.split_at(first);
    match (wild, event.strip_prefix(prefix)) {
        ("**", rest) => rest.is_some(),
        ("*", None) => false,
        ("*", Some(rest)) => {
            let free = usize::from(!prefix.is_empty());
            rest.chars().skip(free).all(|c| c != '.')
        }
        _ => matches_loosely(pattern, event),
    }
}

pub(crate) fn is_wild(pattern: &str) -> bool {
    pattern.contains(['*', '?'])
}

/// Follows every way of matching at once, so that no pattern can cause backtracking.
fn matches_loosely(pattern: &str, event: &str) -> bool {
    let text: Vec<char> = event.chars().collect();
    // reached[n]: the pattern so far can match the first n characters.
    let mut reached = vec![false; text.len() + 1];
    reached[0] = true;
    let mut pattern = pattern.chars().peekable();
    while let Some(wanted) = pattern.next() {
        if wanted == '*' {
            let dots_too = pattern.next_if_eq(&'*').is_some();
            for (n, &c) in text.iter().enumerate() {
                reached[n + 1] |= reached[n] && (dots_too || c != '.');
            }
            continue;
        }
        for (n, &c) in text.iter().enumerate().rev() {
            reached[n + 1] = reached[n] && (matches!(wanted, '?' | '.') || wanted == c);
        }
        reached[0] = false;
        if !reached.contains(&true) {
            return false;
        }
    }
    reached[text.len()]
}

#[cfg(test)]
mod tests {
    use super::event_matches;

    #[test]
    fn the_quirks_of_node_are_kept() {
        assert!(event_matches("user*", "user.a") && !event_matches("user*", "users.a"));
        assert!(event_matches("*.created", "userXcreated") && !event_matches("*", "a.b"));
        assert!(
            !event_matches("user.**", "user") && event_matches("user.**.done", "user.a.b.done")
        );
    }

    #[test]
    fn many_wildcards_do_not_backtrack() {
        assert!(!event_matches(&("**a".repeat(60) + "b"), &"a".repeat(200)));
    }
}
