"""A boundary value problem: a model, and values for its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from layerfem.errors import InputError
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.text import located
from layerfem.problem.conditions import Tie
from layerfem.problem.model import Model
from layerfem.problem.statement import read_statement
from layerfem.problem.values import constant_value, interval_values, overridden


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
        diffusion: d. For a system one value, a diagonal or a matrix; on a rectangle one constant,
            or one for each direction.
        convection: b, likewise.
        reaction: c, likewise.
        source: f, a list for a system; "manufactured" derives it from `exact`.
        nonlinearity: g, such as `lambda x, u: u**3`.
        conservative: Whether the first term is -(d u')', whose flux is continuous where d jumps.
        equation: In place of all the above, the equation as in a problem file.
        domain: `(a, b)` or `((a, b), (c, d))`.
        boundary: Conditions as in a problem file, or Dirichlet values: one for the whole boundary
            or one for each end, `(left, right)` or `((left, right), (bottom, top))`. Default zero.
        exact: The solution, if it is known.
        guess: Where Newton's method starts.
        parameters: Named numbers or formulas, which `with_parameters` can change.
        define: Named formulas in x.
        unknowns: Their names; by default u, or u1, u2, ... for a system of coefficients.
        title: Shown in reports.

    Attributes:
        model: The normal form, shared by all values of the parameters.
        parameters: Their values.
        domain: The ends as exact fractions, `(a, b)` or `((a, b), (c, d))`.
        title: The title, which may be empty.
        name: The file's path or the name in the catalogue, for messages; else empty.
        text: The text of the TOML file, or None.

    Raises:
        InputError: If the problem is ill formed or of a kind that is not supported.
    """

    model: Model
    parameters: Parameters
    domain: Any
    title: str
    name: str
    text: str | None

    def __init__(
        self,
        *,
        diffusion: Any = None,
        convection: Any = None,
        reaction: Any = None,
        source: Any = None,
        nonlinearity: Any = None,
        conservative: bool = False,
        equation: str | Sequence[str] | None = None,
        domain: Any = (0, 1),
        boundary: Any = None,
        exact: Any = None,
        guess: Any = None,
        parameters: Mapping[str, Any] | None = None,
        define: Mapping[str, Any] | None = None,
        unknowns: str | Sequence[str] | None = None,
        title: str = "",
    ) -> None:
        if not isinstance(title, str):
            raise InputError("title: expected text; put it in quotes")
        statement = read_statement(
            {
                "diffusion": diffusion,
                "convection": convection,
                "reaction": reaction,
                "source": source,
                "nonlinearity": nonlinearity,
                "conservative": conservative or None,
                "equation": equation,
                "domain": (0, 1) if domain is None else domain,
                "boundary": boundary,
                "exact": exact,
                "guess": guess,
                "parameters": parameters,
                "define": define,
                "unknowns": unknowns,
            }
        )
        self.title, self.name, self.text = title, "", None
        self._bind(*statement)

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
        problem = cls.__new__(cls)
        problem.title, problem.name, problem.text = title, name, text
        problem._bind(model, parameters, ())
        return problem

    def _bind(self, model: Model, parameters: Parameters, ties: tuple[Tie, ...]) -> None:
        self.model, self.parameters, self._ties = model, parameters, ties
        intervals = tuple(interval_values(ends, parameters) for ends in model.domain.ends)
        self.domain = intervals[0] if model.dimension == 1 else intervals
        for tie in ties:
            tie.check(parameters)

    @property
    def dimension(self) -> int:
        """1 on an interval, 2 on a rectangle."""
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
        return {
            name: float(constant_value(expression, self.parameters))
            for name, expression in self.parameters.expressions.items()
        }

    def with_parameters(self, /, **values: Any) -> Self:
        """The same problem with other numbers or formulas for some parameters.

        Parameters that are formulas in the changed ones follow. A name that is a Python keyword
        may end in an underscore: `lambda_=0.5`.
        """
        problem = type(self).__new__(type(self))
        problem.title, problem.name, problem.text = self.title, self.name, self.text
        with located(self.name):
            problem._bind(self.model, overridden(self.parameters, values), self._ties)
        return problem

    def __repr__(self) -> str:
        values = "".join(f", {name}={value!r}" for name, value in self.parameter_values.items())
        called = self.title or self.name
        return f"<Problem{f' {called!r}' if called else ''} in {self.dimension}D{values}>"
