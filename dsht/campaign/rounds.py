"""Sampling, round after round."""

import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.campaign.changes import (
    forget_written_data,
    has_runs_of_its_model,
    is_same_model,
    reconcile,
    warn_of_absent_outputs,
    with_model,
)
from dsht.campaign.stored import CampaignStore
from dsht.design import Evidence, Sample
from dsht.errors import warn
from dsht.graph.backend import Backend
from dsht.graph.progress import progress_bar
from dsht.models import Model, Setting, as_model
from dsht.store import Folder, ModelVersion, RunTable, StoreWriter, UnwritableStoreError
from dsht.store.rate import noting_rate
from dsht.surrogate import Parts


@dataclass(frozen=True)
class Options:
    """How to run a model: the keywords of `learn`."""

    vectorized: bool = False
    timeout: float | None = None
    retry_failed: bool = False
    accept_changed_model: bool = False
    progress: bool = False
    client: Any = None
    workers: int | None = None
    gradients: bool = False

    def __post_init__(self) -> None:
        self.backend  # noqa: B018  (which checks its arguments)

    @cached_property
    def backend(self) -> Backend:
        return Backend(self.client, self.workers, self.progress)


def model_for(store: CampaignStore, model: Any, options: Options) -> Model:
    found = as_model(
        model, vectorized=options.vectorized, timeout=options.timeout, gradients=options.gradients
    )
    if found.gradients and not store.design.uses_gradients:
        raise ValueError(
            f"a {store.design.kind} design does not use gradients; turn them off, or use a scatter"
        )
    return found


@contextmanager
def prepared(store: CampaignStore, model: Model) -> Iterator[Model]:
    """Run folders go beside a local store, and into the working folder for a remote one."""
    storage = store.storage
    if storage.is_persistent:
        home = storage.path.parent if isinstance(storage, Folder) else Path.cwd()
        folder = home / (Path(storage.address).name.removesuffix(".zarr") + ".runs")
    else:
        folder = Path(tempfile.gettempdir()) / f"dsht-{secrets.token_hex(6)}.runs"
    layouts = header.outputs.values() if (header := store.header()) else ()
    has_gradients = not all(layout.are_values.all() for layout in layouts)
    ready = model.prepare(replace(Setting.of(store.inputs, folder, store.id), has_gradients=has_gradients))
    try:
        yield ready
    finally:
        ready.stop()
        with suppress(OSError):
            folder.rmdir()  # only if no run folder was kept


class Driver:
    """Holds a store, and takes it through the design's rounds."""

    def __init__(self, store: CampaignStore, writer: StoreWriter, options: Options) -> None:
        self._store, self._writer, self._options = store, writer, options
        self._result: Parts | None = None  # of the runs as they are
        self._fingerprint: dict[str, str] | None = None  # of the model, before any run

    def result(self) -> Parts:
        self._result = self._result or self._store.result(self._writer, self._options.backend)
        return self._result

    def _samples(self) -> list[Sample]:
        selection = self._store.selection(self._writer)
        selection.check()
        return selection.fitted_samples(self._options.backend.schedule)

    def rounds(self, retry: Iterable[int]) -> Iterator[Array]:
        """The runs to make in each round that has any, with their points stored. The caller makes them."""
        writer, design, bases = self._writer, self._store.design, self._store.inputs.bases
        evidence = Evidence(
            lambda: self.result().fitted.errors.max(),
            self._samples,
            self._store.inputs,
            self._store.selection(writer).analysis,
            self._options.backend.schedule,
        )
        writer.append(design.propose(bases, writer))
        while True:
            if len(runs := open_runs(self._store, writer, retry)):
                self._result = None
                yield runs
            if writer.has_ended or not writer.append(design.propose(bases, writer, evidence)):
                with suppress(UnwritableStoreError):  # a full disk must not cost the result
                    writer.amend(has_ended=True)
                return
            retry, self._result = (), None

    def model_rounds(self, model: Model, *, is_last: bool = False) -> Iterator[Array]:
        """The same, with the store ready for this model. One that `is_last` needs no fingerprint."""
        writer, options = self._writer, self._options
        if model.output_names:
            self._store.selection(writer).analysis.require_outputs(model.output_names)
            self._store.design.require_outputs(model.output_names)
        fingerprint = self._fingerprint = None if is_last else model.fingerprint()
        version = ModelVersion(str(model), fingerprint, model.shares_state and options.backend.is_threaded)
        # If the model has never given a value, its failures are its own fault, so they are made again.
        is_mended = not writer.state.done.any() or not is_same_model(writer.header.fingerprint, fingerprint)
        mixes = reconcile(writer, model, version, options.accept_changed_model, options.retry_failed)
        faults, is_mended = writer.state.faults(), is_mended and not has_runs_of_its_model(writer)
        own = [run for run in faults if is_mended and writer.state.models[run] >= 0]
        if outputs := writer.state.columns:
            self._store.require_room(writer, outputs)
        for runs in self.rounds(faults if options.retry_failed else own):
            if not options.retry_failed:  # which may bring an output that no run has yet
                self._store.selection(writer).check()
            with writer.writing():
                models, number = with_model(writer.header, version)
                writer.amend(models=models, current=number, mixed=writer.header.mixed or mixes)
            yield runs

    def sample(self, model: Model, is_last: bool) -> None:
        admit = partial(self._store.require_room, self._writer)
        with self._options.backend.sampler(self._writer, model, admit) as sample, ExitStack() as stack:
            stack.callback(lambda: forget_written_data(self._writer, model, self._fingerprint))
            bar = None  # one for all rounds, which grows with them
            for runs in self.model_rounds(model, is_last=is_last):
                total = self._store.design.size(self._store.inputs.bases, self._writer)
                done = max(total - len(runs), 0)
                if bar is None:
                    bar = stack.enter_context(
                        progress_bar(self._options.progress, done + len(runs), "run", initial=done)
                    )
                bar.total = done + len(runs)
                bar.update(done - bar.n)
                with noting_rate(self._writer, runs, bar.update) as advance:
                    sample(runs, advance)
        warn_of_absent_outputs(self._writer, model, self._store.inputs.names)


@contextmanager
def sampled(
    store: CampaignStore, model: Any, options: Options, *, is_last: bool = False
) -> Iterator[tuple[Driver, StoreWriter]]:
    """Makes every missing run, and then still holds the store."""
    model = model_for(store, model, options)
    for message in store.inputs.warnings:  # which is worth knowing before the runs
        warn(message)
    with prepared(store, model) as ready, store.writer() as writer:
        driver = Driver(store, writer, options)
        try:
            driver.sample(ready, is_last)
            yield driver, writer
        except ValueError as error:
            if (outputs := writer.state.outputs) and not store.storage.is_persistent:
                runs = np.flatnonzero(writer.state.done)
                tables = {name: writer.rows(outputs.only(name), runs) for name in outputs.names}
                values = {name: outputs.only(name).shaped(table) for name, table in tables.items()}
                vars(error).update(points=writer.points(runs), values=values)
                error.add_note(
                    "There is no store, so this error keeps the runs: its `points` and `values` suit `fit`."
                )
            raise


def open_runs(store: CampaignStore, table: RunTable, retry: Iterable[int]) -> Array:
    """The campaign's missing runs, and then those in `retry`."""
    runs = store.design.select(store.inputs.bases, table)
    return np.concatenate([runs[~table.finished[runs]], runs[np.isin(runs, list(retry))]])
