//! Addresses without ports, and paths without identifiers or query strings.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use crate::telemetry::limits;

/// The host in `host:port`, `[::1]:port`, `user@host` or a waypoint's `envoy://…/host:port`.
pub fn host(authority: &str) -> &str {
    let start = authority.bytes().rposition(|byte| matches!(byte, b'/' | b'@'));
    let authority = &authority[start.map_or(0, |at| at + 1)..];
    if let Some(bracketed) = authority.strip_prefix('[') {
        return bracketed.split(']').next().unwrap_or_default();
    }
    match authority.split_once(':') {
        Some((host, port)) if !port.contains(':') => host,
        _ => authority,
    }
}

/// The IP address in `address`, without its port; empty if it holds none.
pub fn ip(address: &str) -> &str {
    let length = ipv4_length(address.as_bytes());
    if address.is_empty() || length > 0 && matches!(address.as_bytes()[length..], [] | [b':', ..]) {
        return &address[..length];
    }
    let host = host(address);
    let host = host.strip_prefix("::ffff:").unwrap_or(host);
    if is_ip(host) { host } else { "" }
}

pub fn is_ip(host: &str) -> bool {
    let is_v4 = !host.is_empty() && ipv4_length(host.as_bytes()) == host.len();
    is_v4 || host.as_bytes().contains(&b':') && host.parse::<Ipv6Addr>().is_ok()
}

/// The length of the IPv4 address that `text` begins with, or 0. A line has five or six of them.
fn ipv4_length(text: &[u8]) -> usize {
    let (mut length, mut dots, mut octet) = (0, 0, None);
    for &byte in text {
        match (byte, octet) {
            (b'0'..=b'9', None | Some(1..=25)) => {
                octet = Some(octet.unwrap_or(0) * 10 + u16::from(byte - b'0'))
            }
            (b'.', Some(..=255)) => (dots, octet) = (dots + 1, None),
            _ => break,
        }
        length += 1;
    }
    if dots == 3 && matches!(octet, Some(..=255)) { length } else { 0 }
}

/// The authority and the path of a URL or a request target. Either may be empty.
pub fn split(url: &str) -> (&str, &str) {
    let url = &url[..url.bytes().position(|byte| b"?#;".contains(&byte)).unwrap_or(url.len())];
    if url.starts_with('/') {
        return ("", url);
    }
    let scheme = url.split_once(':').and_then(|(_, rest)| rest.strip_prefix("//"));
    let rest = scheme.unwrap_or(url);
    rest.split_at(rest.find('/').unwrap_or(rest.len()))
}

/// A path or a span's name, without its query string and with `{id}` for each identifier.
pub fn template(text: &str) -> Cow<'_, str> {
    let text = text.split('?').next().unwrap_or_default();
    let Some((head, path)) = text.split_once('/') else { return text.into() };
    let changes = |(depth, segment)| depth >= limits::PATH_SEGMENTS || is_identifier(segment);
    if !path.split('/').enumerate().any(changes) {
        return text.into();
    }
    let mut template = head.to_owned();
    for segment in path.split('/').take(limits::PATH_SEGMENTS) {
        template.push('/');
        template.push_str(if is_identifier(segment) { "{id}" } else { segment });
    }
    template.into()
}

/// Numbers, UUIDs, hashes, product codes, tokens and mail addresses, but not `v2` or `oauth2`.
fn is_identifier(segment: &str) -> bool {
    let digits = segment.bytes().filter(u8::is_ascii_digit).count();
    let is_code = |byte: u8| byte.is_ascii_hexdigit() || byte.is_ascii_uppercase() || byte == b'-';
    match digits {
        _ if segment.contains('@') => true,
        0 => false,
        4.. => true,
        _ if digits == segment.len() || segment.contains("%40") => true,
        _ if segment.len() >= 8 && segment.bytes().all(is_code) => true,
        _ => digits >= 2 && segment.len() >= 20 && !segment.contains('.'),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identifiers_and_queries_leave_the_template() {
        for (path, expected) in [
            ("/users/42/orders?token=secret", "/users/{id}/orders"),
            ("/carts/0e4e8c17-3962-9359-945e-61e7175cd867", "/carts/{id}"),
            ("/products/OLJCESPC7Z", "/products/{id}"),
            ("/mail/ada@example.com", "/mail/{id}"),
            ("HTTP GET /customer/731", "HTTP GET /customer/{id}"),
        ] {
            assert_eq!(template(path), expected);
        }
    }

    #[test]
    fn words_with_digits_in_them_stay() {
        for path in ["/api/v2/oauth2", "/shop.v1beta1.CheckoutService/Pay", "cart.shop:8080/*"] {
            assert_eq!(template(path), path);
        }
    }

    #[test]
    fn an_address_is_what_the_standard_library_takes_for_one() {
        for text in [
            "0.0.0.0",
            "255.25.2.250",
            "1.2.3",
            "1.2.3.4.5",
            "1.2.3.256",
            "256.1.1.1",
            "01.2.3.4",
            "1..2.3",
            "1.2.3.",
            "1.2.3.4a",
            "1.2.3.2555",
            "::1",
            "",
        ] {
            let is_one = text.parse::<std::net::IpAddr>().is_ok();
            assert_eq!((is_ip(text), !ip(text).is_empty()), (is_one, is_one), "{text}");
        }
    }

    #[test]
    fn ports_and_credentials_leave_the_address() {
        assert_eq!(ip("10.0.0.1:80"), "10.0.0.1");
        assert_eq!(ip("[fd00::1]:80"), "fd00::1");
        assert_eq!(ip("fd00::1"), "fd00::1");
        assert_eq!(ip("envoy://connect_originate/10.0.0.2:9080"), "10.0.0.2");
        assert_eq!(ip("envoy://internal_client_address/"), "");
        let (authority, path) = split("https://ada:secret@cart:8443/items;session=1");
        assert_eq!((host(authority), path), ("cart", "/items"));
    }
}
