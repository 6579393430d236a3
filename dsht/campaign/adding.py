"""Taking in runs that were made elsewhere: a table's, or another store's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.campaign.changes import changed_parts, has_runs_of_its_model, with_model
from dsht.campaign.exchange import agree, entries_in, fitting
from dsht.campaign.recovery import Status
from dsht.campaign.rounds import Driver, Options
from dsht.campaign.stored import CampaignStore, design_of
from dsht.errors import StoreError, listing, warn
from dsht.inputs import Inputs
from dsht.run_tables.bounds import within_bounds
from dsht.store import Entry, ModelVersion, RunTable, locate, read_header, read_root
from dsht.store.arrays import most_rows
from dsht.store.geometry import read_inputs
from dsht.store.header import UNKNOWN
from dsht.store.results import read_result
from dsht.surrogate.derivatives import run_columns, with_gradients

_SAME = 1e-9  # points and values that differ by less have only lost digits in a file


@dataclass(frozen=True, eq=False)
class Source:
    """Runs to add. The entries number them by their rows in `points`."""

    name: str
    points: Array
    entries: list[Entry]
    model: ModelVersion | None = None
    mixed: bool = False

    @classmethod
    def of_table(
        cls, inputs: Inputs, points: Any, values: Any, name: str = "a table", gradients: Any = None
    ) -> "Source":
        x = within_bounds(inputs, inputs.as_points(points))
        require_same_rows(points, values)
        values = joined_values(inputs, values, gradients, len(x), points)
        return cls(name, x, entries_in(np.arange(len(x)), values) if len(x) else [])

    @classmethod
    def of_store(cls, inputs: Inputs, path: Any) -> "Source":
        """A campaign's finished runs, or those that a saved result was fitted to."""
        storage = locate(path)
        if (fields := read_root(storage)) is None:
            raise StoreError(f"there is no store at {storage.address}")
        theirs = read_inputs(storage, fields["inputs"])
        if set(theirs.names) != set(inputs.names):
            raise StoreError(
                f"{storage.address} belongs to another model: its inputs are {listing(theirs.names)}, "
                f"not {listing(inputs.names)}"
            )
        for name in (
            name for name, one in inputs.fields.items() if not one.has_modes_of(theirs.fields.get(name))
        ):
            raise StoreError(
                f"{storage.address} has other modes for {name!r}, so its points mean other fields"
            )
        if (header := None if fields["kind"] == "result" else read_header(storage)) is None:
            parts = read_result(storage)
            if (data := parts.record.runs) is None:
                raise StoreError(
                    f"{storage.address} is a saved result without its runs; add their table or store"
                )
            entries = Entry.of(
                np.arange(len(data.points)),
                *run_columns(parts.outputs, theirs.names, data, parts.record.gradients),
            )
            model = ModelVersion(parts.record.made.get("model", ""), parts.record.fingerprint)
            return cls(
                storage.address,
                _ours(inputs, theirs, data.points),
                entries,
                model if model.fingerprint else None,
            )
        table = RunTable(storage, header, design_of(header.design), theirs.bases)
        if lost := np.count_nonzero(table.had_values & ~table.finished):
            warn(f"{storage.address} is damaged: {lost:,} of its runs cannot be read, and were left out")
        runs, row_of = np.flatnonzero(table.finished), np.cumsum(table.finished) - 1
        mesh = cache(table.mesh)
        entries = [
            replace(entry, runs=row_of[entry.runs], outputs=entry.outputs and entry.outputs.with_meshes(mesh))
            for entry in table.usual_entries()
        ]
        name = header.models[header.current].name if header.current >= 0 else ""
        version = ModelVersion(name, header.fingerprint) if has_runs_of_its_model(table) else None
        return cls(storage.address, _ours(inputs, theirs, table.points(runs)), entries, version, header.mixed)


