//! Forms that the parser does not know, rewritten as ones that it does.

use evenkeel_common::expr::functions::markers::Exclusion;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

/// Quotes the names that evenkeel itself puts in a syntax tree. No statement can have a name in such quotes.
pub(crate) const INTERNAL_QUOTE: char = '[';

pub(super) fn keyword(token: &TokenWithSpan) -> Keyword {
    if let Token::Word(word) = &token.token { word.keyword } else { Keyword::NoKeyword }
}

/// Puts `SELECT *` before each FROM that begins a query without a SELECT.
pub fn supply_select(tokens: &mut Vec<TokenWithSpan>) {
    /// What has been seen of the query inside one pair of parentheses.
    #[derive(Clone, Copy)]
    enum Seen {
        Nothing,
        With,
        From(usize),
        Other,
    }
    let (mut open, mut seen, mut places, mut last) = (Vec::new(), Seen::Nothing, Vec::new(), Keyword::NoKeyword);
    let mut end = |seen| places.extend(if let Seen::From(at) = seen { Some(at) } else { None });
    for (at, token) in tokens.iter().enumerate().filter(|(_, token)| !matches!(token.token, Token::Whitespace(_))) {
        seen = match (&token.token, keyword(token), seen) {
            (Token::LParen, ..) => {
                open.push(if let Seen::Nothing = seen { Seen::Other } else { seen });
                if last == Keyword::TRIM { Seen::Other } else { Seen::Nothing }
            }
            (Token::RParen, ..) => {
                end(seen);
                open.pop().unwrap_or(Seen::Other)
            }
            (_, Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT, _) => {
                end(seen);
                Seen::Nothing
            }
            (_, Keyword::SELECT, _) => Seen::Other,
            (_, Keyword::FROM, Seen::Nothing | Seen::With) => Seen::From(at),
            (_, Keyword::WITH | Keyword::CREATE | Keyword::INSERT, Seen::Nothing) => Seen::With,
            (_, Keyword::ALL | Keyword::DISTINCT, _) => seen,
            (_, Keyword::EXPLAIN | Keyword::ANALYZE | Keyword::DESCRIBE, _) if open.is_empty() => seen,
            (.., Seen::Nothing) => Seen::Other,
            _ => seen,
        };
        last = keyword(token);
    }
    end(seen);
    places.sort();
    for at in places.into_iter().rev() {
        tokens.splice(at..at, [Token::make_keyword("SELECT"), Token::Mul].map(TokenWithSpan::wrap));
    }
}

/// The parser does not know EXCLUDE in a window frame. So its words become a name that is the last key of the window's
/// order, where the binder finds them.
pub fn move_frame_exclusions(tokens: &mut Vec<TokenWithSpan>) {
    // For each open parenthesis: whether ORDER BY was seen, and where a frame starts.
    let (mut windows, mut at) = (vec![(false, None)], 0);
    while let Some(token) = tokens.get(at) {
        let is_nested = windows.len() > 1;
        let (is_ordered, frame) = windows.last_mut().expect("the outermost entry stays");
        match (&token.token, keyword(token), *frame) {
            (Token::LParen, ..) => windows.push((false, None)),
            (Token::RParen, ..) if is_nested => _ = windows.pop(),
            (_, Keyword::ORDER, _) => *is_ordered = true,
            (_, Keyword::ROWS | Keyword::RANGE | Keyword::GROUPS, _) => *frame = Some(at),
            (_, Keyword::EXCLUDE, Some(frame)) => {
                let is_word = |token: &&TokenWithSpan| matches!(token.token, Token::Word(_) | Token::Whitespace(_));
                let clause = Vec::from_iter(tokens[at + 1..].iter().take_while(is_word));
                let words =
                    clause.iter().filter(|token| matches!(token.token, Token::Word(_))).map(ToString::to_string);
                let words = Vec::from_iter(words).join(" ").to_lowercase();
                if Exclusion::named(&words).is_some() {
                    tokens.drain(at..=at + clause.len());
                    let lead = if *is_ordered {
                        vec![Token::Comma]
                    } else {
                        ["ORDER", "BY"].map(Token::make_keyword).to_vec()
                    };
                    let key = lead.into_iter().chain([Token::make_word(&words, Some(INTERNAL_QUOTE))]);
                    tokens.splice(frame..frame, key.map(TokenWithSpan::wrap));
                }
            }
            _ => {}
        }
        at += 1;
    }
}

/// Whether a function has a lambda as its second argument.
pub fn takes_lambda(name: &str) -> bool {
    matches!(name.split_once('_'), Some(("list" | "array", "transform" | "apply" | "filter")))
}
