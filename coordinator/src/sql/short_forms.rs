//! DuckDB's statements and clauses that the parser does not know, spelt out as ones that it does. What those have no place for
//! travels under a name in [`INTERNAL_QUOTE`]s.

use evenkeel_common::{Error, Result, limits};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::tokens::{INTERNAL_QUOTE, keyword, takes_lambda};

/// The alias of a query that is to be summarized.
pub const SUMMARIZE: &str = "summarize";
/// The alias of a subquery that is to be described.
pub const DESCRIBE: &str = "describe";
/// The last aggregate of a PIVOT, whose arguments are its GROUP BY.
pub const GROUP_BY: &str = "group by";
/// The first column of an UNPIVOT, if the others are those to leave out.
pub const ALL_BUT: &str = "all but";
/// The first item of FROM, if its sample is that of the whole.
pub const WHOLE_FROM: &str = "all of from";

/// Each takes time in proportion to the whole statement.
const FORMS_MAX: usize = 1000;

type Tokens = Vec<TokenWithSpan>;

pub fn spell_out(tokens: &mut Tokens) -> Result<()> {
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    for token in tokens.iter_mut() {
        if let Token::Number(digits, _) = &mut token.token {
            digits.retain(|digit| digit != '_');
        }
    }
    let is_form = |token: &&TokenWithSpan| {
        let word = word(token);
        ["pivot", "unpivot", SUMMARIZE, DESCRIBE, "tablesample"].contains(&&*word) || takes_lambda(&word)
    };
    let samples = tokens.windows(2).filter(|pair| word(&pair[0]) == "using" && word(&pair[1]) == "sample");
    let comprehensions = tokens.windows(3).filter(|three| word(&three[0]) == "for" && word(&three[2]) == "in");
    if tokens.iter().filter(is_form).count() + samples.count() + comprehensions.count() > FORMS_MAX {
        return Err(Error::invalid(format!("a statement may have {FORMS_MAX} pivots, samples and lambdas")));
    }
    limits::check()?;
    // From the end, so that what is inside a form has been spelt out before it.
    for at in (0..tokens.len()).rev() {
        let rest = &tokens[at + 1..];
        let (length, spelt) = match &*word(&tokens[at]) {
            // The parser knows it as a statement.
            DESCRIBE if at == 0 => continue,
            name @ ("pivot" | "unpivot" | SUMMARIZE | DESCRIBE) if begins_query(tokens, at) => {
                let rest = &rest[..find(rest, |_| false)];
                let spelt = match name {
                    "pivot" => pivot(rest)?,
                    "unpivot" => unpivot(rest)?,
                    _ => join(&[&sql("SELECT * FROM ("), &as_query(rest), &sql(") AS"), &internal(name)]),
                };
                (rest.len(), spelt)
            }
            "using" if rest.first().is_some_and(|next| word(next) == "sample") => {
                let (Some((length, sample)), Some(from)) = (sample(&rest[1..]), from_before(tokens, at)) else {
                    continue;
                };
                tokens.drain(at..at + 2 + length);
                tokens.splice(from + 1..from + 1, join(&[&internal(WHOLE_FROM), &sample, &sql(",")]));
                // Its words have moved those that are still to be looked at.
                return spell_out(tokens);
            }
            "tablesample" if let Some(found) = sample(rest) => found,
            name if takes_lambda(name) && rest.first().is_some_and(|next| next.token == Token::LParen) => {
                lambda(tokens, at + 2);
                continue;
            }
            _ if tokens[at].token == Token::LBracket
                && let Some(found) = comprehension(rest) =>
            {
                found
            }
            _ => continue,
        };
        tokens.splice(at..=at + length, spelt);
    }
    Ok(())
}

/// A word without quotes in lower case, or else nothing.
fn word(token: &TokenWithSpan) -> String {
    match &token.token {
        Token::Word(word) if word.quote_style.is_none() => word.value.to_lowercase(),
        _ => String::new(),
    }
}

