//! Localities and their patterns, as Istio reads them: `region/zone/subzone`.

fn segments(text: &str) -> impl Iterator<Item = &str> {
    text.split('/').take_while(|segment| !segment.is_empty() && *segment != "*")
}

/// Whether `locality` lies inside `pattern`. Segments left out match anything, and a locality that
/// is itself a pattern must lie wholly inside.
pub fn covers(pattern: &str, locality: &str) -> bool {
    let mut locality = segments(locality);
    segments(pattern).all(|segment| locality.next() == Some(segment))
}

/// Whether two spellings name one place, as `eu/a` and `eu/a/*` do.
pub fn same(one: &str, other: &str) -> bool {
    segments(one).eq(segments(other))
}

/// How many segments it names: 1 for a region, 2 for a zone and 3 for a subzone.
pub fn depth(locality: &str) -> usize {
    segments(locality).count()
}

/// The key of a locality's zone in a DestinationRule, such as `eu/a/*`.
pub fn zone_key(locality: &str) -> String {
    segments(locality).take(2).chain(["*"]).collect::<Vec<_>>().join("/")
}

/// A key as people say it: `eu/a` for `eu/a/*`.
pub fn spoken(key: &str) -> &str {
    key.strip_suffix("/*").unwrap_or(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_segments_from_the_left() {
        for pattern in ["*", "eu", "eu/*", "eu/a", "eu/a/*", "eu/a/rack1"] {
            assert!(covers(pattern, "eu/a/rack1"), "{pattern}");
        }
        for pattern in ["e", "eu-*", "eu/ab", "eu/a/rack2", "us/*"] {
            assert!(!covers(pattern, "eu/a/rack1"), "{pattern}");
        }
        assert!(covers("*", "") && !covers("eu/*", "") && !covers("eu/a/*", "eu/*"));
    }
}
