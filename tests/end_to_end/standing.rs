//! A standing cluster of real processes: its clients, its ports, and the loss of its members.
#![cfg(target_os = "linux")]

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{GENERATED, assert_failed, evenkeel, eventually, succeeds};
use crate::processes::{ENDLESS, LONG, LONG_ANSWER, is_working, signal};

const QUANTITY: &str = "select sum(l_quantity) q from lineitem";
const QUANTITY_ANSWER: &str = "q\n1536127.00\n";

struct StandingCluster {
    folder: TempDir,
    variables: Vec<(&'static str, String)>,
    flight_port: u16,
    http_port: u16,
    processes: BTreeMap<&'static str, Child>,
}

impl StandingCluster {
    /// A cluster that has not started, from one of `cluster-configs` or from what `cluster init` writes.
    fn new(example: Option<&str>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [flight_port, http_port] = listeners.map(|listener| listener.local_addr().unwrap().port());
        let variables = vec![
            ("COORDINATOR_ADDRESS", UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()),
            ("COORDINATOR_LISTEN", "127.0.0.1".into()),
            ("COORDINATOR_FLIGHT_PORT", flight_port.to_string()),
            ("COORDINATOR_HTTP_PORT", http_port.to_string()),
            ("COORDINATOR_DRAIN_SECONDS", "120".into()),
            ("NODE_LISTEN", "127.0.0.1".into()),
            ("NODE_PORT", "0".into()),
            ("NODE_THREADS", "1".into()),
            ("KEYS_FOLDER", "keys".into()),
            ("DATA_FOLDER", GENERATED.display().to_string()),
            ("DATA_ROOTS", "[]".into()),
        ];
        if let Some(example) = example {
            fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join(example), folder.path().join("cluster.toml")).unwrap();
        }
        let cluster = Self { folder, variables, flight_port, http_port, processes: BTreeMap::new() };
        succeeds(&mut cluster.command("cluster init"));
        cluster
    }

