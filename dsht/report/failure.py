"""The tables of a `Reliability` design's result."""

from dsht.report.table import TextTable, more
from dsht.statistics.failure import failure_figures
from dsht.statistics.series import Series, parts_of
from dsht.wording import between, number, share, shown

MOST_MODES = 6


def failure_tables(series: Series, most: int) -> list[TextTable]:
    """The probability; and the inputs that drive it, with their values in each mode."""
    if (figures := failure_figures(parts_of(series))) is None:
        return []
    low, high = figures.interval
    interval = between(low, high) if high < 10 * low else f"{low:.2g} to {high:.2g}"
    row = [
        shown(figures.event, 60),
        number(figures.probability, 3),
        interval,
        number(figures.reliability_index),
    ]
    tables = [TextTable("", ["failure", "probability", "95% interval", "reliability index"], [row])]
    names = sorted(figures.drivers, key=lambda name: -figures.drivers[name])
    modes = figures.modes[:MOST_MODES]
    rows = [
        [shown(name, 32), share(figures.drivers[name]), *(_cell(mode.point.get(name, "")) for mode in modes)]
        for name in names[:most]
    ]
    header = ["input", "share", *(f"mode {k} ({mode.share:.0%})" for k, mode in enumerate(modes, 1))]
    note = ", ".join(
        filter(None, [more(len(names[most:]), "input"), more(len(figures.modes[MOST_MODES:]), "mode")])
    )
    title = "What drives failure, and each mode's most likely point"
    return [*tables, TextTable(title, header, rows, note)] if rows else tables


def _cell(value: object) -> str:
    return number(value, 5) if isinstance(value, float) else shown(value, 20)
