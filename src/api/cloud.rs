//! The clouds' list prices for moving bytes, and which cloud a cluster is in.

use itertools::Itertools;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cost_model::{CostModelSpec, TransferPrice};

/// Monthly figures count this many hours, as the clouds' own calculators do.
pub const HOURS_A_MONTH: f64 = 730.0;
/// Google Cloud's prices are for 2^30 bytes.
const GB_IN_A_GIB: f64 = 1.073_741_824;

/// A cloud whose list prices are built in.
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
    clap::ValueEnum,
    strum::Display,
)]
#[serde(rename_all = "lowercase")]
pub enum Cloud {
    /// Amazon Web Services
    #[strum(to_string = "AWS")]
    Aws,
    /// Google Cloud
    #[strum(to_string = "Google Cloud")]
    Gcp,
    /// Microsoft Azure
    Azure,
}

impl Cloud {
    /// The cloud that the Nodes' `providers` name or, if they name none, that `localities` suggest.
    pub fn of<'a>(
        providers: impl IntoIterator<Item = &'a str>,
        localities: impl IntoIterator<Item = &'a str>,
    ) -> Option<Self> {
        let providers = providers.into_iter().filter(|id| !id.is_empty()).collect_vec();
        match providers[..] {
            [] => localities.into_iter().filter_map(Self::of_locality).min(),
            _ => providers.into_iter().filter_map(Self::of_provider).min(),
        }
    }

    /// The cloud of a Node's `spec.providerID`.
    fn of_provider(id: &str) -> Option<Self> {
        match id.split_once("://")?.0 {
            "aws" => Some(Self::Aws),
            "gce" => Some(Self::Gcp),
            "azure" => Some(Self::Azure),
            _ => None,
        }
    }

    /// The cloud that names its zones as in `locality`: `us-east-1/us-east-1a`,
    /// `us-east1/us-east1-b` or `eastus/eastus-1`.
    fn of_locality(locality: &str) -> Option<Self> {
        let (region, zone) = locality.split('/').next_tuple()?;
        let is_numbered = region.ends_with(|last: char| last.is_ascii_digit());
        match (region.matches('-').count(), zone.strip_prefix(region)?.as_bytes()) {
            (2 | 3, [b'a'..=b'z']) if is_numbered => Some(Self::Aws),
            (1, [b'-', b'a'..=b'z']) if is_numbered => Some(Self::Gcp),
            (0, [b'-', b'1'..=b'9']) => Some(Self::Azure),
            _ => None,
        }
    }

    /// USD for 10^9 bytes between two zones of a region, and between two regions of North America
    /// or of Europe. docs/assess.md gives the sources.
    pub fn per_gb(self) -> (f64, f64) {
        match self {
            // Between zones, 0.01 at each end.
            Self::Aws => (0.02, 0.02),
            Self::Gcp => (0.01 / GB_IN_A_GIB, 0.02 / GB_IN_A_GIB),
            Self::Azure => (0.0, 0.02),
        }
    }

    /// Its prices for a mesh in `localities`.
    pub fn prices<'a>(self, localities: impl IntoIterator<Item = &'a str>) -> CostModelSpec {
        let (zones, regions) = self.per_gb();
        let inside =
            |pattern: String, per_gb| TransferPrice { from: pattern.clone(), to: pattern, per_gb };
        let named = localities.into_iter().filter_map(|locality| locality.split('/').next());
        let named = named.filter(|region| !region.is_empty()).sorted().dedup();
        let transfer = named.map(|region| inside(format!("{region}/*"), zones));
        CostModelSpec {
            currency: Some("USD".into()),
            compute: Vec::new(),
            transfer: transfer.chain([inside("*".into(), regions)]).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cloud_is_told_by_how_it_names_its_zones() {
        let cases = [
            ("us-east-1/us-east-1a", Some(Cloud::Aws)),
            ("us-gov-west-1/us-gov-west-1b/rack", Some(Cloud::Aws)),
            ("europe-west4/europe-west4-c", Some(Cloud::Gcp)),
            ("eastus2/eastus2-3", Some(Cloud::Azure)),
            ("cn-hangzhou/cn-hangzhou-b", None),
            ("eu/a", None),
            ("us-east-1", None),
        ];
        for (locality, cloud) in cases {
            assert_eq!(Cloud::of_locality(locality), cloud, "{locality}");
        }
    }
}
