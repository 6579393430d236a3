"""Writing a design's points, and restoring them after damage."""

from collections.abc import Callable

import numpy as np

from dsht.basis import Array
from dsht.errors import StoreError
from dsht.grid.layout import Layout
from dsht.store import arrays
from dsht.store.ledger import Ledger
from dsht.store.reader import GRID


def provide_grid(ledger: Ledger, draw: Callable[[], Layout]) -> None:
    """See to it that the store holds its grid, whole."""
    if ledger.header.total:
        try:
            ledger.grid = ledger.reader().grid
            return
        except arrays.Damaged:
            pass
    ledger.grid = layout = draw()
    factors = np.array(layout.blocks, np.int64), layout.nodes, layout.anchors
    digest = arrays.digest(*factors)
    if ledger.header.total:
        _require_same(ledger, digest, ledger.header.digests[0][1])
    with ledger.place.writing():
        for (name, dimensions), factor in zip(GRID.items(), factors, strict=True):
            arrays.put(ledger.place, name, factor, dimensions)
    ledger.amend(total=layout.total, digests=[[layout.total, digest]])


def provide_points(ledger: Ledger, total: int, draw: Callable[[int, int], Array]) -> None:
    """See to it that the store holds at least `total` scattered points, whole."""
    place, inputs = ledger.place, len(ledger.header.inputs["names"])
    rows = min(arrays.most_rows(inputs), max(total, 1024))
    with place.writing():
        try:
            array = arrays.reach(place, "points")
        except arrays.Damaged:
            array = arrays.create(place, "points", (0, inputs), float, ("run", "input"), rows)
        if array.shape[0] < max(total, ledger.header.total):
            array.resize((max(total, ledger.header.total), inputs))
        digests, start = list(ledger.header.digests), 0
        for stop, digest in digests:
            stored, damaged = arrays.salvage(array, start, stop)
            if arrays.digest(stored) != digest:
                points = draw(start, stop)
                _require_same(ledger, arrays.digest(points), digest)
                place.remove([arrays.chunk_name(array, chunk) for chunk in damaged])
                array[start:stop] = points
            start = stop
        while start < total:
            stop = min(start + rows, total)
            array[start:stop] = points = draw(start, stop)
            digests.append([stop, arrays.digest(points)])
            start = stop
    if total > ledger.header.total:
        ledger.amend(total=total, digests=digests, has_result=False)


def _require_same(ledger: Ledger, drawn: str, stored: str) -> None:
    """Random streams may change between versions, so points that are drawn again have to prove themselves."""
    if drawn != stored:
        raise StoreError(
            f"the points in {ledger.place.address} are damaged, and these versions of dsht and NumPy draw "
            "other ones; restore the store from a copy, or run it with the versions that made it"
        )
