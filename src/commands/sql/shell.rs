//! The interactive shell.

use std::collections::BTreeSet;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use arrow::array::AsArray;
use evenkeel_common::expr::quoted;
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::{is_complete, statements};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Behavior, CompletionType, Config, Editor};

use super::Sinks;
use crate::engine::Engine;
use crate::output::Rows;

const HELP: &str = "End a statement with ';'. Tab completes tables, and the columns of those that the statement names.
Ctrl-C cancels the running statement, and Ctrl-D leaves.
  show tables;   describe NAME;   show all;   explain analyze QUERY;   copy (QUERY) to 'FILE';
  \\timing        turns the times off and on
  \\all           turns showing all rows of a long result on and off
  \\q             leaves";
const KEYWORDS: &str = "select distinct from where join inner left right full outer using group having order limit offset union \
    with between exists describe explain analyze show tables create external table view stored location copy insert into pivot unpivot summarize";
const HISTORY_MAX: usize = 2000;

/// Completes from the catalog. A table is opened only when a statement names it, since that may mean reading it through.
struct Words<'a> {
    engine: std::cell::RefCell<&'a mut Engine>,
}

impl Words<'_> {
    /// The first column of a statement's result that is `named` so. A fault only means no completions.
    fn ask(&self, sql: &str, named: &str) -> Vec<String> {
        let (mut engine, mut words) = (self.engine.borrow_mut(), Vec::new());
        let asked = engine.runtime().block_on(async {
            let mut reply = engine.execute(sql).await?;
            while let Some(batch) = reply.next().await? {
                let texts = batch.column_by_name(named).and_then(|column| column.as_string_opt::<i32>());
                words.extend(texts.into_iter().flatten().flatten().map(String::from));
            }
            Ok::<_, Error>(words)
        });
        asked.unwrap_or_default()
    }
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

impl Completer for Words<'_> {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &rustyline::Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..end].trim_end_matches(is_in_name).len();
        let (begun, lower) = (line[start..end].to_lowercase(), line.to_lowercase());
        let tables =
            self.ask("select table_name from information_schema.tables where table_schema = 'public'", "table_name");
        let named = tables
            .iter()
            .filter(|table| lower.split(|letter| !is_in_name(letter)).any(|word| word == table.to_lowercase()));
        let columns: Vec<String> =
            named.flat_map(|table| self.ask(&format!("describe {}", quoted(table)), "column_name")).collect();
        let words = columns.into_iter().chain(tables).chain(KEYWORDS.split_whitespace().map(String::from));
        let spelt = |word: String| if word.chars().all(is_in_name) { word } else { quoted(&word) };
        let fitting = words.filter(|word| word.to_lowercase().starts_with(&begun) && !word.contains(char::is_control));
        Ok((start, BTreeSet::from_iter(fitting.map(spelt)).into_iter().collect()))
    }
}

fn is_command(line: &str) -> bool {
    line.trim_start().starts_with('\\') || ["help", "exit", "quit"].contains(&line.trim().trim_end_matches(';'))
}

impl Validator for Words<'_> {
    fn validate(&self, cx: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        Ok(if is_command(cx.input()) || is_complete(cx.input()) {
            ValidationResult::Valid(None)
        } else {
            ValidationResult::Incomplete
        })
    }
}

impl rustyline::hint::Hinter for Words<'_> {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Words<'_> {}

impl rustyline::Helper for Words<'_> {}

/// The file that the history is kept in, made so that only its owner can read it.
fn history_file() -> Option<PathBuf> {
    let home = || Some(std::env::home_dir()?.join(".local/state"));
    let folder = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).or_else(home)?.join("evenkeel");
    std::fs::create_dir_all(&folder).ok()?;
    std::fs::OpenOptions::new().append(true).create(true).mode(0o600).open(folder.join("history")).ok()?;
    Some(folder.join("history"))
}

pub fn run(engine: &mut Engine, sinks: &mut Sinks) -> Result<()> {
    let fault = |cause: ReadlineError| Error::file("the terminal".as_ref(), cause);
    let config =
        Config::builder().auto_add_history(true).completion_type(CompletionType::List).behavior(Behavior::PreferTerm);
    let mut editor: Editor<Words, FileHistory> =
        Editor::with_config(config.max_history_size(HISTORY_MAX).map_err(fault)?.build()).map_err(fault)?;
    let (history, mut is_timing, runtime) = (history_file(), true, engine.runtime());
    history.iter().for_each(|path| _ = editor.load_history(path));
    sinks.output.abridges = true;
    editor.set_helper(Some(Words { engine: engine.into() }));
    eprintln!("evenkeel {}. Type \\? for help.", env!("CARGO_PKG_VERSION"));
    loop {
        let line = match editor.readline("evenkeel> ") {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            line => line.map_err(fault)?,
        };
        // ATTACH may have secrets in it.
        if statements(&line).iter().any(|sql| sql.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("attach"))) {
            editor.clear_history().map_err(fault)?;
            history.iter().for_each(|path| _ = editor.load_history(path));
        }
        history.iter().for_each(|path| _ = editor.append_history(path));
        match line.trim().trim_end_matches(';') {
            "\\q" | "exit" | "quit" => return Ok(()),
            "\\all" => sinks.output.abridges = !sinks.output.abridges,
            "\\timing" => is_timing = !is_timing,
            command if is_command(command) => eprintln!("{HELP}"),
            _ => {
                let engine = editor.helper_mut().expect("it was set").engine.get_mut();
                let ran = statements(&line).into_iter().try_for_each(|sql| {
                    let (rows, elapsed) = runtime.block_on(async {
                        tokio::select! {
                            biased;
                            _ = tokio::signal::ctrl_c() => Err(Error::invalid("cancelled")),
                            ran = sinks.run(engine, sql) => ran,
                        }
                    })?;
                    if let Some(rows) = rows.filter(|_| is_timing) {
                        let (noun, time) =
                            (if rows == 1 { "row" } else { "rows" }, units::duration(elapsed.as_nanos() as u64));
                        eprintln!("{rows} {noun} in {time}{}", units::caveat(units::UNOPTIMIZED));
                    }
                    Ok::<_, Error>(())
                });
                ran.unwrap_or_else(|error| crate::output::complain(&error));
            }
        }
    }
}
