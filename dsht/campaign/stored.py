"""A campaign's store, joined with the code that a store cannot hold: its inputs and its design."""

import copy
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from dsht.auto import Auto
from dsht.basis import Basis, Product
from dsht.campaign.coarse_copy import keep_copy, resolved
from dsht.campaign.plan import Plan, checked_cost
from dsht.campaign.recovery import SelectedRuns
from dsht.design import Analysis, Design
from dsht.errors import StoreError
from dsht.graph.backend import Backend
from dsht.grid import Grid
from dsht.inputs import Correlated, Inputs
from dsht.inputs.declared import as_basis
from dsht.regression.design import Scatter
from dsht.store import Folder, Header, RunTable, Storage, StoreWriter, read_header
from dsht.store.checkpoints import remove_checkpoints
from dsht.store.groups import FORMAT
from dsht.store.results import RESULT, read_result, write_result
from dsht.surrogate import Parts
from dsht.version import __version__

DESIGNS: dict[str, Any] = {design.kind: design for design in (Auto, Grid, Scatter)}


class CampaignStore:
    """Making this object writes nothing. A store of other inputs or another design is refused."""

    def __init__(self, inputs: Inputs, design: Design, storage: Storage) -> None:
        self.inputs, self.design, self.storage = inputs, design, storage
        self.cost = checked_cost(inputs, design)
        self._new = Header(inputs.describe(), design.describe())
        self._asked: dict[
            str, Any
        ] = {}  # options of the analysis; the others stay as the store last had them
        self.header()

    def analysed(self, options: dict[str, Any]) -> "CampaignStore":
        """The same store, to be analysed with these options."""
        self.design.require_suited(Analysis(**options))
        other = copy.copy(self)
        vars(other)["_asked"] = self._asked | options
        return other

    def header(self) -> Header | None:
        """None if there is no store yet."""
        header = read_header(self.storage)
        if header and (
            difference := self.inputs.difference(header.inputs) or self._difference(header.design)
        ):
            raise StoreError(
                f"{self.storage.address} belongs to another campaign: {difference}. "
                "It is untouched; choose another path"
            )
        return header

    @property
    def id(self) -> str:
        return (self.header() or self._new).id

    def snapshot(self) -> RunTable:
        """It needs no lease, so it works while another process samples."""
        return RunTable(self.storage, self.header() or self._new, self.design, self.inputs.bases)

    def selection(self, table: RunTable | None = None) -> SelectedRuns:
        table = table or self.snapshot()
        return SelectedRuns(table, self.inputs, self.design, partial(self._resolved, table.header))

    def _resolved(self, header: Header) -> Analysis:
        """A coarse result is read once, and only when it is needed."""
        analysis = resolved(self._asked, self.inputs, self.storage, header)
        self._asked = {key: getattr(analysis, key) for key in self._asked}
        return analysis

    @contextmanager
    def writer(self) -> Iterator[StoreWriter]:
        """The store, created if need be, for this driver alone."""
        if self.header() is None:  # which refuses another's store before the lease leaves a trace in it
            self._require_room()
            self._resolved(self._new)
        with StoreWriter.open(self.storage, self._new, self.design, self.inputs.bases, self.header) as writer:
            writer.expected = self.cost.runs
            selection = self.selection(writer)
            asked = {"design": self._new.design, "analysis": selection.analysis.describe()}
            if asked["analysis"] != writer.header.analysis:  # a mistake must not cost the stored result
                selection.check()
            if selection.analysis.coarse and self.storage.is_persistent:
                keep_copy(selection.analysis.coarse, self.storage)
            if any(getattr(writer.header, key) != value for key, value in asked.items()):
                writer.outdate(**asked)
            yield writer

    def stored_result(self, table: RunTable) -> Parts | None:
        """The result of these runs, if this version of dsht has stored it."""
        if self.selection(table).has_result:
            with suppress(StoreError):
                parts = read_result(self.storage, RESULT)
                if parts.record.made["version"] == __version__:
                    return parts.with_inputs(self.inputs)
        return None

    def result(self, table: RunTable, backend: Backend, first: Any = None) -> Parts:
        """The stored result, or a new one, which is then stored if nothing stands in the way."""
        if parts := self.stored_result(table):
            return parts
        # Reading never migrates a store.
        table.keeps_steps = self.storage.is_persistent and table.header.format == FORMAT
        # Workers read the store too, and do not wait for it.
        parts = self.storage.with_retries(
            partial(self.selection(table).recover, backend.schedule, first=first)
        )
        if table.keeps_steps:
            with suppress(StoreError):
                if isinstance(table, StoreWriter):
                    _keep(table, parts)
                else:
                    with self.writer() as writer:
                        if _hold_the_same(writer, table):
                            _keep(writer, parts)
        return parts

    def _difference(self, stored: dict[str, Any]) -> str | None:
        other = design_of(stored)
        old = other.describe() | ({"kind": self.design.kind} if self.design.carries_on(other) else {})
        for key, value in self._new.design.items():
            if key not in self.design.adjustable and old.get(key) != value:
                return f"its design has {key} = {old.get(key)!r}, not {value!r}"
        return None

    def _require_room(self) -> None:
        if isinstance(self.storage, Folder):
            path, needed = self.storage.path, Plan.of(self.inputs, self.cost).disk
            disk = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists()))
            if disk.total and disk.free < needed:
                raise StoreError(
                    f"the disk is too full: {path} needs {needed / 1e6:,.2f} MB more, "
                    f"and {disk.free / 1e6:,.2f} MB are free"
                )