def _ours(inputs: Inputs, theirs: Inputs, points: Array) -> Array:
    """Another store's points. It may list the inputs, and the labels of a choice, in another order."""
    columns = dict(zip(theirs.names, points.T, strict=True))
    for j, choice in theirs.choices.items():
        columns[theirs.names[j]] = np.array([choice.label(x) for x in points[:, j].tolist()], object)
    for j, choice in inputs.choices.items():
        if choice.is_text and columns[name := inputs.names[j]].dtype != object:  # numbers, but no positions
            columns[name] = np.array([f"{x:.15g}" for x in columns[name].tolist()], object)
    return inputs.as_points(columns)


def add(store: CampaignStore, source: Source, accept: bool, expected: dict[str, str] | None = None) -> Status:
    """`expected` is the fingerprint of the campaign's model, if known. A refusal changes nothing."""
    has_point: Any = np.isfinite(source.points).all(axis=1)
    require_in_range(store.inputs, source.points, has_point)
    _checked_entries(store.snapshot(), source, accept, expected)
    if not has_point.all():
        warn(f"{(~has_point).sum():,} of {len(has_point):,} rows lack an input's value, and were left out")
    with store.writer() as writer:
        entries = [e.only(has_point[e.runs]) for e in _checked_entries(writer, source, accept, expected)]
        writer.append(store.design.propose(store.inputs.bases, writer))
        runs, is_news = _places(writer, source.points, entries)
        number = UNKNOWN
        if is_news.any() and source.model and source.model.fingerprint:
            models, number = with_model(writer.header, source.model)
            known = (writer.header.fingerprint if has_runs_of_its_model(writer) else None) or expected
            mixed = writer.header.mixed or (source.mixed and not accept)
            writer.amend(models=models, fingerprint=known or source.model.fingerprint, mixed=mixed)

        def take(rows: Array) -> None:
            if parts := [entry.only(rows[entry.runs]) for entry in entries if rows[entry.runs].any()]:
                writer.take([replace(entry, runs=runs[entry.runs], model=number) for entry in parts])

        # The other rows may be later batches of the same grid, whose points follow from the values so far.
        while writer.header.batches[0].factors and (is_news & (runs >= 0)).any() and (runs < 0).any():
            take(is_news & (runs >= 0))
            is_news, total = is_news & (runs < 0), writer.header.total
            next(Driver(store, writer, Options()).rounds(()), None)
            if writer.header.total > total:
                runs, is_news = _places(writer, source.points, entries)
        new = is_news & (runs < 0)
        runs[new] = writer.header.total + np.arange(new.sum())
        writer.append([source.points[new]], origin=f"added from {source.name}")
        take(is_news)
        return store.selection(writer).status


def joined_values(inputs: Inputs, values: Any, gradients: Any, runs: int | None, points: Any) -> Any:
    """The `values`, with any `gradients` as further outputs."""
    if gradients is None or gradients is False:
        return values
    if gradients is True:
        raise TypeError("gradients must be the derivatives here, of shape (runs, inputs), not True")
    require_same_rows(points, gradients, "gradients")
    if isinstance(values, list | tuple) and values and all(isinstance(one, Mapping) for one in values):
        values = {name: [one.get(name) for one in values] for name in values[0]}  # from a dict for each run
    return with_gradients(values, gradients, runs, inputs.names, inputs.differentiable)


def require_same_rows(points: Any, values: Any, name: str = "values") -> None:
    if hasattr(points, "iloc") and hasattr(values, "iloc") and not points.index.equals(values.index):
        labels = points.index.sort_values(), values.index.sort_values()
        if labels[0].equals(labels[1]):
            raise ValueError(
                f"points and {name} list their rows in different orders; use {name}.loc[points.index]"
            )


def require_in_range(inputs: Inputs, x: Array, used: Array) -> None:
    outside = inputs.outside(x) & used[:, None]
    for row, j in np.argwhere(outside)[:1]:
        low, high = inputs.bases[j].support
        allowed = f"it is fixed at {low:.10g}" if low == high else f"its range is [{low:.10g}, {high:.10g}]"
        if low < x[row, j] < high:
            nearest = inputs.bases[j].nearest(x[row, [j]])[0]
            raise ValueError(
                f"input {inputs.names[j]!r} is discrete, and cannot take the value {x[row, j]:.10g} "
                f"of row {row} (counted from 0); the nearest that it takes is {nearest:.10g}"
            )
        raise ValueError(
            f"input {inputs.names[j]!r} is outside its range in {outside[:, j].sum():,} of {len(x):,} rows: "
            f"{allowed}, but row {row} (counted from 0) has {x[row, j]:.10g}"
        )


