"""A result's figures, as text or as JSON."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dsht.cli.terminal import show
from dsht.expansion import Failure, Series, Sobol
from dsht.report import text_summary
from dsht.report.quantity import Quantity


def show_result(series: Series, as_json: bool) -> None:
    if not as_json:
        show(text_summary(series))
        return
    record = series._record
    runs = run_counts(record.total, record.done, len(record.failures))
    show_json(document(runs, series.input_names, record.failures, series))


def show_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def run_counts(total: int, done: int, failed: int) -> dict[str, int]:
    return {"total": int(total), "done": int(done), "failed": int(failed)}


def document(
    runs: dict[str, int], names: Sequence[str], failures: Iterable[Failure], series: Series | None
) -> dict[str, Any]:
    """What --json prints. Without a result yet, it has no outputs."""
    return {
        "runs": runs,
        "outputs": {} if series is None else {name: _output(series, name) for name in series.output_names},
        "failures": [
            {"run": int(run), "point": _by_name(names, point), "reason": reason}
            for run, point, reason in failures
        ],
        "warnings": [] if series is None else list(series.warnings),
    }


def _output(series: Series, name: str) -> dict[str, Any]:
    part = series[name]
    figures = {"mean": _plain(part.mean), "std": _plain(part.std), "error": _plain(part.error)}
    figures |= {"terms": len(part.indices), **_indices(part.sobol())}
    if not part._outputs.is_scalar:
        whole = Quantity(name, series, series._outputs.columns(name))
        figures["pooled"] = {"error": _plain(whole.error), **_indices(whole.sobol)}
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
