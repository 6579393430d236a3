"""A result as the source of a Python module that needs only NumPy. Its code is `standalone.py`.

Users' text enters the source only through `repr` and `_docstring`, so it cannot become code.
"""

import textwrap
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from dsht.basis import Array, Basis, Choice, Polynomials
from dsht.basis.description import describe
from dsht.basis.marginal import Marginal
from dsht.basis.recurrence import Recurrence
from dsht.errors import warn
from dsht.statistics.accuracy import pooled_error
from dsht.surrogate import Parts, Terms
from dsht.version import __version__
from dsht.wording import counted, number

_DATA = "# The surrogate's data.\n"
_WIDTH = 100
# The table of a normal score: its reach, its pieces at the start and at most, and their degree. By judgement.
_REACH, _PIECES, _MOST_PIECES, _DEGREE = 8, 64, 4000, 12


def module_source(parts: Parts) -> Iterator[str]:
    """The module's text, in pieces. What cannot be exported is refused before the first is asked for."""
    inputs, terms = parts.inputs, parts.terms
    terms = terms._replace(coefficients=parts.outputs.blanked(terms.coefficients))
    scored: list[Marginal] = []
    degrees = np.abs(terms.indices).max(axis=0, initial=0).tolist()
    systems = [_system(*each, scored) for each in zip(inputs.names, inputs.bases, degrees, strict=True)]
    return _source(parts, terms, systems, [_score_pieces(marginal) for marginal in scored])


def _source(parts: Parts, terms: Terms, systems: list[dict[str, Any]], scores: list[Array]) -> Iterator[str]:
    inputs, outputs = parts.inputs, parts.outputs
    code = files("dsht.report").joinpath("standalone.py").read_text(encoding="utf-8")
    yield _docstring("\n".join(_description(parts, bool(scores))))
    yield code[code.index("\nfrom ") : code.index(_DATA)] + _DATA
    yield f"IS_REAL = {bool(parts.is_real)}  # if so, the surrogate is the real part of the sum\n"
    yield f"ARE_NAMED = {bool(inputs.named)}  # if not, a data frame's columns may also be taken in order\n"
    yield "\n# An input's functions take t = (x - shift) / scale; for some kinds, log(x - origin) or the\n"
    yield "# normal score stands for x. b[n+1] P[n+1] = (t - a[n]) P[n] - b[n] P[n-1] gives polynomials.\n"
    yield "INPUTS = [\n"
    for system in systems:
        yield (
            "    {\n"
            + "".join(f"        {key!r}: {value!r},\n" for key, value in system.items())
            + "    },\n"
        )
    yield "]\nOUTPUTS = [\n"
    for output in outputs:
        columns = outputs.columns(output.name)
        entry: dict = {"name": output.name, "shape": output.shape, "columns": (columns.start, columns.stop)}
        entry["log"] = bool(parts.surrogate.is_log[columns.start])
        yield f"    {entry | ({'axis': vars(output.axis)} if output.axis else {})!r},\n"
    yield "]\nSCORES = ["
    for pieces in scores:
        yield from _table(pieces)
        yield ", "
    # Tables are text, because Python needs far more memory to compile a long list of numbers.
    yield "]\n\n# A line for each term, of factors input:degree. Degree 0 is the constant 1.\n"
    yield 'INDICES = _indices("""\n'
    for index in terms.indices:
        used = np.flatnonzero(index)
        yield (" ".join(map("{}:{}".format, used.tolist(), index[used].tolist())) or "0:0") + "\n"
    yield '""")\n\n# A line for each term, with a number for each column of the outputs.\nCOEFFICIENTS = '
    if np.iscomplexobj(terms.coefficients):
        yield from _table(np.ascontiguousarray(terms.coefficients, complex).view(float))
        yield ".view(complex)  # from pairs of real and imaginary parts"
    else:
        yield from _table(terms.coefficients)
    yield "\n"


def _table(table: Array) -> Iterator[str]:
    yield f'_table({table.shape[1]}, """'
    for row in table:
        yield "\n" + " ".join(map(repr, row.tolist()))
    yield '\n""")' if len(table) else '""")'


def _system(name: str, basis: Basis, degree: int, scored: list[Marginal]) -> dict[str, Any]:
    """What `standalone.py` needs of one input, up to `degree`. Heavy tails are added to `scored`."""
    given = describe(basis)
    if (kind := given["kind"]) == "custom":
        raise ValueError(
            f"input {name!r} has your own basis {given['class']}, whose code a result does not hold; export "
            "the coefficients instead, or fit again with a built-in basis"
        )
    system = {"name": name, "kind": kind}
    if kind == "fixed":
        return system | {"value": given["value"]}
    if isinstance(basis, Choice):
        return system | {"values": given["values"], "functions": basis.table.T[: degree + 1].tolist()}
    if isinstance(basis, Polynomials):
        variable, recurrence = given["variable"], Recurrence(*np.array(given["recurrence"]))
        system |= {"shift": float(variable["centre"]), "scale": float(variable["spread"])}
        if variable["kind"] == "log":
            system |= {"kind": "polynomials in log", "origin": float(variable["origin"])}
        elif variable["kind"] == "score":
            if basis.marginal not in scored:
                scored.append(basis.marginal)
            system |= {"kind": "polynomials in the normal score", "scores": scored.index(basis.marginal)}
    else:
        low, high = basis.support
        if kind in ("fourier", "cosine"):
            return system | {"shift": low, "scale": high - low}
        system |= {"shift": (low + high) / 2, "scale": (high - low) / 2}
        if kind == "chebyshev":
            return system
        recurrence = Recurrence.legendre(degree + 1)
    return system | {"a": recurrence.a[:degree].tolist(), "b": recurrence.b[: degree + 1].tolist()}


