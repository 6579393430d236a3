"""A field's mask: the entries that are NaN in every run. A run that lacks no others has a value."""

import numpy as np

from dsht.basis import Array
from dsht.store.journal import has_gaps


class Gaps:
    """Of one output. A set of entries is a whole number, with a bit for each."""

    def __init__(self) -> None:
        self.common = -1  # all entries, until a run has come
        self.by_run: dict[int, int] = {}  # of the runs that are not complete
        self._distinct: dict[int, int] = {}  # so that equal sets take memory once

    def found_in(self, runs: Array, values: Array, is_complete: Array) -> dict[int, int]:
        """The gaps that these runs have now, with what they had before. They narrow the mask at once."""
        found = {run: 0 for run in runs[is_complete].tolist() if run in self.by_run} if self.by_run else {}
        others = np.flatnonzero(~is_complete)
        for row in others[has_gaps(values[others])].tolist():
            bits = int.from_bytes(np.packbits(np.isnan(values[row]), bitorder="little").tobytes(), "little")
            bits &= self.by_run.get(int(runs[row]), -1)
            found[int(runs[row])] = self._distinct.setdefault(bits, bits)
            self.common &= bits
        self.common = 0 if is_complete.any() else self.common
        return found

    def mask(self, width: int) -> Array | None:
        if self.common <= 0:
            return None
        packed = np.frombuffer(self.common.to_bytes(-(-width // 8), "little"), np.uint8)
        return np.unpackbits(packed, count=width, bitorder="little").astype(bool)

    def first_lacking(self) -> dict[int, int]:
        """For each run that has further gaps, the first of them."""
        further = ((run, bits & ~self.common) for run, bits in self.by_run.items() if bits != self.common)
        return {run: (bits & -bits).bit_length() - 1 for run, bits in further}
