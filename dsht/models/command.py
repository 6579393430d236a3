"""An executable as a model: write its input files, run it, read its outputs."""

from __future__ import annotations

import copy
import math
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsht.errors import finite_number, listing, warn, whole_number
from dsht.models import dakota as dakota_files
from dsht.models import folders
from dsht.models.base import Model, RunFailed, Setting, Unavailable
from dsht.models.deck import Deck
from dsht.models.fingerprint import digest
from dsht.models.guard import STDOUT, Job
from dsht.models.launcher import Launcher
from dsht.models.reading import Rule, inside, read_text, read_whole
from dsht.models.reasons import ending, shorten

if TYPE_CHECKING:
    from dsht.basis import Array

File = str | os.PathLike[str]


class Command(Model):
    """A program that is run once for each point, in a new folder and without a shell.

    `command` is the program and its arguments. In those and in the `templates`, `{{ E }}` becomes the
    value of the input E. `files` are copied in as they are. Paths are relative to the current folder.

    `outputs` is a file of numbers, JSON or CSV (standard output if None), or a rule for each output by
    name, such as `{"power": {"file": "out.txt", "after": "power ="}}`. With `dakota`, the program is a
    Dakota driver, and `outputs` lists the names of its responses.

    A run may take `timeout` seconds and `cores` of a worker's cores. Its folder is removed afterwards,
    unless it failed or `keep` is set.
    """

    def __init__(
        self,
        command: Sequence[File] | File,
        *,
        templates: Sequence[File] | File = (),
        files: Sequence[File] | File = (),
        outputs: Mapping[str, Any] | Sequence[str] | File | None = None,
        dakota: bool = False,
        timeout: float | None = None,
        cores: int = 1,
        keep: bool = False,
    ) -> None:
        self.command = _words("command", _split(command) if isinstance(command, str) else command)
        if not self.command or not self.command[0]:
            raise ValueError('command must name a program, as in ["./solver", "in.txt"]')
        self.templates, self.files = _words("templates", templates), _words("files", files)
        self.dakota, self.keep = flag("dakota", dakota), flag("keep", keep)
        self.timeout = None if timeout is None else finite_number("timeout", timeout, positive=True)
        self.cores = whole_number("cores", cores)
        self._responses = _responses(outputs) if dakota else ()
        self._rules = dakota_files.RESULTS if dakota else _rules(outputs)
        self._home = Path.cwd()
        self._ready: tuple[Setting, Deck, Launcher] | None = None

    def __repr__(self) -> str:
        return f"Command({list(self.command)})"

    def prepare(self, setting: Setting) -> Model:
        deck = self._deck()
        used = deck.check(self._scope(_values(setting, [1.0] * len(setting.names)), 0))
        if self.dakota:
            for name in setting.names:
                if len(name.split()) != 1:
                    raise ValueError(f"input {name!r}: a name in Dakota's files cannot have blanks")
        elif "inputs" not in used and (unused := [name for name in setting.names if name not in used]):
            warn(f"the solver cannot see {listing(unused)}: no template or argument uses that")
        ready = copy.copy(self)
        setting = Setting(setting.names, setting.whole, Path(os.path.abspath(setting.folder)))
        ready._ready = setting, deck, Launcher(self.cores)
        return ready

    def __call__(self, x: Array, run: int) -> Any:
        setting, deck, launcher = self._prepared()
        values = _values(setting, x.tolist())
        try:
            arguments, texts = deck.render(self._scope(values, run))
        except Exception as error:
            raise RunFailed(f"a template cannot be filled in: {type(error).__name__}: {error}") from error
        if self.dakota:
            arguments += [dakota_files.PARAMETERS, dakota_files.RESULTS]
            texts[dakota_files.PARAMETERS] = dakota_files.parameters(values, self._responses, run)
        try:
            return launcher.insist(lambda: self._attempt(run, tuple(arguments), texts))
        except OSError as error:
            raise Unavailable(
                f"the folder of run {run} in {setting.folder} cannot be used: {error}"
            ) from error

    def fingerprint(self) -> dict[str, str]:
        deck = self._ready[1] if self._ready else self._deck()
        rules = (
            self._rules
            if isinstance(self._rules, str)
            else {
                name: {key: value for key, value in asdict(rule).items() if value is not None}
                for name, rule in sorted(self._rules.items())
            }
        )
        return deck.parts | {"outputs": digest(repr((rules, self._responses)))}

    def reread(self, run: int) -> Any:
        folder = folders.kept(self._prepared()[0].folder, run)
        if not folder.is_dir():
            raise LookupError(run)
        try:
            return self._read(folder)
        except (ValueError, OSError) as error:
            raise RunFailed(f"{shorten(str(error))}; see {folder}") from None

    def stop(self) -> None:
        if self._ready:
            self._ready[2].stop()

    def resume(self) -> None:
        if self._ready:
            self._ready[2].resume()

    def _attempt(self, run: int, arguments: tuple[str, ...], texts: dict[str, bytes]) -> Any:
        setting, deck, launcher = self._prepared()
        folder = folders.begin(setting.folder, run)
        try:
            deck.lay_out(folder, texts)
            environment = dakota_files.environment(self._home) if self.dakota else {}
            child = launcher.start(Job(arguments, str(folder), environment))
            try:
                in_time = child.wait(self.timeout)
            except BaseException:
                child.end()
                raise
            status = launcher.outcome(child).status
            finished = in_time and (status == 0 or (self.dakota and status > 0))
            try:
                if not finished:
                    raise ValueError(
                        f"the solver {ending(status)}"
                        if in_time
                        else f"the solver timed out after {self.timeout:g} s"
                    )
                outputs, reason = self._read(folder), ""
            except ValueError as error:
                outputs, reason = None, shorten(str(error))
            folders.require_room(folder, failed=bool(reason))
        except BaseException:
            folders.remove(folder)
            raise
        if not reason and not self.keep:
            folders.remove(folder)
        elif finished:
            folder = folders.keep(folder, run)
        if reason:
            words = folders.last_words(folder)
            if words:
                reason += f" (its last words: {words})"
            if (status or self.dakota) and (name := deck.left_behind(words, folder)):
                reason += f"; if it needs {name}, add that to files"
            raise RunFailed(f"{reason}; see {folder}")
        return outputs

    def _read(self, folder: Path) -> Any:
        file, texts = "", {}
        outputs: dict[str, Any] = {}
        try:
            if isinstance(self._rules, str):
                text = read_text(folder / (file := self._rules))
                found = dakota_files.results(text, self._responses) if self.dakota else read_whole(file, text)
                outputs = found if isinstance(found, dict) else {"y": found}
            else:
                for name, rule in self._rules.items():
                    if (file := rule.file) not in texts:
                        texts[file] = read_text(folder / file)
                    outputs[name] = rule.read(texts[file])
        except ValueError as error:
            raise ValueError(f"{'standard output' if file == STDOUT else file}: {error}") from None
        for name, values in outputs.items():
            for value in values if isinstance(values, list) else [values]:
                if not math.isfinite(value):
                    raise ValueError(f"output {name!r} is {'NaN' if math.isnan(value) else 'infinite'}")
        return outputs

    def _deck(self) -> Deck:
        results = {self._rules} if isinstance(self._rules, str) else {r.file for r in self._rules.values()}
        return Deck(self.command, self.templates, self.files, self._home, results)

    def _scope(self, values: dict[str, float], run: int) -> dict[str, Any]:
        """What a template can name."""
        return {"run": run, "cores": self.cores, "inputs": values, **values}

    def _prepared(self) -> tuple[Setting, Deck, Launcher]:
        if self._ready is None:
            raise TypeError("a Command is not called directly: give it to dsht.learn")
        return self._ready


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, not {value!r}")
    return value


