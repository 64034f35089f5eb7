"""Solutions in `.npz` files, which hold numbers and text only. The manual gives the layout."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flint import arb

from layerfem.environment import versions
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import arithmetic_for, to_floats
from layerfem.fem.interval.field import Field
from layerfem.limits import MAX_DEGREE, MAX_DIGITS
from layerfem.output.files import PathLike
from layerfem.output.saved_problem import fraction, problem_record, restored_problem
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layergrid import Grid

FORMAT_VERSION = 1

_GUARANTEES = ("certified", "bound", "estimate", None)
_ZIP_MARK = b"PK\x03\x04"


def write_archive(solution: Any, path: Path) -> None:
    """Write a solution in one dimension or two."""
    arrays = solution.to_arrays() if solution.problem.dimension == 2 else _line_arrays(solution)
    with path.open("wb") as file:
        np.savez_compressed(
            file,
            format_version=FORMAT_VERSION,
            written_by=json.dumps(versions()),
            problem=json.dumps(problem_record(solution.problem)),
            **arrays,
        )


def load_solution(path: PathLike) -> Any:
    """The solution in a `.npz` file that `save` or `solve --out` wrote. No code in it is run.

    Values, mesh, error and guarantee come back to the last bit. A problem that was defined in
    Python is not stored: its solution has values and derivatives, but no `flux`.

    Args:
        path: The file.

    Returns:
        A `Solution`, or in 2D a `PlaneSolution`.

    Raises:
        InputError: If the file cannot be read, is damaged, or has a newer format.
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return _read(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _read(file: Any) -> Any:
    foreign = InputError("this is not a saved solution; write one with `solve --out FILE.npz`")
    if file.read(len(_ZIP_MARK)) != _ZIP_MARK:
        raise foreign
    try:
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            if "format_version" not in arrays:
                raise foreign
            _check_version(int(arrays["format_version"]))
            problem = restored_problem(json.loads(arrays["problem"].item()))
            if problem.dimension == 1:
                return _line_solution(problem, arrays)
            from layerfem.solving.plane_solution import PlaneSolution

            return PlaneSolution.from_arrays(problem, arrays)
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError("the file is damaged, or too large for this machine's memory") from None
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own.
        cause = "it is cut short or altered" if isinstance(error, zipfile.BadZipFile) else error
        raise InputError(
            f"the saved solution is damaged ({str(cause)[:120]}); copy it again, or solve again"
        ) from None


def _check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"the file has format version {version}, and this layerfem reads up to version"
            f" {FORMAT_VERSION}; update layerfem"
        )
    _require(version >= 1, "format version")


def _line_arrays(solution: Solution) -> dict[str, Any]:
    grid, coefficients = solution.grid, solution._field.coefficients
    at_nodes = np.concatenate([coefficients[:, :, 0], coefficients[:, -1:, 1]], axis=1)
    if solution.digits:
        coefficients = np.frompyfunc(_ball_text, 1, 1)(coefficients).astype("S")
    arrays = {
        "anchors": [str(anchor) for anchor in grid.anchors],
        "index": grid.index,
        "offsets": grid.offsets,
        "degrees": solution.degrees,
        "digits": solution.digits or 0,
        "coefficients": coefficients,
        "error": np.nan if solution.error is None else solution.error,
        "errors": json.dumps({name: float(v) for name, v in solution.errors.items()}),
        "details": json.dumps({name: float(v) for name, v in solution.details.items()}),
        "guarantee": solution.guarantee or "",
        "converged": solution.converged,
        "reason": solution.reason,
        "seconds": solution.seconds,
        # For readers that have only NumPy.
        "nodes": grid.nodes,
        "values": to_floats(at_nodes),
    }
    if solution.indicators is not None:
        arrays["indicators"] = to_floats(solution.indicators)
    return arrays


def _line_solution(problem: Problem, arrays: Mapping[str, Any]) -> Solution:
    grid = _grid(arrays)
    _require((grid.anchors[0], grid.anchors[-1]) == problem.domain, "domain")
    digits, coefficients = int(arrays["digits"]), arrays["coefficients"]
    _require(0 <= digits <= 4 * MAX_DIGITS, "number of digits")
    size, cells, modes = coefficients.shape
    fits = (size, cells) == (len(problem.unknowns), grid.cells) and 2 <= modes <= 2 * MAX_DEGREE
    _require(fits and coefficients.dtype.kind == ("S" if digits else "f"), "coefficient array")
    coefficients = np.frompyfunc(_ball, 1, 1)(coefficients) if digits else to_floats(coefficients)
    _require(np.isfinite(to_floats(coefficients)).all(), "coefficient array")
    degrees = arrays["degrees"].astype(np.intp)
    _require(degrees.shape == (cells,) and 1 <= degrees.min() <= degrees.max() < modes, "degree")
    indicators = to_floats(arrays["indicators"]) if "indicators" in arrays else None
    _require(indicators is None or indicators.shape == (cells,), "list of indicators")
    error = float(arrays["error"])
    guarantee: Any = str(arrays["guarantee"]) or None
    _require(not error < 0 and guarantee in _GUARANTEES, "error or guarantee")
    errors, details = (
        {name: float(value) for name, value in json.loads(arrays[key].item()).items()}
        for key in ("errors", "details")
    )
    return Solution(
        problem=problem,
        _field=Field(grid, coefficients, arithmetic_for(digits or None)),
        degrees=degrees,
        error=None if np.isnan(error) else error,
        errors=errors,
        details=details,
        indicators=indicators,
        guarantee=guarantee,
        converged=bool(arrays["converged"]),
        reason=str(arrays["reason"]),
        seconds=float(arrays["seconds"]),
    )


def _grid(arrays: Mapping[str, Any]) -> Grid:
    anchors = tuple(map(fraction, arrays["anchors"].tolist()))
    index, offsets = arrays["index"].astype(np.intp), to_floats(arrays["offsets"])
    _require(index.ndim == 1 and index.shape == offsets.shape and len(index) > 1, "mesh")
    _require(np.isfinite(offsets).all() and (np.diff(index) >= 0).all(), "mesh")
    _require((index[0], index[-1], offsets[0], offsets[-1]) == (0, len(anchors) - 1, 0, 0), "mesh")
    grid = Grid(anchors, index, offsets)
    _require((grid.widths > 0).all(), "mesh")
    return grid


def _ball_text(value: Any) -> str:
    """The midpoint exactly, as in C: a hexadecimal whole number, `p`, and a power of two."""
    mantissa, exponent = arb(value).mid().man_exp()
    return f"{int(mantissa):#x}p{exponent}"


def _ball(text: bytes) -> arb:
    mantissa, exponent = text.split(b"p")
    return arb((int(mantissa, 16), int(exponent)))


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} is not valid")