fn sql(text: &str) -> Tokens {
    let tokens = Tokenizer::new(&GenericDialect, text).tokenize().unwrap_or_default().into_iter();
    tokens.filter(|token| !matches!(token, Token::Whitespace(_))).map(TokenWithSpan::wrap).collect()
}

fn internal(name: &str) -> Tokens {
    vec![TokenWithSpan::wrap(Token::make_word(name, Some(INTERNAL_QUOTE)))]
}

fn join(parts: &[&[TokenWithSpan]]) -> Tokens {
    parts.concat()
}

fn nesting(token: &TokenWithSpan) -> i32 {
    match token.token {
        Token::LParen | Token::LBracket | Token::LBrace => 1,
        Token::RParen | Token::RBracket | Token::RBrace => -1,
        _ => 0,
    }
}

/// The first token outside all parentheses that is `wanted`, or else the end of the statement or of the parentheses around it.
fn find(tokens: &[TokenWithSpan], wanted: impl Fn(&TokenWithSpan) -> bool) -> usize {
    let mut depth = 0;
    let is_it = |token: &TokenWithSpan| {
        depth += nesting(token);
        depth < 0 || (depth == 0 && (token.token == Token::SemiColon || wanted(token)))
    };
    tokens.iter().position(is_it).unwrap_or(tokens.len())
}

/// Splits before the first of some words.
fn until<'a>(tokens: &'a [TokenWithSpan], words: &[&str]) -> (&'a [TokenWithSpan], &'a [TokenWithSpan]) {
    tokens.split_at(find(tokens, |token| words.contains(&&*word(token))))
}

/// What follows `lead` up to the first of some words, and the rest.
fn clause<'a>(tokens: &'a [TokenWithSpan], lead: &[&str], ends: &[&str]) -> (&'a [TokenWithSpan], &'a [TokenWithSpan]) {
    match tokens.iter().take(lead.len()).map(word).eq(lead.iter().copied()) {
        true => until(&tokens[lead.len()..], ends),
        false => (&[], tokens),
    }
}

/// The positions before `at` that are in the same parentheses, from the nearest.
fn before(tokens: &[TokenWithSpan], at: usize) -> impl Iterator<Item = usize> {
    let depths = (0..at).rev().scan(0, |depth, at| {
        *depth -= nesting(&tokens[at]);
        (*depth >= 0).then_some((at, *depth))
    });
    depths.filter(|(_, depth)| *depth == 0).map(|(at, _)| at)
}

fn from_before(tokens: &[TokenWithSpan], at: usize) -> Option<usize> {
    let follows_distinct = |at: usize| at > 0 && keyword(&tokens[at - 1]) == Keyword::DISTINCT;
    before(tokens, at).find(|at| keyword(&tokens[*at]) == Keyword::FROM && !follows_distinct(*at))
}

/// Whether the word at `at` begins a query, and is not a name.
fn begins_query(tokens: &[TokenWithSpan], at: usize) -> bool {
    const AFTER_NAMES: [&str; 14] =
        ["and", "as", "asc", "between", "desc", "ilike", "in", "is", "join", "like", "not", "or", "order", "over"];
    const BEFORE_SUBQUERIES: &str = "all analyze as copy describe except exists explain from in intersect join lateral materialized pivot summarize union unpivot";
    let earlier = Vec::from_iter(before(tokens, at).map(|at| word(&tokens[at])));
    let is_first = match earlier.last().map(|first| &**first) {
        None | Some("explain" | DESCRIBE) => earlier.iter().all(|it| ["explain", "analyze", DESCRIBE].contains(&&**it)),
        Some("with" | "create" | "insert") => {
            !earlier.iter().any(|it| it == "select" || it == "from" || it == "values")
        }
        _ => false,
    };
    let names_something =
        earlier.first().is_some_and(|it| ["with", "table", "view", "into", "exists"].contains(&&**it));
    let has_operand = tokens.get(at + 1).is_some_and(|next| match &next.token {
        Token::Word(_) => !AFTER_NAMES.contains(&&*word(next)),
        Token::LParen => {
            tokens.get(at + 2).is_some_and(|it| ["select", "from", "with", "values"].contains(&&*word(it)))
        }
        other => matches!(other, Token::SingleQuotedString(_)),
    });
    // As in `CREATE TABLE t (pivot int)` and `substring(pivot FROM 2)`.
    let is_in_list = match &tokens[..at] {
        [.., lead, open] if open.token == Token::LParen => {
            matches!(lead.token, Token::Word(_)) && !BEFORE_SUBQUERIES.split(' ').any(|it| it == word(lead))
        }
        _ => false,
    };
    is_first && has_operand && !names_something && !is_in_list
}

