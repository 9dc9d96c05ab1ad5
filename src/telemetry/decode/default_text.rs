//! The lines that Envoy and Istio write unless they are told otherwise.

use super::attributes::{Attributes, Key, Value};
use crate::telemetry::Skip;

/// The fields of Envoy's default text format, or of any Istio release's. They differ in what
/// stands between the response flags and the byte counts, and in whether addresses follow.
pub fn fields(line: &str) -> Result<Attributes<'_>, Skip> {
    let (before, rest) = split_at_first(line, "] \"").ok_or(Skip::Unrecognised)?;
    let (_, start) = before.rsplit_once('[').ok_or(Skip::Unrecognised)?;
    if start.as_bytes().get(10) != Some(&b'T') {
        return Err(Skip::Unrecognised);
    }
    let mut fields = Attributes::default();
    fields.set(Key::Start, start);
    let mut words = Words(rest);
    request(&mut words, &mut fields).ok_or(Skip::CutShort)?;
    let is_istio = counts(&mut words, &mut fields).ok_or(Skip::CutShort)?;
    headers(&mut words, &mut fields).ok_or(Skip::CutShort)?;
    if addresses(&mut words, &mut fields).is_none() && is_istio {
        return Err(Skip::CutShort);
    }
    Ok(fields)
}

/// `GET /path HTTP/1.1" 200 -`
fn request<'a>(words: &mut Words<'a>, fields: &mut Attributes<'a>) -> Option<()> {
    let mut request = words.until_quote()?.split(' ');
    fields.set(Key::Method, request.next()?);
    fields.set(Key::Url, request.next()?);
    fields.set(Key::Status, words.next()?);
    words.next().map(|flags| fields.set(Key::Flags, flags))
}

/// Everything up to the upstream's service time. Tells whether Istio's fields were among it.
fn counts<'a>(words: &mut Words<'a>, fields: &mut Attributes<'a>) -> Option<bool> {
    let (mut last, mut is_istio) = ([None; 3], false);
    let [received, sent, duration] = loop {
        is_istio |= words.at_quote();
        last = [last[1], last[2], words.next()?.parse().ok()];
        if let [Some(received), Some(sent), Some(duration)] = last {
            break [received, sent, duration];
        }
    };
    fields.set(Key::RequestBytes, Value::Number(received));
    fields.set(Key::ResponseBytes, Value::Number(sent));
    fields.set(Key::Duration, Value::Number(duration));
    fields.set(Key::ServiceTime, words.next()?);
    Some(is_istio)
}

/// `"forwarded for" "user agent" "request id" "authority" "upstream host"`
fn headers<'a>(words: &mut Words<'a>, fields: &mut Attributes<'a>) -> Option<()> {
    fields.set(Key::ForwardedFor, words.next()?);
    // A user agent may hold quotes of its own, so only the next field's opening quote ends it.
    let (agent, rest) = split_at_first(words.0, "\" \"")?;
    let agent = agent.trim_ascii_start();
    fields.set(Key::UserAgent, agent.strip_prefix('"').unwrap_or(agent));
    words.0 = &words.0[words.0.len() - rest.len() - 1..];
    for key in [Key::RequestId, Key::Authority, Key::Upstream] {
        fields.set(key, words.next()?);
    }
    Some(())
}

/// The cluster and three addresses. The server name after them shows that the last is whole.
fn addresses<'a>(words: &mut Words<'a>, fields: &mut Attributes<'a>) -> Option<()> {
    let values = [words.next()?, words.next()?, words.next()?, words.next()?];
    fields.set(Key::ServerName, words.next()?);
    let keys = [Key::Cluster, Key::UpstreamLocal, Key::DownstreamLocal, Key::Downstream];
    keys.into_iter().zip(values).for_each(|(key, value)| fields.set(key, value));
    Some(())
}

/// Like [`str::split_once`], which takes longer to prepare than a line takes to search.
#[inline]
fn split_at_first<'a>(text: &'a str, sign: &str) -> Option<(&'a str, &'a str)> {
    let (bytes, sign) = (text.as_bytes(), sign.as_bytes());
    let is_whole = |&at: &usize| sign.len() == 1 || bytes[at..].starts_with(sign);
    let at = memchr::memchr_iter(sign[0], bytes).find(is_whole)?;
    Some((&text[..at], &text[at + sign.len()..]))
}

/// Words apart by spaces; text in double quotes is one word.
struct Words<'a>(&'a str);

impl<'a> Words<'a> {
    fn at_quote(&self) -> bool {
        self.0.trim_ascii_start().starts_with('"')
    }

    /// The text up to a quote that ends a word.
    fn until_quote(&mut self) -> Option<&'a str> {
        let ends_word =
            |&at: &usize| self.0.as_bytes().get(at + 1).is_none_or(u8::is_ascii_whitespace);
        let at = memchr::memchr_iter(b'"', self.0.as_bytes()).find(ends_word)?;
        let text = &self.0[..at];
        self.0 = &self.0[at + 1..];
        Some(text)
    }

    fn next(&mut self) -> Option<&'a str> {
        self.0 = self.0.trim_ascii_start();
        if let Some(quoted) = self.0.strip_prefix('"') {
            self.0 = quoted;
            return self.until_quote();
        }
        let (word, rest) = split_at_first(self.0, " ").unwrap_or((self.0, ""));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }
}
