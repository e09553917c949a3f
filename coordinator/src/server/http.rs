//! HTTP: health and readiness without a token; and with one, Prometheus metrics, the status page, and each statement's trace.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, Request, State as With};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use evenkeel_common::units;

use super::listener::Listener;
use super::{NodeStatus, Server, State};

pub const QUIET_TIME_MAX: Duration = Duration::from_secs(30);
const PAGE: &str = include_str!("status.html");
/// The pages load nothing and send nothing.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

pub async fn serve(server: Arc<Server>, listener: Listener) -> std::io::Result<()> {
    let guarded =
        Router::new().route("/", get(page)).route("/metrics", get(metrics)).route("/queries/{id}/trace", get(trace));
    let routes = guarded
        .layer(middleware::from_fn_with_state(server.clone(), guard))
        .route("/health", get(health))
        .route("/ready", get(ready));
    axum::serve(listener, routes.with_state(server)).await
}

async fn guard(With(server): With<Arc<Server>>, request: Request, next: Next) -> Response {
    if server.options.token.admits(request.headers().get(header::AUTHORIZATION).map(|header| header.as_bytes())) {
        return (
            [(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-store")],
            next.run(request).await,
        )
            .into_response();
    }
    let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"evenkeel\"")];
    (StatusCode::UNAUTHORIZED, challenge, "Give the cluster's token as the password, or as a bearer token.\n")
        .into_response()
}

async fn health(With(server): With<Arc<Server>>) -> (StatusCode, &'static str) {
    match (server.is_stopping.load(SeqCst), server.coordinator.cluster.members().is_empty()) {
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "no nodes\n"),
        _ => (StatusCode::OK, "ok\n"),
    }
}

/// Healthy, and with every node that owns data, so that a query on any table can run.
async fn ready(With(server): With<Arc<Server>>) -> Response {
    // The names are for those who have the token.
    match server.options.storage.disks.as_ref().map_or(0, |disks| disks.absent_owners()) {
        0 => health(With(server)).await.into_response(),
        absent => (StatusCode::SERVICE_UNAVAILABLE, format!("data owners missing: {absent}\n")).into_response(),
    }
}

async fn trace(With(server): With<Arc<Server>>, Path(id): Path<u64>) -> Response {
    let is_kept = server.history.list().iter().any(|query| query.id == id && query.has_trace);
    let outcome = if is_kept { server.history.outcome(id).await } else { None };
    match outcome.and_then(|outcome| outcome.trace.clone()).map(server.options.render) {
        Some(Ok(page)) => Html(page).into_response(),
        Some(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        None => (StatusCode::NOT_FOUND, "No trace of that statement is kept.\n").into_response(),
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

async fn page(With(server): With<Arc<Server>>) -> Html<String> {
    let status = server.status();
    let row = |tag: &str, cells: &[String]| {
        format!("<tr>{}</tr>\n", cells.iter().map(|cell| format!("<{tag}>{cell}</{tag}>")).collect::<String>())
    };
    let nodes = status.node_table().into_iter().enumerate();
    let nodes = nodes.map(|(at, cells)| {
        row(if at == 0 { "th" } else { "td" }, &Vec::from_iter(cells.iter().map(|cell| escaped(cell))))
    });
    let queries = status.queries.iter().map(|query| {
        let error =
            query.error.as_deref().map(|error| format!("<p class=failed>{}</p>", escaped(error))).unwrap_or_default();
        let cells = [
            if query.has_trace {
                format!("<a href=\"queries/{0}/trace\">{0}</a>", query.id)
            } else {
                query.id.to_string()
            },
            format!("<span class={0}>{0}</span>", query.state.name()),
            units::duration((query.elapsed_ms * 1e6) as u64),
            query.rows.to_string(),
            format!("<code>{}</code>{error}", escaped(&query.sql)),
        ];
        row("td", &cells)
    });
    // What is filled in has been escaped, so it cannot hold a later placeholder.
    let page = PAGE.replacen("<!--CAVEAT-->", units::caveat(status.unoptimized), 1).replacen(
        "<!--NODES-->",
        &nodes.collect::<String>(),
        1,
    );
    Html(page.replacen("<!--QUERIES-->", &queries.collect::<String>(), 1))
}

async fn metrics(With(server): With<Arc<Server>>) -> impl IntoResponse {
    let (nodes, totals) = (server.status().nodes, server.history.totals());
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(text, "# HELP evenkeel_{name} {help}\n# TYPE evenkeel_{name} {kind}").ok();
        text.extend(samples.iter().map(|(labels, value)| format!("evenkeel_{name}{labels} {value}\n")));
    };
    let one = |value: f64| vec![(String::new(), value)];
    let each_node = |figure: fn(&NodeStatus) -> f64| {
        let label = |name: &str| name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        nodes.iter().map(|node| (format!("{{node=\"{}\"}}", label(&node.name)), figure(node))).collect()
    };
    let ended = [State::Done, State::Failed, State::Cancelled];
    let ended =
        ended.map(|state| (format!("{{state=\"{}\"}}", state.name()), totals.statements[state as usize] as f64));
    family("nodes", "Nodes in the cluster.", one(nodes.len() as f64));
    family("node_workers", "A node's workers.", each_node(|node| node.workers as f64));
    family(
        "node_busy_ratio",
        "The share of the last second that a node's workers worked.",
        each_node(|node| node.busy),
    );
    family("node_memory_bytes", "The memory that a node's queries hold.", each_node(|node| node.memory_bytes as f64));
    family("node_memory_limit_bytes", "The most that they may hold.", each_node(|node| node.memory_bytes_max as f64));
    family("node_queries", "The queries on a node.", each_node(|node| node.queries as f64));
    family(
        "statements_running",
        "Statements that have not ended.",
        one(totals.statements[State::Running as usize] as f64),
    );
    family("statements_total", "Statements that have ended.", ended.to_vec());
    family("statement_seconds_total", "The time that they took.", one(totals.seconds));
    family("rows_total", "The rows that they returned.", one(totals.rows as f64));
    family(
        "retries_total",
        "Reruns after a lost node or link, in statements that succeeded.",
        one(totals.retries as f64),
    );
    family("steals_total", "Steals of work between nodes.", one(totals.steals as f64));
    family("sent_bytes_total", "Bytes that nodes sent.", one(totals.bytes_sent as f64));
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}
