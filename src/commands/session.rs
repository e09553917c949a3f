//! The process behind a connection of the Python package, which is released together with it.
//!
//! Each line of standard input is a [`Request`], and is answered by lines of [`Message`] up to one of `done` or `error`. It ends
//! when its standard input does.

use std::io::{BufRead, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use arrow::ipc::writer::StreamWriter;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::statements;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::sql::Cluster;
use crate::engine::Engine;
use crate::output::Rows;
use crate::process::exit_now;
use crate::trace::{TraceFile, html};

const REQUEST_BYTES_MAX: u64 = 64 << 20;
const PROGRESS_PERIOD: Duration = Duration::from_millis(250);

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    /// Relative paths start from `folder`.
    Run {
        script: String,
        folder: PathBuf,
        trace: bool,
    },
    /// Makes a temporary table of an Arrow file.
    Load {
        name: String,
        path: PathBuf,
    },
    Register {
        name: String,
        path: PathBuf,
    },
    /// It has no answer of its own.
    Cancel,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Message {
    /// Another statement's result begins.
    Result(()),
    /// So many bytes of its Arrow stream follow the line.
    Bytes(usize),
    /// The operators that have ended, and all of them.
    Progress(Option<(usize, usize)>),
    /// With the page of the trace.
    Done(Option<String>),
    Error(String),
}

fn send(message: &Message, bytes: &[u8]) {
    let (mut output, line) = (std::io::stdout().lock(), serde_json::to_string(message).expect("it is plain data"));
    if writeln!(output, "{line}").and_then(|()| output.write_all(bytes)).and_then(|()| output.flush()).is_err() {
        exit_now(0);
    }
}

pub fn run(cluster: Cluster) -> Result<()> {
    let (sender, mut requests) = mpsc::channel(1);
    std::thread::spawn(move || {
        let (mut input, mut line) = (std::io::stdin().lock(), String::new());
        while input.by_ref().take(REQUEST_BYTES_MAX).read_line(&mut line).is_ok()
            && let Ok(request) = serde_json::from_str(&std::mem::take(&mut line))
            && sender.blocking_send(request).is_ok()
        {}
        exit_now(0);
    });
    let mut engine = cluster.open()?;
    send(&Message::Done(None), &[]);
    while let Some(request) = requests.blocking_recv() {
        let (runtime, progress) = (engine.runtime(), engine.progress());
        let report = async {
            loop {
                tokio::time::sleep(PROGRESS_PERIOD).await;
                send(
                    &Message::Progress(progress.as_ref().map(|count| count()).filter(|(ended, all)| ended < all)),
                    &[],
                );
            }
        };
        let ending = match request {
            Request::Cancel => continue,
            Request::Register { name, path } => engine.add_table(&name, &path).map(|()| None),
            work => runtime.block_on(async {
                tokio::select! {
                    ending = perform(&mut engine, work) => ending,
                    ending = report => ending,
                    _ = requests.recv() => Err(Error::invalid("cancelled")),
                }
            }),
        };
        send(&ending.map_or_else(|error| Message::Error(error.to_string()), Message::Done), &[]);
    }
    Ok(())
}

async fn perform(engine: &mut Engine, request: Request) -> Result<Option<String>> {
    let (script, is_traced) = match request {
        Request::Run { script, folder, trace } => {
            std::env::set_current_dir(&folder).map_err(|cause| Error::file(&folder, cause))?;
            (script, trace)
        }
        Request::Load { name, path } => return engine.load(&name, &path).await.map(|()| None),
        Request::Register { .. } | Request::Cancel => unreachable!("they take no time"),
    };
    if let Engine::Local(session, _) = engine {
        session.traced = is_traced;
    }
    let mut trace = TraceFile::default();
    for sql in statements(&script) {
        let mut reply = engine.execute(sql).await?;
        let mut writer = StreamWriter::try_new(Vec::new(), &reply.schema())?;
        send(&Message::Result(()), &[]);
        loop {
            let bytes = std::mem::take(writer.get_mut());
            send(&Message::Bytes(bytes.len()), &bytes);
            let Some(batch) = reply.next().await? else { break };
            writer.write(&batch)?;
        }
        trace.extend(engine.finish(reply, false, is_traced).await?.trace);
    }
    (!trace.queries.is_empty()).then(|| html::render(&trace)).transpose()
}
