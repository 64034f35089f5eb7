"""Titles and names as plain text in each format, whatever characters they hold."""

import re
import unicodedata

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
    **{"≤": r"\le", "≥": r"\ge", "≈": r"\approx", "·": r"\cdot", "×": r"\times", "±": r"\pm"},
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
# An underscore inside a word starts no emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])|^[-+=]")


def one_line(text: str) -> str:
    """The text with a space for each line break, terminal escape or other control character."""
    unprintable = "Cc", "Cs", "Zl", "Zp"
    return "".join(" " if unicodedata.category(c) in unprintable else c for c in text)


def for_latex(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return one_line(text).translate(_LATEX)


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
