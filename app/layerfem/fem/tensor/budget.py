"""A limit on processor time, which the iterations of a solve look at."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """The time given to `within` is used up."""


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Make `check_time` raise once this thread has computed for so long."""
    token = _deadline.set(time.thread_time() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    """Raise OutOfTimeError past the limit, if there is one."""
    if time.thread_time() > _deadline.get():
        raise OutOfTimeError
