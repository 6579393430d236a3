"""A result's figures, as text or as JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsht.campaign.campaign import Status
from dsht.cli.terminal import show
from dsht.expansion import Series, Sobol
from dsht.report import text_summary
from dsht.report.quantity import Quantity, quantities

MOST_RANKINGS = 4

Groups = Mapping[str, Sequence[str]]


def show_result(
    series: Series, as_json: bool, groups: Groups | None = None, notes: Sequence[str] = ()
) -> None:
    if as_json:
        show_json(document(status_of(series), series.input_names, series, groups) | {"notes": list(notes)})
        return
    show(text_summary(series))
    for quantity in quantities(series)[:MOST_RANKINGS] if groups else ():
        show(_groups_text(quantity, groups or {}))


def _groups_text(quantity: Quantity, groups: Groups) -> str:
    shares = {name: quantity.sobol.group(members) for name, members in groups.items()}
    width = max(map(len, ["group", *groups]))
    rows = [f"{name:<{width}}  {share.first:<6.4f}  {share.total:.4f}" for name, share in shares.items()]
    return "\n".join(
        [f"\nSobol indices of {quantity.label}, by group", f"{'group':<{width}}  first   total", *rows]
    )


def show_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def status_of(series: Series) -> Status:
    record, failed = series._record, len(series.failures)
    return Status(record.total, record.done, failed, record.total - record.done - failed, record.failures)


def document(
    status: Status, names: Sequence[str], series: Series | None = None, groups: Groups | None = None
) -> dict[str, Any]:
    """What --json prints. Without a result yet, it has no outputs."""
    return {
        "runs": {"total": int(status.total), "done": int(status.done), "failed": int(status.failed)},
        "outputs": {}
        if series is None
        else {name: _output(series, name, groups) for name in series.output_names},
        "failures": [
            {"run": int(run), "point": _by_name(names, point), "reason": reason}
            for run, point, reason in status.failures
        ],
        "warnings": [] if series is None else list(series.warnings),
    }


def _output(series: Series, name: str, groups: Groups | None) -> dict[str, Any]:
    part = series[name]
    sobol = part.sobol()
    figures = {"mean": _plain(part.mean), "std": _plain(part.std), "error": _plain(part.error)}
    figures |= {"terms": len(part.indices), **_indices(sobol)}
    if not part._outputs.is_scalar:
        whole = Quantity(name, series, series._outputs.columns(name))
        figures["pooled"] = {"error": _plain(whole.error), **_indices(whole.sobol)}
    if groups:
        shares = {group: sobol.group(members) for group, members in groups.items()}
        figures["groups"] = {
            group: {"first": _plain(share.first), "total": _plain(share.total)}
            for group, share in shares.items()
        }
    return figures


def _indices(sobol: Sobol) -> dict[str, Any]:
    return {
        "first": _by_name(sobol.names, sobol.first),
        "total": _by_name(sobol.names, sobol.total),
        "first_interval": _by_name(sobol.names, np.moveaxis(sobol.first_interval, 0, 1)),
        "total_interval": _by_name(sobol.names, np.moveaxis(sobol.total_interval, 0, 1)),
    }


def _by_name(names: Sequence[str], values: Any) -> dict[str, Any]:
    return dict(zip(names, _plain(values), strict=True))


def _plain(values: Any) -> Any:
    """Numbers and lists of them, with None for what is undefined."""
    array = np.asarray(values)
    if np.iscomplexobj(array):
        return {"real": _plain(array.real), "imag": _plain(array.imag)}
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
