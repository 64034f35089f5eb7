"""One second-order equation as the kernels read it: lists of numbered steps, and constants."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from types import ModuleType

from layerfem.coefficients.cancellation import expanded_polynomials
from layerfem.expressions.exponents import may_cancel
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.stages import StagedTape, rounded_with_ends
from layerfem.expressions.symbols import ZERO, unknown
from layerfem.expressions.tape import Stage, Tape
from layerfem.problem.compiled import CompiledModel, Entry, Terms

type Pointer = object
"""Memory that cffi owns. It is freed with its last reference in Python, not in C."""


class Program:
    """The routines of `enum Part` in kernels.h, for all values of the parameters.

    Attributes:
        tape: All their steps.
        routines: The array of `Routine`; None if a step has no kernel, or there are too many.
        plain_enclosures: Whether the remainders need none of the rules that the kernels lack.
    """

    def __init__(self, module: ModuleType, compiled: CompiledModel) -> None:
        def partials(terms: Terms, *entries: tuple[int, int]) -> list:
            return [terms.derivatives.get(Entry(row, 0, order), ZERO) for row, order in entries]

        weak, strong = compiled.weak, compiled.strong
        parts = [
            weak.expressions,
            partials(weak, (0, 1), (0, 0), (1, 1), (1, 0)),
            strong.expressions,
            partials(strong, (0, 0), (0, 1), (0, 2)),
            *(
                [*terms.expressions, *partials(terms, (0, 0), (0, 1))]
                for terms in (compiled.fluxes, *compiled.conditions)
            ),
        ]
        self.module, self.compiled = module, compiled
        self.tape = tape = Tape(expression for part in parts for expression in part)
        self.constants, self.lines = tape.read_after(Stage.CONSTANT), tape.read_after(Stage.AFFINE)
        self.plain_enclosures = not any(
            may_cancel(own) or expanded_polynomials(own)
            for own in (weak.values, strong.values, strong.jacobian)
        )
        outputs = iter(tape.outputs)
        self._routines = [self._routine([next(outputs) for _ in part]) for part in parts]
        self.routines = module.ffi.new("Routine[]", self._routines) if all(self._routines) else None

    def _routine(self, outputs: Sequence[int]) -> tuple[int, int, Pointer, Pointer] | None:
        ffi, lib, tape = self.module.ffi, self.module.lib, self.tape
        needed = set(outputs)
        for slot in reversed(range(len(tape.steps))):
            if slot in needed and tape.steps[slot].stage > Stage.AFFINE:
                needed.update(tape.steps[slot].arguments)
        number = {slot: own for own, slot in enumerate(sorted(needed))}
        steps = []
        for slot in number:
            operation, arguments, detail, stage, _ = tape.steps[slot]
            if stage == Stage.CONSTANT:
                steps.append((lib.OP_CONSTANT, self.constants.index(slot), 0))
            elif stage == Stage.AFFINE:
                steps.append((lib.OP_LINE, self.lines.index(slot), 0))
            elif not arguments:
                order = next(order for order in range(3) if unknown(0, order) is detail)
                steps.append((lib.OP_UNKNOWN, order, 0))
            elif operation == "powi" and tape.steps[slot].exponent < 2**31:
                steps.append((lib.OP_POWI, number[arguments[0]], tape.steps[slot].exponent))
            elif operation != "powi" and (code := getattr(lib, f"OP_{operation.upper()}", None)):
                steps.append((code, number[arguments[0]], number[arguments[-1]]))
            else:
                return None
        if len(steps) > lib.MAX_STEPS:
            return None
        results = ffi.new("int[]", [number[slot] for slot in outputs])
        return len(steps), len(outputs), ffi.new("Step[]", steps), results


@lru_cache(maxsize=16)
def program_of(module: ModuleType, compiled: CompiledModel) -> Program | None:
    """The program of one equation, if the kernels have all its operations."""
    program = Program(module, compiled) if compiled.size == 1 else None
    return program if program and program.routines else None


class Formulas:
    """A program with the parameters set. Constants and lines are rounded once, from many digits."""

    def __init__(self, program: Program, parameters: Parameters) -> None:
        self.program, self.ffi = program, program.module.ffi
        self._staged = StagedTape(program.tape, parameters)
        numbers = [rounded_with_ends(self._staged.constants[slot]) for slot in program.constants]
        self.largest_constant = max((abs(number[0]) for number in numbers), default=0.0)
        self._constants = self.ffi.new("Number[]", numbers)
        self._anchored: list[tuple[tuple[Fraction, ...], Pointer, Pointer]] = []

    def at(self, anchors: tuple[Fraction, ...]) -> Pointer:
        """The `Formulas` of kernels.h, for points that are measured from these anchors."""
        for known, found, _ in self._anchored:
            if known is anchors or known == anchors:
                return found
        numbers: list[tuple[float, float, float, bool]] = []
        for slot in self.program.lines:
            values, slope = self._staged.line(slot, anchors)
            numbers += map(rounded_with_ends, (Fraction(1) if slope is None else slope, *values))
        program, lines = self.program, self.ffi.new("Number[]", numbers)
        flags = len(anchors), program.compiled.plain_flux, program.compiled.linear
        found = self.ffi.new("Formulas *", (program.routines, self._constants, lines, *flags))
        self._anchored.append((anchors, found, lines))
        return found