fn as_query(tokens: &[TokenWithSpan]) -> Tokens {
    match tokens.first().map(word).as_deref() {
        Some("select" | "from" | "with" | "values") => tokens.to_vec(),
        _ => join(&[&sql("FROM"), tokens]),
    }
}

/// `PIVOT table ON columns [IN (values)] [USING aggregates] [GROUP BY columns]`
fn pivot(tokens: &[TokenWithSpan]) -> Result<Tokens> {
    const ENDS: [&str; 5] = ["in", "using", "group", "order", "limit"];
    let (table, rest) = until(tokens, &["on"]);
    let (on, rest) = clause(rest, &["on"], &ENDS);
    let (values, rest) = clause(rest, &["in"], &ENDS[1..]);
    let (using, rest) = clause(rest, &["using"], &ENDS[2..]);
    let (keys, rest) = clause(rest, &["group", "by"], &ENDS[3..]);
    if on.is_empty() {
        return Err(Error::invalid("PIVOT needs ON, as in PIVOT sales ON year USING sum(amount) GROUP BY city"));
    }
    let or = |given: &[TokenWithSpan], usual| if given.is_empty() { sql(usual) } else { given.to_vec() };
    let keys =
        if keys.is_empty() { Vec::new() } else { join(&[&sql(","), &internal(GROUP_BY), &sql("("), keys, &sql(")")]) };
    let inside = join(&[&or(using, "count(*)"), &keys, &sql("FOR ("), on, &sql(") IN"), &or(values, "(ANY)")]);
    Ok(join(&[&sql("SELECT * FROM"), table, &sql("PIVOT ("), &inside, &sql(")"), rest]))
}

/// `UNPIVOT table ON columns [INTO NAME name VALUE value]`, where the columns may be `COLUMNS(* EXCLUDE (others))`.
fn unpivot(tokens: &[TokenWithSpan]) -> Result<Tokens> {
    let (table, rest) = until(tokens, &["on"]);
    let (on, rest) = clause(rest, &["on"], &["into", "order", "limit"]);
    let (name, value, rest) = match rest {
        [into, _, name, _, value, rest @ ..] if word(into) == "into" => (vec![name.clone()], vec![value.clone()], rest),
        _ => (sql("name"), sql("value"), rest),
    };
    let on = match on {
        [] => {
            return Err(Error::invalid(
                "UNPIVOT needs ON, as in UNPIVOT sales ON jan, feb INTO NAME month VALUE amount",
            ));
        }
        [columns, _, star, rest @ ..] if word(columns) == "columns" && star.token == Token::Mul => {
            let (left_out, _) = clause(&rest[..rest.len().saturating_sub(1)], &["exclude"], &[]);
            let names = left_out.iter().filter(|token| nesting(token) == 0 && token.token != Token::Comma);
            internal(ALL_BUT)
                .into_iter()
                .chain(names.flat_map(|name| join(&[&sql(","), std::slice::from_ref(name)])))
                .collect()
        }
        on => on.to_vec(),
    };
    Ok(join(&[
        &sql("SELECT * FROM"),
        table,
        &sql("UNPIVOT ("),
        &value,
        &sql("FOR"),
        &name,
        &sql("IN ("),
        &on,
        &sql("))"),
        rest,
    ]))
}

