"""Stated limits. Input past one is refused before memory is taken."""

MAX_DIGITS = 250
MAX_DEGREE = 64
MAX_CELLS = 2**22
MAX_UNKNOWNS = 64
MAX_SWEEP_POINTS = 10_000

# Problem files and formulas.
MAX_FILE_BYTES = 2**20
MAX_FORMULA_LENGTH = 100_000  # characters, in all the formulas of a problem together
MAX_NESTING = 50  # brackets, signs and powers inside one another; also parameters that use others
MAX_DEPTH = 120  # operations inside one another, with the [define] names written out
MAX_OPERATIONS = 200_000  # in one problem, with the [define] names written out
MAX_EXPONENT = 1000  # decimal exponent of a number, and the digits it is written with
MAX_NAMES = 1000  # parameters and [define] names, each
MAX_LIST = 1024  # entries of a list, such as the conditions
MAX_SUBDOMAINS = 64  # of a coefficient in a DOLFINx form
MAX_ORDER = 16  # of a derivative
MAX_BESSEL_ORDER = 1000
MAX_TABLE_ROWS = 5000  # in all the tables of a problem together
MAX_MIXED_EQUATIONS = 12  # equations with the highest derivatives of several unknowns

# Plane domains.
MAX_CURVES = 1000  # sides of the boundary, and lines on which the data jumps
MAX_MESH_BYTES = 2**26  # in a Gmsh file
