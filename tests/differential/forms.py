"""The literals, operators and functions that both references have.

In a form, `[a;b]` is a choice and `<int>` an argument of that type. `<number>` is any number,
`<exact>` an integer or a decimal, `<any>` one type throughout the form, and `<same>` its own type.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from random import Random

from .tables import VALUE_FIELDS, quote
from .tree import Level, Op, Type


@dataclass(frozen=True)
class Form:
    """One way to write an expression."""

    text: str
    level: Level = Level.ATOM
    weight: float = 1


COMPARISON = "[=;=;<>;!=;<;<=;>;>=]"
_DOUBLE = "DOUBLE PRECISION"
_ZONE = "'[UTC;America/New_York;Asia/Kolkata;Europe/Berlin]'"
_DATE_PART = "[year;quarter;month;week;day;dow;isodow;doy;decade;century]"
_PATTERN = "'[a%;%a%;_;%;;a_c;%b;A%;_ódź;__]'"

OF_ANY_TYPE = (
    Form("CASE WHEN <bool> THEN <same> [ELSE <same> ;ELSE <same> ;]END"),
    Form(
        "CASE <int> WHEN 1 THEN <same> WHEN <int> THEN NULL ELSE <same> END", weight=0.4
    ),
    Form("coalesce(<same>, [;;NULL, ;<same>, ]<same>)"),
    Form("nullif(<same>, <same>)", weight=0.5),
    Form("[least;greatest](<same>, <same>[;;, <same>])", weight=0.7),
)

FORMS = {
    Type.BOOL: (
        Form("<bool> OR <bool>", Level.OR, 4),
        Form("<bool> AND <bool>", Level.AND, 4),
        Form("NOT <bool>", Level.NOT, 3),
        Form("<any> IS [;NOT ]NULL", Level.IS, 2),
        Form("<bool> IS [;NOT ][TRUE;FALSE;UNKNOWN]", Level.IS),
        Form("<any> IS [;NOT ]DISTINCT FROM <any>", Level.IS, 3),
        Form(f"<any> {COMPARISON} <any>", Level.COMPARE, 8),
        Form(f"<number> {COMPARISON} <number>", Level.COMPARE, 4),
        Form(f"<date> {COMPARISON} <timestamp>", Level.COMPARE),
        Form(f"<interval> {COMPARISON} <interval>", Level.COMPARE),
        Form("<any> [;NOT ]BETWEEN <any> AND <any>", Level.LIKE, 2),
        Form("<number> [;NOT ]BETWEEN <number> AND <number>", Level.LIKE),
        Form("<any> [;NOT ]IN (<any>, <any>[;;, NULL;, <any>, <any>])", Level.LIKE, 2),
        Form("<number> [;NOT ]IN (1, 2.5[;, 0, 3, 0.1;, NULL])", Level.LIKE),
        Form(f"<text> [;NOT ][LIKE;LIKE;ILIKE] {_PATTERN}", Level.LIKE, 2),
        Form("<text> [;NOT ]LIKE <text>", Level.LIKE, 0.5),
        Form("(<date>, <date>) OVERLAPS (<date>, <date>)", Level.OR, 0.4),
        Form(
            "(<int>, <int>) [;NOT ]IN (SELECT k, n FROM (VALUES (1, 1), (2, NULL), (0, 3)) r (k, n))",
            Level.LIKE,
            0.5,
        ),
        Form("starts_with(<text>, <text>)", weight=0.3),
        Form("CAST(CAST(<int> AS INT) AS BOOLEAN)", weight=0.3),
        Form("['t';'false';'TRUE';'0';'yes']::boolean", Level.CAST, 0.2),
    ),
    Type.INT: (
        Form("<int> [+;-] <int>", Level.ADD, 5),
        Form("<int> * <int>", Level.MULTIPLY, 3),
        Form("<int> [/;%;%] [2;3;-2;nullif(<int>, 0)]", Level.MULTIPLY, 2),
        Form("- <int>", Level.SIGN),
        Form("abs(<int>)"),
        Form("<date> - <date>", Level.ADD),
        Form("[length;char_length;ascii](<text>)"),
        Form("[strpos(<text>, <text>);position('a' IN <text>)]", weight=0.5),
        Form("CAST(<number> AS [INT;BIGINT;SMALLINT])"),
        Form("<number>::[int;bigint]", Level.CAST),
        Form("CAST(<bool> AS INT)", weight=0.5),
        Form("CAST([CAST(<int> AS TEXT);'12';' 7 ';'-0';'+3'] AS BIGINT)", weight=0.5),
        Form(f"extract({_DATE_PART} FROM [<date>;<timestamp>])", weight=2),
        Form("extract([hour;minute] FROM <timestamp>)"),
        Form("extract([year;month;day;hour;minute] FROM <interval>)"),
        Form("date_part('[year;month;day;dow]', <date>)", weight=0.3),
        Form("[year;quarter;month;week;day;dayofweek;isodow](<date>)", weight=0.3),
        Form(
            "date_diff('[year;quarter;month;week;day;hour;minute]', [<date>, <date>;<timestamp>, <timestamp>])",
            weight=0.5,
        ),
        Form("width_bucket(<decimal>, [0, 3;2.5, -1;0.1, 1], [1;3;9;300])", weight=0.4),
        Form("mod(<int>, [2;-3])", weight=0.2),
    ),
    Type.DECIMAL: (
        Form("[<decimal> + <exact>;<exact> - <decimal>]", Level.ADD, 4),
        Form("<decimal> * <exact>", Level.MULTIPLY, 2),
        Form("<decimal> % [2;0.3]", Level.MULTIPLY, 0.5),
        Form("- <decimal>", Level.SIGN),
        Form("[abs;round;floor;ceil;trunc;sign](<decimal>)", weight=2),
        Form("[round;round;trunc](<decimal>, [1;0;-1])"),
        Form("CAST(<number> AS DECIMAL([12, 1;18, 3;20, 0]))"),
        Form("<exact>::numeric(14, 1)", Level.CAST, 0.5),
        Form(
            "CAST([CAST(<decimal> AS TEXT);'1.25';'1e2'] AS DECIMAL(26, 1))", weight=0.3
        ),
    ),
    Type.DOUBLE: (
        Form("<double> [+;-] [<double>;1;0.5]", Level.ADD, 3),
        Form("<double> * [<double>;2;-1]", Level.MULTIPLY, 2),
        Form("- <double>", Level.SIGN),
        Form("[abs;round;floor;ceil;trunc;sign](<double>)", weight=2),
    ),
    Type.ROUNDED: (
        Form("[<decimal>;<double>] / [3;0.7;nullif(<exact>, 0)]", Level.MULTIPLY, 3),
        Form("<exact> / nullif([<decimal>;<double>], 0)", Level.MULTIPLY),
        Form("<double> [+;-] <exact>", Level.ADD, 2),
        Form("<exact> * <double>", Level.MULTIPLY),
        Form("[<int>;<double>;<decimal>] ^ [2;3;0]", Level.POWER, 2),
        Form("[power(<exact>, 2);sqrt(abs(<double>));ln(abs(<double>) + 1)]"),
        Form("- <rounded>", Level.SIGN),
        Form("[abs;round;floor;ceil](<rounded>)", weight=2),
        Form(f"CAST([<exact>;<exact>;'1e-3';'2.50'] AS {_DOUBLE})", weight=2),
        Form("<exact>::[float8;float;real]", Level.CAST),
        Form("extract(epoch FROM [<date>;<timestamp>;<interval>])"),
        Form("extract([second;milliseconds] FROM <timestamp>)", weight=0.3),
    ),
    Type.TEXT: (
        Form("<text> || [<text>;<text>;<int>]", Level.CONCAT, 5),
        Form("[upper;lower;trim;ltrim;rtrim;reverse](<text>)", weight=2),
        Form("trim([BOTH;LEADING;TRAILING] '[a; a]' FROM <text>)", weight=0.5),
        Form("substr(<text>, [1;2;0;-1;5][;, 0;, 1;, 2])", weight=1.5),
        Form("substring(<text> FROM [1;2;0] FOR [1;2])", weight=0.5),
        Form("[left;right](<text>, [0;1;2;-1])"),
        Form("replace(<text>, <text>, <text>)"),
        Form("concat(<text>, [<text>;<int>;NULL])"),
        Form("concat_ws('-', <text>, <text>)", weight=0.3),
        Form("[lpad;rpad](<text>, [0;1;4], '[x;é-]')", weight=0.5),
        Form(
            "[split_part(<text>, '[ ;a]', [1;2;-1]);repeat(<text>, [0;2])]", weight=0.5
        ),
        Form("CAST([<any>;<number>] AS [TEXT;VARCHAR])", weight=2),
        Form("<any>::text", Level.CAST),
        Form(
            "[regexp_extract(<text>, '(x)?(a)(.)?'[;, 1;, 3]);substring(<text> FROM '[a.;a(.)]')]",
            weight=0.4,
        ),
        Form("strftime(<timestamp>, '[%Y-%m;%d %b %H:%M;%j %A]')", weight=0.2),
        Form(
            "(CAST(concat('{{\"a\": {{\"b\": ', <int>, '1}}}}') AS JSON) -> '[a;a;c]' ->> 'b')",
            weight=0.3,
        ),
    ),
    Type.DATE: (
        Form("<date> [+;-] [1;30;366;CAST(<int> AS INT)]", Level.ADD, 4),
        Form("CAST([<timestamp>;<timestamp>;CAST(<date> AS TEXT)] AS DATE)", weight=2),
        Form("[<timestamp>;'2024-02-29']::date", Level.CAST),
        Form("last_day(<date>)", weight=0.3),
        Form("make_date([2024;1;9999], [1;2;12], [1;28])", weight=0.2),
    ),
    Type.TIMESTAMP: (
        Form("[<timestamp>;<date>] [+;-] <interval>", Level.ADD, 6),
        Form("<interval> + [<timestamp>;<date>]", Level.ADD),
        Form(
            "date_trunc('[year;quarter;month;months;week;day;hour;second]',"
            " [<timestamp>;<timestamp>;<date>])",
            weight=3,
        ),
        Form("CAST([<date>;<date>;CAST(<timestamp> AS TEXT)] AS TIMESTAMP)"),
        Form("<date>::timestamp", Level.CAST, 0.5),
        Form("coalesce(<date>, <timestamp>)", weight=0.5),
        Form(f"<timestamp> AT TIME ZONE {_ZONE}", Level.ZONE),
        Form(f"CAST(<timestamp> AS TIMESTAMPTZ) AT TIME ZONE {_ZONE}", Level.ZONE, 0.5),
        Form(
            f"TIMESTAMPTZ '2024-06-01 12:00:00+02' AT TIME ZONE {_ZONE}",
            Level.ZONE,
            0.3,
        ),
    ),
    Type.INTERVAL: (
        Form("<timestamp> - [<timestamp>;<timestamp>;<date>]", Level.ADD, 5),
        Form("<interval> [+;-] <interval>", Level.ADD, 2),
        Form("[<interval> [*;*;/] [2;-3;1.5];<int> * <interval>]", Level.MULTIPLY, 1.5),
        Form("age(<timestamp>, <timestamp>)"),
        Form("- <interval>", Level.SIGN, 0.5),
    ),
}

_SQL_TYPES = {
    Type.BOOL: "BOOLEAN",
    Type.DECIMAL: "DECIMAL(9, 2)",
    Type.DOUBLE: _DOUBLE,
    Type.ROUNDED: _DOUBLE,
}
_INTERVALS = (
    "1 day|2 days|30 days|-1 day|1 month|13 months|1 year|24 hours|36 hours|90 minutes"
    "|1 month 1 day|1 day 12 hours|0.5 seconds"
)


def choose(rng: Random, text: str) -> str:
    """Makes each `[a;b]` choice, innermost first."""
    count = 1
    while count:
        text, count = re.subn(
            r"\[([^\[\]]*)\]", lambda choice: rng.choice(choice[1].split(";")), text
        )
    return text


def null(type: Type) -> Op:
    return Op(type, f"CAST(NULL AS {_SQL_TYPES.get(type, type.name)})")


def literal(type: Type, value: str) -> Op:
    if type in (Type.INT, Type.DECIMAL, Type.BOOL):
        text = f"{value}.0" if type is Type.DECIMAL and "." not in value else value
        return Op(type, text, level=Level.SIGN if text[0] == "-" else Level.ATOM)
    if type in (Type.DOUBLE, Type.ROUNDED):
        return Op(type, f"CAST({quote(value)} AS {_DOUBLE})")
    return Op(
        type, quote(value) if type is Type.TEXT else f"{type.name} {quote(value)}"
    )


def random_literal(rng: Random, type: Type) -> Op:
    if rng.random() < 0.04:
        return null(type)
    if type is Type.INTERVAL:
        return literal(type, rng.choice(_INTERVALS.split("|")))
    fields = [field for field in VALUE_FIELDS if field.type is type]
    weights = [0.04 if field.is_extreme else 1 for field in fields]
    return literal(type, rng.choice(rng.choices(fields, weights)[0].values))
