//! `evenkeel cluster`

use std::time::{Duration, Instant};

use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::server::{State, Status};

use crate::config::{ClusterFile, ClusterFlag, TEMPLATE};
use crate::engine::local::scheduler_runtime;
use crate::engine::remote::Remote;
use crate::output::{WholeFile, aligned, print};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a cluster file and fresh keys. Either is kept if it is there already.
    Init {
        #[command(flatten)]
        file: ClusterFlag,
        /// Another name that TLS clients will know the coordinator by
        #[arg(long, value_name = "NAME")]
        host: Vec<String>,
    },
    /// List the nodes, their load, and the running statements.
    Status {
        #[command(flatten)]
        file: ClusterFlag,
        /// Fail unless there are at least N nodes
        #[arg(long, value_name = "N", default_value_t = 0)]
        nodes: usize,
        /// Fail unless this machine's node is one of them
        #[arg(long)]
        member: bool,
        /// Keep trying for this long before failing
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        wait: u16,
    },
    /// Print the token that clients need.
    Token {
        #[command(flatten)]
        file: ClusterFlag,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Init { file, host } => init(&file, host),
        Command::Token { file } => print(&ClusterFile::read(&file.path)?.keys.token_text()?),
        Command::Status { file, nodes, member, wait } => {
            let (file, deadline) = (ClusterFile::read(&file.path)?, Instant::now() + Duration::from_secs(wait.into()));
            let status = scheduler_runtime()?.block_on(async {
                loop {
                    match status(&file, nodes, member).await {
                        Err(_) if Instant::now() < deadline => tokio::time::sleep(POLL).await,
                        settled => return settled,
                    }
                }
            });
            print(&describe(&status?))
        }
    }
}

fn init(flag: &ClusterFlag, mut hosts: Vec<String>) -> Result<()> {
    let is_new = !flag.path.exists();
    if is_new {
        WholeFile::create(&flag.path)?.fill(|sink| sink.write_all(TEMPLATE.as_bytes()))?;
    }
    let file = ClusterFile::read(&flag.path)?;
    for folder in file.data.folder.iter().filter(|_| is_new) {
        std::fs::create_dir_all(folder).map_err(|cause| Error::file(folder, cause))?;
    }
    hosts.extend([file.coordinator.address.host.trim_matches(['[', ']']), "localhost", "127.0.0.1"].map(String::from));
    let verb = |is_new| if is_new { "wrote" } else { "kept" };
    let keys = verb(file.keys.create(&hosts)?);
    eprintln!("{} {}, and {keys} the keys in {}", verb(is_new), flag.path.display(), file.keys.folder.display());
    Ok(())
}

async fn status(file: &ClusterFile, nodes: usize, member: bool) -> Result<Status> {
    let status = Remote::connect(&file.coordinator.url(), &file.keys).await?.status().await?;
    if status.nodes.len() < nodes {
        return Err(Error::cluster(format!("the cluster has {} of {nodes} nodes", status.nodes.len())));
    }
    if member && !status.nodes.iter().any(|node| node.name == file.node.name()) {
        return Err(Error::cluster(format!("{} is not in the cluster", file.node.name())));
    }
    Ok(status)
}

fn describe(status: &Status) -> String {
    let running = status.queries.iter().filter(|query| query.state == State::Running).map(|query| {
        let sql = query.sql.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(80).collect();
        vec![query.id.to_string(), units::duration((query.elapsed_ms * 1e6) as u64), sql]
    });
    let running: Vec<_> = running.collect();
    let nodes = format!("Nodes: {}\n{}", status.nodes.len(), aligned(&status.node_table(), 2));
    if running.is_empty() {
        return nodes + "No statement is running.\n";
    }
    format!("{nodes}Running statements{}:\n{}", units::caveat(status.unoptimized), aligned(&running, 3))
}
