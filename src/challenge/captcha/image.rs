//! Draws the captcha as a PNG image. The glyphs are our own strokes, so there is no font to license.

use std::f32::consts::TAU;

use rand::RngExt;
use rand::rngs::StdRng;

const WIDTH: usize = 480;
const HEIGHT: usize = 140;

/// Each glyph's strokes on a grid 8 wide and 12 high, split by `|`. A `~` marks a curve's control point.
const GLYPHS: [&str; 16] = [
    "0.5,3 ~0.7,0 4,0 ~7.5,0 7.5,3.3 ~7.5,5.5 4,8.5 0.3,12 8,12",
    "0.6,1.6 ~1.8,0 4,0 ~7.2,0 7.2,3 ~7.2,5.7 3.2,5.7 ~7.8,5.7 7.8,8.9 ~7.8,12 4,12 ~1.4,12 0.2,10.2",
    "6,12 6,0 0,8.5 8.5,8.5",
    "7.3,0 1.4,0 0.8,5.4 ~2.3,4.4 4,4.4 ~7.8,4.4 7.8,8.2 ~7.8,12 3.9,12 ~1.4,12 0.3,10.3",
    "6.6,0.3 ~0.4,-0.6 0.4,7.8 ~0.4,12 4.1,12 ~7.7,12 7.7,8.4 ~7.7,4.9 4.2,4.9 ~1.4,4.9 0.5,7.5",
    "0,0 8,0 3,12",
    "1.4,11.7 ~7.6,12.6 7.6,4.2 ~7.6,0 3.9,0 ~0.3,0 0.3,3.6 ~0.3,7.1 3.8,7.1 ~6.6,7.1 7.5,4.5",
    "0.3,0 0.3,12 | 7.7,0 7.7,12 | 0.3,6 7.7,6",
    "0.6,0 0.6,12 | 7.6,0 0.6,7.4 | 3,5 8,12",
    "1,0 1,12 7.8,12",
    "-0.5,12 -0.3,0 4,8.5 8.3,0 8.5,12",
    "0.6,12 0.6,0 4,0 ~7.5,0 7.5,3.2 ~7.5,6.4 4,6.4 0.6,6.4 | 4,6.4 8,12",
    "0.3,0 0.3,8 ~0.3,12 4,12 ~7.7,12 7.7,8 7.7,0",
    "-1,0 1.4,12 4,3 6.6,12 9,0",
    "0,0 8,12 | 8,0 0,12",
    "0,0 4,6.3 8,0 | 4,6.3 4,12",
];

type Point = (f32, f32);

/// The image being drawn. Everything that is drawn on it is distorted by two sine waves.
struct Canvas {
    /// How dark each pixel is, from 0 to 1.
    ink: Vec<f32>,
    /// The amplitude, wavelength and phase by which each axis is bent.
    waves: [(f32, f32, f32); 2],
}

impl Canvas {
    fn stroke(&mut self, points: &[Point], radius: f32) {
        for pair in points.windows(2) {
            let ((x0, y0), (x1, y1)) = (pair[0], pair[1]);
            let steps = (x1 - x0).hypot(y1 - y0).ceil().max(1.0);
            for along in (0..=steps as usize).map(|step| step as f32 / steps) {
                self.dot((x0 + (x1 - x0) * along, y0 + (y1 - y0) * along), radius);
            }
        }
    }

    fn dot(&mut self, (x, y): Point, radius: f32) {
        let bend = |(amplitude, length, phase): (f32, f32, f32), at: f32| amplitude * (at / length * TAU + phase).sin();
        let (x, y) = (x + bend(self.waves[0], y), y + bend(self.waves[1], x));
        let around =
            |centre: f32, size: usize| (centre - radius - 1.0) as usize..((centre + radius + 2.0) as usize).min(size);
        for row in around(y, HEIGHT) {
            for column in around(x, WIDTH) {
                let distance = ((column as f32 - x).powi(2) + (row as f32 - y).powi(2)).sqrt();
                let pixel = &mut self.ink[row * WIDTH + column];
                *pixel = pixel.max((radius + 0.5 - distance).min(1.0));
            }
        }
    }
}

/// Parses a stroke into points, approximating each curve with short lines.
fn parse_stroke(stroke: &str) -> Vec<Point> {
    let (mut points, mut control): (Vec<Point>, Option<Point>) = (Vec::new(), None);
    for word in stroke.split_whitespace() {
        let mut numbers = word.trim_start_matches('~').split(',').map(|number| number.parse().unwrap_or(0.0));
        let point = (numbers.next().unwrap_or(0.0), numbers.next().unwrap_or(0.0));
        match (control.take(), points.last().copied()) {
            _ if word.starts_with('~') => control = Some(point),
            (Some(control), Some(from)) => points.extend((1..=8u8).map(|step| {
                let t = f32::from(step) / 8.0;
                let mix = |a: f32, b: f32, c: f32| (1.0 - t).powi(2) * a + 2.0 * (1.0 - t) * t * b + t * t * c;
                (mix(from.0, control.0, point.0), mix(from.1, control.1, point.1))
            })),
            _ => points.push(point),
        }
    }
    points
}

pub fn draw(characters: &[usize], random: &mut StdRng) -> Vec<u8> {
    let mut wave = |amplitude, length| {
        (random.random_range(amplitude), random.random_range(length), random.random_range(0.0..TAU))
    };
    let mut canvas =
        Canvas { ink: vec![0.0; WIDTH * HEIGHT], waves: [wave(2.0..4.5, 70.0..110.0), wave(4.0..8.0, 110.0..190.0)] };
    let mut left = random.random_range(55.0..85.0);
    for &character in characters {
        let (scale, (sin, cos)) = (random.random_range(5.0..6.3), random.random_range(-0.3..0.3_f32).sin_cos());
        let (middle, radius) = (random.random_range(58.0..82.0), random.random_range(2.8..4.0));
        let transform = |(x, y): Point| {
            let (x, y) = ((x - 4.0) * scale, (y - 6.0) * scale);
            (left + x * cos - y * sin, middle + x * sin + y * cos)
        };
        for stroke in GLYPHS[character].split('|') {
            canvas.stroke(&parse_stroke(stroke).into_iter().map(transform).collect::<Vec<_>>(), radius);
        }
        left += random.random_range(60.0..72.0);
    }
    for _ in 0..3 {
        let (height, length, phase) =
            (random.random_range(45.0..95.0), random.random_range(30.0..70.0), random.random_range(0.0..TAU));
        let line: Vec<_> = (0..=48u8)
            .map(|step| f32::from(step) * 10.0)
            .map(|x| (x, height + 28.0 * (x / length + phase).sin()))
            .collect();
        canvas.stroke(&line, random.random_range(0.7..1.3));
    }
    for _ in 0..90 {
        canvas.dot(
            (random.random_range(0.0..WIDTH as f32), random.random_range(0.0..HEIGHT as f32)),
            random.random_range(0.8..2.2),
        );
    }
    let pixels: Vec<u8> = canvas.ink.iter().map(|ink| (244.0 - 208.0 * ink) as u8).collect();
    encode(&pixels).unwrap_or_default()
}

fn encode(pixels: &[u8]) -> Result<Vec<u8>, png::EncodingError> {
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, WIDTH as u32, HEIGHT as u32);
    encoder.set_color(png::ColorType::Grayscale);
    encoder.set_compression(png::Compression::Fast);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(pixels)?;
    writer.finish()?;
    Ok(file)
}
