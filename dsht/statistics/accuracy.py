"""How accurate a fit is, and the warnings on that."""

import numpy as np

from dsht.basis import Array
from dsht.basis.product import batches
from dsht.errors import listing
from dsht.surrogate.outputs import Output, Outputs
from dsht.surrogate.record import Fitted, root_mean_square
from dsht.wording import number, shown

# The limits of `error` for each verdict. They are conventions.
ACCURATE = 0.01
USABLE = 0.1
EXACT = 1e-9  # a smaller error is rounding
DECADES = 100  # by judgement: the ratio of largest to smallest value from which an output spans decades
SHORTEST_FIELD = 9  # by judgement: a shorter array is more likely a few figures, each in units of its own


def reported(outputs: Outputs) -> list[tuple[Output, slice]]:
    """The numbers and fields that are judged, with their columns. A short array counts entry by entry."""
    found = []
    for output in outputs:
        columns = outputs.columns(output.name)
        if output.width >= (2 if output.axis else SHORTEST_FIELD):
            found.append((output, columns))
        else:
            starts = enumerate(range(columns.start, columns.stop))
            found += [(output.entry(k), slice(start, start + 1)) for k, start in starts]
    return found


def held_out_std(fitted: Fitted) -> Array:
    """Each column's standard deviation over its held-out runs, which includes what no term explains."""
    std, observed = np.zeros(len(fitted.errors)), fitted.observed
    for columns in batches(len(std) if len(observed) else 0, len(observed)):
        known = ~np.isnan(observed[:, columns])
        counts = np.maximum(known.sum(axis=0), 1)
        centred = np.where(known, observed[:, columns] - np.nansum(observed[:, columns], axis=0) / counts, 0)
        std[columns] = root_mean_square(centred) * np.sqrt(len(observed) / counts)
    return std


def _std(fitted: Fitted) -> Array:
    """Each column's standard deviation, by the terms or the held-out runs, whichever is more."""
    std, varying = held_out_std(fitted), fitted.coefficients[fitted.indices.any(axis=1)] * ~fitted.is_log
    return np.maximum(std, root_mean_square(varying) * np.sqrt(len(varying))) if len(varying) else std


def variance_shares(fitted: Fitted) -> Array:
    """Each column's share of the variance of all."""
    std = _std(fitted)
    squares = (std / std.max()) ** 2 if std.any() else np.ones(len(std))
    return squares / squares.sum()


def _unexplained(fitted: Fitted) -> Array:
    """Each column's squared error, as a share of the variance of all."""
    shares = variance_shares(fitted)
    return shares * np.where(shares > 0, fitted.errors, 0) ** 2


def pooled_error(fitted: Fitted) -> float:
    """The RMS error of all columns over their RMS standard deviation."""
    return float(fitted.errors[0] if len(fitted.errors) == 1 else np.sqrt(_unexplained(fitted).sum()))


def weak_entries(fitted: Fitted) -> Array:
    """Which entries of a number or a field are not reliable. The verdict and the warning both ask here.

    Those with an error above USABLE are, unless their errors together are so small beside the whole field's
    variance that it could still be ACCURATE. An entry whose variance is unknown always counts.
    """
    poor = ~(fitted.errors <= USABLE)
    if poor.any() and _unexplained(fitted)[poor].sum() <= ACCURATE**2 and pooled_error(fitted) <= USABLE:
        return poor & (_std(fitted) == 0)
    return poor


def describe_entries(output: Output, fitted: Fitted, entries: Array) -> str:
    worst = int(np.argmax(np.where(entries, fitted.errors, 0)))
    return (
        f"{entries.sum():,} of the {output.width:,} entries of {shown(output.name, 40)}, which hold "
        f"{100 * variance_shares(fitted)[entries].sum():.3g}% of its variance; the worst is "
        f"{number(fitted.errors[worst], 2)}, for {shown(output.entry(worst).name, 60)}"
    )


