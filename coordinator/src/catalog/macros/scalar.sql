-- Each line is `name|alias(parameters) = body`. The first line that suits a call is taken. If none does, the call goes to
-- DataFusion's function of that name.
--
-- A parameter may name the kind of type that it takes, and a last one named `rest` stands for any number of arguments. A name in
-- quotes is an internal function. In its own body, a macro's name means DataFusion's function, if there is one.

-- Dates and times
year(t) = date_part('year', t)
quarter(t) = date_part('quarter', t)
month(t) = date_part('month', t)
week|weekofyear(t) = date_part('week', t)
day|dayofmonth(t) = date_part('day', t)
dayofweek|weekday(t) = date_part('dow', t)
isodow(t) = (date_part('dow', t) + 6) % 7 + 1
isoyear(t) = date_part('isoyear', t)
yearweek(t) = date_part('isoyear', t) * 100 + date_part('week', t)
dayofyear(t) = date_part('doy', t)
hour(t) = date_part('hour', t)
minute(t) = date_part('minute', t)
second(t) = date_part('second', t)
millisecond(t) = date_part('millisecond', t)
microsecond(t) = date_part('microsecond', t)
decade(t) = date_part('year', t) / 10
century(t) = (date_part('year', t) + 99) / 100
epoch(t) = date_part('epoch', t)
epoch_ms(n number) = arrow_cast(n::bigint, 'Timestamp(ms)')::timestamp
epoch_ms(t) = date_diff('ms', date '1970-01-01', t)
epoch_us(t) = date_diff('us', date '1970-01-01', t)
dayname(t) = strftime(t, '%A')
monthname(t) = strftime(t, '%B')
date(t) = t::date
last_day(t) = (date_trunc('month', t::timestamp) + interval '1 month')::date - 1
days_in_month(t) = day(last_day(t))
julian(t) = date_part('epoch', t) / 86400 + 2440588
date_diff|datediff(part, a, b) = "date diff"(part, a, b)
date_add(t, span) = t + span
age(a, b) = "calendar age"(a, b)
age(t) = "calendar age"(current_date, t)
time_bucket(width, t date) = date_bin(width, t::timestamp, case when date_part('month', width) = 0 and date_part('year', width) = 0 then timestamp '2000-01-03' else timestamp '2000-01-01' end)::date
time_bucket(width, t) = date_bin(width, t, case when date_part('month', width) = 0 and date_part('year', width) = 0 then timestamp '2000-01-03' else timestamp '2000-01-01' end)
time_bucket(width, t, origin) = date_bin(width, t, origin)
make_timestamp(us) = arrow_cast(us::bigint, 'Timestamp(µs)')
make_timestamp(y, m, d, h, i, s) = make_date(y, m, d)::timestamp + to_seconds(h * 3600 + i * 60 + s)
to_years(n) = "make interval"(n * 12, 0, 0)
to_months(n) = "make interval"(n, 0, 0)
to_weeks(n) = "make interval"(0, n * 7, 0)
to_days(n) = "make interval"(0, n, 0)
to_hours(n) = "make interval"(0, 0, n * 3600)
to_minutes(n) = "make interval"(0, 0, n * 60)
to_seconds(n) = "make interval"(0, 0, n)
to_milliseconds(n) = "make interval"(0, 0, n / 1000.0)
get_current_timestamp|transaction_timestamp() = now()
strftime(pattern text, t time) = strftime(t, pattern)
strftime(t, pattern) = to_char(t::timestamp, "strftime format"(pattern))
strptime(s, pattern) = "parse timestamp"(s, pattern, 0)
try_strptime(s, pattern) = "parse timestamp"(s, pattern, 1)
to_char(t time, pattern text) = to_char(t, "template format"(pattern))
to_date(s text, pattern text) = to_date(s, "template format"(pattern))
to_timestamp(s text, pattern text) = to_timestamp(s, "template format"(pattern))

-- Text
len|length(l list) = array_length(l)
len(s) = character_length(s)
strlen(s) = octet_length(s)
lcase(s) = lower(s)
ucase(s) = upper(s)
prefix(s, start) = starts_with(s, start)
suffix(s, ending) = ends_with(s, ending)
unicode|ord(s) = case when s = '' then -1 else ascii(s) end
string_split|str_split|split(s, separator) = "text split"(s, separator)
hex(n number) = upper(to_hex(n))
hex(s) = upper(encode(s, 'hex'))
unhex|from_hex(s) = decode(s, 'hex')
base64|to_base64(s) = encode(s, 'base64pad')
from_base64(s) = decode(s, 'base64')
strip_accents(s) = "without accents"(s)
nfc_normalize(s) = "composed form"(s)
editdist3(a, b) = levenshtein(a, b)
hamming|mismatches(a, b) = "hamming distance"(a, b)
damerau_levenshtein(a, b) = "damerau levenshtein"(a, b)
jaro_similarity(a, b) = "jaro similarity"(a, b)
jaro_winkler_similarity(a, b) = "jaro winkler similarity"(a, b)
printf(pattern, rest) = "format percents"(pattern, rest)
format(pattern, rest) = "format braces"(pattern, rest)
gen_random_uuid() = uuid()