def _keep(writer: StoreWriter, parts: Parts) -> None:
    with writer.writing():
        writer.amend(has_result=False)
        write_result(parts, writer.storage, RESULT)
        writer.amend(has_result=True)
        remove_checkpoints(writer.storage)


def _hold_the_same(one: RunTable, other: RunTable) -> bool:
    """Values are only ever added, until the epoch changes."""
    ours, theirs = (np.where(t.finished, t.state.counts(np.arange(t.header.total)), -1) for t in (one, other))
    return one.header.epoch == other.header.epoch and np.array_equal(ours, theirs)


def design_of(description: dict[str, Any]) -> Design:
    return DESIGNS[description["kind"]](**{key: value for key, value in description.items() if key != "kind"})


def inputs_of(description: dict[str, Any], given: Any) -> Inputs:
    """The stored inputs, with the bases in `given` in place of their descriptions. The rest has to agree."""
    stored = Inputs.restore(description)
    if given is None:
        return stored
    copula = stored.bases.copula
    if isinstance(given, Correlated):
        given, copula = given.inputs, copula if given.correlation is None else given.copula
    entries = list(given.values() if hasattr(given, "values") else given)
    if len(entries) != len(stored):
        raise StoreError(f"the store has {len(stored)} inputs, not {len(entries)}")
    names = tuple(given) if hasattr(given, "values") else stored.names
    pairs = list(zip(entries, stored.bases, strict=True))
    inputs = Inputs(
        names, Product([e if isinstance(e, Basis) else basis for e, basis in pairs], copula), stored.named
    )
    if not (difference := inputs.difference(description)):
        # A distribution does not say how many polynomials it has, so it is given as many as were stored.
        systems = {(id(e), id(basis)): _system(e, basis) for e, basis in pairs}
        declared = Product([systems[id(e), id(basis)] for e, basis in pairs], copula)
        difference = Inputs(names, declared).difference(description)
    if difference:
        raise StoreError(f"the store was made for other inputs: {difference}")
    return inputs


def _system(entry: Any, stored: Basis) -> Basis:
    if entry is None or isinstance(entry, Basis):
        return stored
    return as_basis(entry, (stored.size, stored.size))
