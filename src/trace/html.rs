//! A trace as one page that needs nothing else.

use evenkeel_common::{Error, Result};
use serde::Serialize;

use super::{TraceFile, findings};
use crate::output::WholeFile;

const PAGE: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str =
    concat!(include_str!("page/model.js"), include_str!("page/timeline.js"), include_str!("page/page.js"));

pub fn render(trace: &TraceFile) -> Result<String> {
    #[derive(Serialize)]
    struct PageData<'a> {
        #[serde(flatten)]
        trace: &'a TraceFile,
        findings: Vec<Vec<String>>,
    }
    let data = PageData { trace, findings: trace.queries.iter().map(findings::of).collect() };
    // In JSON a '<' can only be inside a string, where its escape means the same and cannot end the script element.
    let data = serde_json::to_string(&data).map_err(Error::internal)?.replace('<', "\\u003c");
    // The data goes in last, so that nothing in it is taken for a placeholder.
    Ok(PAGE.replacen("/*STYLE*/", STYLE, 1).replacen("/*SCRIPT*/", SCRIPT, 1).replacen("/*TRACE*/", &data, 1))
}

pub fn write(trace: &TraceFile, file: WholeFile) -> Result<()> {
    let page = render(trace)?;
    file.fill(|sink| sink.write_all(page.as_bytes()))
}
