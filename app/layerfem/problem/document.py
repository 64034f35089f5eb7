"""The bytes of a problem file as a table of known keys, however the file was saved or typed."""

import re
import tomllib
from decimal import Decimal, InvalidOperation

from layerfem.errors import InputError
from layerfem.expressions.scope import RESERVED
from layerfem.expressions.text import MINUS_SIGNS, brief, error_at, suggestion
from layerfem.limits import MAX_FILE_BYTES
from layergrid.textfile import evident_encoding

_EXAMPLES = {
    "equation": "\"-eps*u'' + u = 1\"",
    "domain": "[0, 1]",
    "boundary": '["u(0) = 0", "u(1) = 0"]',
}
_TABLES = ("parameters", "define", "unknown_parameters", "outputs", "tables")
_OPTIONAL = ("exact", "guess", "unknowns", "title")
_KEYS = (*_EXAMPLES, *_OPTIONAL, "variables", "time", "initial", *_TABLES)
_SPELLINGS = {"variable": "variables"}
_SYNONYMS = {
    **dict.fromkeys(("bc", "bcs", "conditions"), "boundary"),
    **dict.fromkeys(("interval", "range"), "domain"),
    **dict.fromkeys(("ode", "pde", "eq"), "equation"),
    **dict.fromkeys(("params", "constants"), "parameters"),
    **dict.fromkeys(("coordinate", "coordinates", "independent"), "variables"),
    **dict.fromkeys(("t", "tspan", "times"), "time"),
    **dict.fromkeys(("ic", "ics"), "initial"),
    **dict.fromkeys(("eigenvalue", "eigenvalues"), "unknown_parameters"),
    **{"solution": "exact", "name": "title", "functions": "define", "results": "outputs"},
}
_UNREAD = "\ufffd"
_PIECE = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?(?:"""|\\?\Z)|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*'|\#[^\n]*)'''
    r"""|[“„”](?P<quoted>[^“”„"\n\\]*)[”“"]"""
    r"|(?<![^\n])(?P<indent>[ \t]*)(?P<key>[\w\u0300-\u036f]+)(?=[ \t]*=)"
    r"|(?P<infinity>∞|(?<=[\[,\s+-])(?i:infinity|inf)(?=\s*[\],]))"
    rf"|(?P<minus>[{MINUS_SIGNS}])|(?P<space>[^\S\n\t ]|[\u200b\ufeff])",
    re.DOTALL,
)
_LONG_KEY = re.compile(r"""(?:^|[{,])[ \t\[]*+(?:[\w"'-]++[ \t]*+\.[ \t]*+){30}""", re.MULTILINE)


def check_size(size: int) -> None:
    """Refuse a file that is too long to be a problem."""
    if size > MAX_FILE_BYTES:
        raise InputError(f"past the limit of {MAX_FILE_BYTES} bytes for a problem file; shorten it")


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or the Western Windows code page.

    Comments may be in any code page. Elsewhere, text that seems to be in another is refused.
    """
    encoding = evident_encoding(data)
    text, doubtful = data.decode(encoding or "utf-8", "replace"), _UNREAD
    unread = text.count(_UNREAD)
    if not unread:
        return text
    if encoding is None and 2 * unread >= sum(not character.isascii() for character in text):
        text = data.decode("cp1252", "replace")
        doubtful += r"|[^\0-\x7f“”‘’–]{3}"  # Western words have few accented letters in a row.
    bare = _PIECE.sub(lambda piece: "" if piece[0][0] == "#" else piece[0], normalised(text))
    if found := re.search(doubtful, bare):
        line = bare.count("\n", 0, found.start()) + 1
        raise InputError(
            f"line {line}: the encoding of this text is unclear; save the file as UTF-8"
        )
    return text


def normalised(text: str) -> str:
    """The text with plain line ends, and without a byte-order mark or an end-of-file mark."""
    return re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_document(text: str) -> dict[str, object]:
    """The entries of a problem file, under the names of `Problem`'s keywords."""
    document: dict[str, object] = {}
    for given, value in _parse_toml(text).items():
        key = re.sub("[ -]", "_", given.strip().lower())
        key = _SPELLINGS.get(key, key)
        if key not in _KEYS:
            raise InputError(f"unknown key {brief(given)}; {_advice(key, value)}")
        if key in document:
            raise InputError(f"the key {key!r} is there twice; keep one")
        document[key] = value
    for key, example in _EXAMPLES.items():
        if key not in document:
            _check_not_misplaced(key, document)
            raise InputError(f"the key {key!r} is missing; add a line such as {key} = {example}")
    for key in (*_OPTIONAL, *["initial"] * ("time" in document)):
        _check_not_misplaced(key, document)
    for key in "time", "variables":  # A number of that name is a parameter.
        _check_not_misplaced(key, document, list)
    _match_case(document)
    return document


def _advice(key: str, value: object) -> str:
    meant = suggestion(_SYNONYMS.get(key, key), _KEYS)
    if not meant and isinstance(value, int | Decimal):
        return "put parameters below a line [parameters]"
    return meant or f"the keys are {', '.join(_KEYS)}"


def _check_not_misplaced(key: str, document: dict[str, object], kind: type = object) -> None:
    """In TOML, a key that is added at the end of a file falls into the last table."""
    for table in _TABLES:
        entries = document.get(table)
        inside = isinstance(entries, dict) and any(
            name.lower() == key and isinstance(value, kind) for name, value in entries.items()
        )
        if inside and key not in document and key not in map(str.lower, _words(document)):
            raise InputError(f"the key {key!r} is inside [{table}]; move it above that line")


def _words(value: object) -> set[str]:
    """The words in all the formulas."""
    if isinstance(value, dict):
        value = [entry for key, entry in value.items() if key not in ("title", "tables")]
    if isinstance(value, list):
        return set().union(*map(_words, value))
    return set(re.findall(r"[^\W\d]\w*", value, re.ASCII)) if isinstance(value, str) else set()


def _match_case(document: dict[str, object]) -> None:
    """Respell a key such as EPS that the formulas use only as eps. K and k stay two names."""
    words = _words(document)
    named = (document.get(key) for key in _TABLES if key != "outputs")
    tables = [table for table in named if isinstance(table, dict)]
    taken = {*RESERVED, *"uxye", *"t" * ("time" in document)}.union(*tables)
    taken |= _words([document.get("unknowns"), document.get("variables")])
    declared = {name.lower() for table in tables for name in table}
    for word in words:  # c_r and dc/dr show that r is a coordinate, and so not the parameter R.
        if word.lower() not in declared and (shown := re.search(r"(?:^d|_)([^_])\1*$", word)):
            taken.add(shown[1])
    spellings: dict[str, list[str]] = {}
    for word in words - taken:
        spellings.setdefault(word.lower(), []).append(word)
    for table in tables:
        for name, value in list(table.items()):
            del table[name]
            if name not in words and len(spellings.get(name.lower(), ())) == 1:
                name = spellings.pop(name.lower())[0]
            table[name] = value


def _decimal(text: str) -> Decimal:
    try:
        return Decimal(text)
    except InvalidOperation:  # An exponent past even Decimal's range; refused with its key later.
        return Decimal("1e999999")


def _parse_toml(text: str) -> dict[str, object]:
    if long_key := _LONG_KEY.search(text):  # tomllib's memory grows with the square of their parts.
        raise InputError(f"too many dots in {brief(long_key.group())}; use plain keys")
    try:
        try:
            return tomllib.loads(text, parse_float=_decimal)
        except tomllib.TOMLDecodeError:
            text = _PIECE.sub(_retyped, re.sub(r"(?m)^```\w*[ \t]*$", "", text))
            return tomllib.loads(text, parse_float=_decimal)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(text, str(error)) from None
    except (RecursionError, ValueError):
        raise InputError("lists are nested too deeply, or a number is too long; simplify") from None


def _retyped(piece: re.Match[str]) -> str:
    """What a word processor or a paper put outside the strings, as TOML has it."""
    if piece["quoted"] is not None:
        return f'"{piece["quoted"]}"'
    if piece["key"] and not piece["key"].isascii():
        return f'{piece["indent"]}"{piece["key"]}"'
    if piece["infinity"]:
        return "inf"
    return "-" if piece["minus"] else " " if piece["space"] else piece.group()


def _syntax_error(text: str, message: str) -> InputError:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)$", message)
    row, column = len(lines), len(lines[-1]) + 1
    if place and place[1] and int(place[1]) <= row:
        row, column = int(place[1]), int(place[2])
    cause, line = message[: place.start() if place else None][:100], lines[row - 1]
    if "overwrite" in cause or "twice" in cause:
        remedy = "give each key once"
    elif "\\" in line:
        remedy = "write formulas without backslashes, as in eps*u''"
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        remedy = "write decimals with a point, as in 0.5"
    elif re.search(r"=\s*\(", line) and "," in line:
        remedy = "write lists in square brackets, as in [0, 1]"
    elif re.search(r"(?<![\d\w])\.\d|\d\.(?!\d)", line) and '"' not in line:
        remedy = "write a digit on both sides of the point, as in 0.5 or 1.0e-8"
    elif re.match(r"\s*\w+\(", line):
        remedy = "write a plain name before '='; conditions go in boundary = [\"u(0) = 0\", ...]"
    else:
        remedy = 'write key = value, formulas in double quotes ("1/3"), and # before comments'
    pointed = error_at(line, column - 1, f"not valid TOML ({cause}); {remedy}")
    return InputError(f"line {row}, {pointed}")
