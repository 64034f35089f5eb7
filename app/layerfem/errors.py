"""The errors that layerfem raises on purpose. Each message names the cause and the remedy."""


class LayerfemError(Exception):
    """Base of layerfem's own errors."""


class InputError(LayerfemError, ValueError):
    """The problem, a setting or a file is wrong or past a limit (exit status 2)."""


class InadmissibleError(InputError):
    """No solution of the equation meets a condition, so no other method need be tried."""


class SolverError(LayerfemError, RuntimeError):
    """The input is well formed, but no answer could be computed (exit status 3)."""


class SingularError(SolverError):
    """A discrete system has no trustworthy solution."""

    def __init__(
        self,
        message: str = "the problem is singular, or too ill-conditioned to be solved: its solution"
        " may not exist, not be unique, or depend exponentially on the data; check the boundary"
        " conditions and the sign of the reaction term",
    ) -> None:
        super().__init__(message)


class DivergenceError(SolverError):
    """Newton's method found no solution from its start."""

    def __init__(
        self,
        message: str = "Newton's method did not converge; the problem may have no solution, or need"
        " a `guess` nearer to one, or a mesh that resolves its layers",
    ) -> None:
        super().__init__(message)
