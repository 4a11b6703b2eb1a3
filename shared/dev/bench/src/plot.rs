//! The sweeps as one SVG.

use std::path::Path;

use plotters::prelude::*;

/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 0, 0),
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
];

/// Seconds against one parameter, for several contenders.
pub struct Sweep {
    pub title: &'static str,
    pub parameter: &'static str,
    pub contenders: &'static [&'static str],
    /// Each value of the parameter, with every contender's seconds.
    pub points: Vec<(u32, Vec<f64>)>,
}

pub fn draw(sweeps: &[Sweep], path: &Path) -> anyhow::Result<()> {
    let page = SVGBackend::new(path, (1200, 700)).into_drawing_area();
    page.fill(&WHITE)?;
    for (sweep, panel) in sweeps.iter().zip(page.split_evenly((2, 3))) {
        let millions = sweep.points.iter().any(|&(value, _)| value >= 1_000_000);
        let widest = sweep.points.iter().map(|&(value, _)| value).max().unwrap_or(1);
        let slowest = sweep.points.iter().flat_map(|(_, all)| all).fold(0.0, |a, &b| b.max(a));
        let mut chart = ChartBuilder::on(&panel)
            .caption(sweep.title, ("sans-serif", 18))
            .margin(16)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..f64::from(widest) * 1.04, 0.0..slowest * 1300.0)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(6)
            .y_labels(6)
            .x_label_formatter(&|x| if millions { format!("{}M", x / 1e6) } else { x.to_string() })
            .y_label_formatter(&f64::to_string)
            .label_style(("sans-serif", 14))
            .x_desc(sweep.parameter)
            .y_desc("Milliseconds")
            .draw()?;
        for (index, (&name, colour)) in sweep.contenders.iter().zip(COLOURS).enumerate() {
            let points = sweep.points.iter().map(|(x, all)| (f64::from(*x), all[index] * 1e3));
            let style = colour.filled().stroke_width(2);
            chart
                .draw_series(LineSeries::new(points, style).point_size(3))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperLeft).label_font(("sans-serif", 14)).draw()?;
    }
    Ok(page.present()?)
}
