"""Refusing a mesh that would not fit into memory, before any is taken."""

import os
import platform
from collections.abc import Callable
from pathlib import Path

from layerfem.errors import InputError
from layerfem.limits import MAX_CELLS
from layerfem.ranks import Communicator, on_each

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USABLE_SHARE = 0.8


def available_bytes(comm: Communicator = None) -> float:
    """The memory of the ranks' machines, or of their containers if those have less."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    machines = dict(on_each(comm, lambda: (platform.node(), min(sizes))))
    return _USABLE_SHARE * len(machines) * min(machines.values())


def too_large(
    job: str, needed: float, room: float, fits: Callable[[int], bool], cells: str
) -> InputError:
    """The refusal of a job, with the largest power of two that `fits` as its number of `cells`."""
    count = max((2**k for k in range(31) if fits(2**k)), default=0)
    remedy = f"{count} {cells} would fit" if count else "lower the degree"
    return InputError(
        f"{job} are too many: they need about {needed / 1e9:.3g} GB, where {room / 1e9:.3g} GB and"
        f" {MAX_CELLS} cells in a row are the limits; {remedy}"
    )
