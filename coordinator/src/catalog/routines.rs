//! The functions as rows: each with typical arguments, and the type that it returns for them.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, ListBuilder, RecordBatch, StringArray, StringBuilder};
use arrow::compute::{filter_record_batch, like};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion_common::types::{LogicalType, NativeType};
use datafusion_expr::function::WindowUDFFieldArgs;
use datafusion_expr::information_schema::{
    InformationSchemaParametersBuilder, InformationSchemaRoutinesBuilder, show_functions_schema,
};
use datafusion_expr::type_coercion::functions::fields_with_udf;
use datafusion_expr::{Documentation, ReturnFieldArgs, Signature, TypeSignature, Volatility};
use evenkeel_common::Result;
use evenkeel_common::expr::FUNCTIONS;
use evenkeel_common::expr::functions::is_internal;

use super::NAMESPACE;
use super::macros::MACROS;
use super::sources::READERS;

struct Routine {
    name: &'static str,
    kind: &'static str,
    signature: Option<&'static Signature>,
    documentation: Option<&'static Documentation>,
    /// The types of the arguments, and of the result if it is known.
    overloads: BTreeSet<(Vec<String>, Option<String>)>,
}

impl Routine {
    fn new(
        (name, kind): (&'static str, &'static str),
        signature: &'static Signature,
        documentation: Option<&'static Documentation>,
        result: impl Fn(&[FieldRef]) -> datafusion_common::Result<FieldRef>,
    ) -> Self {
        let argument = |native: &NativeType| {
            let typical =
                native.default_cast_for(&DataType::Null).or_else(|_| native.default_cast_for(&DataType::Utf8));
            Some(Arc::new(Field::new("", typical.ok()?, true)))
        };
        let overload = |types: Vec<NativeType>| {
            let result = types.iter().map(argument).collect::<Option<Vec<_>>>().and_then(|fields| result(&fields).ok());
            let result = result.map(|field| NativeType::from(field.data_type()).to_string());
            (types.iter().map(NativeType::to_string).collect(), result)
        };
        let mut overloads =
            BTreeSet::from_iter(signature.type_signature.get_representative_types().into_iter().map(overload));
        if overloads.is_empty() {
            overloads.insert((Vec::new(), None));
        }
        Self { name, kind, signature: Some(signature), documentation, overloads }
    }

    fn parameter_name(&self, at: usize) -> Option<&str> {
        Some(&self.documentation?.arguments.as_ref()?.get(at)?.0)
    }

    fn description(&self) -> Option<&'static str> {
        Some(&self.documentation?.description)
    }

    fn syntax(&self) -> Option<&'static str> {
        Some(&self.documentation?.syntax_example)
    }
}

static ROUTINES: LazyLock<Vec<Routine>> = LazyLock::new(|| {
    let scalar = FUNCTIONS.scalar.iter().filter(|(name, _)| !is_internal(name)).map(|(name, it)| {
        Routine::new((name, "SCALAR"), it.signature(), it.documentation(), |given| {
            let (arg_fields, scalar_arguments) = (&fields_with_udf(given, &**it)?, &vec![None; given.len()]);
            it.return_field_from_args(ReturnFieldArgs { arg_fields, scalar_arguments })
        })
    });
    let aggregate = FUNCTIONS.aggregate.iter().map(|(name, it)| {
        let result = |given: &[FieldRef]| it.return_field(&fields_with_udf(given, &**it)?);
        Routine::new((name, "AGGREGATE"), it.signature(), it.documentation(), result)
    });
    let window = FUNCTIONS.window.iter().map(|(name, it)| {
        let result = |given: &[FieldRef]| it.field(WindowUDFFieldArgs::new(&fields_with_udf(given, &**it)?, name));
        Routine::new((name, "WINDOW"), it.signature(), it.documentation(), result)
    });
    let table = ["generate_series", "range"].into_iter().chain(READERS.map(|(name, _)| name)).map(|name| {
        let overloads = [(Vec::new(), Some("TABLE".to_owned()))].into();
        Routine { name, kind: "TABLE", signature: None, documentation: None, overloads }
    });
    let macros = MACROS.iter().map(|(name, definitions)| {
        let kind = if definitions[0].is_aggregate { "AGGREGATE" } else { "SCALAR" };
        Routine { name, kind, signature: None, documentation: None, overloads: [(Vec::new(), None)].into() }
    });
    let macros =
        macros.filter(|it| !FUNCTIONS.scalar.contains_key(it.name) && !FUNCTIONS.aggregate.contains_key(it.name));
    scalar.chain(aggregate).chain(window).chain(macros).chain(table).collect()
});

pub fn routines() -> RecordBatch {
    let (mut rows, (catalog, schema)) = (InformationSchemaRoutinesBuilder::new(), NAMESPACE);
    for it in ROUTINES.iter() {
        let is_steady = it.signature.is_some_and(|signature| signature.volatility == Volatility::Immutable);
        for result in BTreeSet::from_iter(it.overloads.iter().map(|(_, result)| result.as_ref())) {
            rows.add_routine(
                catalog,
                schema,
                it.name,
                "FUNCTION",
                is_steady,
                result,
                it.kind,
                it.description(),
                it.syntax(),
            );
        }
    }
    rows.finish()
}

pub fn parameters() -> RecordBatch {
    let (mut rows, (catalog, schema)) = (InformationSchemaParametersBuilder::new(), NAMESPACE);
    for (it, signature) in ROUTINES.iter().filter_map(|it| Some((it, it.signature?))) {
        let is_variadic = matches!(signature.type_signature, TypeSignature::Variadic(_) | TypeSignature::VariadicAny);
        for (id, (arguments, result)) in it.overloads.iter().enumerate() {
            let inputs =
                arguments.iter().enumerate().map(|(at, of)| (at, "IN", it.parameter_name(at), of, is_variadic));
            for (at, mode, name, of, repeats) in inputs.chain(result.iter().map(|of| (0, "OUT", None, of, false))) {
                rows.add_parameter(
                    catalog,
                    schema,
                    it.name,
                    at as u64 + 1,
                    mode,
                    name,
                    of,
                    None::<&str>,
                    repeats,
                    id as u8,
                );
            }
        }
    }
    rows.finish()
}

/// The answer to `SHOW FUNCTIONS LIKE pattern`.
pub fn show(pattern: Option<&str>) -> Result<RecordBatch> {
    let all = Vec::from_iter(ROUTINES.iter().flat_map(|it| it.overloads.iter().map(move |overload| (it, overload))));
    let texts = |text: fn(&'static Routine) -> Option<&'static str>| -> ArrayRef {
        Arc::new(StringArray::from_iter(all.iter().map(|(it, _)| text(it))))
    };
    let (mut names, mut types) = (ListBuilder::new(StringBuilder::new()), ListBuilder::new(StringBuilder::new()));
    for (it, (arguments, _)) in &all {
        names.append_option(it.signature.map(|_| (0..arguments.len()).map(|at| it.parameter_name(at))));
        types.append_option(it.signature.map(|_| arguments.iter().map(Some)));
    }
    let columns = vec![
        texts(|it| Some(it.name)),
        Arc::new(StringArray::from_iter(all.iter().map(|(_, (_, result))| result.as_ref()))),
        Arc::new(names.finish()),
        Arc::new(types.finish()),
        texts(|it| Some(it.kind)),
        texts(Routine::description),
        texts(Routine::syntax),
    ];
    let rows = RecordBatch::try_new(show_functions_schema().into(), columns)?;
    Ok(filter_record_batch(&rows, &like(rows.column(0), &StringArray::new_scalar(pattern.unwrap_or("%")))?)?)
}
