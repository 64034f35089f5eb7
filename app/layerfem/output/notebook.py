"""Solutions, studies and sweeps in a notebook and in pandas."""

import base64
import io
import math
from typing import TYPE_CHECKING

from layerfem.errors import InputError
from layerfem.output.report import facts_of, outputs_table
from layerfem.output.save import plot, table_of
from layerfem.output.style import styled
from layerfem.output.tables import Table
from layerfem.solution import Solution
from layerfem.studies.results import Tabulated

if TYPE_CHECKING:
    from pandas import DataFrame

_STYLE = """
.layerfem td, .layerfem th { text-align: left; padding: .1em .5em }
.layerfem .number { text-align: right; white-space: nowrap }
"""


def result_html(result: Solution | Tabulated) -> str:
    """Its tables and its picture."""
    if isinstance(result, Solution):
        title = result.problem.title or result.problem.name
        tables = [Table(title, ["", ""], facts_of(result).items()), outputs_table(result)]
    else:
        tables = [table_of(result)]
    figure, picture = plot(result), io.BytesIO()
    with styled():
        figure.savefig(picture, format="png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    # Without these two classes, MathJax would take dollar signs in a title for mathematics.
    return (
        f'<div class="layerfem tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
        f"{''.join(table.html() for table in tables if table.rows)}"
        f'<img alt="plot" width="{90 * figure.get_figwidth():.0f}" src="{source}"></div>'
    )


def data_frame(result: Tabulated) -> "DataFrame":
    """A row for each solve; a number that is missing is NaN."""
    try:
        import pandas
    except ImportError:
        raise InputError("this needs pandas; install it with `pip install pandas`") from None
    table = table_of(result, for_programs=True)
    # Rows that sum up others come last, and would turn a column of parameters into text.
    rows = [
        [math.nan if cell is None else cell for cell in row]
        for row in table.rows[: len(result.rows)]
    ]
    return pandas.DataFrame(rows, columns=[str(column.heading) for column in table.columns])
