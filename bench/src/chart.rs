//! Benchmark results as an SVG of two bar charts: the totals, and each query.

use std::fmt::Write;

use evenkeel_common::units;

use crate::results::Results;

const COLOURS: [&str; 8] = ["#2f6db5", "#e08a2e", "#3d9970", "#c4493d", "#8468b8", "#7a7a7a", "#c9a227", "#3aa6b9"];
const WIDTH: f64 = 860.0;
const LABEL_WIDTH: f64 = 250.0;
const BARS_WIDTH: f64 = 520.0;

/// Draws the results.
pub fn svg(results: &Results) -> String {
    let mut chart = Chart { body: String::new(), y: 10.0 };
    chart.heading(&format!("{} on {}{}", results.workload, results.machine, units::caveat(results.unoptimized)));
    let totals = results.totals();
    let longest = totals.iter().copied().fold(0.0, f64::max);
    for (at, (series, total)) in results.series.iter().zip(totals).enumerate() {
        chart.bar(&series.name, at, Some(total), longest, 20.0);
    }

    chart.heading("Each query");
    let medians = results.series.iter().flat_map(|series| &series.timings).filter_map(|timing| timing.median());
    let longest = medians.fold(0.0, f64::max);
    for (query, name) in results.queries.iter().enumerate() {
        for (at, series) in results.series.iter().enumerate() {
            chart.bar(if at == 0 { name } else { "" }, at, series.timings[query].median(), longest, 12.0);
        }
        chart.y += 7.0;
    }
    let (height, body) = (chart.y + 10.0, chart.body);
    let size = format!(r#"width="{WIDTH}" height="{height}""#);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} font-family=\"sans-serif\" fill=\"#222\">\n<rect {size} fill=\"white\"/>\n{body}</svg>\n"
    )
}

struct Chart {
    body: String,
    y: f64,
}

impl Chart {
    fn text(&mut self, x: f64, attributes: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace(char::is_control, " ");
        writeln!(self.body, r#"<text x="{x:.1}" y="{:.1}" {attributes}>{text}</text>"#, self.y).ok();
    }

    fn heading(&mut self, text: &str) {
        self.y += 24.0;
        self.text(16.0, r#"font-size="14" font-weight="bold""#, text);
        self.y += 10.0;
    }

    fn bar(&mut self, label: &str, series: usize, seconds: Option<f64>, longest: f64, height: f64) {
        let (width, colour) =
            (BARS_WIDTH * seconds.unwrap_or(0.0) / longest.max(1e-9), COLOURS[series % COLOURS.len()]);
        let (top, thickness) = (self.y, height - 2.0);
        writeln!(
            self.body,
            r#"<rect x="{LABEL_WIDTH}" y="{top:.1}" width="{width:.1}" height="{thickness}" fill="{colour}"/>"#
        )
        .ok();
        self.y += height / 2.0 + 3.0;
        self.text(LABEL_WIDTH - 8.0, r#"font-size="12" text-anchor="end""#, label);
        self.text(
            LABEL_WIDTH + width + 6.0,
            r#"font-size="10""#,
            &seconds.map_or("failed".into(), |it| units::duration((it * 1e9) as u64)),
        );
        self.y = top + height;
    }
}
