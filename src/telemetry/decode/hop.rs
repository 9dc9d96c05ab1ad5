//! Which way a logged request passed through the proxy, and whose request that makes it.

use std::net::IpAddr;

use super::attributes::{Attributes, Key, Scope, first};
use super::outcome::mirrored_host;
use super::{span, url};
use crate::telemetry::istio::{Cluster, ServerName, ServiceName};
use crate::telemetry::{Kind, ReporterId, Window};

const LOOPBACK: &str = "127.0.0.1";

#[derive(Default)]
pub struct Hop<'a> {
    pub kind: Kind,
    pub host: &'a str,
    pub subset: &'a str,
    /// Where the proxy got the request from.
    pub peer: &'a str,
    pub upstream: &'a str,
    /// Whether `peer` is what a header says, rather than the other end of the connection.
    pub is_forwarded: bool,
    /// Whether another proxy of the mesh sent it.
    pub is_from_mesh: bool,
    pub is_copy: bool,
    pub is_waypoints: bool,
    /// The pod that the line speaks for.
    address: &'a str,
    /// The namespace of that pod, or an empty one, if it is not the proxy's own pod.
    behind: Option<&'a str>,
    /// The revision of such a pod.
    revision: &'a str,
}

impl<'a> Hop<'a> {
    /// `None` for a request that the proxy sent nowhere.
    pub fn of(scope: &Scope<'a>) -> Option<Self> {
        let written = match scope.text(Key::Authority) {
            "" => url::split(scope.text(Key::Url)).0,
            authority => authority,
        };
        let copied = mirrored_host(written);
        let authority = copied.unwrap_or_else(|| url::host(written));
        let authority = if url::is_ip(authority) { "" } else { authority };
        let (from, upstream) = (scope.text(Key::Downstream), url::ip(scope.text(Key::Upstream)));
        // Envoy takes the address from X-Forwarded-For if there is one, and gives it port 0.
        let (peer, is_forwarded) = (url::ip(from), from.ends_with(":0"));
        let received = |address, host| Self {
            kind: Kind::Server,
            address,
            host,
            peer,
            is_forwarded,
            is_copy: copied.is_some(),
            ..Self::default()
        };
        Some(match Cluster::parse(scope.text(Key::Cluster)) {
            Cluster::Inbound { host } => {
                // Up to Istio 1.9 the application was reached on loopback.
                let application = if upstream == LOOPBACK { "" } else { upstream };
                let address = first([url::ip(scope.text(Key::DownstreamLocal)), application]);
                let asked = ServerName::parse(scope.text(Key::ServerName));
                let ServerName { host: server, subset } = asked.unwrap_or_default();
                let host = first([host, server, scope.text(Key::Callee), authority]);
                Self { subset, is_from_mesh: asked.is_some(), ..received(address, host) }
            }
            Cluster::Outbound { host, subset } => {
                let host = first([host, authority]);
                let sent = Self { host, subset, peer, upstream, is_forwarded, ..Self::default() };
                match sent.sender(scope, authority) {
                    (Kind::Server, gateway) if upstream.is_empty() => received(gateway, ""),
                    (kind, address) => Self { kind, address, ..sent },
                }
            }
            // A waypoint or a plain Envoy stands in front of pods that log nothing themselves.
            _ if upstream.is_empty() => return None,
            Cluster::Waypoint { host, subset } => Self {
                behind: Some(""),
                revision: subset,
                subset: first([scope.text(Key::Pod), scope.text(Key::Address)]),
                is_waypoints: true,
                ..received(upstream, host)
            },
            Cluster::Other(name) => Self {
                behind: (upstream != LOOPBACK).then(|| scope.text(Key::Namespace)),
                subset: name,
                ..received(upstream, first([authority, name]))
            },
        })
    }

    pub fn reporter(&self, scope: &Scope, window: &mut Window) -> Option<ReporterId> {
        let Some(namespace) = self.behind else {
            return span::reporter(scope, self.address, window);
        };
        let mut pod = Attributes::default();
        pod.set(Key::Namespace, namespace);
        pod.set(Key::Revision, self.revision);
        span::reporter(&Scope::EMPTY.with(&pod), self.address, window)
    }

    /// A sidecar gets outbound requests from its own pod. A gateway gets them from anywhere, at
    /// the address that it then connects from.
    fn sender(&self, scope: &Scope<'a>, authority: &str) -> (Kind, &'a str) {
        let [own, at] =
            [Key::UpstreamLocal, Key::DownstreamLocal].map(|key| url::ip(scope.text(key)));
        let own = first([own, scope.text(Key::Address)]);
        let from = if self.is_forwarded { "" } else { self.peer };
        if own == at && own != from && !own.is_empty() {
            (Kind::Server, own)
        } else if own.is_empty() && self.came_from_outside(scope, authority) {
            (Kind::Server, at)
        } else if own == from {
            (Kind::Client, from)
        } else if scope.has(Key::Pod) && !from.is_empty() {
            (Kind::Client, "")
        } else if own.is_empty() || own.starts_with("127.") {
            (Kind::Client, from)
        } else {
            (Kind::Client, own)
        }
    }

    /// Tells a gateway's line from a sidecar's when it names no connection: none was made, or it
    /// went through ambient mode's tunnel.
    fn came_from_outside(&self, scope: &Scope, authority: &str) -> bool {
        // Only a gateway adds the address that it got a request from to X-Forwarded-For.
        let last_sender = scope.text(Key::ForwardedFor).rsplit([',', ' ']).next();
        if !self.is_forwarded && !self.peer.is_empty() && last_sender == Some(self.peer) {
            return true;
        }
        // A sidecar is asked for a service by that service's name and port, from a pod's address.
        let asked = scope.text(Key::DownstreamLocal).rsplit_once(':').map(|(_, port)| port);
        let served = scope.text(Key::Cluster).split('|').nth(1);
        let is_other_port = asked.zip(served).is_some_and(|(asked, served)| asked != served);
        let is_other_name = authority.split('.').next() != self.host.split('.').next();
        authority.contains('.')
            && ServiceName::of_host(authority).is_none()
            && (is_other_port || is_other_name && (self.is_forwarded || is_public(self.peer)))
    }
}

fn is_public(address: &str) -> bool {
    match address.parse() {
        // Clusters also number their pods from the range of carrier-grade NAT, 100.64.0.0/10.
        Ok(IpAddr::V4(ip)) => !(ip.is_private() || ip.is_loopback() || ip.to_bits() >> 22 == 0x191),
        _ => false,
    }
}
