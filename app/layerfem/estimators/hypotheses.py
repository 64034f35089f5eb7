"""What the comparison theorem asks of the form of a problem, before any numbers."""

import math
from functools import lru_cache

from layerfem.coefficients.equations import Equations
from layerfem.expressions.symbols import Symbol, symbols_in, unknown
from layerfem.expressions.tape import Stage, Tape
from layerfem.problem.compiled import CompiledModel, Entry


def structural_obstacle(equations: Equations) -> str:
    """The hypothesis that the problem's form fails, or nothing."""
    compiled = equations.compiled
    strong = compiled.strong.values
    # A kink in a cell is within the remainder. A comparison is decided once for each subinterval.
    jumps = any(strong.steps[slot].jumps for slot in strong.slots(Stage.DATA))
    if jumps and not equations.breakpoints.complete:
        return "interval arithmetic could not locate all kinks and jumps of the data"
    for _, i in equations.symmetry_axes:
        convection = compiled.weak.derivatives.get(Entry(compiled.size + i, i, 1))
        if convection is not None and unknown(i, 1) in symbols_in(convection):
            return "with an axis in the domain, the equation must be linear in the slope"
    return _obstacle(compiled)


@lru_cache(maxsize=16)
def _obstacle(compiled: CompiledModel) -> str:
    strong = compiled.strong
    if not all(terms.continuous for terms in (compiled.weak, *compiled.conditions)):
        return "a term jumps as the solution changes (where(...) on an unknown)"
    if any(i != j and order for i, j, order in strong.derivatives) or any(
        i != j for i, j, _ in compiled.fluxes.derivatives
    ):
        return "the equations are coupled through derivatives, so no maximum principle applies"
    if any(i != j for terms in compiled.conditions for i, j, _ in terms.derivatives):
        return "the boundary conditions couple the unknowns, so no maximum principle applies"
    if compiled.linear:
        return ""
    if not strong.continuous:
        return "the flux has a kink as the solution changes (abs, min or max of it)"
    for terms in compiled.conditions:
        for (i, _, order), derivative in terms.derivatives.items():
            if order == 1 and unknown(i, 1) in symbols_in(derivative):
                return "a boundary condition is not linear in the slope"
    if not _takes_any_slope(compiled.weak.values, compiled.size):
        return "the equation may not be defined for every slope (Nagumo's condition)"
    for i in range(compiled.size):
        slope = unknown(i, 1)
        if slope in symbols_in(compiled.conductivity[i]):
            return "the diffusion depends on the slope, so Nagumo's condition may fail"
        if _growth(strong.values, slope)[strong.values.outputs[i]] > 2:
            return "the equation may grow faster than the slope squared (Nagumo's condition)"
    return ""


def _takes_any_slope(tape: Tape, size: int) -> bool:
    """Whether no slope reaches an operation that is undefined for some of its values."""
    slopes = {unknown(i, 1) for i in range(size)}
    sloped: list[bool] = []
    signless: list[bool] = []
    for step in tape.steps:
        operation, arguments, detail, _, _ = step
        own = [sloped[a] for a in arguments]
        sloped.append(any(own) or (operation == "input" and detail in slopes))
        signless.append(
            operation in ("abs", "sqrt", "exp", "cosh")
            or (step.literal is not None and step.literal >= 0)
            or (operation == "powi" and step.exponent % 2 == 0)
            or (operation in ("add", "mul") and all(signless[a] for a in arguments))
        )
        risky = operation in ("log", "tan", "pow") and own[0]
        risky |= operation == "div" and own[1]
        risky |= step.function is not None and step.function.growth is None and own[0]
        if risky or (operation == "sqrt" and own[0] and not signless[arguments[0]]):
            return False
    return True


def _growth(tape: Tape, variable: Symbol) -> list[float]:
    """For each step, a power of the variable that bounds it; infinite if none is known."""
    powers: list[float] = []
    for step in tape.steps:
        operation, arguments, detail, _, _ = step
        own = [powers[argument] for argument in arguments]
        if not own:
            power = float(detail is variable)
        elif operation == "mul":
            power = sum(own)
        elif operation == "powi":
            power = own[0] * step.exponent
        elif operation == "div":
            power = math.inf if own[1] else own[0]
        elif operation == "select":
            power = max(own[1:])
        elif operation == "sqrt":
            power = own[0] / 2
        elif operation in ("add", "sub", "neg", "abs", "min", "max") or not any(own):
            power = max(own)
        elif step.function and (growth := step.function.growth) is not None:
            power = own[0] * growth if growth else 1e-9
        else:
            # Bounded functions get a tiny power, so that dividing by one is still noticed.
            power = 1e-9 if operation in ("sin", "cos", "tanh", "atan", "erf") else math.inf
        powers.append(power)
    return powers
