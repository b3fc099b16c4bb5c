//! Draws ratios as bars, in SVG.

use std::fmt::Write;

const LEFT: f64 = 330.0;
const WIDTH: f64 = 330.0;
const ROW: f64 = 28.0;

pub fn draw(title: &str, bars: &[(String, f64)]) -> String {
    let scale = WIDTH / bars.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let (bottom, one) = (44.0 + ROW * bars.len() as f64, LEFT + scale);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{}' font-family='sans-serif' font-size='14'>\n\
         <rect width='100%' height='100%' fill='white'/>\n<text x='12' y='24' font-weight='bold'>{title}</text>\n",
        bottom + 24.0
    );
    for (index, (label, ratio)) in bars.iter().enumerate() {
        let (y, width) = (40.0 + ROW * index as f64, ratio * scale);
        let colour = if label.starts_with("melrelay") { "#1f6fb2" } else { "#9aa3ab" };
        writeln!(
            svg,
            "<text x='{}' y='{}' text-anchor='end'>{label}</text><rect x='{LEFT}' y='{y}' width='{width:.1}' height='20' fill='{colour}'/>\
             <text x='{:.1}' y='{}'>{ratio:.2}</text>",
            LEFT - 8.0,
            y + 15.0,
            LEFT + width + 6.0,
            y + 15.0
        )
        .expect("it is a string");
    }
    svg + &format!(
        "<line x1='{one:.1}' x2='{one:.1}' y1='34' y2='{bottom}' stroke='black' stroke-dasharray='4 3'/>\n\
         <text x='{one:.1}' y='{}' text-anchor='middle'>HAProxy</text>\n</svg>\n",
        bottom + 16.0
    )
}
