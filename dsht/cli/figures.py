"""Printing a result or a campaign's status, as text or as JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsht.campaign import Status
from dsht.cli.terminal import show
from dsht.inputs import Inputs
from dsht.inputs.estimation import ESTIMATED
from dsht.report.quantity import Quantity, quantities
from dsht.report.summary import text_summary
from dsht.report.table import TextTable, as_text
from dsht.statistics.failure import failure_figures
from dsht.statistics.series import Series, moment_intervals, parts_of, pooled_sobol
from dsht.statistics.sobol import Sobol, shapley_effects
from dsht.wording import shown

MAX_GROUP_TABLES = 4  # outputs whose Sobol indices by group are printed; JSON has all

Groups = Mapping[str, Sequence[str]]


def show_result(
    series: Series, as_json: bool, groups: Groups | None = None, notes: Sequence[str] = ()
) -> None:
    if as_json:
        content = document(status_of(series), parts_of(series).inputs, series, groups)
        show_json(content | {"notes": list(notes)})
        return
    show(text_summary(series))
    for quantity in quantities(series)[:MAX_GROUP_TABLES] if groups else ():
        show(_groups_text(quantity, groups or {}))


def _groups_text(quantity: Quantity, groups: Groups) -> str:
    shares = {name: quantity.sobol.group(members) for name, members in groups.items()}
    rows = [(shown(name), f"{share.first:.4f}", f"{share.total:.4f}") for name, share in shares.items()]
    return as_text(
        TextTable(f"\nSobol indices of {quantity.label}, by group", ["group", "first", "total"], rows)
    )


def counts(status: Status) -> str:
    failed = f"{status.failed:,} of {status.total:,} failed" if status.failed else "0 failed"
    lacking = f" ({len(status.incomplete):,} lack an output)" if status.incomplete else ""
    return f"{status.done:,} of {status.total:,} runs done{lacking}, {failed}, {status.missing:,} missing"


def show_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def status_of(series: Series) -> Status:
    record, failed = parts_of(series).record, len(series.failures)
    return Status(record.total, record.done, failed, record.total - record.done - failed, record.failures)


def document(
    status: Status,
    inputs: Inputs,
    series: Series | None = None,
    groups: Groups | None = None,
    level: float | None = None,
) -> dict[str, Any]:
    """What --json prints. Without a result yet, it has no outputs."""
    content: dict[str, Any] = {
        "runs": {"total": int(status.total), "done": int(status.done), "failed": int(status.failed)},
        "outputs": {},
        "failures": [
            {"run": int(run), "point": _point(inputs, point), "reason": reason}
            for run, point, reason in status.failures
        ],
        "warnings": [],
    }
    if series is not None:
        content["outputs"] = {name: _output(series[name], groups, level) for name in series.output_names}
        content["warnings"] = list(series.warnings)
        if estimated := parts_of(series).record.made.get(ESTIMATED):
            content["estimated_inputs"] = estimated
        if own := failure_figures(parts_of(series)):
            content |= {"probability": own.probability, "probability_interval": list(own.interval)}
            modes, index = [mode._asdict() for mode in own.modes], json_numbers(own.reliability_index)
            content["reliability"] = own._asdict() | {"modes": modes, "reliability_index": index}
    for (one, other), value in inputs.correlation.items():  # nested as in a file's [correlation]
        content.setdefault("correlation", {}).setdefault(one, {})[other] = value
    return content


def _point(inputs: Inputs, point: Sequence[float]) -> dict[str, Any]:
    pairs = zip(inputs.names, inputs.labelled(point), strict=True)
    return {name: json_numbers(x) if isinstance(x, float) else x for name, x in pairs}


def _output(part: Series, groups: Groups | None, level: float | None) -> dict[str, Any]:
    whole, record = Quantity(part), parts_of(part).record
    figures: dict[str, Any] = {}
    for name, ends in zip(("mean", "std"), moment_intervals(part, level), strict=True):
        figures |= {name: json_numbers(getattr(part, name)), f"{name}_interval": json_numbers(ends)}
    figures["error"] = json_numbers(part.error)
    figures |= {"terms": len(part.indices), "runs": int(record.counts.get(whole.label, record.done))}
    figures |= {"log": True} if parts_of(part).log_names else {}
    figures |= {"shape": list(whole.output.shape)} if whole.output.shape else {}
    figures |= {"axis": {"name": part.axis.name, "values": list(part.axis.values)}} if part.axis else {}
    if not record.has_indices:
        return figures
    figures |= _indices(sobol := part.sobol(level))
    if whole.output.shape:
        figures["pooled"] = {"error": json_numbers(whole.error), **_indices(pooled_sobol(part, level))}
    if whole.label_means:
        figures["mean_by_label"] = {
            name: _by_name(list(map(str, means)), list(means.values()))
            for name, means in whole.label_means.items()
        }
    if groups:
        shares = {group: sobol.group(members) for group, members in groups.items()}
        figures["groups"] = {
            group: {"first": json_numbers(share.first), "total": json_numbers(share.total)}
            for group, share in shares.items()
        }
    return figures


def _indices(sobol: Sobol) -> dict[str, Any]:
    return {
        "first": _by_name(sobol.names, sobol.first),
        "total": _by_name(sobol.names, sobol.total),
        "shapley": _by_name(sobol.names, shapley_effects(sobol)),
        "first_interval": _by_name(sobol.names, np.moveaxis(sobol.first_interval, 0, 1)),
        "total_interval": _by_name(sobol.names, np.moveaxis(sobol.total_interval, 0, 1)),
    }


def _by_name(names: Sequence[str], values: Any) -> dict[str, Any]:
    return dict(zip(names, json_numbers(values), strict=True))


def json_numbers(values: Any) -> Any:
    """Numbers and lists of them, with None for what is undefined."""
    array = np.asarray(values)
    if np.iscomplexobj(array):
        return {"real": json_numbers(array.real), "imag": json_numbers(array.imag)}
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
