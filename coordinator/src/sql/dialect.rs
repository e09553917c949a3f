//! The parser's generic dialect, with a few more forms.

use std::any::TypeId;

use sqlparser::ast::{BinaryOperator, Expr};
use sqlparser::dialect::{self, GenericDialect, Precedence};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

#[derive(Debug)]
pub struct Dialect;

macro_rules! supported {
    ($($form:ident)+) => {$(
        fn $form(&self) -> bool {
            true
        }
    )+};
}

impl dialect::Dialect for Dialect {
    fn dialect(&self) -> TypeId {
        TypeId::of::<GenericDialect>()
    }

    fn is_delimited_identifier_start(&self, letter: char) -> bool {
        GenericDialect.is_delimited_identifier_start(letter)
    }

    fn is_identifier_start(&self, letter: char) -> bool {
        GenericDialect.is_identifier_start(letter)
    }

    fn is_identifier_part(&self, letter: char) -> bool {
        GenericDialect.is_identifier_part(letter)
    }

    /// Operators such as `->>` bind more tightly than comparisons, as in PostgreSQL.
    fn prec_value(&self, precedence: Precedence) -> u8 {
        GenericDialect.prec_value(if matches!(precedence, Precedence::PgOther) { Precedence::Pipe } else { precedence })
    }

    /// So does `||`, and less tightly than arithmetic.
    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        match parser.peek_tokens_ref().map(|it| &it.token) {
            [Token::StringConcat, _] => Some(Ok(self.prec_value(Precedence::PgOther))),
            [Token::Mul, Token::Mul] => Some(Ok(self.prec_value(Precedence::MulDivModOp) + 1)),
            _ => None,
        }
    }

    /// Reads `**`.
    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        let power =
            |right| Expr::BinaryOp { left: left.clone().into(), op: BinaryOperator::PGExp, right: Box::new(right) };
        parser.consume_tokens(&[Token::Mul, Token::Mul]).then(|| parser.parse_subexpr(precedence).map(power))
    }

    supported!(allow_extract_single_quotes supports_numeric_literal_underscores supports_order_by_all supports_table_versioning);

    // Those of the generic dialect that change how a statement is read, or that statements of ours have.
    supported!(
        supports_aliased_function_args supports_array_join_syntax supports_array_typedef_with_brackets
        supports_bitwise_shift_operators supports_comma_separated_trim supports_comment_optimizer_hint supports_connect_by
        supports_cte_without_as supports_data_type_signed_suffix supports_dictionary_syntax supports_empty_projections
        supports_explain_with_utility_options supports_extract_comma_syntax supports_filter_during_aggregation
        supports_from_first_select supports_group_by_expr supports_group_by_with_modifier supports_interpolate
        supports_interval_options supports_left_associative_joins_without_parens supports_limit_by supports_limit_comma
        supports_match_against supports_match_recognize supports_multiline_comment_hints
        supports_named_fn_args_with_assignment_operator supports_nested_comments supports_parens_around_table_factor
        supports_pipe_operator supports_prewhere supports_projection_trailing_commas supports_quote_delimited_string
        supports_select_format supports_select_item_multi_column_alias supports_select_wildcard_except
        supports_select_wildcard_exclude supports_select_wildcard_ilike supports_select_wildcard_rename
        supports_select_wildcard_replace supports_settings supports_string_escape_constant supports_struct_literal
        supports_try_convert supports_unicode_string_literal supports_values_as_table_factor
        supports_window_clause_named_window_reference supports_window_function_null_treatment_arg supports_with_fill
    );
}
