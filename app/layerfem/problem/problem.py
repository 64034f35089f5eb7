"""A boundary value problem: a model, and values for its parameters."""

import copy
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from fractions import Fraction
from os import PathLike
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from layerfem.errors import InputError
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_formula
from layerfem.expressions.scope import Scope
from layerfem.expressions.text import located
from layerfem.problem import serialisation
from layerfem.problem.geometry import Extent, extent, extents
from layerfem.problem.model import Model
from layerfem.problem.places import check_inside
from layerfem.problem.reading import Given
from layerfem.problem.statement import Statement, read_statement
from layerfem.problem.values import constant_value, overridden, refreshed

if TYPE_CHECKING:
    import ufl
    from dolfinx import fem


class Problem:
    """The problem -d u'' + b u' + c u + g(x, u, u') = f, or any `equation`, with its conditions.

    A coefficient is a number, a formula as in a problem file, or a function that gives UFL. A
    function takes `x` (on a rectangle a vector, or `x, y`), and by name any of `u`, `du` and the
    parameters. A float means its shortest decimal: 1e-16 is exactly that.

    Example:
        >>> problem = Problem(diffusion="eps^2", reaction=lambda x: 1 + x, source=1,
        ...                   parameters={"eps": 1e-4})
        >>> problem.with_parameters(eps=1e-8).parameter_values
        {'eps': 1e-08}

    Args:
        diffusion: d. For a system one value, a diagonal or a matrix; for one unknown in two
            dimensions the same, by direction.
        convection: b, likewise; in two dimensions a velocity.
        reaction: c, likewise.
        source: f, a list for a system; "manufactured" derives it from `exact`.
        nonlinearity: g, such as `lambda x, u: u**3`.
        conservative: Whether the first term is -(d u')', whose flux is continuous where d jumps.
        equation: In place of all the above, the equation as in a problem file.
        domain: `(a, b)`, where an end may be `math.inf`; `((a, b), (c, d))`; a shape such as
            "disk((0, 0), 1)"; or the path of a Gmsh file.
        boundary: Conditions as in a problem file, or Dirichlet values: one for the whole boundary
            or one for each end, `(left, right)` or `((left, right), (bottom, top))`. Default zero.
        exact: The solution, if it is known.
        guess: Where Newton's method starts.
        parameters: Named numbers or formulas, which `with_parameters` can change.
        define: Named formulas in x.
        unknowns: Their names, where the derivatives do not show them. For coefficients the default
            is u, or u1, u2, ... for a system.
        title: Shown in reports.
        variables: The names of the coordinates, where the derivatives do not show them.
        unknown_parameters: Constants to be found, with their starting values.
        outputs: Named formulas in point values and integrals of the solution.
        time: `(start, end)`, for a problem in time.
        initial: The unknowns at the start.
        capacity: With `time` and coefficients, the factor of the added term u_t. Default 1.
        tables: Functions of one argument for the formulas: a file of two columns, or its rows.

    Attributes:
        model: The normal form, shared by all values of the parameters.
        parameters: Their values.
        domain: The ends as exact fractions, `(a, b)` or `((a, b), (c, d))`. An infinite end is
            `math.inf` or its negative. For a shape they are those of a rectangle round it.
        time: The start and the end as exact fractions, or None.
        title: The title, which may be empty.
        name: The file's path or the name in the catalogue, for messages; else empty.
        text: The text of the TOML file, or None.

    Raises:
        InputError: If the problem is ill formed or of a kind that is not supported.
    """

    model: Model
    parameters: Parameters
    domain: tuple
    time: Extent | None
    title: str
    name: str
    text: str | None

    def __init__(
        self,
        *,
        diffusion: Given | None = None,
        convection: Given | None = None,
        reaction: Given | None = None,
        source: Given | None = None,
        nonlinearity: Given | None = None,
        conservative: bool = False,
        equation: str | Sequence[str] | None = None,
        domain: Sequence[Given] | str | PathLike[str] = (0, 1),
        boundary: Given | None = None,
        exact: Given | None = None,
        guess: Given | None = None,
        parameters: Mapping[str, Given] | None = None,
        define: Mapping[str, Given] | None = None,
        unknowns: str | Sequence[str] | None = None,
        title: str = "",
        variables: str | Sequence[str] | None = None,
        unknown_parameters: Mapping[str, Given] | None = None,
        outputs: Mapping[str, str] | None = None,
        time: Sequence[Given] | None = None,
        initial: Given | Mapping[str, Given] | None = None,
        capacity: Given | None = None,
        tables: Mapping[str, str | PathLike[str] | ArrayLike] | None = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "title")}
        given["conservative"] = conservative or None
        given["domain"] = (0, 1) if domain is None else domain
        self._state(read_statement(given), title)

    def _state(self, statement: Statement, title: object) -> None:
        if not isinstance(title, str):
            raise InputError("title: expected text; put it in quotes")
        self.title, self.name, self.text = title, "", None
        self.model, _, self._ties, self._live, self._guards = statement
        self._bind(statement.parameters)

    @classmethod
    def from_ufl(
        cls,
        F: "ufl.Form | ufl.equation.Equation",
        u: "fem.Function",
        bcs: Sequence["fem.DirichletBC | tuple[fem.DirichletBC, Given]"] = (),
        *,
        exact: Given | None = None,
        guess: Given | None = None,
        outputs: Mapping[str, str] | None = None,
        title: str = "",
    ) -> Self:
        """The problem F(u; v) = 0 of a DOLFINx program, on an interval or in the plane.

        Only the domain is taken from the mesh, and nothing from the degree or the values of u. Each
        `fem.Constant` is read again at every solve. Under MPI, all its ranks must call this.

        Args:
            F: The residual form, in `dx` and `ds`; or `a == L`.
            u: The function that F is written in, in continuous Lagrange spaces.
            bcs: The Dirichlet conditions. If the data of one is a `fem.Function` that is no
                polynomial along the boundary, give the pair of it and the data as UFL.
            exact: The solution, if it is known.
            guess: Where Newton's method starts.
            outputs: Named formulas in point values and integrals of the solution.
            title: Shown in reports.

        Raises:
            InputError: With the term or the condition that cannot be taken.
        """
        from layerfem.problem.dolfinx_problem import read_form  # DOLFINx is slow to import.

        given = {"exact": exact, "guess": guess, "outputs": outputs}
        return cls.from_statement(read_form(F, u, bcs, given), title)

    @classmethod
    def from_statement(cls, statement: Statement, title: object = "") -> Self:
        """The problem for a statement that has been read."""
        problem = cls.__new__(cls)
        problem._state(statement, title)
        return problem

    @classmethod
    def from_model(
        cls,
        model: Model,
        parameters: Parameters,
        *,
        title: str = "",
        name: str = "",
        text: str | None = None,
    ) -> Self:
        """The problem for a model in normal form."""
        problem = cls.from_statement(Statement(model, parameters, (), {}), title)
        problem.name, problem.text = name, text
        return problem

    def _bind(self, parameters: Parameters) -> None:
        """Set the parameters, and check what depends on their values."""
        model, self.parameters = self.model, parameters
        self._current: Self | None = None
        with located("domain"):
            box = extents(model.domain, parameters)
        self.domain = box[0] if len(box) == 1 else box
        with located("time"):
            self.time = extent(model.time.start, model.time.end, parameters) if model.time else None
        for tie in self._ties:
            tie.check(parameters)
        for key, point in model.point_values:
            with located(key):
                check_inside(point, model.coordinates, box, parameters)

    @property
    def dimension(self) -> int:
        """The number of coordinates in space."""
        return self.model.dimension

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinates in space."""
        return self.model.coordinates

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the unknowns."""
        return self.model.unknowns

    @property
    def parameter_values(self) -> dict[str, float]:
        """The nearest double to each parameter."""
        parameters = refreshed(self.parameters, self._live)
        return {
            name: float(constant_value(expression, parameters))
            for name, expression in parameters.expressions.items()
        }

    def with_parameters(self, /, **values: Given) -> Self:
        """The same problem with other numbers or formulas for some parameters.

        Parameters that are formulas in the changed ones follow. A name that is a Python keyword
        may end in an underscore: `lambda_=0.5`.
        """
        problem = copy.copy(self)
        problem._live = dict(self._live)
        with located(self.name):
            if name := next((name for name in values if name in self.model.constants), None):
                raise InputError(
                    f"{name} is an unknown parameter; to set where the search for it starts, write"
                    f' {name} = "start" under [unknown_parameters], with start under [parameters]'
                )
            problem._bind(overridden(self.parameters, values, problem._live))
        return problem

    def current(self) -> Self:
        """The problem with each `fem.Constant` in it fixed at its present value.

        While those values stay, this is one object, so that what is cached on it can be reused.
        """
        for guard in self._guards:
            guard()
        if not (self._live or self._guards):
            return self
        current = self._current
        with located(self.name):
            parameters = refreshed((current or self).parameters, self._live)
            if current is None or parameters is not current.parameters:
                current = copy.copy(self)
                current._live, current._guards = {}, ()
                current._bind(parameters)
        self._current = current
        return current

    def constant(self, formula: str) -> Fraction:
        """The value of a formula in the parameters; if irrational, to 600 digits."""
        parameters = self.current().parameters
        return constant_value(parse_formula(formula, Scope(parameters.expressions)), parameters)

    @property
    def fingerprint(self) -> str:
        """A digest of the model and the parameters, which is the same in every process."""
        model = [getattr(self.model, field.name) for field in fields(self.model)]
        return serialisation.fingerprint((model, self.current().parameters.expressions))

    def __copy__(self) -> Self:
        problem = type(self).__new__(type(self))
        problem.__dict__ |= self.__dict__ | {"_current": None}
        return problem

    def __reduce__(self) -> tuple[Callable[[bytes], "Problem"], tuple[bytes]]:
        parts = self.model, self.current().parameters.expressions, self._ties
        labels = self.title, self.name, self.text, self.domain
        return _unpickled, (serialisation.pickled((*parts, *labels)),)

    def _repr_latex_(self) -> str | None:
        from layerfem.output.mathematics import problem_latex

        return problem_latex(self.current())

    def __repr__(self) -> str:
        values = "".join(f", {name}={value!r}" for name, value in self.parameter_values.items())
        called = self.title or self.name
        return f"<Problem{f' {called!r}' if called else ''} in {self.dimension}D{values}>"


def _unpickled(data: bytes) -> Problem:
    model, expressions, ties, title, name, text, domain = pickle.loads(data)
    problem = Problem.from_statement(Statement(model, Parameters(expressions), ties, {}), title)
    problem.name, problem.text, problem.domain = name, text, domain
    return problem
