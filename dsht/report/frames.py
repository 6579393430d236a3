"""A result as pandas and xarray objects. They hold copies, which users may change."""

from typing import Any

import numpy as np

from dsht.errors import optional, suggestion
from dsht.expansion import Series


def to_pandas(series: Series, table: str) -> Any:
    makers = {"sobol": _sobol, "moments": _moments, "coefficients": _coefficients}
    if table not in makers:
        raise ValueError(f"there is no table {table!r}; {suggestion(table, makers)}")
    return makers[table](optional("pandas", "frames"), series)


def _sobol(pandas: Any, series: Series) -> Any:
    sobol = series.sobol()
    names = [f"{kind}{end}" for kind in ("first", "total") for end in ("", "_low", "_high")]
    columns = [sobol.first, *sobol.first_interval, sobol.total, *sobol.total_interval]
    if series._outputs.is_scalar:
        index = pandas.Index(series.input_names, name="input")
    else:
        levels = [series._outputs.labels, series.input_names]
        index = pandas.MultiIndex.from_product(levels, names=["output", "input"])
    return pandas.DataFrame({n: column.T.ravel() for n, column in zip(names, columns, strict=True)}, index)


def _moments(pandas: Any, series: Series) -> Any:
    columns = {name: np.ravel(getattr(series, name)) for name in ("mean", "std", "variance", "error")}
    return pandas.DataFrame(columns, pandas.Index(series._outputs.labels, name="output"), copy=True)


def _coefficients(pandas: Any, series: Series) -> Any:
    index = pandas.MultiIndex.from_arrays(list(series.indices.T), names=series.input_names)
    columns = pandas.Index(series._outputs.labels, name="output")
    return pandas.DataFrame(series._fitted.coefficients, index, columns, copy=True)


def to_xarray(series: Series) -> Any:
    xarray = optional("xarray", "frames")
    sobol, outputs, fitted = series.sobol(), series._outputs, series._fitted
    figures = {
        "mean": ((), series.mean),
        "std": ((), series.std),
        "variance": ((), series.variance),
        "error": ((), series.error),
        "first": (("input",), sobol.first),
        "total": (("input",), sobol.total),
        "first_interval": (("bound", "input"), sobol.first_interval),
        "total_interval": (("bound", "input"), sobol.total_interval),
        "coefficients": (("term",), series.coefficients),
        "observed": (("held_out",), outputs.shaped(fitted.observed)),
        "predicted": (("held_out",), outputs.shaped(fitted.predicted)),
    }
    last = () if outputs.is_scalar else ("output",)
    variables = {name: ((*axes, *last), np.array(values)) for name, (axes, values) in figures.items()}
    variables["indices"] = (("term", "input"), np.array(series.indices))
    labels = outputs.labels[0] if outputs.is_scalar else outputs.labels
    coordinates = {"input": list(series.input_names), "bound": ["low", "high"], "output": labels}
    attributes = {"runs": series._record.done, "failed": len(series.failures)}
    return xarray.Dataset(variables, coordinates, attributes | {"warnings": "\n".join(series.warnings)})
