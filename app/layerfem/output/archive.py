"""Solutions in `.npz` files, which hold numbers and text only. The manual gives the layout."""

import json
import math
import os
import pkgutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO, Literal, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from layerfem.environment import versions
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.fem.function import KINDS, require, saved_fraction
from layerfem.output.files import PathLike
from layerfem.output.numbers import json_ready
from layerfem.output.saved_problem import problem_record, restored_problem
from layerfem.problem.problem import Problem
from layerfem.result import Guarantee, Output
from layerfem.solution import Solution

FORMAT_VERSION = 2

_VERSION_1_KINDS = ("interval", "quadrilateral", "triangle", "mixed")
_VERSION_2_ENTRIES = ("outputs", "unknown_parameters", "excluded", "times", "steps")
_JSON_ENTRIES = ("errors", "details", "stable", *_VERSION_2_ENTRIES)
_ZIP_MARK = b"PK\x03\x04"


def write_archive(solution: Solution, path: Path) -> None:
    """Write a solution, in the oldest format that holds all of it."""
    newer = any(getattr(solution, name) for name in _VERSION_2_ENTRIES)
    header: dict[str, ArrayLike] = {
        "format_version": 2 if newer or solution.field.kind not in _VERSION_1_KINDS else 1,
        "written_by": json.dumps(versions()),
        "problem": json.dumps(problem_record(solution.problem)),
    }
    with path.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **header, **solution_arrays(solution))


def solution_arrays(solution: Solution) -> dict[str, Array]:
    """Everything but the problem."""
    arrays: dict[str, ArrayLike] = {
        "kind": solution.field.kind,
        "degrees": solution.degrees,
        "error": np.nan if solution.error is None else solution.error,
        "guarantee": solution.guarantee or "",
        "converged": solution.converged,
        "reason": solution.reason,
        "seconds": solution.seconds,
        **{name: json.dumps(json_ready(getattr(solution, name))) for name in _JSON_ENTRIES},
    }
    if solution.scheme is not None:
        arrays["method"] = solution.scheme.method
    if solution.indicators is not None:
        arrays["indicators"] = to_floats(solution.indicators)
    return {name: np.asarray(part) for name, part in (arrays | solution.field.to_arrays()).items()}


def load_solution(path: PathLike) -> Solution:
    """The solution in a `.npz` file that `save` or `solve --out` wrote. No code in it is run.

    Values, mesh, error and guarantee come back to the last bit. A problem that was defined in
    Python is not stored: its solution has values and derivatives, but no `flux`.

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


def _read(file: BinaryIO) -> Solution:
    foreign = InputError("this is not a saved solution; write one with `solve --out FILE.npz`")
    if file.read(len(_ZIP_MARK)) != _ZIP_MARK:
        raise foreign
    try:
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            if "format_version" not in arrays:
                raise foreign
            if (version := int(arrays["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"the file has format version {version}, and this layerfem reads up to version"
                    f" {FORMAT_VERSION}; update layerfem"
                )
            require(version >= 1, "format version")
            return solution_from(restored_problem(json.loads(arrays["problem"].item())), arrays)
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError("the file is damaged, or too large for this machine's memory") from None
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own.
        cause = "it is cut short or altered" if isinstance(error, zipfile.BadZipFile) else error
        raise InputError(
            f"the saved solution is damaged ({str(cause)[:120]}); copy it again, or solve again"
        ) from None


def solution_from(problem: Problem, arrays: Mapping[str, Array]) -> Solution:
    """The solution of `solution_arrays`. Any built-in error means that they are damaged."""
    kind = str(arrays.get("kind", "interval"))
    field = pkgutil.resolve_name(KINDS[kind]).from_arrays(arrays, problem)
    require(len(field.sizes) == len(problem.unknowns), "number of unknowns")
    error, guarantee = float(arrays["error"]), str(arrays["guarantee"]) or None
    require(not error < 0 and guarantee in (None, *get_args(Guarantee.__value__)), "error")
    entries = {name: json.loads(arrays[name].item()) for name in _JSON_ENTRIES if name in arrays}
    for name in "errors", "details":  # JSON has null for what is not finite.
        entries[name] = {
            key: math.inf if value is None else float(value)
            for key, value in entries.get(name, {}).items()
        }
    entries["times"] = tuple(map(saved_fraction, entries.get("times", ())))
    entries["outputs"] = {
        name: [Output(**each) for each in saved] if isinstance(saved, list) else Output(**saved)
        for name, saved in entries.get("outputs", {}).items()
    }
    if "method" in arrays:
        from layerfem.fem.tensor.galerkin import Scheme

        backend: Literal["tensor", "dolfinx"] = "tensor" if kind == "quadrilateral" else "dolfinx"
        entries["scheme"] = Scheme(str(arrays["method"]), field.cell_type, backend)
    solution = Solution(
        problem=problem,
        field=field,
        degrees=np.asarray(arrays.get("degrees", ()), dtype=np.intp),
        indicators=to_floats(arrays["indicators"]) if "indicators" in arrays else None,
        error=None if math.isnan(error) else error,
        guarantee=cast("Guarantee | None", guarantee),
        converged=bool(arrays["converged"]),
        reason=str(arrays["reason"]),
        seconds=float(arrays["seconds"]),
        **entries,
    )
    degrees, indicators = solution.degrees, solution.indicators
    require(degrees.shape == (solution.cells,), "list of degrees")
    require(1 <= degrees.min() <= degrees.max() <= solution.degree, "degree")
    require(kind != "interval" or indicators is None or len(indicators) == len(degrees), "mesh")
    return solution