/// A sample such as `10%`, `100 ROWS (reservoir, 7)` or `bernoulli(10) REPEATABLE (7)` in one form, and the tokens that it had.
fn sample(tokens: &[TokenWithSpan]) -> Option<(usize, Tokens)> {
    let is_method = |word: &str| ["bernoulli", "system", "reservoir"].contains(&word);
    let is = |at: usize, token: Token| tokens.get(at).is_some_and(|it| it.token == token);
    let word_at = |at: usize| tokens.get(at).map(word).unwrap_or_default();
    let method = Some(word_at(0)).filter(|first| is_method(first));
    let is_enclosed = is(usize::from(method.is_some()), Token::LParen);
    let mut at = usize::from(method.is_some()) + usize::from(is_enclosed);
    let size = tokens.get(at).filter(|size| matches!(size.token, Token::Number(..)))?;
    let (has_percent, has_rows) = (is(at + 1, Token::Mod) || word_at(at + 1) == "percent", word_at(at + 1) == "rows");
    at += 1 + usize::from(has_percent || has_rows);
    if is_enclosed && !is(at, Token::RParen) {
        return None;
    }
    at += usize::from(is_enclosed);
    let (length, seed) = match &tokens[at..] {
        [open, method, close, ..] if encloses(open, close) && is_method(&word(method)) => (3, None),
        [open, method, comma, seed, close, ..]
            if encloses(open, close) && is_method(&word(method)) && comma.token == Token::Comma =>
        {
            (5, Some(seed))
        }
        [lead, open, seed, close, ..] if encloses(open, close) && word(lead) == "repeatable" => (4, Some(seed)),
        _ => (0, None),
    };
    let seed = seed.map_or(Vec::new(), |seed| join(&[&sql("REPEATABLE ("), std::slice::from_ref(seed), &sql(")")]));
    let is_percent = has_percent || (!has_rows && method.is_some_and(|method| method != "reservoir"));
    let unit = sql(if is_percent { "PERCENT)" } else { "ROWS)" });
    Some((at + length, join(&[&sql("TABLESAMPLE ("), std::slice::from_ref(size), &unit, &seed])))
}

fn encloses(open: &TokenWithSpan, close: &TokenWithSpan) -> bool {
    open.token == Token::LParen && close.token == Token::RParen
}

/// Makes `x -> body` or `lambda x: body`, after the first argument from `start` on, two arguments.
fn lambda(tokens: &mut Tokens, start: usize) {
    let at = start + find(&tokens[start..], |token| token.token == Token::Comma) + 1;
    let (parameter, length) = match tokens.get(at..).unwrap_or_default() {
        [parameter, arrow, ..] if arrow.token == Token::Arrow => (parameter, 2),
        [first, parameter, colon, ..] if word(first) == "lambda" && colon.token == Token::Colon => (parameter, 3),
        _ => return,
    };
    let spelt = join(&[&internal(&word(parameter)), &sql(",")]);
    tokens.splice(at..at + length, spelt);
}

/// What follows the bracket of `[value FOR x IN list IF condition]` as calls with lambdas, and the tokens that it had.
fn comprehension(tokens: &[TokenWithSpan]) -> Option<(usize, Tokens)> {
    let (value, rest) = tokens.split_at(find(tokens, |token| word(token) == "for" || token.token == Token::Comma));
    let [lead, item, within, rest @ ..] = rest else { return None };
    if word(lead) != "for" || word(item).is_empty() || word(within) != "in" {
        return None;
    }
    let (list, rest) = until(rest, &["if"]);
    let (condition, rest) = clause(rest, &["if"], &[]);
    let call = |name, list: &[TokenWithSpan], body: &[TokenWithSpan]| {
        join(&[&sql(name), &sql("("), list, &sql(","), &internal(&word(item)), &sql(","), body, &sql(")")])
    };
    let list = if condition.is_empty() { list.to_vec() } else { call("list_filter", list, condition) };
    (rest.first()?.token == Token::RBracket)
        .then(|| (tokens.len() - rest.len() + 1, call("list_transform", &list, value)))
}
