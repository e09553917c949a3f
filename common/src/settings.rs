//! What a user may change with `--set` or `SET`.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name { $($(#[$about])* $variant,)+ }

        impl $name {
            fn parse(text: &str) -> Result<Self, String> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(format!("one of {}", [$($text),+].join(", "))),
                }
            }

            fn text(self) -> String {
                match self { $(Self::$variant => $text.into(),)+ }
            }
        }
    };
}

choice! {
    /// Whether a starving node takes work from others.
    Sharing {
        /// When the measured benefit beats the cost.
        #[default]
        On = "on",
        /// Never.
        Off = "off",
        /// At every chance, whatever it costs. For tests.
        Always = "always",
    }
}

choice! {
    /// How a starving node finds a provider.
    Broker {
        /// The coordinator collects offers and picks the most loaded node.
        #[default]
        Coordinator = "coordinator",
        /// The node asks peers itself, in random order.
        Random = "random",
    }
}

choice! {
    /// How a join's inputs meet.
    JoinDistribution {
        /// Whichever is estimated to be cheaper.
        #[default]
        Auto = "auto",
        /// Both sides are hashed to buckets.
        Partitioned = "partitioned",
        /// The build side is copied to every node.
        Replicated = "replicated",
    }
}

choice! {
    /// Which node may read a file.
    Placement {
        /// Any node.
        #[default]
        Shared = "shared",
        /// A table's files are dealt to the nodes in name order.
        Fixed = "fixed",
    }
}

choice! {
    /// How workers choose activations.
    Strategy {
        /// Dynamic processing: any worker runs any activation of its node.
        #[default]
        Dp = "dp",
    }
}

/// The settings of one statement.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each choice is described at its type")]
pub struct Settings {
    pub sharing: Sharing,
    pub broker: Broker,
    pub join_distribution: JoinDistribution,
    pub placement: Placement,
    pub strategy: Strategy,
    /// The rows that an operator puts in a batch.
    pub batch_rows: usize,
    /// The activations that a queue holds before its producers are held back.
    pub queue_batches: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sharing: Sharing::default(),
            broker: Broker::default(),
            join_distribution: JoinDistribution::default(),
            placement: Placement::default(),
            strategy: Strategy::default(),
            batch_rows: 8192,
            queue_batches: 16,
        }
    }
}

impl Settings {
    /// Changes one setting. Neither the name nor the value minds letter case.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let text = value.trim().to_ascii_lowercase();
        match name.trim().to_ascii_lowercase().as_str() {
            "sharing" => Sharing::parse(&text).map(|value| self.sharing = value),
            "broker" => Broker::parse(&text).map(|value| self.broker = value),
            "join_distribution" => JoinDistribution::parse(&text).map(|value| self.join_distribution = value),
            "placement" => Placement::parse(&text).map(|value| self.placement = value),
            "strategy" => Strategy::parse(&text).map(|value| self.strategy = value),
            "batch_rows" => number(&text, 1..=1 << 16).map(|value| self.batch_rows = value),
            "queue_batches" => number(&text, 1..=1024).map(|value| self.queue_batches = value),
            _ => return Err(self.unknown(name)),
        }
        .map_err(|allowed| Error::invalid(format!("{name} cannot be '{value}'; it must be {allowed}")))
    }

    /// Every setting's name and value.
    pub fn list(&self) -> Vec<(&'static str, String)> {
        vec![
            ("sharing", self.sharing.text()),
            ("broker", self.broker.text()),
            ("join_distribution", self.join_distribution.text()),
            ("placement", self.placement.text()),
            ("strategy", self.strategy.text()),
            ("batch_rows", self.batch_rows.to_string()),
            ("queue_batches", self.queue_batches.to_string()),
        ]
    }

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

fn number(text: &str, range: RangeInclusive<usize>) -> Result<usize, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("a number from {} to {}", range.start(), range.end()))
}
