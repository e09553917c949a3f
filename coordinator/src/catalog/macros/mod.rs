//! The functions that are defined in SQL, in `scalar.sql` and `aggregate.sql`.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use arrow::datatypes::DataType;

/// The parameter that stands for any number of arguments.
pub const REST: &str = "rest";

/// Each name's definitions, in the order in which they are tried.
pub static MACROS: LazyLock<BTreeMap<String, Vec<Macro>>> = LazyLock::new(|| {
    let mut macros = BTreeMap::<_, Vec<_>>::new();
    for (text, is_aggregate) in [(include_str!("scalar.sql"), false), (include_str!("aggregate.sql"), true)] {
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with("--")) {
            let parts = line.split_once(") = ").and_then(|(head, body)| Some((head.split_once('(')?, body)));
            let ((names, parameters), body) = parts.expect("each line is a definition");
            let parameters = parameters.split(", ").filter(|it| !it.is_empty());
            let parameters = Vec::from_iter(parameters.map(|it| it.split_once(' ').unwrap_or((it, ""))));
            for name in names.split('|') {
                let definition = Macro { name, parameters: parameters.clone(), body, is_aggregate };
                macros.entry(name.to_owned()).or_default().push(definition);
            }
        }
    }
    macros
});

pub struct Macro {
    pub name: &'static str,
    /// Each one's name, and the kind of type that it takes, or nothing.
    pub parameters: Vec<(&'static str, &'static str)>,
    pub body: &'static str,
    pub is_aggregate: bool,
}

impl Macro {
    pub fn usage(&self) -> String {
        let parameter = |parameter: &(&str, &str)| match *parameter {
            (REST, _) => "...".to_owned(),
            (name, "") => name.to_owned(),
            (name, kind) => format!("{name}: {kind}"),
        };
        format!("({})", Vec::from_iter(self.parameters.iter().map(parameter)).join(", "))
    }

    pub fn takes(&self, count: usize) -> bool {
        match self.parameters.last() {
            Some((REST, _)) => count + 1 >= self.parameters.len(),
            _ => count == self.parameters.len(),
        }
    }

    pub fn suits(&self, types: &[DataType]) -> bool {
        let suits = |((_, kind), given): (&(&str, &str), &DataType)| match *kind {
            "list" => given.is_list(),
            "text" => given.is_string(),
            "number" => given.is_numeric(),
            "date" => matches!(given, DataType::Date32 | DataType::Date64),
            "time" => matches!(given, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)),
            _ => true,
        };
        self.takes(types.len()) && self.parameters.iter().zip(types).all(suits)
    }
}
