//! What a user may change with `--set` or `SET`.

mod choices;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::choices::*;
use crate::{Error, Result};

trait Value: Sized {
    /// The value, or else what would be allowed.
    fn parse(text: &str) -> Result<Self, String>;
    fn text(&self) -> String;
}

macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $default:expr $(, in $range:expr)?;)+) => {
        /// The settings of one statement.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[expect(missing_docs, reason = "each choice is described at its type")]
        pub struct Settings { $($(#[$doc])* pub $name: $type,)+ }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($name: $default,)+ }
            }
        }

        impl Settings {
            /// Changes one setting. Neither the name nor the value minds letter case.
            pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
                let text = value.trim().to_ascii_lowercase();
                match name.trim().to_ascii_lowercase().as_str() {
                    $(stringify!($name) => {
                        let parsed = <$type>::parse(&text);
                        $(let parsed = within(parsed, $range);)?
                        parsed.map(|value| self.$name = value)
                    })+
                    _ => return Err(self.unknown(name)),
                }
                .map_err(|allowed| Error::invalid(format!("{name} cannot be '{value}'; it must be {allowed}")))
            }

            /// Every setting's name and value.
            pub fn list(&self) -> Vec<(&'static str, String)> {
                vec![$((stringify!($name), self.$name.text()),)+]
            }
        }
    };
}

settings! {
    sharing: Sharing = Sharing::default();
    broker: Broker = Broker::default();
    join_distribution: JoinDistribution = JoinDistribution::default();
    placement: Placement = Placement::default();
    compression: Compression = Compression::default();
    results_from: ResultsFrom = ResultsFrom::default();
    strategy: Strategy = Strategy::default();
    /// The random error, in percent, that is put into the costs by which `fp` and `ps` place workers.
    estimate_error: usize = 0, in 0..=100;
    home_size: HomeSize = HomeSize::default();
    home_nodes: HomeNodes = HomeNodes::default();
    spilling: Spilling = Spilling::default();
    memory_division: MemoryDivision = MemoryDivision::default();
    /// Whether joins depend on the memory that is free when the query starts, and on the sizes that are found as it runs.
    choose_nodes: bool = true;
    /// Unless it is zero, the seed of a random order of joins. It is for tests.
    random_join_order: usize = 0;
    /// Whether a chain that waits for disks is run beside one that does not.
    pairing: bool = true;
    /// Whether a query waits until there is memory for it.
    admission: bool = true;
    /// A query that finds this many waiting is refused.
    admission_queue: usize = 64, in 0..=256;
    /// Zero is no limit.
    statement_timeout: Duration = Duration::ZERO;
    /// The least time between the commits of a query's work. With zero there are none, and a lost node costs all of it.
    wave_time: Duration = Duration::from_millis(100);
    /// The rows that an operator puts in a batch.
    batch_rows: usize = 8192, in 1..=1 << 16;
    /// The activations that a queue holds before its producers are held back.
    queue_batches: usize = 16, in 1..=1024;
}

impl Settings {
    /// The value of one setting.
    pub fn get(&self, name: &str) -> Result<String> {
        let found = self.list().into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value).ok_or_else(|| self.unknown(name))
    }

    fn unknown(&self, name: &str) -> Error {
        let names: Vec<_> = self.list().into_iter().map(|(name, _)| name).collect();
        Error::invalid(format!("there is no setting '{name}'; the settings are {}", names.join(", ")))
    }
}

fn within(number: Result<usize, String>, range: std::ops::RangeInclusive<usize>) -> Result<usize, String> {
    let number = number.ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("a number from {} to {}", range.start(), range.end()))
}

impl Value for usize {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| "a number".into())
    }

    fn text(&self) -> String {
        self.to_string()
    }
}

impl Value for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "on" | "true" => Ok(true),
            "off" | "false" => Ok(false),
            _ => Err("one of on, off".into()),
        }
    }

    fn text(&self) -> String {
        if *self { "on" } else { "off" }.into()
    }
}

impl Value for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let seconds = match (number.trim().parse::<f64>(), unit) {
            (Ok(0.0), "") | (_, "off") => Some(0.0),
            (Ok(number), "ms") => Some(number / 1e3),
            (Ok(number), "s") => Some(number),
            (Ok(number), "m" | "min") => Some(number * 60.0),
            (Ok(number), "h") => Some(number * 3600.0),
            _ => None,
        };
        let time = seconds.filter(|seconds| (0.0..1e9).contains(seconds)).map(Duration::from_secs_f64);
        time.ok_or_else(|| "a time such as 500ms, 30s, 5min or 1h, or 0 for no limit".into())
    }

    fn text(&self) -> String {
        if self.is_zero() { "0".into() } else { format!("{}s", self.as_secs_f64()) }
    }
}