def _values(setting: Setting, point: list[float]) -> dict[str, float]:
    triples = zip(setting.names, setting.whole, point, strict=True)
    return {name: round(value) if whole else float(value) for name, whole, value in triples}


def _split(line: str) -> list[str]:
    """A command given as one line, split as a shell would, but with each `{{ … }}` kept whole."""
    words = shlex.split(re.sub(r"\{\{.*?\}\}", lambda tag: tag[0].replace(" ", "\0"), line))
    if shell := [word for word in words if word in ("<", ">", ">>", "2>", "2>&1", "|", "&&", ";")]:
        raise ValueError(
            f'the command is run without a shell, so {shell[0]} means nothing; use ["sh", "-c", "…"]'
        )
    return [word.replace("\0", " ") for word in words]


def _words(name: str, given: Any) -> tuple[str, ...]:
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, Sequence) or not all(isinstance(item, str | os.PathLike) for item in items):
        raise TypeError(f"{name} must be a list of texts, not {given!r}")
    words = tuple(os.fsdecode(item) for item in items)
    if any("\0" in word for word in words):
        raise ValueError(f"{name} holds a null character")
    return words


def _responses(outputs: Any) -> tuple[str, ...]:
    names = ("y",) if outputs is None else _words("outputs of a Dakota driver", outputs)
    if not names or len(set(names)) < len(names) or any(len(name.split()) != 1 for name in names):
        raise ValueError(
            f"outputs of a Dakota driver must be different names without blanks, not {outputs!r}"
        )
    return names


def _rules(outputs: Any) -> str | dict[str, Rule]:
    """The one file that holds everything, or a rule for each output."""
    if outputs is None or isinstance(outputs, str | Path):
        return STDOUT if outputs is None else inside(outputs, "outputs")
    if not isinstance(outputs, Mapping) or not outputs or not all(isinstance(n, str) and n for n in outputs):
        raise TypeError(
            'outputs must be a file\'s name, or rules like {power = {file = "out.txt", after = "power ="}}, '
            f"not {outputs!r}"
        )
    return {name: Rule.of(name, table) for name, table in outputs.items()}
