//! The settings whose values are words.

use serde::{Deserialize, Serialize};

use super::Value;

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name { $($(#[$about])* $variant,)+ }

        impl $name {
            /// The word for it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)+ }
            }
        }

        impl Value for $name {
            fn parse(text: &str) -> Result<Self, String> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(format!("one of {}", [$($text),+].join(", "))),
                }
            }

            fn text(&self) -> String {
                self.name().into()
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
        /// The node asks peers itself, each after the one before.
        Sequential = "sequential",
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
        /// A table's files are assigned to the nodes in name order, and scans are not stolen.
        Fixed = "fixed",
    }
}

choice! {
    /// How workers choose activations.
    Strategy {
        /// Dynamic processing: any worker runs any activation of its node.
        #[default]
        Dp = "dp",
        /// Progressive sharing: a worker's queues are its own, until others fall idle.
        Ps = "ps",
        /// Synchronous pipelining: a worker carries its batch down the whole chain.
        Sp = "sp",
        /// Fixed processing: workers are tied to operators.
        Fp = "fp",
    }
}

choice! {
    /// When rows go to disk.
    Spilling {
        /// When they outgrow their grant of memory.
        #[default]
        On = "on",
        /// Grants shrink and grow all the time, however much memory there is. For tests.
        Always = "always",
    }
}

choice! {
    /// How a node divides memory that is too little for all its operators.
    MemoryDivision {
        /// First to the join that saves most by each byte.
        #[default]
        Coefficient = "coefficient",
        /// In equal shares.
        Equal = "equal",
    }
}

choice! {
    /// How many nodes a partitioned join gets.
    HomeSize {
        /// As many as the wider of its inputs has.
        #[default]
        MaxDp = "max_dp",
        /// As many as the narrower has.
        MinDp = "min_dp",
        /// As many as keep up with its inputs.
        RateMatch = "rate_match",
        /// All, and every scan too.
        Maximum = "maximum",
    }
}

choice! {
    /// Which nodes an operator gets.
    HomeNodes {
        /// Those whose workers are least busy.
        #[default]
        CpuUtil = "cpu_util",
        /// Those after the last query's.
        RoundRobin = "round_robin",
        /// Any.
        Random = "random",
        /// Those with the most free memory.
        AvailMemory = "avail_memory",
        /// Those whose disks are least busy.
        DiskUtil = "disk_util",
        /// Those that its input is on.
        Input = "input",
    }
}

choice! {
    /// Whether rows are compressed on their way between nodes.
    Compression {
        /// While they wait for a link, and workers are idle.
        #[default]
        Auto = "auto",
        /// Always.
        Always = "always",
        /// Never.
        Off = "off",
    }
}

choice! {
    /// Where a Flight client fetches a result that has no order.
    ResultsFrom {
        /// From the coordinator, as one stream.
        #[default]
        Coordinator = "coordinator",
        /// From the nodes, in parallel.
        Nodes = "nodes",
    }
}
