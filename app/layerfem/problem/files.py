"""Problems from TOML files, Python files and the catalogue."""

import copy
import glob
import os
import runpy
import traceback
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from layerfem.errors import InputError
from layerfem.expressions.text import located, suggestion
from layerfem.limits import MAX_FILE_BYTES
from layerfem.problem import catalogue
from layerfem.problem.document import check_size, decode, normalised, read_document
from layerfem.problem.geometry import is_mesh_file
from layerfem.problem.problem import Problem
from layerfem.problem.reading import Given
from layerfem.problem.statement import read_statement


def load(source: str | os.PathLike[str], /, **overrides: Given) -> Problem:
    """The problem in a `.toml` or `.py` file, or the one of that name in the catalogue.

    A TOML file is data. A Python file is run, and must define `problem`.

    Args:
        source: A path, or a name from `layerfem list`. A file of that name comes first.
        **overrides: New numbers or formulas for parameters.

    Raises:
        InputError: If the file cannot be read or does not state a problem.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a problem's name, not a {type(source).__name__}")
    name = os.fspath(source)
    with located(name):
        path = _find(name)
        data = _read(path)
        problem = _run(path) if path.suffix.lower() == ".py" else _parse(decode(data), path.parent)
    return _named(problem, name, overrides)


def loads(text: str, /, **overrides: Given) -> Problem:
    """The problem in the text of a TOML file, with new values for any parameters.

    Files that it names are looked for in the working directory.
    """
    check_size(len(text))
    return _named(_parse(text, Path()), "", overrides)


def _named(problem: Problem, name: str, overrides: dict[str, Given]) -> Problem:
    problem = copy.copy(problem)
    problem.name = name
    return problem.with_parameters(**overrides) if overrides else problem


def restated(text: str, tables: Mapping[str, object], /, **overrides: Given) -> Problem:
    """Like `loads`, with these rows in place of the files under [tables]."""
    check_size(len(text))
    return _named(_parse(text, Path(), tables), "", overrides)


def _parse(text: str, folder: Path, tables: Mapping[str, object] | None = None) -> Problem:
    """The problem in a text whose relative paths start from `folder`."""

    def beside(name: object) -> Path:
        # A path may come from Windows.
        return folder / os.path.expanduser(str(name).strip().replace("\\", "/"))

    text = normalised(text)
    document, files = _document(text), dict[str, object]()
    if is_mesh_file(document["domain"]):
        files["domain"] = beside(document["domain"])
    if isinstance(named := document.get("tables"), dict):
        paths = {key: beside(v) if isinstance(v, str) else v for key, v in named.items()}
        files["tables"] = paths if tables is None else tables
    # With other files it is not cached, as they may change.
    return _problem(text, document | files) if files else _self_contained(text)


_document = lru_cache(maxsize=64)(read_document)


@lru_cache(maxsize=64)
def _self_contained(text: str) -> Problem:
    return _problem(text, _document(text))


def _problem(text: str, document: dict[str, object]) -> Problem:
    problem = Problem.from_statement(read_statement(document), document.get("title", ""))
    problem.text = text
    return problem


def _find(name: str) -> Path:
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path
    if name == path.name and os.path.isfile(listed := catalogue.path(name.lower())):
        return listed
    if os.path.isdir(path):
        raise InputError("this is a folder; give a .toml or .py file, or a name from the catalogue")
    if os.path.exists(path):
        return path  # A pipe.
    beside = glob.glob("*", root_dir=path.parent) if os.path.isdir(path.parent) else []
    choices = [*catalogue.names(), *(file for file in beside if file.endswith((".toml", ".py")))]
    advice = suggestion(path.name, choices) or "`layerfem list` shows the catalogue"
    raise InputError(f"there is no such file, and no such problem in the catalogue; {advice}")


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check its permissions") from None
    check_size(len(data))
    return data


def _run(path: Path) -> Problem:
    try:
        problem = runpy.run_path(str(path)).get("problem")
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"line {lines[-1]}: " if lines else ""
        if isinstance(error, InputError):
            raise InputError(f"{place}{error}") from error
        raise InputError(f"{place}{type(error).__name__}: {error}; correct the script") from error
    if not isinstance(problem, Problem):
        raise InputError(
            "the script does not define `problem`; add problem = layerfem.Problem(...)"
        )
    return problem
