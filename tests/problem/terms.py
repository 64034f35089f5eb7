"""The terms of a model as flat tuples, to compare with formulas."""


def fluxes(model):
    return tuple(flux for equation in model.equations for flux in equation.flux)


def multipliers(model):
    return tuple(equation.multiplier for equation in model.equations)


def lowers(model):
    return tuple(equation.lower for equation in model.equations)


def residuals(model):
    return tuple(condition.residual for condition in model.conditions)
