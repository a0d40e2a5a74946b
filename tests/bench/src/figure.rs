// SPDX-License-Identifier: GPL-2.0

//! Measurements, their statistics and their targets.

use serde_json::{json, Value};
use std::fmt;
use vm::Driver;

/// The target that the median of nvgsp's measurements should meet.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    /// At most this multiple of the lower of nouveau's and nova-core's medians.
    OfBestPeer(f64),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::AtMost(limit) => write!(f, "≤ {}", number(limit)),
            Self::AtLeast(limit) => write!(f, "≥ {}", number(limit)),
            Self::OfBestPeer(share) => write!(f, "ratio ≤ {share}"),
        }
    }
}

/// Where a figure is shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    TableAndPlot,
    Table,
    /// In the profile table, which breaks the totals down to show where the time goes.
    Profile,
}

/// One measurement.
pub struct Figure {
    pub name: String,
    pub unit: &'static str,
    pub target: Option<Target>,
    pub place: Place,
    value: f64,
}

impl Figure {
    pub fn new(name: impl Into<String>, unit: &'static str, value: f64) -> Self {
        Self {
            name: name.into(),
            unit,
            target: None,
            place: Place::Table,
            value,
        }
    }

    pub fn count(name: impl Into<String>, value: u64) -> Self {
        Self::new(name, "", value as f64)
    }

    pub fn target(self, target: Target) -> Self {
        let target = Some(target);
        Self { target, ..self }
    }

    pub fn plotted(self) -> Self {
        let place = Place::TableAndPlot;
        Self { place, ..self }
    }

    pub fn profile(self) -> Self {
        let place = Place::Profile;
        Self { place, ..self }
    }
}

/// The median, minimum and maximum of some values.
#[derive(Clone, Copy)]
pub struct Summary {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Summary {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut sorted: Vec<_> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let (&least, &most, len) = (sorted.first()?, sorted.last()?, sorted.len());
        Some(Self {
            median: (sorted[(len - 1) / 2] + sorted[len / 2]) / 2.0,
            least,
            most,
        })
    }
}

/// Formats `value` with no decimals if it is whole or at least 100, with one decimal from 10 up,
/// and otherwise with two.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

/// One row of the results: the values of one figure from every run of every driver.
pub struct Row {
    /// The first measurement, which supplies the row's name, unit and target.
    pub figure: Figure,
    values: Vec<(Driver, f64)>,
}

impl Row {
    pub fn record(rows: &mut Vec<Self>, driver: Driver, figure: Figure) {
        let value = (driver, figure.value);
        match rows.iter_mut().find(|row| row.figure.name == figure.name) {
            Some(row) => row.values.push(value),
            None => rows.push(Self {
                figure,
                values: vec![value],
            }),
        }
    }

    /// Returns the figure's name, followed by its unit in parentheses.
    pub fn title(&self) -> String {
        match self.figure.unit {
            "" => self.figure.name.clone(),
            unit => format!("{} ({unit})", self.figure.name),
        }
    }

    fn values_of(&self, driver: Driver) -> impl Iterator<Item = f64> + '_ {
        let own = self.values.iter().filter(move |value| value.0 == driver);
        own.map(|value| value.1)
    }

    pub fn summary(&self, driver: Driver) -> Option<Summary> {
        Summary::of(self.values_of(driver))
    }

    fn median(&self, driver: Driver) -> Option<f64> {
        Some(self.summary(driver)?.median)
    }

    /// Returns nvgsp's median divided by the lower of nouveau's and nova-core's medians.
    pub fn ratio(&self) -> Option<f64> {
        let [ours, one, other] = Driver::ALL.map(|driver| self.median(driver));
        let best = one?.min(other?);
        (best > 0.0).then_some(ours? / best)
    }

    pub fn is_met(&self) -> Option<bool> {
        let ours = self.median(Driver::Nvgsp)?;
        Some(match self.figure.target? {
            Target::AtMost(limit) => ours <= limit,
            Target::AtLeast(limit) => ours >= limit,
            Target::OfBestPeer(share) => self.ratio()? <= share,
        })
    }

    pub fn json(&self) -> Value {
        let mut row = json!({
            "name": self.figure.name,
            "unit": self.figure.unit,
            "ratio": self.ratio(),
            "target": self.figure.target.map(|target| target.to_string()),
            "met": self.is_met(),
        });
        for driver in Driver::ALL {
            let runs: Vec<_> = self.values_of(driver).collect();
            let summary = self.summary(driver);
            row[driver.to_string()] = summary
                .map(|s| json!({ "median": s.median, "min": s.least, "max": s.most, "runs": runs }))
                .into();
        }
        row
    }
}
