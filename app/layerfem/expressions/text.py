"""The words of a formula, as typed or as pasted from a paper, and messages that point at them."""

import difflib
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from layerfem.errors import InputError
from layerfem.limits import MAX_FORMULA_LENGTH

MINUS_SIGNS = "−–—‐‑‒﹣－"
CLOSING = {"(": ")", "[": "]", "{": "}"}

_LETTERS = (
    "alpha beta gamma delta eps zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma"
    " sigma tau upsilon phi chi psi omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _LETTERS.split(), strict=True))
_GREEK |= {letter.upper(): name.title() for letter, name in _GREEK.items()}
_SPELL_GREEK = str.maketrans(_GREEK | {"ɛ": "eps", "∆": "Delta"})

_PRIMES = dict.fromkeys("'′’‘´`ʹʼ", 1) | dict.fromkeys('"″”“ʺ', 2) | {"‴": 3, "⁗": 4}
_SIGNS = {sign: sign for sign in ("<=", ">=", *"+-*/^()[]{},;=<>√∂∇")}
_SIGNS |= dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("·⋅×∗∙•", "*") | dict.fromkeys("÷∕⁄", "/")
_SIGNS |= {"**": "^", "ˆ": "^", "==": "=", "&": "and", "&&": "and", "||": "or"}
_SIGNS |= {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">="}

_NOT_IN_NAMES = r"\W²³¹ªº¼-¾\u02b0-\u02ff\u1d2c-\u1d61\u2070-\u207f\u2150-\u218f"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b-\u200d\u2060-\u2062\ufeff]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+{MINUS_SIGNS}]?[0-9]+)?)
    |(?P<laplacian>∇²|∇\^2|∆)
    |(?P<name>[^{_NOT_IN_NAMES}\d](?:[^{_NOT_IN_NAMES}]|[\u0300-\u036f])*(?:(?<=_)\{{\w+\}})?|∞)
    |(?P<superscript>[⁻⁺]?[⁰¹²³⁴-⁹]+)
    |(?P<sign>\*\*|[<>=]=|&&|\|\||.)""",
    re.VERBOSE | re.DOTALL,
)
_GREEK_LETTER = re.compile(r"([Α-ωɛ](?:_[^\W_]+|[0-9]*))")
_GREEK_SUBSCRIPT = re.compile("(?<=[^Α-ωɛ]_)[Α-ωɛ]+|(?<=^_)[Α-ωɛ]+")
_ASCII_MINUS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))
_REMEDIES = {
    "|": "write abs(x) for |x|, and 'or' between conditions",
    "\\": "write formulas without LaTeX commands, such as eps*u'' + sin(x)/2",
    "$": "leave out the dollar signs",
    "%": "write a percentage as a decimal",
    "∫": "write integral(...) for the integral over the domain",
    "⁻": "write this power with ^, such as e^(-x)",
}


class Token(NamedTuple):
    """One word: its kind ("number", "name", "primes", ... or the sign), spelling and place."""

    kind: str
    text: str
    start: int
    end: int


def canonical(name: str) -> str:
    """A name in plain letters: `ε₁` is `eps1`."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFKC", name).translate(_SPELL_GREEK)


def tokenize(text: str, names: Container[str]) -> list[Token]:
    """The words of a formula, closed by one of kind "end"; `names` are the ones declared."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"the formula is past the limit of {MAX_FORMULA_LENGTH} characters")
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, span = str(match.lastgroup), match.group(), match.span()
        if kind == "name":
            for name in _split_name(word.replace("{", "").replace("}", ""), names):
                tokens.append(Token(name if name in ("and", "or") else kind, name, *span))
        elif kind in ("number", "superscript", "laplacian"):
            plain = unicodedata.normalize("NFKC", word).translate(_ASCII_MINUS)
            tokens.append(Token(kind, plain, *span))
        elif word in _PRIMES:
            tokens.append(Token("primes", "'" * _PRIMES[word], *span))
        elif word in _SIGNS:
            tokens.append(Token(_SIGNS[word], word, *span))
        elif kind != "space":
            remedy = _REMEDIES.get(word, "use numbers, names, brackets and + - * / ^")
            raise error_at(text, span[0], f"{word!r} has no meaning in a formula; {remedy}")
    return [*tokens, Token("end", "", len(text), len(text))]


def _split_name(word: str, names: Container[str]) -> list[str]:
    """A Greek letter is a factor of its own, as in `εu`, unless the whole word is declared."""
    if word.isascii() or canonical(word) in names:
        return [canonical(word)]
    pieces = []
    word = _GREEK_SUBSCRIPT.sub(lambda s: canonical(s[0]), unicodedata.normalize("NFKC", word))
    for piece in filter(None, _GREEK_LETTER.split(word)):
        name = canonical(piece)
        indexed = re.sub(r"(?<=[^\W\d_])(?=\d+$)", "_", name)
        spellings = [s for n in (name, indexed) for s in (n, re.sub("^eps", "epsilon", n))]
        declared = [] if piece.isascii() else [s for s in spellings if s in names]
        pieces.append(declared[0] if declared else name)
    return pieces


class _PointingError(InputError):
    """An error whose message starts with a column."""


def error_at(text: str, position: int, message: str) -> InputError:
    """An error that shows the formula with a mark under one character."""
    start = max(0, position - 50)
    shown = "".join(c if c.isprintable() else " " for c in text[start : position + 30])
    mark = " " * (position - start) + "^"
    return _PointingError(f"column {position + 1}: {message}\n    {shown}\n    {mark}")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put a file's name or a key before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        joint = ", " if isinstance(error, _PointingError) else ": "
        raise InputError(f"{place}{joint}{error}") from error.__cause__


def brief(text: object) -> str:
    """Text from the user, quoted, and cut to a length that suits a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A question that offers the choice most like a word; empty if none is like it."""
    by_lower = {choice.lower(): choice for choice in choices}
    word = word[:60].lower()
    close = difflib.get_close_matches(word, by_lower, n=1, cutoff=0.65) or [
        c
        for c in by_lower
        if min(len(c), len(word)) > 2 and (c.startswith(word) or word.startswith(c))
    ]
    return f"did you mean {brief(by_lower[close[0]])}?" if close else ""
