//! 64-bit digests of ids. Replicas exchange them, so they must not vary by process or release.

/// SplitMix64's output function: a bijection in which every input bit moves every output bit.
#[inline]
fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// The digest of some words. Never 0, which stands for "absent".
pub fn of_words(words: impl IntoIterator<Item = u64>) -> u64 {
    let step = |digest: u64, word| mix(digest.wrapping_add(0x9e37_79b9_7f4a_7c15) ^ word);
    words.into_iter().fold(0, step).max(1)
}

/// The digest of a trace id. A 64-bit id and its zero-padded form have the same one.
pub fn of_trace(id: u128) -> u64 {
    of_words([(id >> 64) as u64, id as u64])
}

/// The digest of a text.
pub fn of_text(text: &str) -> u64 {
    let (words, rest) = text.as_bytes().as_chunks();
    let last =
        (!rest.is_empty()).then(|| rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    of_words(words.iter().map(|&word| u64::from_be_bytes(word)).chain(last))
}

/// Where a digest lies in `[0, 1)`. Thinning to a share keeps the traces that rank below it, so
/// every replica keeps the same ones.
pub fn rank(digest: u64) -> f64 {
    (digest >> 11) as f64 / (1_u64 << 53) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_splitmix64_and_so_the_same_in_every_release() {
        // The first output of the reference generator, seeded with 0.
        assert_eq!(of_words([0]), 0xe220_a839_7b1d_cdaf);
    }

    #[test]
    fn consecutive_trace_ids_rank_uniformly() {
        let below = (1..=100_000).filter(|&id| rank(of_trace(id)) < 0.1).count();
        // Four standard deviations of the binomial.
        assert!(below.abs_diff(10_000) < 380, "{below}");
    }
}