-- Regular expressions
regexp_matches(s, pattern, rest) = regexp_like(s, pattern, rest)
regexp_full_match(s, pattern, rest) = regexp_like(s, '^(?:' || pattern || ')$', rest)
regexp_extract(s, pattern) = "regexp extract"(s, pattern, 0)
regexp_extract(s, pattern, n number) = "regexp extract"(s, pattern, n)
regexp_extract(s, pattern, n number, flags) = "regexp extract"(s, '(?' || flags || ')' || pattern, n)
regexp_extract_all(s, pattern) = "regexp extract all"(s, pattern, 0)
regexp_extract_all(s, pattern, n number) = "regexp extract all"(s, pattern, n)
regexp_split_to_array|string_split_regex|str_split_regex(s, pattern) = "regexp split"(s, pattern)
regexp_split_to_table(s, pattern) = unnest("regexp split"(s, pattern))
regexp_escape(s) = "regexp escape"(s)

-- Numbers and conditions
ceiling(x) = ceil(x)
sign(x) = signum(x)::int
mod(a, b) = a % b
add(a, b) = a + b
subtract(a, b) = a - b
multiply(a, b) = a * b
fdiv(a, b) = floor(a::double / b)
fmod(a, b) = a - floor(a::double / b) * b
width_bucket(x, low, high, n) = case when (x::double - low) / (high - low) < 0 then 0 when (x::double - low) / (high - low) >= 1 then n + 1 else floor((x::double - low) * n / (high - low))::bigint + 1 end
divide(a, b) = a / b
xor(a, b) = (a | b) - (a & b)
even(x) = signum(x) * ceil(abs(x) / 2.0) * 2
isinf(x) = abs(x::double) = 'inf'::double
isfinite(x number) = abs(x::double) < 'inf'::double
if|iif(condition, a, b) = case when condition then a else b end
current_schema() = 'public'
current_database() = 'datafusion'
hash(x, rest) = "hash of values"(x, rest)
typeof(x) = arrow_typeof(x)

-- Lists and structs
list_value|list_pack(rest) = make_array(rest)
contains(l list, item) = array_has(l, item)
array_slice|list_slice(s text, a, b) = array_to_string(array_slice("text split"(s, ''), a, b), '')
list_first(l) = array_element(l, 1)
list_last(l) = array_element(l, -1)
list_min(l) = array_min(l)
list_count(l) = array_length(array_compact(l))
list_unique(l) = array_length(array_distinct(array_compact(l)))
list_mode(l) = "list mode"(array_compact(l))
list_reverse_sort|array_reverse_sort(l) = array_sort(l, 'DESC', 'NULLS LAST')
generate_subscripts(l, dimension) = unnest(generate_series(1, array_length(l, dimension)::bigint))
struct_extract(s, name) = get_field(s, name)

-- JSON
json(j) = "json extract"(j, '$')
json_extract|json_extract_path(j, n number) = "json extract"(j, '$[' || n::varchar || ']')
json_extract|json_extract_path(j, path) = "json extract"(j, path)
json_extract_string|json_extract_path_text(j, n number) = "json text"(j, '$[' || n::varchar || ']')
json_extract_string|json_extract_path_text(j, path) = "json text"(j, path)
json_exists(j, path) = case when j is not null then "json type"(j, path) is not null end
json_type(j) = "json type"(j, '$')
json_type(j, path) = "json type"(j, path)
json_array_length(j) = "json length"(j, '$')
json_array_length(j, path) = "json length"(j, path)
json_keys(j) = "json keys"(j, '$')
json_keys(j, path) = "json keys"(j, path)
json_items(j) = "json items"(j, '$')
json_items(j, path) = "json items"(j, path)
json_array_elements(j) = unnest("json items"(j, '$'))
json_valid(j) = "json valid"(j)
to_json|json_quote|array_to_json|row_to_json(x) = "json encode"(x)
json_object|json_build_object(rest) = "json encode"(named_struct(rest))
