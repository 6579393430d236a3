"""How accurate a fit is, and the warnings on that."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dsht.basis import Array
from dsht.surrogate import Fitted, Note, Output, Outputs
from dsht.surrogate.notes import ON_ACCURACY
from dsht.wording import number, shown

# The limits of `error` for each verdict. They are conventions.
ACCURATE = 0.01
USABLE = 0.1
EXACT = 1e-9  # a smaller error is rounding
DECADES = 100  # by judgement: the ratio of largest to smallest value from which an output spans decades
MOST_COMPARED = 4096  # entries of a field, whose small values are compared with their predictions


def reported(outputs: Outputs) -> list[tuple[Output, slice]]:
    """The numbers and fields that are judged, with their columns. A short array counts entry by entry."""
    found = []
    for output in outputs:
        columns = outputs.columns(output.name)
        if output.is_field:
            found.append((output, columns))
        else:
            starts = enumerate(range(columns.start, columns.stop))
            found += [(output.entry(k), slice(start, start + 1)) for k, start in starts]
    return found


def _std(fitted: Fitted) -> Array:
    """Each column's standard deviation, by the terms or the held-out runs, whichever is more."""
    return np.maximum(fitted.validation.std, fitted.surrogate.coefficient_std)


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


def held_out_error(fitted: Fitted) -> float:
    """The part of the pooled error that held-out runs show. The rest is expected away from the runs."""
    surrogate, validation = fitted
    return pooled_error(Fitted(surrogate, replace(validation, errors=validation.held_out_errors)))


def beyond_held_out(fitted: Fitted) -> float:
    """How many times the pooled error exceeds that of the held-out runs. Derived results keep that."""
    held_out = held_out_error(fitted)
    return max(pooled_error(fitted) / held_out, 1) if held_out > 0 else 1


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


def accuracy_warnings(fitted: Fitted, outputs: Outputs, remedy: Callable[[str], str]) -> Iterator[Note]:
    """`remedy` gives the advice for a poor fit, from the name of one of the `reported` outputs."""
    for name in outputs.names:
        whole = fitted.select(outputs.columns(name))
        is_positive = _is_positive(whole)
        option = "log=True" if len(outputs) == 1 else f"log=[{name!r}]"
        use_log = f"fit the logarithm of the output, with {option} (`log` in [analysis]; `dsht fit --log`)"
        for output, columns in reported(outputs.only(name)):
            own = whole if output.is_field else whole.select(columns)
            weak, evidence = weak_entries(own), _lost_small_values(output, own)
            log_may_help = is_positive and _spans_decades(own)
            if weak.any():
                error, advice = pooled_error(own), remedy(output.name)
                if log_may_help and not evidence:
                    advice += f". Its values span decades, so it may help to {use_log}"
                is_partly = output.width > 1 and error <= USABLE
                yield Note(
                    f"{ON_ACCURACY} not accurate: the error, as a share of the standard deviation, is "
                    f"above {USABLE} for ",
                    [name],
                    describe_entries(output, own, weak) if is_partly else f"{output.name} ({error:.2g})",
                    f". Treat its predictions as rough, and heed the intervals of its figures; {advice}",
                )
            if evidence:
                advice = "let the model return values above zero, and fit the logarithm of those"
                yield Note(
                    f"{ON_ACCURACY} wrong for the small values of an output that spans decades: ",
                    [name],
                    evidence,
                    ". Do not trust its predictions or quantiles near zero; for those, "
                    + (use_log if log_may_help else advice),
                )
        if not len(whole.surrogate.used) and (whole.errors <= USABLE).all():
            ending = " is constant, so its Sobol indices are undefined; check that the inputs reach the model"
            yield Note("the output ", [name], name, ending)


def _is_positive(fitted: Fitted) -> bool:
    """Whether an output could be fitted with `log`, and is not yet."""
    is_plain = fitted.surrogate.latent.is_real and not fitted.surrogate.is_log.any()
    return is_plain and bool((fitted.validation.extremes[0] > 0).all())


def _spans_decades(fitted: Fitted) -> bool:
    low, high = fitted.validation.extremes
    return bool(variance_shares(fitted)[high / DECADES > low].sum() >= 0.1)


def _lost_small_values(output: Output, fitted: Fitted) -> str:
    """Evidence that an output keeps one sign over decades, and that the surrogate misses its small values.

    `error` cannot show that, because it is measured against the standard deviation, which the large ones set.
    """
    validation = fitted.validation
    if not fitted.surrogate.latent.is_real or not len(validation) or fitted.surrogate.is_log.any():
        return ""
    low, high = validation.extremes
    signs, shares = np.where(high > 0, 1, -1), variance_shares(fitted)
    smallest, largest = np.where(signs > 0, [low, high], [-high, -low])
    wide = np.flatnonzero((smallest >= 0) & (largest / DECADES > smallest) & (fitted.errors > EXACT))
    if not len(wide):
        return ""
    if len(wide) > MOST_COMPARED:  # each stands for its neighbours
        step = len(wide) // MOST_COMPARED + 1
        shares[wide[::step]] = np.add.reduceat(shares[wide], np.arange(0, len(wide), step))
        wide = wide[::step]
    own = validation.take(wide)
    true, predicted = (
        np.quantile(signs[wide] * table, 0.05, axis=0) for table in (own.observed, own.predicted)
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
