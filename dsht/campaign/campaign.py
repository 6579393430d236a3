"""The steps of `learn`, apart."""

from collections.abc import Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.campaign import adding
from dsht.campaign.exchange import entries_for
from dsht.campaign.plan import Plan, checked_cost
from dsht.campaign.recovery import Status, announced
from dsht.campaign.round_graph import next_round
from dsht.campaign.rounds import Driver, Options, sampled
from dsht.campaign.stored import CampaignStore, design_of, inputs_of, stored_fields
from dsht.design import Analysis, Design
from dsht.design.analysis import named_options
from dsht.errors import StoreError, whole_number
from dsht.graph.backend import Backend
from dsht.inputs import Inputs
from dsht.result import Expansion
from dsht.store import locate, read_header
from dsht.store.geometry import read_inputs


class Campaign:
    """A design for some inputs, and the store of its runs. Making one writes nothing."""

    def __init__(self, inputs: Any, design: Design, store: Any = None) -> None:
        if not isinstance(design, Design):
            raise TypeError(
                f"design must be an Auto(runs), a Scatter(runs), a Grid or the like, not {repr(design)[:80]}"
            )
        storage = locate(store)
        known = {} if isinstance(inputs, Inputs) else stored_fields(storage)
        self._store = CampaignStore(Inputs.declared(inputs, design.sizes, known), design, storage)

    @classmethod
    def open(cls, store: Any, *, inputs: Any = None) -> "Campaign":
        """The campaign of an existing store. `inputs` is needed only for a basis of your own."""
        storage = locate(store)
        if (header := read_header(storage)) is None:
            raise StoreError(f"there is no store at {storage.address}")
        return cls(inputs_of(read_inputs(storage, header.inputs), inputs), design_of(header.design), store)

    def __repr__(self) -> str:
        store = self._store
        return f"<Campaign of {len(store.inputs)} inputs, {store.design}, at {store.storage.address}>"

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._store.inputs.names

    def plan(self) -> Plan:
        """What the campaign costs. Nothing is spent or written."""
        store, selection = self._store, self._store.selection()
        status, outputs = selection.status, selection.table.state.outputs
        columns = outputs.width if outputs else 1
        cost = checked_cost(store.inputs, store.design, columns) if columns > 1 else store.cost
        runs = max(cost.runs, status.total) if cost.in_rounds else status.total
        return replace(
            Plan.of(store.inputs, cost, columns), runs=runs, missing=runs - status.done - status.failed
        )

    def status(self) -> Status:
        """How far the campaign is. It only reads, so it works while another process samples."""
        return self._store.selection().status

    def run(
        self,
        model: Any,
        *,
        vectorized: bool = False,
        client: Any = None,
        workers: int | None = None,
        timeout: float | None = None,
        retry_failed: bool = False,
        accept_changed_model: bool = False,
        progress: bool = False,
        gradients: bool = False,
        quick: bool | EllipsisType = ...,
        log: bool | str | Sequence[str] | EllipsisType = ...,
        coarse: Any = ...,
        expand: bool | EllipsisType = ...,
    ) -> Expansion:
        """Sample, then recover, with the keywords of `learn`.

        Here and in `sample`, `graph` and `recover`, those of `quick`, `log`, `coarse` and `expand` that are
        not given stay as the store last had them.
        """
        options = Options(
            vectorized, timeout, retry_failed, accept_changed_model, progress, client, workers, gradients
        )
        store = self._store.analysed(named_options(quick, log, coarse, expand))
        with sampled(store, model, options) as (driver, _):
            return announced(driver.result())

    def sample(
        self,
        model: Any,
        *,
        vectorized: bool = False,
        client: Any = None,
        workers: int | None = None,
        timeout: float | None = None,
        retry_failed: bool = False,
        accept_changed_model: bool = False,
        progress: bool = False,
        gradients: bool = False,
        quick: bool | EllipsisType = ...,
        log: bool | str | Sequence[str] | EllipsisType = ...,
        coarse: Any = ...,
        expand: bool | EllipsisType = ...,
    ) -> Status:
        """Make and store the missing runs, with the keywords of `learn`."""
        options = Options(
            vectorized, timeout, retry_failed, accept_changed_model, progress, client, workers, gradients
        )
        store = self._store.analysed(named_options(quick, log, coarse, expand))
        with sampled(store, model, options) as (_, writer):
            return self._store.selection(writer).status

    def graph(
        self,
        model: Any,
        *,
        vectorized: bool = False,
        timeout: float | None = None,
        retry_failed: bool = False,
        accept_changed_model: bool = False,
        gradients: bool = False,
        quick: bool | EllipsisType = ...,
        log: bool | str | Sequence[str] | EllipsisType = ...,
        coarse: Any = ...,
        expand: bool | EllipsisType = ...,
    ) -> Any:
        """The next round as one `dask.delayed` value, which gives that round's `Expansion`.

        The round's points are stored now. Runs are made, and stored, when the graph is computed. The
        keywords are those of `learn`, other than those that say where to run.
        """
        options = Options(vectorized, timeout, retry_failed, accept_changed_model, gradients=gradients)
        return next_round(self._store.analysed(named_options(quick, log, coarse, expand)), model, options)

    def recover(
        self,
        *,
        client: Any = None,
        workers: int | None = None,
        progress: bool = False,
        quick: bool | EllipsisType = ...,
        log: bool | str | Sequence[str] | EllipsisType = ...,
        coarse: Any = ...,
        expand: bool | EllipsisType = ...,
    ) -> Expansion:
        """The expansion from the stored runs. Only a fixed-sparsity grid needs them all."""
        backend = Backend(client, workers, progress)
        store = self._store.analysed(named_options(quick, log, coarse, expand))
        if store.header() is None:
            raise StoreError(f"there are no runs in {store.storage.address}; sample first")
        return announced(store.result(store.snapshot(), backend))

    def add(
        self, points: Any, values: Any = None, *, gradients: Any = None, accept_changed_model: bool = False
    ) -> Status:
        """Take in runs that were made elsewhere: a table as for `fit`, or a store's path alone.

        They count towards the design's `runs`, and adding them again changes nothing. Another model's store
        is refused, unless `accept_changed_model` is set.
        """
        inputs = self._store.inputs
        if values is not None:
            source = adding.Source.of_table(inputs, points, values, gradients=gradients)
        elif gradients is not None or isinstance(points, np.ndarray | list | dict) or hasattr(points, "iloc"):
            raise TypeError("add takes points and values, or the path of a store")
        else:
            source = adding.Source.of_store(inputs, points)
        return adding.add(self._store, source, accept_changed_model)

    def ask(self, count: int | None = None, *, retry_failed: bool = False) -> tuple[Array, Array]:
        """The numbers and points of up to `count` missing runs. They stay missing until `tell`."""
        count = None if count is None else whole_number("count", count)
        with self._store.writer() as writer:
            rounds = Driver(self._store, writer, Options()).rounds(
                writer.state.faults() if retry_failed else ()
            )
            runs = next(rounds, np.zeros(0, int))[:count]
            return runs, writer.points(runs)

    def tell(self, runs: Any, values: Any, *, points: Any = None, gradients: Any = None) -> Status:
        """Store values, a row for each run number; NaN marks a failure. Any `points` are checked."""
        store = self._store
        if store.header() is None:
            raise StoreError(f"no points of {store.storage.address} have been handed out; ask first")
        values = adding.joined_values(
            store.inputs, values, gradients, len(runs) if np.ndim(runs) else None, points
        )
        with store.writer() as writer:
            writer.take(entries_for(writer, store.inputs, runs, values, points))
            return store.selection(writer).status


def analysed(campaign: Campaign, analysis: Analysis) -> Campaign:
    """The campaign, set to this analysis wherever no other is asked for."""
    campaign._store = store_of(campaign).analysed(vars(analysis))  # noqa: SLF001
    return campaign


def store_of(campaign: Campaign) -> CampaignStore:
    """The way in for dsht's other layers."""
    return campaign._store  # noqa: SLF001
