"""A campaign's store as tasks see it: points and values, by run number."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import StoreError
from dsht.expansion import Outputs
from dsht.grid.layout import Block, Layout
from dsht.store import arrays
from dsht.store.header import read_header
from dsht.store.place import Place

CACHE_BYTES = 2**27
GRID = {"blocks": ("block", "field"), "nodes": ("node",), "anchors": ("anchor", "varying_input")}


@dataclass(frozen=True)
class Header:
    """What a campaign's store says of itself."""

    id: str
    epoch: str  # changes when outputs are read again by another rule, so that older journal lines are void
    inputs: dict[str, Any]
    design: dict[str, Any]
    total: int = 0  # runs whose points are stored
    digests: list[list[Any]] = field(default_factory=list)  # [stop, digest] for each stretch of points
    outputs: dict[str, Any] | None = None  # None until `values` exists
    has_reasons: bool = False
    has_result: bool = False
    model: dict[str, str] | None = None  # its fingerprint
    model_name: str = ""
    mixed: bool = False  # runs were added after the model changed

    @classmethod
    def read(cls, place: Place) -> "Header | None":
        fields = read_header(place)
        if fields is None:
            return None
        if fields["kind"] != "campaign":
            raise StoreError(f"{place.address} holds a saved result, not a campaign; choose another path")
        return cls(**{key: value for key, value in fields.items() if key not in ("kind", "format")})

    def describe(self) -> dict[str, Any]:
        return {"kind": "campaign", **vars(self)}

    @property
    def layout(self) -> Outputs | None:
        return None if self.outputs is None else Outputs.restore(self.outputs)


class Reader:
    """Reads chunks once, for many threads. It is sent to workers as an address and a header."""

    def __init__(self, place: Place, header: Header, grid: Layout | None = None) -> None:
        self.place, self.header, self._grid = place, header, grid
        self._arrays: dict[str, Any] = {}
        self._chunks: OrderedDict[tuple[str, int], Array] = OrderedDict()
        self._held = 0
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self.place, self.header)

    def is_there(self) -> bool:
        """Whether this process sees the same store at the address."""
        try:
            header = Header.read(self.place)
        except (StoreError, OSError):
            return False
        return header is not None and header.id == self.header.id

    @cached_property
    def _fixed(self) -> Array:
        """The value of each input, or NaN where it varies."""
        systems = self.header.inputs["systems"]
        values = [system["value"] if system["kind"] == "fixed" else np.nan for system in systems]
        return np.array(values, float)[self.header.inputs["system_of"]]

    @property
    def grid(self) -> Layout:
        with self._lock:
            if self._grid is None:
                table, nodes, anchors = (arrays.read(self._array(name)) for name in GRID)
                if arrays.digest(table, nodes, anchors) != self.header.digests[0][1]:
                    raise arrays.Damaged(f"the points in {self.place.address} are damaged")
                self._grid = Layout(tuple(map(Block._make, table.tolist())), nodes, anchors)
            return self._grid

    def points(self, runs: Array) -> Array:
        """`(len(runs), inputs)`."""
        if self.header.design["kind"] != "grid":
            points = self._scattered(runs)
            if np.isnan(points).any():
                raise arrays.Damaged(f"a chunk of points is missing from {self.place.address}")
            return points
        grid, varies = self.grid, np.isnan(self._fixed)
        if varies.all():
            return grid.points(runs)
        points = np.tile(self._fixed, (len(runs), 1))
        points[:, varies] = grid.points(runs)
        return points

    def values(self, runs: range) -> Array:
        """`(len(runs), width)`, with NaN for a run that gave no value."""
        length = self._array("values").chunks[0]
        return np.concatenate(
            [
                self._chunk("values", k)[max(runs.start - k * length, 0) : runs.stop - k * length]
                for k in range(runs.start // length, (runs.stop - 1) // length + 1)
            ]
        )

    def _array(self, name: str) -> Any:
        with self._lock:
            if name not in self._arrays:
                self._arrays[name] = arrays.reach(self.place, name)
            return self._arrays[name]

    def _scattered(self, runs: Array) -> Array:
        array = self._array("points")
        chunks, within = np.divmod(runs, array.chunks[0])
        rows = np.empty((len(runs), array.shape[1]), array.dtype)
        starts = np.flatnonzero(np.diff(chunks, prepend=-1)).tolist()
        for first, last in zip(starts, [*starts[1:], len(runs)], strict=False):
            rows[first:last] = self._chunk("points", int(chunks[first]))[within[first:last]]
        return rows

    def _chunk(self, name: str, chunk: int) -> Array:
        with self._lock:
            if (name, chunk) not in self._chunks:
                array = self._array(name)
                length = array.chunks[0]
                self._chunks[name, chunk] = arrays.read(array, slice(chunk * length, (chunk + 1) * length))
                self._held += self._chunks[name, chunk].nbytes
                while self._held > CACHE_BYTES and len(self._chunks) > 1:
                    self._held -= self._chunks.popitem(last=False)[1].nbytes
            self._chunks.move_to_end((name, chunk))
            return self._chunks[name, chunk]
