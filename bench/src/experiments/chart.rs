//! Results as bar charts in SVG.

use std::fmt::Write;

use evenkeel_common::units;

use super::papers::Figure;
use super::results::Results;

const COLOURS: [&str; 8] = ["#2f6db5", "#e08a2e", "#3d9970", "#c4493d", "#8468b8", "#7a7a7a", "#c9a227", "#3aa6b9"];
const WIDTH: f64 = 860.0;
const LABEL_WIDTH: f64 = 250.0;
const BARS_WIDTH: f64 = 520.0;

fn time(seconds: Option<f64>) -> (f64, String) {
    seconds.map_or((0.0, "failed".into()), |seconds| (seconds, units::duration((seconds * 1e9) as u64)))
}

/// Draws an experiment: a group of bars for each point.
pub fn figure(figure: &Figure) -> String {
    let mut chart = Chart { body: String::new(), y: 10.0 };
    chart.heading(&figure.heading());
    chart.y += 8.0;
    chart.text(16.0, r#"font-size="12""#, &format!("The paper: {}", figure.paper));
    let longest = figure.lines.iter().flat_map(|(_, values)| values).copied().fold(0.0, f64::max);
    for (point, value) in figure.points.iter().enumerate() {
        chart.heading(&format!("{}: {value}", figure.across));
        for (at, (name, values)) in figure.lines.iter().enumerate() {
            chart.bar(name, at, (values[point], format!("{:.2}", values[point])), longest, 16.0);
        }
    }
    chart.finish()
}

/// Draws a benchmark: the totals, and each query.
pub fn svg(results: &Results) -> String {
    let mut chart = Chart { body: String::new(), y: 10.0 };
    chart.heading(&format!("{} on {}{}", results.workload, results.machine, units::caveat(results.unoptimized)));
    let totals = results.totals();
    let longest = totals.iter().copied().fold(0.0, f64::max);
    for (at, (series, total)) in results.series.iter().zip(totals).enumerate() {
        chart.bar(&series.name, at, time(Some(total)), longest, 20.0);
    }

    chart.heading("Each query");
    let medians = results.series.iter().flat_map(|series| &series.timings).filter_map(|timing| timing.median());
    let longest = medians.fold(0.0, f64::max);
    for (query, name) in results.queries.iter().enumerate() {
        for (at, series) in results.series.iter().enumerate() {
            chart.bar(if at == 0 { name } else { "" }, at, time(series.timings[query].median()), longest, 12.0);
        }
        chart.y += 7.0;
    }
    chart.finish()
}

struct Chart {
    body: String,
    y: f64,
}

impl Chart {
    fn finish(self) -> String {
        let (height, body) = (self.y + 10.0, self.body);
        let size = format!(r#"width="{WIDTH}" height="{height}""#);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} font-family=\"sans-serif\" fill=\"#222\">\n<rect {size} fill=\"white\"/>\n{body}</svg>\n"
        )
    }

    fn text(&mut self, x: f64, attributes: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace(char::is_control, " ");
        writeln!(self.body, r#"<text x="{x:.1}" y="{:.1}" {attributes}>{text}</text>"#, self.y).ok();
    }

    fn heading(&mut self, text: &str) {
        self.y += 24.0;
        self.text(16.0, r#"font-size="14" font-weight="bold""#, text);
        self.y += 10.0;
    }

    fn bar(&mut self, label: &str, series: usize, (value, shown): (f64, String), longest: f64, height: f64) {
        let (width, colour) = (BARS_WIDTH * value / longest.max(1e-9), COLOURS[series % COLOURS.len()]);
        let (top, thickness) = (self.y, height - 2.0);
        writeln!(
            self.body,
            r#"<rect x="{LABEL_WIDTH}" y="{top:.1}" width="{width:.1}" height="{thickness}" fill="{colour}"/>"#
        )
        .ok();
        self.y += height / 2.0 + 3.0;
        self.text(LABEL_WIDTH - 8.0, r#"font-size="12" text-anchor="end""#, label);
        self.text(LABEL_WIDTH + width + 6.0, r#"font-size="10""#, &shown);
        self.y = top + height;
    }
}
