//! The throughput as bars. Each case has its own scale.

use std::fmt::Write;

use super::report::Report;

const WIDTH: usize = 720;
const LINE: usize = 18;
const LABELS: usize = 140;
const LONGEST_BAR: f64 = 480.0;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

pub fn svg(report: &Report) -> String {
    let (mut body, mut y) = (String::new(), 2 * LINE);
    for case in &report.cases {
        y += LINE + 8;
        let _ = writeln!(
            body,
            r#"<text x="12" y="{y}" font-weight="bold">{}</text>"#,
            escape(&case.name)
        );
        let most = case.contestants.iter().map(|figures| figures.tps).fold(1.0, f64::max);
        for figures in &case.contestants {
            y += LINE;
            let (name, rate, length) =
                (&figures.contestant, figures.tps, figures.tps / most * LONGEST_BAR);
            let colour = match name.as_str() {
                "limit" => "#d5d9de",
                "backend" => "#566270",
                _ if name.starts_with("accache") => "#1a7f5a",
                _ => "#9aa5b1",
            };
            let _ = writeln!(
                body,
                r#"<g transform="translate({LABELS} {y})"><text x="-8" text-anchor="end">{name}</text><rect y="-11" width="{length:.1}" height="14" fill="{colour}"/><text x="{:.1}">{rate:.0}</text></g>"#,
                length + 6.0
            );
        }
    }
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="12" fill="#1f2933">
<rect width="100%" height="100%" fill="white"/>
<text x="12" y="26" font-size="16">{}: transactions per second</text>
{body}</svg>"##,
        y + LINE,
        escape(&report.scenario)
    )
}
