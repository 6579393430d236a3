"""A solver's outputs from its run folder. Each output is read on its own, and may fail on its own."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

from dsht.models.command import dakota
from dsht.models.digests import digest
from dsht.models.processes.supervisor import STDOUT
from dsht.models.readers.rules import OutputFile, Rule, path_in_run_folder, read_text, read_whole
from dsht.models.reasons import shorten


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

    def read(self, folder: Path) -> tuple[dict[str, Any], str]:
        """The outputs that can be read, and why the others cannot. No outputs if none of them is finite."""
        opened = cache(lambda file: OutputFile(file, read_text(folder / file)))
        outputs, reasons = {}, []
        rules = {"y": Rule(self.rules)} if isinstance(self.rules, str) else self.rules
        for rule_name, rule in rules.items():
            try:
                found = self._parse(rule, opened(rule.file))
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
            return found | dakota.gradients(text, self.responses, self.variables) if self.variables else found
        return read_whole(rule.file, text) if isinstance(self.rules, str) else rule.read(file)


def non_finite(value: Any) -> str:
    """The word "NaN" or "infinite" if a number or a nested list holds such a value; otherwise empty."""
    if isinstance(value, list):
        return next(filter(None, map(non_finite, value)), "")
    return "" if math.isfinite(value) else "NaN" if math.isnan(value) else "infinite"
