"""The three calls that most users need."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsht.campaign.adding import joined_values, require_in_range, require_same_rows
from dsht.campaign.campaign import Campaign, store_of
from dsht.campaign.plan import checked_cost
from dsht.campaign.recovery import announced
from dsht.campaign.rounds import Options, sampled
from dsht.campaign.stored import CampaignStore, design_of, inputs_of
from dsht.design import FEWEST_RUNS, Design
from dsht.design.analysis import named_options
from dsht.errors import StoreError, warn, whole_number
from dsht.graph.backend import Backend
from dsht.inputs import Inputs
from dsht.inputs.estimation import ESTIMATED, estimated_inputs
from dsht.regression.design import Scatter
from dsht.result import Expansion
from dsht.run_tables.bounds import within_bounds
from dsht.store import Damaged, Entry, locate, read_root
from dsht.store.reader import shared_columns
from dsht.store.results import RESULT, read_result
from dsht.store.state import RunState
from dsht.surrogate import Outputs, RunData
from dsht.surrogate.outputs import IN_MASK


def learn(
    model: Any,
    inputs: Any,
    design: Design,
    *,
    vectorized: bool = False,
    store: Any = None,
    client: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    accept_changed_model: bool = False,
    progress: bool = False,
    gradients: bool = False,
    quick: bool = False,
    log: bool | str | Sequence[str] = False,
    coarse: Any = None,
    expand: bool = True,
) -> Expansion:
    """Run `model` at the points of `design`, and recover its sparse expansion.

    model: takes `(inputs,)` and returns a number, an array or a dict of those; or a Command or UMBridge.
    inputs: a list or dict of bases, SciPy distributions and fixed numbers; or a Correlated of those.
    vectorized: the model takes `(runs, inputs)`, and returns `(runs,)` or `(runs, ...)`.
    store: a path or URL. Each run is kept there as it ends, and the same call again makes only missing ones.
    client: a `dask.distributed.Client`. Without one, the model runs on `workers` threads, one a core.
    timeout: seconds for one call of the model, which then runs in a process of its own.
    retry_failed: make again the store's runs that failed, or failed to give some output.
    accept_changed_model: carry on although the model differs from the one that made the stored runs.
    progress: show bars on standard error.
    gradients: the model gives derivatives too; a function returns `(value, gradient)`.
    quick: leave out the Gaussian processes: several times faster, often less accurate.
    log: expand log y, for all outputs or those named. Every figure but the coefficients is still that of y.
    coarse: the result of a cheaper model of the same inputs, or its path, to build on.
    expand: if false, keep the most accurate surrogate as it is, even if it is no polynomial.
    """
    stored = store_of(Campaign(inputs, design, store)).analysed(named_options(quick, log, coarse, expand))
    options = Options(
        vectorized, timeout, retry_failed, accept_changed_model, progress, client, workers, gradients
    )
    with sampled(stored, model, options, is_last=store is None) as (driver, _):
        return announced(driver.result())


def fit(
    points: Any,
    values: Any,
    inputs: Any,
    *,
    client: Any = None,
    workers: int | None = None,
    seed: int = 0,
    gradients: Any = None,
    progress: bool = False,
    quick: bool = False,
    log: bool | str | Sequence[str] = False,
    coarse: Any = None,
    expand: bool = True,
) -> Expansion:
    """An expansion from runs that exist, one a row. Each output uses the rows in which it has a value.

    points: `(runs, inputs)`, or a data frame whose columns are matched by name.
    inputs: as for `learn`; or "estimate", to estimate each column's distribution from the points.
    values: `(runs,)` or `(runs, ...)`, or a dict or data frame of outputs by name.
    gradients: `(runs, inputs)` or `(runs, inputs, ...)`, or a dict of those by output name.
    The other keywords are those of `learn`.
    """
    made = {}
    if isinstance(inputs, str) and inputs == "estimate":
        inputs, made[ESTIMATED] = estimated_inputs(points)
    declared, backend = Inputs.of_runs(inputs, Scatter.sizes, points), Backend(client, workers, progress)
    x, seed = within_bounds(declared, declared.as_points(points)), whole_number("seed", seed, 0)
    require_same_rows(points, values)
    outputs, table = Outputs.gather(joined_values(declared, values, gradients, len(x), points), len(x))
    rows, has_point = np.arange(len(x)), np.asarray(np.isfinite(x).all(axis=1))
    state, known = RunState(len(x), ()), table if has_point.all() else table[has_point]
    state.mark(rows[has_point], outputs, known)
    has_value = state.has(outputs)[:, outputs.are_values]
    if (most := int(has_value.sum(axis=0).max())) < FEWEST_RUNS:
        raise ValueError(
            f"too few rows: {most} of {len(x)} are complete; a fit needs at least {FEWEST_RUNS} runs"
        )
    design = Scatter(most, seed=seed)
    checked_cost(declared, design, int(outputs.are_values @ outputs.widths))
    require_in_range(declared, x, np.asarray(has_value.any(axis=1)))
    store = CampaignStore(declared, design, locate(None)).analysed(named_options(quick, log, coarse, expand))
    with store.writer() as writer:
        writer.append([x], origin="a table")
        entries = Entry.of(rows[has_point], outputs, known)
        for entry in entries + (
            [] if has_point.all() else [Entry.failure(rows[~has_point], "an input is missing")]
        ):
            writer.record(entry)
        store.selection(writer).analysis.require_outputs(outputs.names)
        left_out = "rows have missing or infinite values, and were left out"
        parts = store.selection(writer).recover(backend.schedule, left_out=left_out)
        derivatives = store.selection(writer).gradients(parts.outputs, rows)
    kept = table if parts.outputs == outputs else table[:, shared_columns(parts.outputs, outputs)[1]]
    kept[:, parts.outputs.masked] = IN_MASK
    record = replace(parts.record, design={"kind": "table", "seed": seed}, runs=RunData(rows, x.copy(), kept))
    return announced(parts._replace(record=replace(record, gradients=derivatives, made=record.made | made)))


def load(path: Any, *, inputs: Any = None) -> Expansion:
    """What `Expansion.save` wrote, or a finished campaign's result.

    Stores hold no code, so pass `inputs` again if one of them is a basis of your own.
    """
    storage = locate(path)
    if (header := read_root(storage)) is None:
        raise StoreError(f"there is no store at {storage.address}")
    if header["kind"] == "result":
        parts = read_result(storage)
        return Expansion(parts.with_inputs(inputs_of(parts.inputs, inputs)))
    if header["has_result"]:
        try:
            parts = read_result(storage, RESULT)
            own = inputs_of(Inputs.restore(header["inputs"], parts.inputs.fields), inputs)
            parts = parts.with_inputs(own)
            if parts.surrogate.latent.loadings:
                parts = CampaignStore(own, design_of(header["design"]), storage).with_runs(parts)
            return Expansion(parts)
        except Damaged as error:
            warn(f"{error}, so the result is worked out again from the runs")
    campaign = Campaign.open(path, inputs=inputs)
    if (status := campaign.status()).missing:
        raise StoreError(
            f"the campaign in {storage.address} is not finished: {status.missing:,} of {status.total:,} runs "
            "are missing. `dsht show` prints the result so far"
        )
    return campaign.recover()


def result_so_far(store: CampaignStore) -> Expansion:
    """Of a campaign that is finished, running or stopped. Nothing is written, and no warning is issued."""
    table = store.snapshot()
    parts = store.stored_result(table) or store.selection(table).recover(Backend().schedule, interim=True)
    return Expansion(parts)
