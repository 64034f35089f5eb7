"""Numbers as text and as JSON, without claiming more than is known."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from decimal import ROUND_CEILING, Context, Decimal
from fractions import Fraction

from layerfem.marked import Marked
from layerfem.result import Number, Output


def rounded_up(error: float, digits: int = 3) -> str:
    """An error in scientific notation, never below the given one.

    >>> rounded_up(1.231e-9), rounded_up(9.999e-9)
    ('1.24e-09', '1.00e-08')
    """
    if not math.isfinite(error) or error == 0:
        return f"{error:g}"
    upper = Context(prec=digits, rounding=ROUND_CEILING).create_decimal_from_float(error)
    mantissa, exponent = f"{upper:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent):+03d}"


def decimal_text(value: Decimal | float) -> str | None:
    """All the digits of a number, or None if it is not finite."""
    number = value if isinstance(value, Decimal) else Decimal(repr(float(value)))
    if not number.is_finite():
        return None
    return str(number).lower() if number else "0"


def parameters_text(values: Mapping[str, float]) -> Marked:
    """Parameters as in `eps = 1e-08, k = 2`."""
    parts = [part for name, v in values.items() for part in (", ", f"{name} = {float(v):.12g}")]
    return Marked("", *parts[1:])


def time_text(time: Fraction) -> str:
    """A time as a short decimal."""
    return f"{float(time):.15g}"


def json_text(data: object) -> str:
    """Strict JSON on one line."""
    return json.dumps(json_ready(data), allow_nan=False) + "\n"


def json_ready(data: object) -> object:
    """Data in JSON's own types: all digits are kept as text, and what is not finite is None."""
    if isinstance(data, Output):
        data = asdict(data)
    elif hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {key: json_ready(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [json_ready(value) for value in data]
    if isinstance(data, Number):
        return decimal_text(data.precise) or "nan"
    if isinstance(data, float | Decimal):
        return float(data) if math.isfinite(data) else None
    return str(data) if isinstance(data, Fraction) else data
