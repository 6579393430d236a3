"""A result as pandas and xarray objects. They hold copies, which users may change."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import optional, suggestion
from dsht.report.quantity import quantities
from dsht.statistics.series import Series, moment_intervals, parts_of
from dsht.surrogate import Outputs
from dsht.tables.writing import distinct

MOST_MULTIPLIED = 2**27  # numbers, up to which a dataset has a long field's coefficients and held-out runs
NOT_ORTHONORMAL = (
    "The inputs are correlated, so the terms are not orthonormal: the coefficients give predictions, "
    "but not the mean, the variance or any index."
)


def to_pandas(series: Series, table: str, level: float | None) -> Any:
    makers: dict[str, Callable[[Any, Series], Any]] = {
        "sobol": partial(_sobol, level=level),
        "moments": partial(_moments, level=level),
        "coefficients": _coefficients,
        "labels": _labels,
    }
    if table not in makers:
        raise ValueError(f"there is no table {table!r}; {suggestion(table, makers)}")
    return makers[table](optional("pandas", "frames"), series)


def index_columns(series: Series, level: float | None = None) -> dict[str, Array]:
    """Sobol indices with the ends of their intervals, and Shapley effects if the inputs are correlated."""
    sobol = series.sobol(level)
    names = [f"{kind}{end}" for kind in ("first", "total") for end in ("", "_low", "_high")]
    figures = [sobol.first, *sobol.first_interval, sobol.total, *sobol.total_interval]
    columns = dict(zip(names, figures, strict=True))
    return columns | ({"shapley": series.shapley()} if parts_of(series).inputs.correlation else {})


def _sobol(pandas: Any, series: Series, level: float | None) -> Any:
    outputs, count = parts_of(series).outputs, len(names := series.sobol().names)
    if outputs.is_scalar:
        index = pandas.Index(names, name="input")
    else:
        index = pandas.MultiIndex.from_product([outputs.labels, names], names=["output", "input"])
    figures = index_columns(series, level)
    columns = {name: figure.reshape(count, -1).T.ravel() for name, figure in figures.items()}
    axes = {name: np.repeat(values, count) for name, values in _axes(outputs, [*columns, "input"]).items()}
    return pandas.DataFrame(columns | axes, index)


def _moments(pandas: Any, series: Series, level: float | None) -> Any:
    outputs = parts_of(series).outputs
    columns = {name: np.ravel(getattr(series, name)) for name in ("mean", "std", "variance", "error")}
    names = [f"{name}_{end}" for name in ("mean", "std") for end in ("low", "high")]
    means, stds = moment_intervals(series, level)
    ends = dict(zip(names, map(np.ravel, [*means, *stds]), strict=True))
    index = pandas.Index(outputs.labels, name="output")
    return pandas.DataFrame(columns | _axes(outputs, columns | ends) | ends, index, copy=True)


def _coefficients(pandas: Any, series: Series) -> Any:
    parts = parts_of(series)
    index = pandas.MultiIndex.from_arrays(list(series.indices.T), names=series.input_names)
    columns = pandas.Index(parts.coefficient_labels, name="output")
    frame = pandas.DataFrame(parts.outputs.blanked(parts.terms.coefficients), index, columns, copy=True)
    frame.attrs |= {"convention": NOT_ORTHONORMAL} if parts.inputs.correlation else {}
    return frame


def _labels(pandas: Any, series: Series) -> Any:
    rows = [
        (one.label, name, label, weight, mean)
        for one in quantities(series)
        for name, means in one.label_means.items()
        for (label, mean), weight in zip(
            means.items(), one.parts.inputs.named_choices[name].weights, strict=True
        )
    ]
    frame = pandas.DataFrame(rows, columns=["output", "input", "label", "weight", "mean"], dtype=object)
    return frame.astype({"weight": float, "mean": float})


def _axes(outputs: Outputs, taken: Iterable[str]) -> dict[str, Array]:
    """The outputs' coordinates, renamed where a name is in use."""
    axes = outputs.coordinates
    return dict(zip(distinct(axes, [*taken, "output"], "_axis"), axes.values(), strict=True))


def to_xarray(series: Series, level: float | None) -> Any:
    xarray = optional("xarray", "frames")
    inputs, outputs, (surrogate, validation), record = parts_of(series)
    means, stds = moment_intervals(series, level)
    figures: dict[str, tuple[tuple[str, ...], Any]] = {
        "mean": ((), series.mean),
        "std": ((), series.std),
        "variance": ((), series.variance),
        "error": ((), series.error),
        "mean_interval": (("bound",), means),
        "std_interval": (("bound",), stds),
    }
    if record.has_indices:
        sobol = series.sobol(level)
        figures |= {name: (("input",), getattr(sobol, name)) for name in ("first", "total")}
        figures["first_interval"] = (("bound", "input"), sobol.first_interval)
        figures["total_interval"] = (("bound", "input"), sobol.total_interval)
    multiplied = max(len(series.indices), len(validation)) * outputs.width
    if not validation.loadings or multiplied <= MOST_MULTIPLIED:
        figures |= {"coefficients": (("term",), series.coefficients)} if surrogate.is_expansion else {}
        figures["observed"] = (("held_out",), outputs.shaped(validation.observed))
        figures["predicted"] = (("held_out",), outputs.shaped(validation.predicted))
    if inputs.correlation and record.has_indices:
        figures["shapley"] = (("input",), series.shapley())
    labels = outputs.shaped(np.array(outputs.labels))
    axes = _axes(outputs, [*figures, "indices", "input", "bound", "term", "held_out"])
    last = [f"dim_{k}" for k in range(labels.ndim)]
    if labels.ndim == 1:
        last = list(axes) if series.axis else ["output"]
    variables = {name: ((*dims, *last), np.array(values)) for name, (dims, values) in figures.items()}
    variables["indices"] = (("term", "coordinate" if inputs.fields else "input"), np.array(series.indices))
    if surrogate.is_log.any():
        sums = outputs.shaped(np.array(parts_of(series).coefficient_labels))
        variables["coefficients_of"] = (tuple(last), sums)
    coordinates = {"input": list(inputs.whole_names), "bound": ["low", "high"], "output": (last, labels)}
    coordinates |= {name: (last, values) for name, values in axes.items()}
    coordinates |= {"coordinate": list(inputs.names)} if inputs.fields else {}
    attributes: dict[str, Any] = {"runs": record.done, "failed": len(series.failures)}
    attributes |= {"convention": NOT_ORTHONORMAL} if inputs.correlation else {}
    return xarray.Dataset(variables, coordinates, attributes | {"warnings": "\n".join(series.warnings)})