def accuracy_warnings(fitted: Fitted, outputs: Outputs, remedy: str) -> list[str]:
    poor, skewed, constant, helped = [], [], [], []
    for output, columns in reported(outputs):
        own = fitted.select(columns)
        if (weak := weak_entries(own)).any():
            error = pooled_error(own)
            whole = f"{output.name} ({error:.2g})"
            poor.append(
                describe_entries(output, own, weak) if output.width > 1 and error <= USABLE else whole
            )
        if evidence := _lost_small_values(output, own):
            skewed.append(evidence)
        if (evidence or weak.any()) and _spans_decades(own):
            helped.append(outputs.names[np.searchsorted(np.cumsum(outputs.widths), columns.start, "right")])
    helped = [name for name in dict.fromkeys(helped) if _is_positive(fitted.select(outputs.columns(name)))]
    option = f"log={helped!r}" if len(helped) <= 6 else "log"
    if len(outputs) == 1:
        option = "log=True"
    advice = f"fit the logarithm of the output, with {option} (`log` in [analysis]; `dsht fit --log`)"
    for name in outputs.names:
        own = fitted.select(outputs.columns(name))
        if not own.indices.any() and (own.errors <= USABLE).all():
            constant.append(name)
    notes = []
    if poor:
        notes.append(
            f"the surrogate is not accurate: the error, as a share of the standard deviation, is above "
            f"{USABLE} for {listing(poor)}. Treat its moments and Sobol indices as rough; {remedy}"
            + f". Values of {listing(helped)} span decades, so it may help to {advice}"
            * bool(helped and not skewed)
        )
    if skewed:
        notes.append(
            "the surrogate is wrong for the small values of an output that spans decades: "
            f"{listing(skewed, 3)}. Do not trust its predictions or quantiles near zero; for those, "
            + (advice if helped else "let the model return values above zero, and fit the logarithm of those")
        )
    if constant:
        notes.append(
            f"the output {listing(constant)} is constant, so its Sobol indices are undefined; "
            "check that the inputs reach the model"
        )
    return notes


def _is_positive(fitted: Fitted) -> bool:
    """Whether an output could be fitted with `log`, and is not yet."""
    return np.isrealobj(fitted.observed) and not fitted.is_log.any() and bool((fitted.observed > 0).all())


def _spans_decades(fitted: Fitted) -> bool:
    if not _is_positive(fitted) or not len(fitted.observed):
        return False
    wide = fitted.observed.max(axis=0) / DECADES > fitted.observed.min(axis=0)
    return bool(variance_shares(fitted)[wide].sum() >= 0.1)


def _lost_small_values(output: Output, fitted: Fitted) -> str:
    """Evidence that an output keeps one sign over decades, and that the surrogate misses its small values.

    `error` cannot show that, because it is measured against the standard deviation, which the large ones set.
    """
    if np.iscomplexobj(fitted.observed) or not len(fitted.observed) or fitted.is_log.any():
        return ""
    low, high = np.fmin.reduce(fitted.observed), np.fmax.reduce(fitted.observed)
    signs, shares = np.where(high > 0, 1, -1), variance_shares(fitted)
    smallest, largest = np.where(signs > 0, [low, high], [-high, -low])
    wide = np.flatnonzero((smallest >= 0) & (largest / DECADES > smallest) & (fitted.errors > EXACT))
    if not len(wide):
        return ""
    true, predicted = (
        np.quantile(signs[wide] * table[:, wide], 0.05, axis=0)
        for table in (fitted.observed, fitted.predicted)
    )
    # By judgement: wrong by a factor of 2, at entries that hold a tenth of the variance.
    lost = (true > 0) & ((predicted < true / 2) | (predicted > 2 * true))
    if shares[wide[lost]].sum() < 0.1:
        return ""
    k = np.argmax(shares[wide] * lost)
    sign, name = signs[wide[k]], output.entry(wide[k]).name
    return (
        f"{name} is never {'negative' if sign > 0 else 'positive'} in the held-out runs, and its "
        f"{5 if sign > 0 else 95}% quantile there is {sign * true[k]:.3g}, "
        f"but {sign * predicted[k]:.3g} in their predictions"
    )
