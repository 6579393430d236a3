"""The next round as a graph that the user computes."""

import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.campaign.changes import changed_parts, forget_written_data
from dsht.campaign.recovery import announced
from dsht.campaign.rounds import Driver, Options, model_for, prepared
from dsht.campaign.stored import CampaignStore
from dsht.design.checkpoints import digest
from dsht.design.steps import in_order
from dsht.errors import ClusterError, ModelError, StoreError
from dsht.graph.backend import Backend
from dsht.graph.delayed import as_delayed
from dsht.graph.task import Assignment, Outcome, SamplingContext, sample
from dsht.models import Model
from dsht.result import Expansion
from dsht.store import PointReader, RunTable
from dsht.store.groups import is_there
from dsht.store.spool import Spool
from dsht.store.table import FINISHED

MOST_PARTS, MOST_VECTOR_PARTS = 1024, 8  # sampling tasks


def next_round(store: CampaignStore, model: Any, options: Options) -> Any:
    """As a `dask.delayed` value. The round's points are stored now, and no run is made."""
    model = model_for(store, model, options)
    with prepared(store, model) as ready, store.writer() as writer:
        runs = next(Driver(store, writer, options).model_rounds(ready), np.zeros(0, int))
        parts = min(len(runs), MOST_VECTOR_PARTS if model.vectorized else MOST_PARTS)
        round = _UserRound(store, model, writer.reader, runs, writer.finished[runs], parts)
        header = writer.header
        shared = digest(
            store.storage.identity, header.id, header.stamp, header.total, runs, writer.finished, parts
        )
    return as_delayed(round, parts, store.design.first_steps(store.inputs.bases), shared)


@dataclass(frozen=True, eq=False)
class _UserRound:
    _store: CampaignStore
    _model: Model
    _reader: PointReader
    _runs: Array
    _retried: Array
    _parts: int
    _process: int = field(default_factory=os.getpid)  # the one that holds the model's own variables

    def missing(self) -> tuple[str, list[Array]]:
        if not is_there(self._store.storage, self._reader.header.id):
            raise ClusterError(f"this task cannot see the store at {self._store.storage.address}")
        table = self._store.snapshot()
        if self._parts and table.header.stamp != self._reader.header.stamp:
            raise StoreError(f"{table.storage.address} has changed since this graph was made; make it again")
        is_open = ~table.finished[self._runs] | (
            self._retried & np.isin(self._runs, list(table.state.faults()))
        )
        return secrets.token_hex(6), np.array_split(self._runs[is_open], max(self._parts, 1))

    def sample(self, part: int, missing: tuple[str, list[Array]]) -> list[Outcome]:
        runs, outcomes, header = missing[1][part], list[Outcome](), self._reader.header
        if not len(runs):
            return outcomes
        with prepared(self._store, self._model) as model:
            if model.certain and changed_parts(
                header.models[header.current].fingerprint, model.fingerprint()
            ):
                raise ModelError("the model has changed since this graph was made; make it again")
            job = SamplingContext(self._reader, model)
            job.setup(model.cores)
            while len(runs) and not (outcomes and outcomes[-1].error):
                name = f"{FINISHED}{missing[0]}-{part}-{len(outcomes)}"
                outcomes.append(sample(lambda: job, Assignment(runs, name, points=self._reader.points(runs))))
                runs = outcomes[-1].unmade(runs)
        return outcomes

    def store(self, *parts: list[Outcome]) -> RunTable:
        outcomes = [outcome for part in parts for outcome in part]
        if unstored := [entry for outcome in outcomes for entry in outcome.unstored]:
            header = self._reader.header  # the next writer takes them in, also if this one cannot begin
            Spool(self._store.storage, header).keep(FINISHED + secrets.token_hex(8), unstored, header.stamp)
        if outcomes:
            with self._store.writer() as writer, writer.flushing():
                if (header := self._reader.header).current >= 0 and os.getpid() == self._process:
                    forget_written_data(writer, self._model, header.models[header.current].fingerprint)
                if writer.header.stamp == self._reader.header.stamp:
                    for outcome in outcomes:
                        for entry in (
                            () if outcome.in_journal else outcome.entries
                        ):  # or the writer has read them
                            writer.record(entry)
                for outcome in outcomes:
                    if outcome.error:
                        raise outcome.error
        return self._store.snapshot()

    def shared(self, table: RunTable) -> Any:
        selection = self._store.selection(table)
        with suppress(ModelError, IndexError):  # too few values, which `result` puts into words
            selection.check()
            return self._store.design.shared(
                self._store.inputs.bases, selection.fitted_samples(in_order)[0], selection.analysis
            )

    def result(self, table: RunTable, first: Any = None) -> Expansion:
        return announced(self._store.result(table, Backend(workers=1), first))
