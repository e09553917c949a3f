//! The functions that expressions call, by name: DataFusion's, and ours over them.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion_common::config::ConfigOptions;
use datafusion_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};

use super::functions;

/// How DataFusion's planner and optimizer are set up.
pub static OPTIONS: LazyLock<Arc<ConfigOptions>> = LazyLock::new(|| {
    let mut options = ConfigOptions::new();
    options.optimizer.enable_leaf_expression_pushdown = false;
    Arc::new(options)
});

/// Each function under its name and its aliases.
pub struct Functions {
    /// Functions of one row.
    pub scalar: BTreeMap<String, Arc<ScalarUDF>>,
    /// Those that take a lambda.
    pub higher_order: BTreeMap<String, Arc<HigherOrderUDF>>,
    /// Functions of a group.
    pub aggregate: BTreeMap<String, Arc<AggregateUDF>>,
    /// Those that need OVER.
    pub window: BTreeMap<String, Arc<WindowUDF>>,
}

/// Of two functions with one name, the later is kept.
macro_rules! by_name {
    ($($list:expr),+) => {{
        let mut named = BTreeMap::new();
        $(for function in $list {
            let names = function.aliases().iter().map(String::as_str).chain([function.name()]);
            named.extend(names.map(|name| (name.to_owned(), Arc::clone(&function))));
        })+
        named
    }};
}

/// All functions.
pub static FUNCTIONS: LazyLock<Functions> = LazyLock::new(|| {
    let mut scalar: BTreeMap<_, _> = by_name!(
        datafusion_functions::all_default_functions(),
        datafusion_functions_nested::all_default_nested_functions()
    );
    scalar.append(&mut by_name!(functions::scalars(&|name| scalar[name].clone())));
    Functions {
        scalar,
        higher_order: by_name!(datafusion_functions_nested::all_default_higher_order_functions()),
        aggregate: by_name!(datafusion_functions_aggregate::all_default_aggregate_functions(), functions::aggregates()),
        window: by_name!(datafusion_functions_window::all_default_window_functions()),
    }
});