    fn of(nodes: &[&'static str]) -> Self {
        let mut cluster = Self::new(None);
        cluster.start_all(nodes);
        cluster
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = evenkeel(self.folder.path(), arguments);
        command.envs(self.variables.iter().map(|(name, value)| (format!("EVENKEEL_{name}"), value)));
        command
    }

    /// Starts the coordinator, or the node of this name.
    fn start(&mut self, name: &'static str) {
        let mut command = self.command(if name == "coordinator" { name } else { "node" });
        let log = fs::File::create(self.folder.path().join(format!("{name}.log"))).unwrap();
        self.processes.insert(name, command.env("EVENKEEL_NODE_NAME", name).stderr(log).spawn().unwrap());
    }

    /// The nodes come first, since any order must do.
    fn start_all(&mut self, nodes: &[&'static str]) {
        nodes.iter().chain(&["coordinator"]).for_each(|name| self.start(name));
        self.wait_for(nodes.len());
    }

    fn wait_for(&self, nodes: usize) {
        self.wait_until(&format!("Nodes: {nodes}\n"));
    }

    fn wait_until(&self, words: &str) {
        let status = || self.command("cluster status").output().unwrap().stdout;
        eventually(words, || String::from_utf8_lossy(&status()).contains(words).then_some(()));
    }

    fn sql(&self, flags: &str, sql: &str) -> Command {
        let mut command =
            self.command(&format!("sql --connect grpc://127.0.0.1:{} --format csv {flags} -c", self.flight_port));
        command.arg(sql);
        command
    }

    /// Starts a statement, and returns once `node` is working on it.
    fn in_the_middle_of(&self, flags: &str, sql: &str, node: &str) -> Child {
        let client = self.sql(flags, sql).spawn().unwrap();
        eventually("the node works", || is_working(self.processes[node].id()).then_some(client.id()));
        client
    }

    fn signal(&self, name: &str, number: i32) {
        signal(self.processes[name].id(), number);
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.folder.path().join(file)).unwrap()
    }

    fn retries(&self) -> u64 {
        serde_json::from_str::<Value>(&self.read("stats")).unwrap()["retries"].as_u64().unwrap()
    }

    fn get(&self, path: &str, token: &str) -> String {
        let mut stream = TcpStream::connect(("127.0.0.1", self.http_port)).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\nauthorization: Bearer {}\r\n\r\n", token.trim()).unwrap();
        std::io::read_to_string(stream).unwrap()
    }

    fn wait_until_nodes_are_idle(&self) {
        let token = self.read("keys/token");
        eventually("the nodes have freed the query", || {
            let metrics = self.get("/metrics", &token);
            let gauges = ["evenkeel_node_queries{", "evenkeel_node_memory_bytes{", "evenkeel_statements_running "];
            let mut figures = metrics.lines().filter(|line| gauges.iter().any(|gauge| line.starts_with(gauge)));
            figures.all(|line| line.ends_with(" 0")).then_some(())
        });
    }
}

impl Drop for StandingCluster {
    fn drop(&mut self) {
        for process in self.processes.values_mut() {
            process.kill().and_then(|()| process.wait()).ok();
        }
    }
}

fn answer_of(client: Child) -> String {
    let output = client.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn clients_get_rows_figures_traces_and_pages() {
    let cluster = StandingCluster::of(&["a", "b"]);
    let script = format!("create view v as {QUANTITY} /* </code><script> */; select * from v");
    assert_eq!(succeeds(&mut cluster.sql("--set sharing=off --stats stats --trace t.json", &script)), QUANTITY_ANSWER);
    assert!(cluster.read("stats").lines().nth(1).unwrap().contains("\"name\":\"b\""));
    assert!(succeeds(&mut cluster.command("trace summary t.json")).contains("select * from v"));
    // Views and settings belong to their connection.
    assert_failed(cluster.sql("", "select * from v").output().unwrap(), 1, "not found");
    assert_eq!(succeeds(&mut cluster.sql("", "show sharing")), "name,value\nsharing,on\n");

    let token = cluster.read("keys/token");
    assert!(cluster.get("/health", "none").ends_with("ok\n"));
    assert!(cluster.get("/metrics", &token).contains("\nevenkeel_statements_total{state=\"failed\"} 1\n"));
    let page = cluster.get("/", &token);
    assert!(
        page.contains("href=\"queries/3/trace\"") && page.contains("&lt;script&gt;") && !page.contains("<script>"),
        "{page}"
    );
    assert!(cluster.get("/queries/3/trace", &token).contains("scan lineitem"));
}

#[test]
fn a_client_writes_only_where_the_cluster_file_allows() {
    let mut cluster = StandingCluster::of(&["a"]);
    let refused =
        |cluster: &StandingCluster, sql, words| assert_failed(cluster.sql("", sql).output().unwrap(), 1, words);
    refused(&cluster, "create table t as select 1", "data.warehouse");
    refused(&cluster, "copy nation to 'out/'", "data.writable");
    refused(&cluster, "from 'cluster.toml'", "data roots");
    refused(&cluster, "attach 'w' as c (type iceberg, endpoint 'http://127.0.0.1:1')", "cluster file");

    cluster = StandingCluster::new(None);
    fs::create_dir(cluster.folder.path().join("out")).unwrap();
    cluster.variables.extend([("DATA_WAREHOUSE", "w".into()), ("DATA_WRITABLE", "['out']".into())]);
    cluster.start_all(&["a", "b"]);
    let script = "create table t as from lineitem; create temp table u as from nation; copy u to 'nations/'";
    assert_eq!(succeeds(&mut cluster.sql("", script)), "count\n25\n");
    assert_eq!(succeeds(&mut cluster.sql("", &QUANTITY.replace("lineitem", "t"))), QUANTITY_ANSWER);
    assert!(cluster.folder.path().join("out/nations").exists());
    refused(&cluster, "from u", "not found");
    refused(&cluster, "copy t to '../elsewhere/'", "data.writable");
}

#[test]
fn a_client_fetches_a_result_from_the_nodes() {
    let mut cluster = StandingCluster::new(None);
    for name in ["a", "b"] {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        cluster.variables.push(("NODE_FLIGHT_PORT", port.to_string()));
        cluster.start(name);
    }
    cluster.start("coordinator");
    cluster.wait_for(2);
    let [ours, theirs] = ["coordinator", "nodes"].map(|from| {
        let text = succeeds(
            &mut cluster.sql(&format!("--set results_from={from}"), "select l_orderkey, l_comment from lineitem"),
        );
        let mut lines = Vec::from_iter(text.lines().map(String::from));
        lines.sort();
        lines
    });
    assert!(ours.len() > 60_000 && ours == theirs);
    cluster.wait_until_nodes_are_idle();
}

#[test]
fn a_program_connects_and_registers_a_table() {
    let cluster = StandingCluster::of(&["a"]);
    let (url, keys) = (format!("grpc://127.0.0.1:{}", cluster.flight_port), cluster.folder.path().join("keys"));
    let count = futures::executor::block_on(async {
        let mut connection = evenkeel::Connection::connect(&url, keys).await.unwrap();
        connection.register("It's", GENERATED.join("nation")).await.unwrap();
        crate::api::text(&mut connection, "select count(*) from \"It's\"").await
    });
    assert_eq!(count.unwrap(), "25");
}

#[test]
fn a_program_is_told_when_its_session_is_lost() {
    let mut cluster = StandingCluster::of(&["a"]);
    let (url, keys) = (format!("grpc://127.0.0.1:{}", cluster.flight_port), cluster.folder.path().join("keys"));
    let mut connection = futures::executor::block_on(evenkeel::Connection::connect(&url, keys)).unwrap();
    let mut run = |sql| futures::executor::block_on(crate::api::text(&mut connection, sql));
    assert_eq!(run("select 1").unwrap(), "1");
    cluster.signal("coordinator", libc::SIGKILL);
    cluster.processes.get_mut("coordinator").unwrap().wait().unwrap();
    cluster.start("coordinator");
    cluster.wait_for(1);
    eventually("it is told", || run("select 1").unwrap_err().to_string().contains("connect again").then_some(()));
}

#[test]
fn a_client_needs_the_token_and_stays_within_the_roots() {
    let mut cluster = StandingCluster::new(None);
    let (data, secret) = (cluster.folder.path().join("data"), cluster.folder.path().join("secret.csv"));
    fs::create_dir_all(data.join("linked")).unwrap();
    [&secret, &data.join("open.csv")].into_iter().for_each(|path| fs::write(path, "n\n1\n").unwrap());
    std::os::unix::fs::symlink(&secret, data.join("linked/part.csv")).unwrap();
    cluster.variables.push(("DATA_FOLDER", "data".into()));
    cluster.start_all(&["a"]);

    let wrong = "0123456789abcdef".repeat(4);
    assert_failed(
        cluster.sql("", "select 1").env("EVENKEEL_TOKEN", &wrong).output().unwrap(),
        1,
        "token is missing or wrong",
    );
    for path in ["/", "/metrics", "/queries/1/trace"] {
        assert!(cluster.get(path, &wrong).contains(" 401 "), "{path}");
    }
    let external = |path: &str| format!("create external table t stored as csv location '{path}'; select * from t");
    for sql in [
        external("../secret.csv"),
        external(secret.to_str().unwrap()),
        external("linked"),
        "select * from linked".into(),
    ] {
        assert_failed(cluster.sql("", &sql).output().unwrap(), 1, "under the cluster's data roots");
    }
    assert_failed(cluster.sql("", &external("s3://elsewhere/t.csv")).output().unwrap(), 1, "data roots");
    assert_failed(cluster.sql("", &external("../*.csv")).output().unwrap(), 1, "data roots");
    assert_failed(cluster.sql("", &format!("select 1{}", "+1".repeat(50_000))).output().unwrap(), 1, "too deep");
    for port in [cluster.flight_port, cluster.http_port] {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.write_all(&[0xff; 4096]).unwrap();
        stream.read_to_end(&mut Vec::new()).ok();
    }

    // A node with another cluster's keys.
    succeeds(cluster.command("cluster init").env("EVENKEEL_KEYS_FOLDER", "other"));
    cluster.variables.push(("KEYS_FOLDER", "other".into()));
    cluster.start("stranger");
    cluster.variables.pop();
    eventually("it is refused", || cluster.read("stranger.log").contains("certificate").then_some(()));
    cluster.wait_for(1);

    assert_eq!(succeeds(&mut cluster.sql("", &external("open.csv"))), "n\n1\n");
    let logs = cluster.read("coordinator.log") + &cluster.read("a.log");
    assert!(!logs.contains(cluster.read("keys/token").trim()) && !logs.contains("PRIVATE"));
}

#[test]
fn the_example_for_four_machines_serves_over_tls() {
    let mut cluster = StandingCluster::new(Some("cluster-configs/four-by-sixteen.toml"));
    cluster.start_all(&["a"]);
    let url = format!("grpc+tls://127.0.0.1:{}", cluster.flight_port);
    assert_eq!(
        succeeds(cluster.command(&format!("sql --connect {url} --format csv -c")).arg(QUANTITY)),
        QUANTITY_ANSWER
    );
    assert_failed(cluster.sql("", "select 1").output().unwrap(), 1, "connect");

    succeeds(cluster.command("cluster init").env("EVENKEEL_KEYS_FOLDER", "other"));
    assert_failed(
        cluster.command(&format!("sql --connect {url} --keys other -c 1")).output().unwrap(),
        1,
        "certificate",
    );
}

#[test]
fn a_query_runs_again_when_a_node_is_killed_or_frozen() {
    for number in [libc::SIGKILL, libc::SIGSTOP] {
        let mut cluster = StandingCluster::new(Some("tests/formats/cluster-1.toml"));
        cluster.start_all(&["a", "b"]);
        let client = cluster.in_the_middle_of("--stats stats", LONG, "b");
        cluster.signal("b", number);
        assert_eq!((answer_of(client), cluster.retries()), (LONG_ANSWER.into(), 1));
        cluster.wait_for(1);
        let cause = if number == libc::SIGKILL { "b left: its process ended" } else { "b left: timed out" };
        assert!(cluster.read("coordinator.log").contains(cause), "{}", cluster.read("coordinator.log"));
        if number == libc::SIGSTOP {
            cluster.signal("b", libc::SIGCONT);
            cluster.wait_for(2);
        }
        cluster.wait_until_nodes_are_idle();
    }
}

/// Kills a node after a result's first rows, of far more than the buffers hold. Returns the client and all that it has printed.
fn lose_a_node_while_selecting(cluster: &StandingCluster, columns: &str) -> (Child, String) {
    let sql = format!("select {columns}, l_comment from lineitem, nation where n_nationkey < 8");
    let mut client = cluster.sql("--stats stats --set batch_rows=256 --set queue_batches=1", &sql).spawn().unwrap();
    let (mut rows, mut start) = (client.stdout.take().unwrap(), [0; 100]);
    rows.read_exact(&mut start).unwrap();
    cluster.signal("b", libc::SIGKILL);
    cluster.wait_for(1);
    (client, std::io::read_to_string(start.chain(rows)).unwrap())
}

#[test]
fn a_result_that_has_begun_goes_on_when_a_node_is_lost() {
    let cluster = StandingCluster::of(&["a", "b"]);
    let (client, text) = lose_a_node_while_selecting(&cluster, "l_orderkey, l_linenumber, n_nationkey");
    assert_eq!((answer_of(client), cluster.retries()), (String::new(), 1));
    assert_eq!([text.lines().count(), std::collections::BTreeSet::from_iter(text.lines()).len()], [1 + 8 * 60_175; 2]);
}

#[test]
fn a_result_that_cannot_go_on_fails_when_a_node_is_lost() {
    let cluster = StandingCluster::of(&["a", "b"]);
    let (client, _) = lose_a_node_while_selecting(&cluster, "random()");
    assert_failed(client.wait_with_output().unwrap(), 1, "incomplete");
}

#[test]
fn stopping_drains_and_nodes_rejoin_a_new_coordinator() {
    let mut cluster = StandingCluster::of(&["a", "b"]);
    let client = cluster.in_the_middle_of("--stats stats", LONG, "b");
    cluster.signal("b", libc::SIGTERM);
    assert_eq!((answer_of(client), cluster.retries()), (LONG_ANSWER.into(), 0));
    assert!(cluster.processes.get_mut("b").unwrap().wait().unwrap().success());

    cluster.start("c");
    cluster.wait_for(2);
    let client = cluster.in_the_middle_of("", LONG, "c");
    cluster.signal("coordinator", libc::SIGTERM);
    assert_eq!(answer_of(client), LONG_ANSWER);
    assert!(cluster.processes.get_mut("coordinator").unwrap().wait().unwrap().success());

    cluster.start("coordinator");
    cluster.wait_for(2);
    assert_eq!(succeeds(&mut cluster.sql("", QUANTITY)), QUANTITY_ANSWER);
}

#[test]
fn a_client_that_dies_or_freezes_has_its_query_cancelled() {
    let cluster = StandingCluster::of(&["a", "b"]);
    for number in [libc::SIGKILL, libc::SIGSTOP] {
        let mut client = cluster.sql("", ENDLESS).stderr(Stdio::null()).spawn().unwrap();
        cluster.wait_until("select max(");
        eventually("the nodes report it", || {
            cluster.get("/metrics", &cluster.read("keys/token")).contains("queries{node=\"b\"} 1").then_some(())
        });
        signal(client.id(), number);
        cluster.wait_until_nodes_are_idle();
        client.kill().and_then(|()| client.wait()).unwrap();
    }
}

#[test]
fn a_table_on_the_nodes_own_disks_is_whole_or_not_read() {
    let mut cluster = StandingCluster::new(Some("cluster-configs/own-disks.toml"));
    cluster.variables.push(("DATA_FOLDER", "nowhere".into()));
    cluster.start("coordinator");
    let disks = ["disk-1", "disk-2", "disk-3"];
    for (number, disk) in disks.into_iter().enumerate() {
        for (table, files) in [("lineitem", 4), ("nation", 1)] {
            let part = cluster.folder.path().join(disk).join(table);
            fs::create_dir_all(&part).unwrap();
            for file in (number..files).step_by(3).map(|file| format!("{file:04}.parquet")) {
                fs::copy(GENERATED.join(table).join(&file), part.join(file)).unwrap();
            }
        }
        // This node has never been up, and still it is missed.
        cluster.wait_for(number);
        assert_failed(
            cluster.sql("", QUANTITY).output().unwrap(),
            1,
            &format!("{disk}'s part of table lineitem is missing"),
        );
        assert!(cluster.get("/ready", "none").ends_with(&format!("data owners missing: {}\n", 3 - number)));
        cluster.variables.push(("DATA_FOLDER", disk.into()));
        cluster.start(disk);
    }
    cluster.wait_for(3);
    assert!(cluster.get("/ready", "none").ends_with("ok\n"));
    assert_eq!(succeeds(&mut cluster.sql("--set sharing=always", QUANTITY)), QUANTITY_ANSWER);
    assert_eq!(
        succeeds(&mut cluster.sql("", "select count(*) n from lineitem join nation on l_linenumber = n_nationkey")),
        "n\n60175\n"
    );
    fs::remove_dir(cluster.folder.path().join("disk-2/nation")).unwrap();
    assert_failed(
        cluster.sql("", "select * from nation").output().unwrap(),
        1,
        "disk-2's part of table nation is missing",
    );

    let client = cluster.in_the_middle_of("", ENDLESS, "disk-3");
    cluster.signal("disk-3", libc::SIGKILL);
    assert_failed(client.wait_with_output().unwrap(), 1, "disk-3's part of table lineitem");
}

#[test]
fn a_result_arrives_whole_over_a_slow_link() {
    const BYTES_PER_SECOND: f64 = 250_000.0;
    let (cluster, link) = (StandingCluster::of(&["a"]), TcpListener::bind("127.0.0.1:0").unwrap());
    let connect = format!("sql --connect grpc://{} --format csv -c", link.local_addr().unwrap());
    let client = cluster.command(&connect).arg("select repeat('x', 999) as x from range(4000)").spawn().unwrap();
    let ((near, _), far) = (link.accept().unwrap(), TcpStream::connect(("127.0.0.1", cluster.flight_port)).unwrap());
    let rows = std::thread::scope(|scope| {
        scope.spawn(|| (std::io::copy(&mut &near, &mut &far), far.shutdown(Shutdown::Both)));
        scope.spawn(|| {
            let mut bytes = [0; 16_384];
            while let Ok(count @ 1..) = (&far).read(&mut bytes)
                && (&near).write_all(&bytes[..count]).is_ok()
            {
                std::thread::sleep(Duration::from_secs_f64(count as f64 / BYTES_PER_SECOND));
            }
            near.shutdown(Shutdown::Both)
        });
        answer_of(client)
    });
    assert_eq!(rows.len(), 2 + 4000 * 1000);
}

#[test]
fn a_benchmark_finds_the_scale_of_the_clusters_tables_and_leaves_a_trace() {
    let cluster = StandingCluster::of(&["a"]);
    let bench =
        format!("bench tpch --connect grpc://127.0.0.1:{} --only q06 --runs 1 --trace t.json", cluster.flight_port);
    assert!(succeeds(&mut cluster.command(&bench)).starts_with("TPC-H at scale 0.01 "));
    assert!(succeeds(&mut cluster.command("trace summary t.json")).contains("waited longest for #0 scan lineitem"));
}
