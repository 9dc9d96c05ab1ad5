//! Line charts over windows, as SVG. plotters escapes every text that it draws.

use itertools::Itertools;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// The palette of Okabe and Ito, which readers with any colour vision can tell apart.
const PALETTE: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(120, 120, 120),
];
pub const BLUE: RGBColor = PALETTE[0];
pub const ORANGE: RGBColor = PALETTE[1];
pub const GREEN: RGBColor = PALETTE[2];
pub const GREY: RGBColor = PALETTE[6];
pub const INK: RGBColor = RGBColor(40, 44, 52);
const GRID: RGBColor = RGBColor(232, 234, 237);
const HEADING_HEIGHT: u32 = 44;
/// No font is loaded, so the legend is laid out by this width of a letter, in pixels.
const LETTER_WIDTH: f64 = 6.4;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The colour of the series at this position.
pub fn colour(index: usize) -> RGBColor {
    PALETTE[index % PALETTE.len()]
}

#[derive(Debug, Clone)]
pub struct Chart {
    pub title: String,
    pub series: Vec<Series>,
    /// The windows at which phases begin, with their names.
    pub phases: Vec<(usize, String)>,
    /// The top of the vertical axis. Points above it are drawn on it.
    pub top: f64,
    /// The number of windows on the horizontal axis.
    pub windows: usize,
}

#[derive(Debug, Clone)]
pub struct Series {
    pub name: String,
    pub colour: RGBColor,
    pub line: Line,
    /// By window, from the first.
    pub values: Vec<Option<f64>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Line {
    /// Points, joined.
    Joined,
    /// A dashed level across each window.
    Level,
}

/// The charts, one under another, each `size` pixels.
pub fn svg(charts: &[Chart], (width, height): (u32, u32)) -> anyhow::Result<String> {
    let mut text = String::new();
    let rows = charts.len().max(1);
    let root =
        SVGBackend::with_string(&mut text, (width, height * rows as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    for (chart, area) in charts.iter().zip(root.split_evenly((rows, 1))) {
        let (heading, plot) = area.split_vertically(HEADING_HEIGHT);
        chart.draw_heading(&heading)?;
        chart.draw_plot(&plot)?;
    }
    root.present()?;
    drop(root);
    Ok(text)
}

fn label(size: u32, colour: &'static RGBColor) -> TextStyle<'static> {
    TextStyle::from(("sans-serif", size)).color(colour).pos(Pos::new(HPos::Left, VPos::Center))
}

impl Chart {
    fn draw_heading(&self, area: &Area) -> anyhow::Result<()> {
        let bold =
            TextStyle { font: ("sans-serif", 17, FontStyle::Bold).into(), ..label(17, &INK) };
        area.draw_text(&self.title, &bold, (12, 14))?;
        let mut x = 12;
        for series in self.series.iter().filter(|series| series.values.iter().any(Option::is_some))
        {
            let dashes: &[_] =
                if series.line == Line::Level { &[(0, 6), (10, 16)] } else { &[(0, 16)] };
            for (from, to) in dashes {
                let stroke = series.colour.stroke_width(2);
                area.draw(&PathElement::new([(x + from, 34), (x + to, 34)], stroke))?;
            }
            area.draw_text(&series.name, &label(15, &INK), (x + 21, 34))?;
            x += 36 + (LETTER_WIDTH * series.name.chars().count() as f64) as i32;
        }
        Ok(())
    }

    fn draw_plot(&self, area: &Area) -> anyhow::Result<()> {
        let top = if self.phases.is_empty() { 8 } else { 18 };
        let mut plot = (ChartBuilder::on(area).margin(4).margin_top(top).margin_right(16))
            .x_label_area_size(26)
            .y_label_area_size(48)
            .build_cartesian_2d(0.5..self.windows as f64 + 0.5, 0.0..self.top)?;
        (plot.configure_mesh().disable_x_mesh().max_light_lines(0))
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(("sans-serif", 14, &GREY))
            .x_labels(self.windows.min(10))
            .y_labels(6)
            .x_label_formatter(&|x| if x.fract() == 0.0 { x.to_string() } else { String::new() })
            .y_label_formatter(&|&y| (y as f32).to_string())
            .draw()?;
        let bottom = area.dim_in_pixel().1 as i32;
        area.draw_text("window", &label(14, &GREY), (8, bottom - 13))?;
        for (window, name) in &self.phases {
            let x = *window as f64 - 0.5;
            let name = Text::new(name.clone(), (0, -8), label(14, &GREY));
            plot.draw_series([PathElement::new([(x, 0.0), (x, self.top)], GREY.mix(0.5))])?;
            plot.draw_series([EmptyElement::at((x, self.top)) + name])?;
        }
        for series in &self.series {
            let stroke = series.colour.stroke_width(2);
            for stretch in series.stretches(self.top) {
                if series.line == Line::Level {
                    let levels =
                        stretch.into_iter().flat_map(|(x, y)| [(x - 0.5, y), (x + 0.5, y)]);
                    plot.draw_series(DashedLineSeries::new(levels, 5, 4, series.colour.into()))?;
                } else {
                    plot.draw_series(LineSeries::new(stretch, stroke.filled()).point_size(2))?;
                }
            }
        }
        Ok(())
    }
}

impl Series {
    /// The points of each run of windows that have a value.
    fn stretches(&self, top: f64) -> Vec<Vec<(f64, f64)>> {
        let points =
            (1..).zip(&self.values).map(|(x, y)| y.map(|y| (f64::from(x), y.clamp(0.0, top))));
        let points = points.collect_vec();
        let stretches = points.split(Option::is_none).filter(|stretch| !stretch.is_empty());
        stretches.map(|stretch| stretch.iter().flatten().copied().collect()).collect()
    }
}