def _checked_entries(
    table: RunTable, source: Source, accept: bool, expected: dict[str, str] | None
) -> list[Entry]:
    ours = (table.header.fingerprint if has_runs_of_its_model(table) else None) or expected
    if not accept and (changed := changed_parts(ours, source.model.fingerprint if source.model else None)):
        raise StoreError(
            f"the runs in {source.name} were made by another model (it differs in {listing(changed)}), so "
            "none was added. If both give the same values, pass accept_changed_model=True "
            "(--accept-changed-model)"
        )
    return fitting(table, source.entries, f"the runs in {source.name}", is_added=True)


def _places(table: RunTable, points: Array, entries: list[Entry]) -> tuple[Array, Array]:
    """For each row: the table's run that it is, or -1; and whether it brings anything new.

    A row is a run at the same point whose values agree with it, or which has none. No run stands for two
    rows, so replicates stay replicates.
    """
    runs, is_news, others = np.full(len(points), -1), np.zeros(len(points), bool), 0
    known, rivals = _runs_at(table, points)
    is_free, finished, done = np.ones(len(known), bool), table.finished[known], table.state.done[known]
    for entry in sorted(entries, key=lambda entry: entry.values is None):  # values choose first
        is_news[entry.runs], has_value = True, entry.has_value
        values = np.zeros((len(entry.runs), 0)) if entry.values is None else entry.values
        stored = table.rows(entry.outputs, known) if entry.outputs else np.zeros((len(known), 0))
        for row, given in zip(entry.runs.tolist(), values, strict=True):
            if row not in rivals or not len(free := rivals[row][is_free[rivals[row]]]):
                continue
            if not (fits := agree(stored[free], given, _SAME)).any():
                others += 1
                continue
            best = free[np.argmax(fits * (1 + finished[free] + (done[free] == has_value)))]
            runs[row], is_free[best] = known[best], False
            is_news[row] = not finished[best] or (np.isfinite(given) & ~np.isfinite(stored[best])).any()
    if others:
        warn(
            f"{others:,} added runs have other values than stored runs at the same points. They are kept as "
            "replicates, which is right only if the model is noisy"
        )
    return runs, is_news


def _runs_at(table: RunTable, points: Array) -> tuple[Array, dict[int, Array]]:
    """The table's runs at any of the points; and for each row that has some, their places among those.

    Points that are the same are close in any projection, so one sorted projection finds the candidates.
    """
    sizes = np.fmax.reduce(np.abs(points), initial=1e-290)
    spreads = np.fmax.reduce(np.abs(points - points[:1]), initial=0)
    slack = np.minimum(_SAME * sizes, np.where(spreads > 0, 1e-4 * spreads, np.inf))
    weights = np.random.default_rng(0).dirichlet(np.ones(len(slack))) / slack
    total, step = table.header.total, most_rows(len(slack))
    keys = np.concatenate(
        [table.points(np.arange(k, min(k + step, total))) @ weights for k in range(0, total, step)]
    )
    order, wanted = np.argsort(keys), points @ weights
    firsts, lasts = np.searchsorted(keys[order], [wanted - 2, wanted + 2]).tolist()
    spans = {
        row: (first, last)
        for row, (first, last) in enumerate(zip(firsts, lasts, strict=True))
        if last > first
    }
    known = np.unique(np.concatenate([order[:0], *(order[slice(*span)] for span in set(spans.values()))]))
    near, found, rivals = table.points(known), dict[bytes, Array](), {}
    for row, span in spans.items():
        if (key := points[row].tobytes()) not in found:
            places = np.searchsorted(known, np.sort(order[slice(*span)]))
            found[key] = places[(np.abs(near[places] - points[row]) <= slack).all(axis=1)]
        rivals[row] = found[key]
    return known, rivals
