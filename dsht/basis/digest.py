"""The digest by which stores know an array. It must never change."""

import hashlib

import numpy as np

from dsht.basis.base import Array


def array_digest(*arrays: Array) -> str:
    """A hash of shapes and contents, which does not depend on byte order or memory layout."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(repr(array.shape).encode())
        if array.dtype.kind == "T":
            summary.update("\0".join(array.tolist()).encode())
        else:
            summary.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().data)
    return summary.hexdigest()[:16]
