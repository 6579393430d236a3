"""A campaign's store, joined with the code that a store cannot hold: its inputs and its design."""

import copy
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import psutil

from dsht.auto import Auto
from dsht.basis import Basis, Product
from dsht.campaign.coarse_copy import keep_copy, resolved
from dsht.campaign.plan import Plan, checked_cost
from dsht.campaign.recovery import MOST_KEPT, SelectedRuns
from dsht.design import Analysis, Design
from dsht.errors import StoreError, listing, warn
from dsht.graph.backend import Backend
from dsht.grid import Grid
from dsht.inputs import Correlated, Inputs, RandomField
from dsht.inputs.declared import as_basis
from dsht.regression.design import Scatter
from dsht.reliability import Reliability
from dsht.store import (
    Folder,
    Header,
    RunTable,
    Storage,
    StoreWriter,
    UnreachableStoreError,
    UnwritableStoreError,
    read_header,
)
from dsht.store.checkpoints import remove_checkpoints
from dsht.store.geometry import keep_fields, read_inputs
from dsht.store.groups import FORMAT
from dsht.store.results import RESULT, read_result, write_result
from dsht.surrogate import Outputs, Parts
from dsht.version import __version__

DESIGNS: dict[str, Any] = {design.kind: design for design in (Auto, Grid, Reliability, Scatter)}
SMALL_ROUND = 2**27  # bytes of values, for which there is no need to look at the disk and the memory


class CampaignStore:
    """Making this object writes nothing. A store of other inputs or another design is refused."""

    def __init__(self, inputs: Inputs, design: Design, storage: Storage) -> None:
        self.inputs, self.design, self.storage = inputs, design, storage
        self.cost = checked_cost(inputs, design)
        self._new = Header(inputs.describe(), design.describe())
        self._asked: dict[str, Any] = {}  # options of the analysis; the others stay as they were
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
            self._require_disk(Plan.of(self.inputs, self.cost).disk)
            self._resolved(self._new)
        with StoreWriter.open(self.storage, self._new, self.design, self.inputs.bases, self._begin) as writer:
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

    def _begin(self) -> None:
        self.header()
        if self.inputs.fields and self.storage.is_persistent and self.storage.is_writable():
            keep_fields(self.storage, self.inputs)

    def require_room(self, table: RunTable, outputs: Outputs) -> None:
        """Raises ValueError if the present round's runs, with these outputs, cannot be stored and fitted."""
        missing = int((~table.finished[self.design.select(self.inputs.bases, table)]).sum())
        size = 8 * outputs.width * (missing if self.storage.is_persistent else table.header.total)
        if size < SMALL_ROUND or not missing:
            return
        if not self.storage.is_persistent and size > psutil.virtual_memory().total:
            raise ValueError(
                f"these runs of {outputs} need {size / 1e9:,.1f} GB, past this machine's memory; give a store"
            )
        self._require_disk(size)
        checked_cost(self.inputs, self.design, int(outputs.are_values @ outputs.widths))

    def with_runs(self, parts: Parts, table: RunTable | None = None) -> Parts:
        """A stored result with the runs that `_keep` has left out."""
        if parts.surrogate.latent.loadings and parts.record.done * parts.outputs.width <= MOST_KEPT:
            return self.selection(table).with_runs(parts)
        return parts

    def stored_result(self, table: RunTable) -> Parts | None:
        """The result of these runs, if this version of dsht has stored it."""
        if self.selection(table).has_result:
            with suppress(StoreError):
                parts = read_result(self.storage, RESULT)
                if parts.record.made["version"] == __version__:
                    return self.with_runs(parts.with_inputs(self.inputs), table)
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
        if table.keeps_steps and self.storage.is_writable():
            try:
                if isinstance(table, StoreWriter):
                    _keep(table, parts)
                else:
                    with self.writer() as writer:
                        if _hold_the_same(writer, table):
                            _keep(writer, parts)
            except (UnwritableStoreError, UnreachableStoreError) as error:
                warn(f"the result was not kept, and will be worked out again from the stored runs: {error}")
            except StoreError:  # another driver holds the store
                pass
        return parts

    def _difference(self, stored: dict[str, Any]) -> str | None:
        other = design_of(stored)
        old = other.describe() | ({"kind": self.design.kind} if self.design.carries_on(other) else {})
        for key, value in self._new.design.items():
            if key not in self.design.adjustable and old.get(key) != value:
                return f"its design has {key} = {old.get(key)!r}, not {value!r}"
        return None

    def _require_disk(self, needed: int) -> None:
        if isinstance(self.storage, Folder):
            path = self.storage.path
            disk = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists()))
            if disk.total and disk.free < needed:
                raise StoreError(
                    f"the disk is too full: {path} needs {needed / 1e6:,.2f} MB more, "
                    f"and {disk.free / 1e6:,.2f} MB are free"
                )


def _keep(writer: StoreWriter, parts: Parts) -> None:
    if parts.surrogate.latent.loadings:  # the store has the long fields' runs already
        parts = parts._replace(record=replace(parts.record, runs=None, gradients=None))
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


def stored_fields(storage: Storage) -> dict[str, RandomField]:
    """Those of the campaign that is there, if any."""
    with suppress(StoreError):
        if (header := read_header(storage)) and "fields" in header.inputs:
            return read_inputs(storage, header.inputs).fields
    return {}


def inputs_of(stored: Inputs, given: Any) -> Inputs:
    """The stored inputs, with the bases in `given` in place of their descriptions. The rest has to agree."""
    if given is None:
        return stored
    description, copula = stored.describe(), stored.bases.copula
    if isinstance(given, Correlated):
        copula = copula if given.correlation is None else stored.by_coordinates(given.copula)
        given = given.inputs
    entries = list(given.values() if hasattr(given, "values") else given)
    if len(entries) != len(stored.wholes):
        raise StoreError(f"the store has {len(stored.wholes)} inputs, not {len(entries)}")
    if hasattr(given, "values") and tuple(given) != stored.whole_names:
        difference: str | None = f"its inputs are {listing(stored.whole_names)}, not {listing(given)}"
        raise StoreError(f"the store was made for other inputs: {difference}")
    entries = entries if stored.owners is None else [entries[k] for k in stored.owners]
    pairs = list(zip(entries, stored.bases, strict=True))
    inputs = replace(
        stored, bases=Product([e if isinstance(e, Basis) else basis for e, basis in pairs], copula)
    )
    if not (difference := inputs.difference(description)):
        # A distribution does not say how many polynomials it has, so it is given as many as were stored.
        systems = {(id(e), id(basis)): _system(e, basis) for e, basis in pairs}
        declared = Product([systems[id(e), id(basis)] for e, basis in pairs], copula)
        difference = replace(stored, bases=declared).difference(description)
    if difference:
        raise StoreError(f"the store was made for other inputs: {difference}")
    return inputs


def _system(entry: Any, stored: Basis) -> Basis:
    if isinstance(entry, Basis | RandomField | None):
        return stored
    return as_basis(entry, (stored.size, stored.size))
