//! The page's two charts, as inline SVG with their legends.

use std::ops::Range;

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::history::{FATES, History, Interval};
use super::{amount, duration};

const SIZE: (u32, u32) = (520, 230);

/// The seconds that a chart spans while the history is shorter than that.
const SHORTEST_SPAN: f64 = 60.0;

const GREY: RGBColor = RGBColor(128, 138, 153);

const QUANTILES: [(&str, f64, RGBColor); 3] = [
    ("median", 0.5, RGBColor(37, 99, 235)),
    ("90th", 0.9, RGBColor(20, 184, 200)),
    ("99th", 0.99, RGBColor(168, 120, 245)),
];

const FATE_COLOURS: [RGBColor; FATES.len()] = [
    RGBColor(22, 163, 116),
    RGBColor(225, 60, 75),
    RGBColor(245, 140, 120),
    RGBColor(225, 165, 20),
    RGBColor(168, 120, 245),
    RGBColor(100, 116, 139),
    RGBColor(220, 90, 190),
    RGBColor(150, 100, 60),
];

/// The first fates, which are named in the legend even when no packet met them.
const USUAL_FATES: usize = 2;

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

struct Axis {
    range: Range<f64>,
    most_labels: usize,
    label: fn(&f64) -> String,
}

pub fn draw(history: &History) -> String {
    let intervals = history.intervals();
    let total = history.total();
    let quantiles = QUANTILES.iter().map(|&(name, quantile, colour)| {
        key(name, colour, &total.lookups.quantile(quantile).map_or("–".into(), duration))
    });
    let fates = total.packets.iter().enumerate();
    let fates = fates
        .filter(|&(fate, &count)| fate < USUAL_FATES || count > 0)
        .map(|(fate, &count)| key(FATES[fate].0, FATE_COLOURS[fate], &amount(count as f64)));
    figure("latency", "Lookup latency", "percentiles", latency(&intervals), quantiles)
        + &figure("verdicts", "Verdicts", "packets a second", verdicts(&intervals), fates)
}

/// A line for each quantile, on a scale of powers of ten.
fn latency(intervals: &[Interval]) -> Drawn<String> {
    let lines = QUANTILES.map(|(_, quantile, colour)| {
        let point = |interval: &Interval| {
            Some((interval.end, interval.counts.lookups.quantile(quantile)?.log10()))
        };
        (intervals.iter().map(point).collect::<Vec<_>>(), colour)
    });
    let powers = lines.iter().flat_map(|(points, _)| points.iter().flatten().map(|point| point.1));
    let (low, high) = powers.fold((-4.0_f64, -3.0_f64), |(low, high), power| {
        (low.min(power.floor()), high.max(power.ceil()))
    });
    let axis = Axis {
        range: low..high,
        most_labels: (high - low) as usize + 1,
        label: |&power| duration(10_f64.powf(power)),
    };
    plot(intervals, axis, |chart| {
        for (points, colour) in lines.iter().rev() {
            // An interval with no lookups breaks the line.
            for run in points.split(Option::is_none) {
                let area = chart.plotting_area();
                match Vec::from_iter(run.iter().flatten().copied()) {
                    run if run.len() > 1 => {
                        area.draw(&PathElement::new(run, colour.stroke_width(2)))
                    }
                    run => run
                        .iter()
                        .try_for_each(|&at| area.draw(&Circle::new(at, 2, colour.filled()))),
                }?;
            }
        }
        Ok(())
    })
}

/// A band for each fate, stacked.
fn verdicts(intervals: &[Interval]) -> Drawn<String> {
    let rate = |interval: &Interval, fates: usize| {
        interval.counts.packets[..fates].iter().sum::<u64>() as f64 / interval.seconds
    };
    let peak = intervals.iter().map(|interval| rate(interval, FATES.len())).fold(1.0, f64::max);
    let axis = Axis { range: 0.0..peak * 1.15, most_labels: 6, label: |&rate| amount(rate) };
    let edge = |fates| {
        let start = intervals
            .first()
            .map(|interval| (interval.end - interval.seconds, rate(interval, fates)));
        start
            .into_iter()
            .chain(intervals.iter().map(move |interval| (interval.end, rate(interval, fates))))
    };
    plot(intervals, axis, |chart| {
        for (fate, colour) in FATE_COLOURS.iter().enumerate() {
            if intervals.iter().any(|interval| interval.counts.packets[fate] > 0) {
                let outline: Vec<_> = edge(fate + 1).chain(edge(fate).rev()).collect();
                chart.plotting_area().draw(&Polygon::new(outline, colour.mix(0.75)))?;
            }
        }
        Ok(())
    })
}

/// Draws the axes, with time running up to now, and has `series` fill them in.
fn plot(intervals: &[Interval], axis: Axis, series: impl FnOnce(&Chart) -> Drawn) -> Drawn<String> {
    let start = intervals
        .first()
        .map_or(0.0, |interval| interval.end - interval.seconds)
        .min(-SHORTEST_SPAN);
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(10)
            .margin_right(16)
            .x_label_area_size(24)
            .y_label_area_size(56)
            .build_cartesian_2d(start..0.0, axis.range)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GREY.mix(0.25))
            .axis_style(TRANSPARENT)
            .label_style(("sans-serif", 14).into_font().color(&GREY))
            .x_labels(7)
            .x_label_formatter(&|&at| {
                if at > -0.5 { "now".into() } else { format!("−{:.0} s", -at) }
            })
            .y_labels(axis.most_labels)
            .y_label_formatter(&axis.label)
            .draw()?;
        series(&chart)?;
        area.present()?;
    }
    Ok(svg)
}

fn figure(
    id: &str,
    title: &str,
    unit: &str,
    svg: Drawn<String>,
    keys: impl Iterator<Item = String>,
) -> String {
    let svg = svg.unwrap_or_else(|error| format!("<p>The chart cannot be drawn: {error}</p>"));
    let keys: String = keys.collect();
    format!(
        "<figure id=\"{id}\"><h2>{title} <small>{unit}</small></h2>{svg}<ul>{keys}</ul></figure>"
    )
}

fn key(name: &str, RGBColor(red, green, blue): RGBColor, value: &str) -> String {
    format!("<li><i style=\"background:rgb({red},{green},{blue})\"></i>{name} <b>{value}</b></li>")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_history_gives_two_empty_charts() {
        let charts = draw(&History::default());
        assert_eq!(charts.matches("</svg>").count(), 2);
        assert!(!charts.contains("<polygon") && !charts.contains("NaN"), "{charts}");
    }
}
