"""The files through which Dakota talks to a driver, in its standard format."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from dsht.models.reasons import shorten
from dsht.tables.numbers import parse_number, refuse_fragment

PARAMETERS, RESULTS = "params.in", "results.out"
_NAME = re.compile(r"[^\W\d]\w+")  # a label, even if it looks like an exponent: e10


def environment(folder: Path, home: Path) -> dict[str, str]:
    """As under Dakota, programs in the run's folder and in the study's come before installed ones."""
    path = os.pathsep.join([str(folder), ".", str(home), os.environ.get("PATH", os.defpath)])
    return {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS, "PATH": path}


def parameters(
    values: Mapping[str, float | str],
    responses: Sequence[str],
    run: int,
    number_format: str | None,
    gradients: bool = False,
    choices: Collection[str] = (),
) -> bytes:
    """A request for each response's value, or its gradient too.

    Whole numbers and `choices` are discrete variables: a label is a string variable, and a boolean is 0 or 1.
    """
    values = {name: int(value) if isinstance(value, bool) else value for name, value in values.items()}
    continuous = [name for name, value in values.items() if isinstance(value, float) and name not in choices]
    lines: list[tuple[object, str]] = [(len(values), "variables")]
    lines += [
        ((number_format or "%.16e") % value if isinstance(value, float) else value, name)
        for name, value in values.items()
    ]
    lines += [(len(responses), "functions")]
    lines += [(3 if gradients else 1, f"ASV_{k}:{name}") for k, name in enumerate(responses, 1)]
    lines += [(len(continuous), "derivative_variables")]
    lines += [(list(values).index(name) + 1, f"DVV_{k}:{name}") for k, name in enumerate(continuous, 1)]
    lines += [(0, "analysis_components"), (run + 1, "eval_id"), (0, "metadata")]
    return "".join(f"{value:>43} {tag}\n" for value, tag in lines).encode()


def gradients(text: str, responses: Sequence[str], variables: Sequence[str]) -> dict[str, float | ValueError]:
    """The derivatives, or why there are none. Each response has a row in brackets, after all the values."""
    rows = [row.split() for row in re.findall(r"\[([^\]]*)\]", re.sub(r"\[\[[^\]]*\]\]", " ", text))]
    if [len(row) for row in rows] != [len(variables)] * len(responses):
        wanted = f"{len(responses)} rows of {len(variables)} derivatives in brackets"
        return {
            "": ValueError(f"it should hold {wanted}, but has {len(rows)} with {sum(map(len, rows))} in all")
        }
    try:
        return {
            f"d{response}/d{name}": parse_number(word)
            for response, row in zip(responses, rows, strict=True)
            for name, word in zip(variables, row, strict=True)
        }
    except ValueError as error:
        return {"": ValueError(f"in its gradients, {error}")}


def results(text: str, responses: Sequence[str]) -> dict[str, float | ValueError]:
    """Each response's value, or why it has none. Values stand in order, each with or without a label.

    The responses come in the order of the file, which is also that of their gradients.
    Raises ValueError if it is not clear which value belongs to which response.
    """
    if text.lstrip().lower().startswith("fail"):
        raise ValueError(f"the driver says {shorten(text)!r}")
    values: list[float | ValueError] = []
    labels: dict[int, str] = {}
    for line in re.sub(r"\[\[[^\]]*\]\]|\[[^\]]*\]", " ", text).splitlines():  # without derivatives
        words = line.split()
        for place, word in enumerate(words):
            try:
                values.append(parse_number(word))
            except ValueError as error:
                if place == 0 and len(words) == 2 and words[1] in responses:  # as in "******** stress"
                    values.append(error)
                elif place == 0 or len(values) - 1 in labels:
                    raise
                else:
                    if word not in responses and not _NAME.fullmatch(word):
                        refuse_fragment(words[place - 1], " ".join(["", *words[place:]]))
                    labels[len(values) - 1] = word
    by_label = {label: values[k] for k, label in labels.items() if label in responses}
    if values and len(by_label) == len(values):
        lacking = (name for name in responses if name not in by_label)
        return by_label | {name: ValueError(f"it holds no value for {name!r}") for name in lacking}
    if len(values) != len(responses):
        raise ValueError(f"it holds {len(values)} values, but outputs names {len(responses)}")
    return dict(zip(responses, values, strict=True))
