//! An assessment in words, for the terminal and the page alike.

use itertools::Itertools;

use crate::control::assess::assessment::{Assessment, Compared, Flow};
use crate::mesh::adoption::{self, LeftAlone};
use crate::units::{self, latency, percent};

/// The comparison shows this many objectives; JSON shows them all.
const OBJECTIVES: usize = 6;

#[derive(Clone, Copy)]
pub struct Wording<'a>(pub &'a Assessment);

impl<'a> Wording<'a> {
    pub fn money(self, amount: f64) -> String {
        units::money(amount, Some(self.0.currency.as_str()).filter(|it| !it.is_empty()))
    }

    pub fn headline(self) -> String {
        let saving = self.0.per_month.saving;
        match self.0.services.len() {
            0 => "There is nothing to save.".to_owned(),
            _ if saving <= 0.0 => {
                format!("Keeping the objectives would add {} a month.", self.money(-saving))
            }
            _ => format!(
                "Saves {} a month, or {} a year.",
                self.money(saving),
                self.money(12.0 * saving)
            ),
        }
    }

    pub fn summary(self) -> String {
        let (month, services) = (self.0.per_month, self.0.services.len());
        let now = format!("The traffic between services costs {} a month.", self.money(month.now));
        if services == 0 {
            return now;
        }
        let steered =
            if services == 1 { "1 service".into() } else { format!("{services} services") };
        let less = (month.saving > 0.0)
            .then(|| format!(", which is {} less", percent(month.saving / month.now)));
        format!(
            "{now} With weights on {steered} it would cost {}{}.",
            self.money(month.attainable),
            less.unwrap_or_default()
        )
    }

    pub fn telemetry(self) -> String {
        let month = self.0.per_month;
        let cost = format!(
            "Its telemetry would cost up to {} a month in transfer",
            self.money(month.telemetry)
        );
        match self.0.services.len() {
            0 => "Installing fluidlb would not pay.".to_owned(),
            _ if self.0.pays() => {
                format!("{cost}, which leaves {}.", self.money(month.saving - month.telemetry))
            }
            _ => format!(
                "{cost}, so installing fluidlb does not pay unless the telemetry is sampled or kept in its zone."
            ),
        }
    }

    /// Figures as they are, with fluidlb, and under Istio's locality failover.
    pub fn compared(self) -> Vec<(String, [String; 3])> {
        let (month, Compared { now, settled, locality_failover }) =
            (self.0.per_month, self.0.busiest);
        let cost =
            [month.now, month.attainable, month.locality_failover].map(|cost| self.money(cost));
        let latencies = self.0.objectives.iter().take(OBJECTIVES).map(|it| {
            let mut times =
                [it.observed_seconds, it.predicted_seconds, it.locality_failover_seconds]
                    .map(latency);
            // The queue of an overloaded pool has no end, so neither has the percentile.
            if locality_failover >= 1.0 && it.locality_failover_seconds > it.limit_seconds {
                times[2] = "overloaded".to_owned();
            }
            (format!("p{} of {}", it.percentile, it.name), times)
        });
        let busiest = ("Busiest pool".to_owned(), [now, settled, locality_failover].map(percent));
        [("Cost a month".to_owned(), cost)].into_iter().chain(latencies).chain([busiest]).collect()
    }

    pub fn failover(self) -> String {
        let missed =
            self.0.objectives.iter().filter(|it| it.locality_failover_seconds > it.limit_seconds);
        let missed = units::listed(missed.map(|it| it.name.clone()));
        let verdict = if missed.is_empty() {
            "At this load it would keep the latency too, but it does not spread a surge or the load of lost pods.".to_owned()
        } else {
            format!("At this load it would take {missed} over the limit.")
        };
        format!(
            "Istio's locality failover is free, and keeps calls in their zone however busy it is. {verdict}"
        )
    }

    pub fn headroom(self) -> Option<String> {
        self.0.headroom.as_ref().map(ToString::to_string)
    }

    /// Each zone, with its name without the region if that tells it from the others.
    pub fn zones(self) -> Vec<(&'a str, &'a str)> {
        let zones = self
            .0
            .zones
            .iter()
            .flat_map(|flow| [&*flow.from, &*flow.to])
            .sorted()
            .dedup()
            .collect_vec();
        let short =
            |zone: &'a str| zone.rsplit('/').next().filter(|name| name.len() > 2).unwrap_or(zone);
        let are_distinct = zones.iter().map(|zone| short(zone)).all_unique();
        zones
            .into_iter()
            .map(|zone| (zone, if are_distinct { short(zone) } else { zone }))
            .collect()
    }

    pub fn between(self, from: &str, to: &str) -> Option<&'a Flow> {
        self.0.zones.iter().find(|flow| flow.from == from && flow.to == to)
    }
}

/// One line for each reason for which Services are left alone.
pub fn left_alone(all: &[LeftAlone]) -> Vec<String> {
    let line = |group: Vec<&LeftAlone>| {
        let names = units::listed(group.iter().map(|left| left.service.clone()));
        let first = if group.len() > 1 { "the first: " } else { "" };
        format!("{}: {names} ({first}{}).", group[0].reason, group[0].message)
    };
    adoption::by_reason(all).map(line).collect()
}
