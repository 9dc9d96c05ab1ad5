//! The flags that choose a cluster, as kubectl has them.

use std::path::PathBuf;

use anyhow::Context;
use kube::Config;
use kube::config::{KubeConfigOptions, Kubeconfig};

#[derive(Debug, clap::Args)]
#[group(id = "connection")]
pub struct Args {
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig cluster
    #[arg(long)]
    cluster: Option<String>,
    /// The kubeconfig user
    #[arg(long)]
    user: Option<String>,
}

impl Args {
    /// A client, and the address of its API server.
    pub async fn connect(&self) -> anyhow::Result<(kube::Client, String)> {
        let config =
            self.config().await.context("found no cluster; check --kubeconfig and --context")?;
        let server = config.cluster_url.to_string();
        Ok((super::operator::connect(config)?, server))
    }

    async fn config(&self) -> anyhow::Result<Config> {
        let Self { context, cluster, user, .. } = self;
        let options = KubeConfigOptions {
            context: context.clone(),
            cluster: cluster.clone(),
            user: user.clone(),
        };
        Ok(match &self.kubeconfig {
            Some(file) => {
                Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?
            }
            None if [context, cluster, user].iter().all(|flag| flag.is_none()) => {
                Config::infer().await?
            }
            None => Config::from_kubeconfig(&options).await?,
        })
    }
}
