//! Which replicas have been receiving telemetry, and when.
//!
//! Kubernetes forgets a pod as soon as it is gone, but its share of the telemetry is missing from
//! every window that it lived in. So each replica keeps watch on the others, in case it comes to lead.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::source::live::runtime::SECOND;

/// No window is longer.
const MEMORY_NS: u64 = 86_400 * SECOND;

/// One run of one process.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance {
    pub id: u64,
    pub started_ns: u64,
}

#[derive(Default)]
pub struct Roster {
    members: BTreeMap<u64, Member>,
    /// When each listed address last failed to answer.
    silent_ns: BTreeMap<SocketAddr, u64>,
}

struct Member {
    address: SocketAddr,
    /// When it was first missed, if it has not answered since.
    gone_ns: Option<u64>,
}

impl Roster {
    /// Takes in one round of asking every address who is there.
    pub fn update(&mut self, answers: &[(SocketAddr, Option<Instance>)], now_ns: u64) {
        for member in self.members.values_mut() {
            member.gone_ns.get_or_insert(now_ns);
        }
        for &(address, instance) in answers {
            if let Some(instance) = instance {
                self.members.insert(instance.id, Member { address, gone_ns: None });
            } else {
                self.silent_ns.insert(address, now_ns);
            }
        }
        let recent = |time_ns: u64| time_ns + MEMORY_NS > now_ns;
        self.members.retain(|_, member| member.gone_ns.is_none_or(recent));
        self.silent_ns.retain(|_, time_ns| recent(*time_ns));
    }

    /// The addresses that answered the last round. That of a replica that is gone may be another
    /// pod's by now, which must not be shown the token.
    pub fn addresses(&self) -> BTreeSet<SocketAddr> {
        self.members_since(u64::MAX).map(|(_, member)| member.address).collect()
    }

    /// Where the instance with this id was last found.
    pub fn address_of(&self, id: u64) -> Option<SocketAddr> {
        self.members.get(&id).map(|member| member.address)
    }

    /// How many answered the last round, besides `own`.
    pub fn others(&self, own: u64) -> usize {
        self.members_since(u64::MAX).filter(|(id, _)| **id != own).count()
    }

    /// Why the replicas that are `present` do not hold all of a period, if they do not. One that
    /// was merely added during it has lost nothing.
    pub fn gap(
        &self,
        period: &Range<u64>,
        present: &[(SocketAddr, Instance)],
        own: u64,
    ) -> Option<String> {
        let is_present = |id| id == own || present.iter().any(|(_, instance)| instance.id == id);
        let lost = self.members_since(period.start).find(|(id, _)| !is_present(**id));
        let was_down = |(address, instance): &&(SocketAddr, Instance)| {
            instance.started_ns > period.start
                && self.silent_ns.get(address).is_some_and(|&time_ns| time_ns >= period.start)
        };
        let address = lost
            .map(|(_, member)| member.address)
            .or(present.iter().find(was_down).map(|p| p.0))?;
        Some(format!("the replica at {address} stopped or restarted, and its telemetry is lost"))
    }

    fn members_since(&self, time_ns: u64) -> impl Iterator<Item = (&u64, &Member)> {
        self.members
            .iter()
            .filter(move |(_, member)| member.gone_ns.is_none_or(|gone| gone >= time_ns))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: u64 = 99;

    fn replica(id: u64, started: u64) -> (SocketAddr, Instance) {
        (([127, 0, 0, 2], 4319).into(), Instance { id, started_ns: started * SECOND })
    }

    fn minute_from(second: u64) -> Range<u64> {
        second * SECOND..(second + 60) * SECOND
    }

    #[test]
    fn a_replica_that_left_is_missed_only_in_the_windows_it_lived_in() {
        let (address, instance) = replica(1, 0);
        let mut roster = Roster::default();
        roster.update(&[(address, Some(instance))], 100 * SECOND);
        roster.update(&[], 101 * SECOND);
        assert!(roster.gap(&minute_from(60), &[], OWN).unwrap().contains("127.0.0.2:4319"));
        assert_eq!(roster.gap(&minute_from(120), &[], OWN), None);
    }

    #[test]
    fn a_replica_that_missed_a_round_but_still_runs_has_lost_nothing() {
        let (address, instance) = replica(1, 0);
        let mut roster = Roster::default();
        roster.update(&[(address, Some(instance))], 100 * SECOND);
        roster.update(&[(address, None)], 101 * SECOND);
        assert_eq!(roster.gap(&minute_from(60), &[(address, instance)], OWN), None);
    }

    #[test]
    fn a_replica_that_is_added_is_no_gap_but_one_that_was_down_is() {
        let late = replica(1, 90);
        let mut roster = Roster::default();
        assert_eq!(roster.gap(&minute_from(60), &[late], OWN), None);
        roster.update(&[(late.0, None)], 80 * SECOND);
        assert!(roster.gap(&minute_from(60), &[late], OWN).is_some());
    }
}
