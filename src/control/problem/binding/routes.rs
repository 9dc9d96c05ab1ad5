//! The calls of a link that a VirtualService or an HTTPRoute splits.

use itertools::Itertools;

use super::binder::{Binder, TRACE, unsteered};
use crate::control::forecast::splits::Group;
use crate::control::problem::inventory::variant;
use crate::mesh::target::Route;

impl<'a> Binder<'a> {
    /// The first route that the link's calls match, if it splits them.
    pub fn route(&mut self, link: usize, branches: &[usize]) -> Option<(usize, &'a Route)> {
        let pools = &self.fit.pools;
        let variants = branches.iter().map(|&branch| &pools[self.pool_of(branch)].site.variant);
        let variants = variants.filter(|name| !name.is_empty()).collect_vec();
        let leads_here =
            |route: &Route| route.backends.iter().any(|to| variants.contains(&&variant(to)));
        let mut passed = None;
        for (position, target) in self.targets.iter().enumerate() {
            if variants.is_empty() || !target.splitting_routes().any(leads_here) {
                continue;
            }
            let sender = self.senders.of(link, &self.fit.links[link].host).swap_remove(0);
            let path = &self.fit.links[link].path;
            match self
                .senders
                .ask(&sender, |caller| target.governs(caller).map(|()| target.route(caller, path)))
            {
                Ok(Some(route)) if route.backends.len() > 1 && leads_here(route) => {
                    return Some((position, route));
                }
                Ok(_) => {}
                Err(bypass) => passed = Some((position, bypass)),
            }
        }
        let (target, bypass) = passed?;
        self.note_bypass(link, target, bypass);
        None
    }

    pub fn by_route(
        &mut self,
        link: usize,
        branches: &[usize],
        target: usize,
        route: &Route,
    ) -> Vec<Group> {
        let written = route.backends.iter().map(|to| (to.key.clone(), to.weight)).collect_vec();
        let is_written = written.iter().any(|&(_, weight)| weight > 0);
        let first = self.split(link, target, &route.name, || (written, is_written)).start;
        let behind = |name: String| {
            let is_it = |&branch: &usize| self.fit.pools[self.pool_of(branch)].site.variant == name;
            branches.iter().copied().filter(is_it).collect_vec()
        };
        let behind = route.backends.iter().map(variant).map(behind).collect_vec();
        let own = self.own_parts(target, route, &behind);
        let shares = &self.fit.shares;
        let routed: f64 = (behind.iter().zip(&own))
            .map(|(behind, own)| own * behind.iter().map(|&branch| shares[branch]).sum::<f64>())
            .sum();
        let mut rest = self.as_observed(branches);
        let mut groups = Vec::new();
        for (choice, backend, behind, own) in
            itertools::izip!(first.., &route.backends, behind, own)
        {
            let answers_unseen = self.answers_unseen(&backend.host);
            let destination = &mut self.bound.splits.choices[choice];
            destination.has_no_pods = self.inventory.has_no_pods(backend);
            destination.answers_unseen = answers_unseen;
            behind.iter().for_each(|&branch| self.note(choice, branch, own));
            rest.iter_mut()
                .filter(|way| behind.contains(&way.branch))
                .for_each(|way| way.part *= 1.0 - own);
            if !behind.is_empty() {
                let inner = self.by_rule(link, &backend.host, &behind).into_iter();
                let part = |group: &Group| group.part * routed.max(TRACE);
                groups.extend(inner.map(|group| Group {
                    choice: Some(choice),
                    part: part(&group),
                    ..group
                }));
            }
        }
        groups.extend(unsteered(rest, 1.0));
        groups
    }

    /// For each destination of `route`, the part of the calls to the branches `behind` it that the
    /// route sent. A route before it that matches on a header adds calls that look the same. How
    /// many the route itself split shows at the destinations that the other does not send to.
    fn own_parts(&self, target: usize, route: &Route, behind: &[Vec<usize>]) -> Vec<f64> {
        let unseen = self.targets[target].unseen_before(route).flat_map(|route| &route.backends);
        let shared = unseen.filter(|to| to.weight > 0).map(variant).collect_vec();
        let seen = route.backends.iter().zip(behind).map(|(to, behind)| {
            let calls: f64 = behind.iter().map(|&branch| self.calls(branch)).sum();
            (calls, f64::from(to.weight), shared.contains(&variant(to)))
        });
        let seen = seen.collect_vec();
        // Too high a figure only shortens the moves, so each count gets a standard error more.
        let per_weight = |(calls, weight): (f64, f64)| (calls + calls.sqrt()) / weight;
        let serving = || seen.iter().filter(|&&(calls, weight, _)| calls > 0.0 && weight > 0.0);
        let alone = serving().filter(|seen| !seen.2).map(|seen| (seen.0, seen.1));
        let alone = alone.reduce(|sum, next| (sum.0 + next.0, sum.1 + next.1));
        let each = serving().map(|seen| (seen.0, seen.1));
        let unit = alone.map_or_else(|| each.map(per_weight).fold(f64::MAX, f64::min), per_weight);
        let part = |&(calls, weight, is_shared): &(f64, f64, bool)| {
            if is_shared && calls > 0.0 { (unit * weight / calls).min(1.0) } else { 1.0 }
        };
        seen.iter().map(part).collect()
    }

    /// Whether callers get answers from `host` as from a database, with no spans of its own.
    fn answers_unseen(&self, host: &str) -> bool {
        let application = &self.fit.application;
        self.fit.links.iter().zip(&application.links).any(|(link, branches)| {
            link.unreported > 0.0
                && link.host == host
                && application.destination(branches.start).is_none()
        })
    }
}
