//! `evenkeel demo`

use std::path::Path;
use std::time::Instant;

use evenkeel_bench::generators::skew::{self, Skew};
use evenkeel_bench::generators::{Destination, tpch};
use evenkeel_common::Result;
use evenkeel_common::units::{self, UNOPTIMIZED};
use evenkeel_coordinator::{Outcome, Session};

use crate::engine::local::{ClusterSize, LocalCluster};
use crate::output::{Output, WholeFile, print};
use crate::trace::{TraceFile, html, summary};

const NODES: usize = 2;
const PAGE: &str = "evenkeel-demo.html";
const TPCH_SCALE: f64 = if UNOPTIMIZED { 0.05 } else { 0.2 };
const SKEW_ROWS: u64 = if UNOPTIMIZED { 800_000 } else { 6_000_000 };

const MULTI_JOIN: &str =
    "select n_name as nation, count(*) as items, sum(l_extendedprice * (1 - l_discount)) as revenue
from lineitem
  join orders on l_orderkey = o_orderkey
  join customer on o_custkey = c_custkey
  join supplier on l_suppkey = s_suppkey and c_nationkey = s_nationkey
  join nation on s_nationkey = n_nationkey
  join region on n_regionkey = r_regionkey
where r_name = 'EUROPE'
group by n_name
order by revenue desc";

pub fn run() -> Result<()> {
    let folder = crate::commands::scratch()?;
    eprintln!("Making TPC-H data at scale {TPCH_SCALE}, and some skewed tables ...");
    let to = Destination::new(folder.path());
    tpch::generate(TPCH_SCALE, &to)?;
    skew::generate(Skew { rows: SKEW_ROWS, product_skew: 0.95, ..Skew::default() }, &to)?;

    eprintln!("Starting {NODES} node processes ...");
    let local = LocalCluster::start(ClusterSize { nodes: Some(NODES), threads: Some(1), ..ClusterSize::default() })?;
    let mut session = local.session(Some(folder.path()), None, Default::default())?;
    session.traced = true;
    local.runtime.block_on(async {
        print(&format!("\nA join of six tables:\n\n{MULTI_JOIN}\n\n"))?;
        show(&mut session, MULTI_JOIN).await?;

        print(&format!("A join in which one key yields 95% of the pairs:\n\n{}\n\n", skew::PRODUCT_QUERY))?;
        session.settings.set("join_distribution", "partitioned")?;
        // So that neither run pays for reading the footers and taking samples.
        session.execute(&format!("explain {}", skew::PRODUCT_QUERY)).await?;
        let (mut trace, mut seconds) = (TraceFile::default(), Vec::new());
        for sharing in ["off", "on"] {
            print(&format!("With sharing {sharing}:\n"))?;
            session.settings.set("sharing", sharing)?;
            let (outcome, elapsed) =
                show(&mut session, &format!("-- sharing {sharing}\n{}", skew::PRODUCT_QUERY)).await?;
            trace.extend(outcome.trace);
            seconds.push(elapsed);
        }
        html::write(&trace, WholeFile::create(Path::new(PAGE))?)?;
        print(&format!(
            "Sharing made it {:.1} times as fast. Open {PAGE} to see how the load moved.\n",
            seconds[0] / seconds[1]
        ))
    })
}

/// Prints a query's result and each node's share of the work. Returns how it went, and its seconds.
async fn show(session: &mut Session, sql: &str) -> Result<(Outcome, f64)> {
    let began = Instant::now();
    let mut answer = session.execute(sql).await?;
    Output::new(None, None)?.write(&mut answer).await?;
    let (elapsed, outcome) = (began.elapsed(), answer.finish().await?);
    let time = units::duration(elapsed.as_nanos() as u64);
    print(&format!("{}in {time}{}\n\n", summary::nodes(&outcome.nodes), units::caveat(UNOPTIMIZED)))?;
    Ok((outcome, elapsed.as_secs_f64()))
}
