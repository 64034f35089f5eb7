"""The released way to the norms of a solution on a rectangle. See `layerfem.error_norms`."""

from layerfem.studies.plane_norms import bisected as bisected
from layerfem.studies.plane_norms import measure as measure
