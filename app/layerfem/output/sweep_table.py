"""A sweep as a table and as data for JSON."""

from contextlib import suppress

from layerfem.environment import versions
from layerfem.errors import InputError
from layerfem.marked import Marked, joined
from layerfem.output.numbers import parameters_text, rounded_up
from layerfem.output.report import Place, failure_record, solution_record
from layerfem.output.tables import Cell, Column, Table
from layerfem.solution import Solution
from layerfem.solving.samples import ends_early
from layerfem.studies.sweep_results import Failure, Sweep

_STABLE = {True: "yes", False: "no", None: None}


def _places(sweep: Sweep, row: Solution | Failure) -> list[Place]:
    with suppress(InputError):  # A point may be outside the domain of some rows.
        return [Place(*place) for place in sweep.places(row.problem)]
    return []


def sweep_record(sweep: Sweep) -> dict[str, object]:
    """The object that `sweep --json` prints."""

    def record(row: Solution | Failure) -> dict[str, object]:
        if isinstance(row, Failure):
            return failure_record(row.problem, row.reason, _places(sweep, row))
        return solution_record(row, _places(sweep, row))

    return {
        "rows": list(map(record, sweep.rows)),
        "folds": list(map(record, sweep.folds)),
        "varied": list(sweep.varied),
        "interrupted": sweep.interrupted,
        "notes": sweep.notes,
        "versions": {name.lower(): number for name, number in versions().items()},
    }


def quantities(sweep: Sweep, row: Solution | Failure) -> dict[str, tuple[float, float | None]]:
    """A row's outputs, unknown parameters and values, with their errors; or else its sizes."""
    if isinstance(row, Failure) or ends_early(row):
        return {}
    outputs = {n: o[-1] if isinstance(o, list) else o for n, o in row.outputs.items()}
    found = {name: (output.value, output.error) for name, output in outputs.items()}
    found |= {name: (value, row.errors.get(name)) for name, value in row.unknown_parameters.items()}
    unknowns = row.problem.unknowns
    for place in _places(sweep, row):
        values = row(*place.coordinates).reshape(-1)
        for name, value in zip(unknowns, values, strict=True):
            found[f"{name}({place.text})"] = float(value), row.errors.get(name)
    if found:
        return found
    batches = row.field.snapshot(row.times[-1] if row.times else None).samples()
    sizes = [[float(abs(own).max()) for own in values[: len(unknowns)]] for _, values in batches]
    return {
        f"max |{n}|": (max(s), None)
        for n, s in zip(unknowns, zip(*sizes, strict=True), strict=True)
    }


def sweep_table(sweep: Sweep, *, for_programs: bool = False) -> Table:
    """A line for each row. The folds are in the notes."""
    found = [quantities(sweep, row) for row in sweep.rows]
    names = list(dict.fromkeys(name for own in found for name in own))
    with_error = {name for own in found for name, (_, error) in own.items() if error is not None}
    stable = any(row.stable is not None for row in sweep.rows)
    # A reason that many rows share is said once, below.
    reasons = list(dict.fromkeys(row.reason for row in sweep.rows if row.reason))
    columns = [Column(Marked("", name), ".12g") for name in sweep.varied]
    for name in names:
        columns.append(Column(_named(name), ".10g" if name in with_error else ".4g"))
        if name in with_error:
            columns.append(
                Column(f"{name} error" if for_programs else "error", ".1e", follows=True)
            )
    columns += [Column("solution error", ".1e"), Column("guarantee")]
    columns += [Column("stable")] if stable else []
    columns += map(Column, ("converged", "reason") if for_programs else ["note"] if reasons else [])

    def shown(error: float | None) -> float | None:
        return error if for_programs or error is None else float(rounded_up(error, 2))

    def line(row: Solution | Failure, own: dict[str, tuple[float, float | None]]) -> list[Cell]:
        cells: list[Cell] = [row.problem.parameter_values[name] for name in sweep.varied]
        for name in names:
            value, error = own.get(name, (None, None))
            cells += [value, shown(error)] if name in with_error else [value]
        cells += [shown(row.error), row.guarantee, *([_STABLE[row.stable]] if stable else [])]
        if for_programs:
            return [*cells, _STABLE[row.converged], row.reason]
        mark = f"({reasons.index(row.reason) + 1})" if row.reason else ""
        state = "" if row.converged else "failed" if isinstance(row, Failure) else "not reached"
        return [*cells, f"{state} {mark}".strip()] if reasons else cells

    notes = [_fold_note(sweep, fold) for fold in sweep.folds]
    notes += [f"({k}) {reason}" for k, reason in enumerate(reasons, 1)] + sweep.notes
    notes += ["Values are rounded to 10 digits; CSV and JSON have more."] if with_error else []
    notes += ["Interrupted: these are the rows so far."] if sweep.interrupted else []
    first = sweep.rows[0].problem.parameter_values if sweep.rows else {}
    same = {
        n: v
        for n, v in first.items()
        if n not in sweep.varied and sweep.rows[-1].problem.parameter_values[n] == v
    }
    title = joined(sweep.title, " (", parameters_text(same), ")") if same else sweep.title
    return Table(title, columns, map(line, sweep.rows, found), notes, keys=len(sweep.varied))


def _named(quantity: str) -> str:
    """A name as a symbol. A point that the user typed stays text."""
    return Marked("", quantity) if quantity.isidentifier() else quantity


def _fold_note(sweep: Sweep, fold: Solution | Failure) -> str:
    name = sweep.varied[0]
    value = fold.problem.parameter_values[name]
    if isinstance(fold, Failure):
        return Marked("Fold near ", f"{name} = {value:.5g}", f": {fold.reason}.")
    shown = (
        joined(", ", _named(key), Marked(" = ", f"{v:.{10 if error is not None else 4}g}"))
        for key, (v, error) in quantities(sweep, fold).items()
    )
    doubt = "" if fold.converged and not fold.excluded else f"; {fold.reason}"
    error = Marked(" (estimated error ", rounded_up(fold.errors[name], 2), ")")
    return joined("Fold at ", parameters_text({name: value}), error, *shown, doubt, ".")