def _score_pieces(marginal: Marginal) -> Array:
    """The normal score, which takes SciPy, as Chebyshev series on pieces that are halved until they fit."""
    knots = marginal.description.get("quantiles") or marginal.at_score(
        np.linspace(-_REACH, _REACH, _PIECES + 1)
    )
    knots = np.unique(np.asarray(knots)[np.isfinite(knots)])
    nodes, eps = chebyshev.chebpts1(2 * _DEGREE), np.finfo(float).eps
    while True:
        low, high = knots[:-1], knots[1:]
        z = marginal.score(low + (high - low) * (nodes[:, None] + 1) / 2)
        series = chebyshev.chebfit(nodes, z, _DEGREE)
        errors = np.abs(chebyshev.chebval(nodes, series).T - z).max(axis=0)
        # The score itself is only as good as the last digits of x and of its probability.
        noise = np.exp(np.minimum(z**2, _REACH**2).max(axis=0) / 2)
        noise += np.ptp(z, axis=0) * np.maximum(np.abs(low), np.abs(high)) / (high - low)
        if not (rough := errors > 100 * eps * noise).any():
            break
        finer = np.union1d(knots, low[rough] / 2 + high[rough] / 2)
        if not len(knots) < len(finer) <= _MOST_PIECES:
            warn(f"the module has the normal score of {marginal} only to {errors[rough].max():.1g}")
            break
        knots = finer
    return np.column_stack([low, high, series.T])


def _description(parts: Parts, has_scores: bool) -> Iterator[str]:
    inputs, outputs, fitted = parts.inputs, parts.outputs, parts.fitted
    terms = counted(len(fitted.surrogate.latent.indices), "term")
    runs = counted(parts.record.done, "run")
    yield f"A surrogate of {terms} from {runs}, written by dsht {__version__}. It needs only NumPy.\n"
    yield "predict(points) takes an array (runs, inputs), one point, or a data frame or dict of columns."
    yield "Outside the inputs' ranges it extrapolates without a warning, and the error says nothing there."
    if has_scores:
        yield "An input with a heavy tail is clipped where a probability of 6e-16 lies beyond."
    yield "\nInputs, in the order of the columns:"
    for name, basis in zip(inputs.names, inputs.bases, strict=True):
        yield f"    {name}: {_range(basis)}"
    for name, field in inputs.fields.items():
        yield f"    {name}[0], … are the coordinates of {field}."
    for (one, other), value in inputs.correlation.items():
        yield f"    The normal scores of {one} and {other} had a correlation of {value:.3g}."
    yield "\nOutputs" + (", side by side on the last axis, each in C order:" if len(outputs) > 1 else ":")
    for output in outputs:
        columns = outputs.columns(output.name)
        facts = [f"shape {output.shape}" if output.shape else "a number"]
        facts += [f"along {output.axis.name}"] if output.axis else []
        facts += [] if parts.is_real else ["complex"]
        facts += [f"columns {columns.start}:{columns.stop}"] if len(outputs) > 1 else []
        facts += ["the exponential of the sum"] if fitted.surrogate.is_log[columns.start] else []
        error = number(pooled_error(fitted.select(columns)), 2)
        yield f"    {output.name}: {', '.join(facts)}; error {error}"
    yield "\nThe error is the estimated RMS error on unseen points, over the output's standard deviation."
    yield "\nWarnings:" if parts.record.warnings else "\nThe result came with no warnings."
    yield from (f"    - {note}" for note in parts.record.warnings)


def _range(basis: Basis) -> str:
    if isinstance(basis, Choice):
        return f"one of {list(basis.values)}" + (
            ", or in an array of numbers its position" if basis.is_text else ""
        )
    low, high = basis.support
    if low == high:
        return f"fixed at {low:.10g}; its column is not used"
    return f"from {low:.10g} to {high:.10g}" + (
        f", {basis.marginal}" if isinstance(basis, Polynomials) else ""
    )


def _docstring(text: str) -> str:
    """A literal whose value is `text`. Long lines continue after a backslash, which adds nothing to it."""
    lines = []
    for line in text.split("\n"):
        rows = textwrap.wrap(line, _WIDTH, expand_tabs=False, replace_whitespace=False, drop_whitespace=False)
        lines.append("\\\n".join("".join('\\"' if c == '"' else repr(c)[1:-1] for c in row) for row in rows))
    return '"""' + "\n".join(lines) + '\n"""\n'
