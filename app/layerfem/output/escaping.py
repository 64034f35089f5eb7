"""Titles and names as plain text in each format, whatever characters they hold."""

import html
import re
import unicodedata

from layerfem.marked import parts_of

_GREEK = dict(
    zip(
        "αβγδεϵζηθϑικλμµνξπρστυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ",
        """alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu mu
        nu xi pi rho sigma tau upsilon varphi phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma
        Upsilon Phi Psi Omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_MATHEMATICS = {
    **{letter: f"\\{name}" for letter, name in _GREEK.items()},
    **{raised: f"^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{lowered: f"_{digit}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"<": "<", ">": ">", "|": "|", "−": "-", "⁻": "^-", "′": "'", "″": "''", "‖": r"\|"},
    **{
        "≤": r"\le",
        "≥": r"\ge",
        "≈": r"\approx",
        "∼": r"\sim",
        "·": r"\cdot",
        "×": r"\times",
        "±": r"\pm",
    },
    **{"∞": r"\infty", "√": r"\surd", "→": r"\to", "∂": r"\partial", "∇": r"\nabla"},
}
_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"${command}$" for sign, command in _MATHEMATICS.items()},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        # At the start of a row, these would be read as options of the line break before it.
        **{"[": "{[}", "]": "{]}", "*": "{*}"},
    }
)
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"
_IN_EVERY_LATEX = "ßæÆøØœŒłŁ–—‘’“”°§"
_IN_FORMULAS = {
    **{name: f"\\{name}" for name in ("ln", "exp", "max", "min")},
    **{"grad": r"\nabla", "||": r"\|", "<=": r"\le", ">=": r"\ge", "~": r"\sim", "_-": "_{-}"},
    **{sign: sign for sign in "+-=/()|,.' "},
}
_TOKEN = re.compile(
    r"""\^\((?P<group>[^()]*)\) | \^(?P<power>-?\w+) | (?<=[|)])_(?P<index>\w+)
    | (?P<mantissa>\d+\.?\d*)(?:e(?P<exponent>[-+]?\d+))?
    | \|\| | [<>]= | _- | [πΠ](?=[a-z]) | (?P<name>[^\W\d](?:(?!_-)\w)*) | .""",
    re.VERBOSE,
)
_UNICODE = {command: sign for sign, command in _MATHEMATICS.items() if command[0] == "\\"}
# An underscore inside a word starts no emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])|^[-+=]")


def one_line(text: str) -> str:
    """The text with a space for each line break, terminal escape or other control character."""
    unprintable = "Cc", "Cs", "Zl", "Zp"
    return "".join(" " if unicodedata.category(c) in unprintable else c for c in text)


def for_latex(text: str) -> str:
    """Text that LaTeX prints as it stands; the formulas of `Marked` text as mathematics."""
    return "".join(
        f"${_formula(part)}$" if number % 2 else "".join(map(_latex_letter, part))
        for number, part in enumerate(
            unicodedata.normalize("NFC", one_line(p)) for p in parts_of(text)
        )
    )


def for_html(text: str) -> str:
    """Likewise for a page."""

    def formula(part: str) -> str:
        code = re.sub(r"\\(?:mathrm|mbox)\{(.*?)\}", r"\1", html.escape(_formula(part)))
        code = re.sub(r"\\([a-zA-Z]+|\W)", lambda m: _UNICODE.get(m[0], m[1]), code)
        code = re.sub(r"\^\{(.*?)\}", r"<sup>\1</sup>", code)
        return re.sub(r"_\{(.*?)\}", r"<sub>\1</sub>", code).replace("{}", "").replace("-", "−")

    parts = enumerate(map(one_line, parts_of(text)))
    return "".join(formula(part) if number % 2 else html.escape(part) for number, part in parts)


def _latex_letter(letter: str) -> str:
    base, *accents = list(unicodedata.normalize("NFD", letter))
    accented = ord(letter) < 0x180 and base.isascii() and all(a in _ACCENTS for a in accents)
    if accented or ord(letter) in _LATEX or letter in _IN_EVERY_LATEX:
        return letter.translate(_LATEX)
    # pdfLaTeX stops at a letter that it lacks, so there the code point stands for it.
    return rf"\ifx\Umathchar\undefined{{[}}U+{ord(letter):04X}{{]}}\else{{{letter}}}\fi{{}}"


def _formula(text: str) -> str:
    """A formula in plain letters, such as `eps^(1/4) |u - u_I|_1`, as LaTeX mathematics."""

    def token(found: re.Match[str]) -> str:
        if inner := found["group"] or found["power"]:
            return f"^{{{_formula(inner)}}}"
        if found["index"]:
            return f"_{{{_formula(found['index'])}}}"
        if found["exponent"]:
            factor = "" if found["mantissa"] == "1" else rf"{found['mantissa']}\cdot{{}}"
            return f"{factor}10^{{{int(found['exponent'])}}}"
        word = found[0]
        code = _IN_FORMULAS.get(word) or _MATHEMATICS.get(word) or found["mantissa"]
        if not code:
            code = (
                math_name(word)
                if found["name"] and word.isascii()
                else rf"\mbox{{{for_latex(word)}}}"
            )
        # A command must not run into the letter after it.
        return code + "{}" if code[0] == "\\" and re.match(r"\w", text[found.end() :]) else code

    return _TOKEN.sub(token, text)


def math_name(name: str) -> str:
    r"""A name in a formula as mathematics, for LaTeX, MathJax and Matplotlib alike.

    >>> print(*map(math_name, ["eps", "lambda_0", "u1", "Pe", "k_wall"]))
    \varepsilon \lambda_{0} u_{1} \mathrm{Pe} k_{\mathrm{wall}}
    """
    if parts := re.fullmatch(r"([^_]+)_([^_]+)", name) or re.fullmatch(r"([^\d_]+)(\d+)", name):
        return f"{_math_word(parts[1])}_{{{_math_word(parts[2])}}}"
    return _math_word(name)


def _math_word(name: str) -> str:
    word = _GREEK.get(name) or {"eps": "varepsilon", "epsilon": "varepsilon"}.get(name, name)
    if word in _GREEK.values():
        return f"\\{word}"
    word = re.sub(r"\W", "", word).replace("_", r"\_")
    return word if len(word) == 1 or word.isdecimal() else rf"\mathrm{{{word}}}"


def for_markdown(text: str) -> str:
    """Text that Markdown shows as it stands, in a table too."""
    return _MARKDOWN.sub(r"\\\g<0>", one_line(text))


def for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet does not take for a formula: it gets an apostrophe in front."""
    text = one_line(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
