"""A solver's outputs from its run folder. Each output is read on its own, and may fail on its own."""

import glob
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

from dsht.errors import listing
from dsht.models.base import RunFailed
from dsht.models.command import dakota
from dsht.models.digests import digest
from dsht.models.processes.supervisor import STDOUT
from dsht.models.readers.rules import OutputFile, Rule, path_in_run_folder, read_text, read_whole
from dsht.models.reasons import shorten

_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")


@dataclass(frozen=True)
class Decoder:
    rules: str | dict[str, Rule]  # the one file that holds everything, or a rule for each output
    responses: tuple[str, ...] = ()  # the names of a Dakota driver's outputs
    variables: tuple[str, ...] = ()  # the inputs for which the driver is asked for derivatives

    @classmethod
    def of(cls, outputs: Any) -> Self:
        """The decoder for the `outputs` argument of a `Command`."""
        if outputs is None or isinstance(outputs, str | Path):
            return cls(STDOUT if outputs is None else path_in_run_folder(outputs, "outputs"))
        if isinstance(outputs, Mapping) and outputs and all(isinstance(n, str) and n for n in outputs):
            return cls({name: Rule.of(name, table) for name, table in outputs.items()})
        raise TypeError(
            'outputs must be a file\'s name, or rules like {power = {file = "out.txt", after = "power ="}}, '
            f"not {outputs!r}"
        )

    @classmethod
    def of_dakota(cls, names: tuple[str, ...]) -> Self:
        if not names or len(set(names)) < len(names) or any(len(name.split()) != 1 for name in names):
            raise ValueError(
                f"outputs of a Dakota driver must be different names without blanks, not {names}"
            )
        return cls(dakota.RESULTS, names)

    @property
    def files(self) -> set[str]:
        return {self.rules} if isinstance(self.rules, str) else {rule.file for rule in self.rules.values()}

    def fingerprint(self) -> str:
        if isinstance(self.rules, str):
            return digest(repr((self.rules, self.responses)))
        rules = {
            name: {key: value for key, value in asdict(rule).items() if value is not None}
            for name, rule in sorted(self.rules.items())
        }
        return digest(repr((rules, self.responses)))

    @property
    def _rules(self) -> dict[str, Rule]:
        return {"y": Rule(self.rules)} if isinstance(self.rules, str) else self.rules

    @property
    def libraries(self) -> set[str]:
        """Those that its array and mesh files need, beyond NumPy."""
        return {rule.library or "numpy" for rule in self._rules.values()} - {"numpy"}

    def read(
        self, folder: Path, isolated: Callable[[list[Any]], Any] | None = None
    ) -> tuple[dict[str, Any], str]:
        """The outputs that can be read, and why the others cannot. No outputs if none of them has a value.

        `isolated` reads array and mesh files in another process.
        """
        opened = cache(lambda file, pick: OutputFile(file, read_text(located(folder, file, pick))))
        outputs, reasons = {}, []

        @cache
        def arrays(file: str, pick: str | None) -> dict[str, Any]:
            from dsht.models.readers.arrays import read_outputs

            own = {
                name: r for name, r in self._rules.items() if r.library and (r.file, r.pick) == (file, pick)
            }
            request = [
                folder,
                located(folder, file, pick),
                *(() if isinstance(self.rules, str) else own.values()),
            ]
            try:
                return dict(zip(own, (isolated or read_outputs)(request), strict=True))
            except RunFailed as error:
                raise ValueError(f"it is damaged: {str(error).replace('the model', 'its reader')}") from None

        for rule_name, rule in self._rules.items():
            try:
                if rule.library:
                    found = arrays(rule.file, rule.pick)[rule_name]
                else:
                    found = self._parse(rule, opened(rule.file, rule.pick if "*" in rule.file else None))
            except (ValueError, PermissionError) as error:
                found = error
            for name, value in (found if isinstance(found, dict) else {rule_name: found}).items():
                if isinstance(value, Exception):
                    reasons.append(f"{'standard output' if rule.file == STDOUT else rule.file}: {value}")
                else:
                    outputs[name] = value
        if all(map(non_finite, outputs.values())):
            reasons += [f"output {name!r} is {non_finite(value)}" for name, value in outputs.items()]
            outputs = {}
        return outputs, shorten("; ".join(dict.fromkeys(reasons)))

    def _parse(self, rule: Rule, file: OutputFile) -> Any:
        text = file.text
        if self.responses:
            found = dakota.results(text, self.responses)
            gradients = dakota.gradients(text, list(found), self.variables) if self.variables else {}
            return {name: found[name] for name in self.responses} | gradients
        return read_whole(rule.file, text) if isinstance(self.rules, str) else rule.read(file)


def located(folder: Path, name: str, pick: str | None) -> Path:
    """The file of this name, in which * stands for any letters. Matches go in the order of their numbers."""
    if (folder / name).is_file():
        return folder / name
    pattern = "*".join(map(glob.escape, name.split("*")))
    found = [match for match in glob.glob(pattern, root_dir=folder) if (folder / match).is_file()]
    found.sort(key=lambda match: [float(s) if k % 2 else s for k, s in enumerate(_NUMBER.split(match))])
    if not found:
        raise ValueError("the solver did not write it")
    if len(found) > 1 and not pick:
        raise ValueError(f'{len(found)} files match ({listing(found, 3)}); say pick = "first" or "last"')
    return folder / found[0 if pick == "first" else -1]


def non_finite(value: Any) -> str:
    """ "NaN" or "infinite" if a value is that, and else empty. A field may have gaps, which are masked."""
    if isinstance(value, float | int):
        return "" if math.isfinite(value) else "NaN" if math.isnan(value) else "infinite"
    import numpy as np

    from dsht.surrogate.outputs import SHORTEST_FIELD

    try:
        array = np.asarray(value)
    except ValueError:  # rows of different lengths
        return next(filter(None, map(non_finite, value)), "")
    gaps, is_field = np.isnan(array), array.size >= SHORTEST_FIELD or hasattr(value, "mesh")
    if gaps.all() if is_field else gaps.any():
        return "NaN"
    return "infinite" if np.isinf(array).any() else ""
