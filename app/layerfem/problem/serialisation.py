"""Models as bytes that mean the same in every process: for pickling, and as a fingerprint."""

import io
import pickle
from collections.abc import Callable
from hashlib import blake2b

import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.expressions.tape import Tape


class _Pickler(pickle.Pickler):
    """Builds UFL's nodes anew. They would keep their hashes, which differ between processes."""

    def reducer_override(self, node: object) -> tuple[Callable[..., object], tuple[object, ...]]:
        if isinstance(node, classes.Zero | classes.RealValue):
            return ufl.as_ufl, (0 if isinstance(node, classes.Zero) else node.value(),)
        if isinstance(node, classes.Operator) and type(node).__module__.startswith("ufl."):
            return type(node), node.ufl_operands
        return NotImplemented


class _Hasher(pickle.Pickler):
    """Writes each expression as the fingerprint of its tape."""

    def persistent_id(self, node: object) -> bytes | None:
        if not isinstance(node, Expr):
            return None
        tape = Tape([node])
        return tape.fingerprints[tape.outputs[0]]


def pickled(value: object) -> bytes:
    """What `pickle.loads` turns back into a value that holds expressions."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def fingerprint(value: object) -> str:
    """A digest that equal values share, whatever else their processes have done."""
    file = io.BytesIO()
    hasher = _Hasher(file)
    hasher.fast = True  # No references to earlier objects, which would depend on their identity.
    hasher.dump(value)
    return blake2b(file.getvalue(), digest_size=16).hexdigest()
