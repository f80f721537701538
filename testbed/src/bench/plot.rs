//! Plots, if the options ask for them.

use std::error::Error;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Bench, BenchError, Result};

const SIZE: (u32, u32) = (720, 420);
const FONT: (&str, u32) = ("sans-serif", 15);
const COLOURS: [RGBColor; 2] = [RGBColor(0x1b, 0x7f, 0x5c), RGBColor(0xb3, 0x59, 0x00)];

pub(super) struct Bar {
    pub name: &'static str,
    pub length: f64,
}

pub(super) struct Line {
    pub name: &'static str,
    pub points: Vec<(f64, f64)>,
}

/// With its label.
#[derive(Clone, Copy)]
pub(super) enum Axis {
    Linear(&'static str),
    Logarithmic(&'static str),
}

impl Axis {
    fn label(self) -> &'static str {
        let (Self::Linear(label) | Self::Logarithmic(label)) = self;
        label
    }

    fn place(self, figure: f64) -> f64 {
        if let Self::Logarithmic(_) = self { figure.log10() } else { figure }
    }

    fn text_at(self, place: f64) -> String {
        format!("{:.0}", if let Self::Logarithmic(_) = self { 10_f64.powf(place) } else { place })
    }
}

fn draw(
    bench: &Bench<'_>,
    name: &str,
    paint: impl FnOnce(&DrawingArea<SVGBackend<'_>, Shift>) -> Result<(), Box<dyn Error>>,
) -> Result<()> {
    let Some(directory) = &bench.options.plots else { return Ok(()) };
    std::fs::create_dir_all(directory)?;
    let path = directory.join(format!("{name}.svg"));
    let area = SVGBackend::new(&path, SIZE).into_drawing_area();
    let outcome = area.fill(&WHITE).map_err(Into::into).and_then(|()| paint(&area));
    outcome.and_then(|()| Ok(area.present()?)).map_err(|error| BenchError::Plot(error.to_string()))
}

/// On a logarithmic scale, from 1.
pub(super) fn bars(bench: &Bench<'_>, name: &str, label: &str, bars: &[Bar]) -> Result<()> {
    draw(bench, name, |area| {
        let longest = bars.iter().map(|bar| bar.length).fold(2.0, f64::max);
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(230)
            .build_cartesian_2d((0.5..1.5 * longest).log_scale(), -0.5..bars.len() as f64 - 0.5)?;
        let name_at =
            |row: &f64| bars.iter().nth_back(*row as usize).map_or("", |bar| bar.name).to_owned();
        chart
            .configure_mesh()
            .disable_mesh()
            .label_style(FONT)
            .x_desc(label)
            .x_label_formatter(&|figure| format!("{figure}"))
            .y_labels(bars.len())
            .y_label_formatter(&name_at)
            .draw()?;
        for (bar, row) in bars.iter().rev().zip((0..).map(f64::from)) {
            let corners = [(1.0, row - 0.3), (bar.length, row + 0.3)];
            chart.draw_series([Rectangle::new(corners, COLOURS[0].filled())])?;

            let place = (1.04 * bar.length.max(1.0), row + 0.15);
            chart.draw_series([Text::new(format!("{:.1}×", bar.length), place, FONT)])?;
        }
        Ok(())
    })
}

pub(super) fn lines(
    bench: &Bench<'_>,
    name: &str,
    [x, y]: [Axis; 2],
    lines: &[Line],
) -> Result<()> {
    draw(bench, name, |area| {
        let placed = |line: &Line| -> Vec<_> {
            line.points.iter().map(|&(across, up)| (x.place(across), y.place(up))).collect()
        };
        let furthest = |(a, b): (f64, f64), (across, up)| (a.max(across), b.max(up));
        let (right, top) = lines.iter().flat_map(placed).fold((1.0, 1.0), furthest);
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(x.place(1.0)..1.05 * right, 0.0..1.1 * top)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(FONT)
            .x_desc(x.label())
            .y_desc(y.label())
            .x_labels(if let Axis::Logarithmic(_) = x { 4 } else { 8 })
            .x_label_formatter(&|place| x.text_at(*place))
            .y_label_formatter(&|place| y.text_at(*place))
            .draw()?;
        for (line, colour) in lines.iter().rev().zip(COLOURS.into_iter().cycle()) {
            let style = colour.filled().stroke_width(2);
            chart
                .draw_series(LineSeries::new(placed(line), style).point_size(3))?
                .label(line.name)
                .legend(move |(left, middle)| {
                    PathElement::new([(left, middle), (left + 18, middle)], style)
                });
        }
        Ok(chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(FONT)
            .draw()?)
    })
}
