"""An executable as a model: write its input files, run it, read its outputs."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from dsht.errors import listing, optional, warn, whole_number
from dsht.models.base import Model, PostFailed, RunFailed, Setting, Unavailable, as_flag, as_timeout
from dsht.models.command import dakota as dakota_files
from dsht.models.command import folders
from dsht.models.command import post as post_files
from dsht.models.command.deck import Deck, as_command, as_words, is_script, is_script_template
from dsht.models.command.decoder import Decoder, non_finite
from dsht.models.command.devices import visible_gpus, wait_for_share
from dsht.models.command.mpi import MpiLaunch
from dsht.models.command.number_format import as_number_format, check_rounding
from dsht.models.command.templates import Template
from dsht.models.digests import digest
from dsht.models.gradients import derivatives_among, from_names, no_derivatives
from dsht.models.processes.pool import ProcessPool
from dsht.models.processes.supervisor import STDERR, STDOUT, Exit, ProcessSpec
from dsht.models.python.function import ChildFunction, PickledFunction
from dsht.models.reasons import describe_exit

if TYPE_CHECKING:
    from dsht.basis import Array

File = str | os.PathLike[str]

READING_SECONDS = 3600  # for one array or mesh file; a reader may hang on a damaged one
_ALL_INPUTS = Template("all inputs", b"{{ inputs }}")


class Command(Model):
    """A program that is run once for each point, in a new folder and without a shell.

    `command` is the program and its arguments. In those and in the `templates`, `{{ E }}` becomes the
    value of the input E: in at most 20 characters, or else in a printf `number_format` such as "%.9e".
    `files` are copied in as they are. Paths are relative to the current folder.

    `outputs` is a file of numbers, JSON or CSV (standard output if None), or a rule for each output by
    name, such as `{"power": {"file": "out.txt", "after": "power ="}}`. With `dakota`, the program is a
    Dakota driver, and `outputs` lists the names of its responses.

    `post` is a second command, which runs in the same folder after the solver. If it changes, it is run
    again in the kept folders, and the solver is not.

    A run may take `timeout` seconds and `cores` of a worker's cores. Its folder is removed afterwards,
    unless it failed or `keep` is set. An MPI program shares those cores out among its `ranks`, which need
    to be given only if neither the command nor its scripts show a launcher such as `mpirun -n {{ cores }}`.
    Those cores may be spread over several `nodes`. On each, a run has `gpus` to itself.
    """

    _setting: Setting | None = None  # these six are set in the copy that `prepare` makes
    _deck: Deck
    _post_deck: Deck | None
    _pool: ProcessPool
    _launch: MpiLaunch | None
    _reader: Model | None  # of array and mesh files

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
        number_format: str | None = None,
        post: Sequence[File] | File | None = None,
        ranks: int | None = None,
        gpus: int = 0,
        nodes: int = 1,
    ) -> None:
        self.command = as_command("command", command, '["./solver", "in.txt"]')
        self.post = () if post is None else as_command("post", post, '["python", "extract.py"]')
        self.templates, self.files = as_words("templates", templates), as_words("files", files)
        self.dakota, self.keep = as_flag("dakota", dakota), as_flag("keep", keep)
        self.timeout, self.cores = as_timeout(timeout), whole_number("cores", cores)
        self.gpus, self.nodes = whole_number("gpus", gpus, 0), whole_number("nodes", nodes)
        self.cores = max(self.cores, self.nodes)
        self.ranks = None if ranks is None else whole_number("ranks", ranks)
        if self.ranks and self.ranks > self.cores:
            raise ValueError(f"cores ({self.cores}) must be at least the {self.ranks} ranks")
        self.number_format = as_number_format(number_format)
        if dakota:
            names = as_words("outputs of a Dakota driver", "y" if outputs is None else outputs)
            self._decoder = Decoder.of_dakota(names)
        else:
            self._decoder = Decoder.of(post_files.LOGS[0] if self.post and outputs is None else outputs)
        rules = self._decoder.rules
        self.output_names = self._decoder.responses if isinstance(rules, str) else tuple(rules)
        self._home = Path.cwd()

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> Self:
        """The command of a campaign file, whose paths start at `folder`."""
        command = cls(**table)
        command._home = folder
        return command

    def __repr__(self) -> str:
        return f"Command({list(self.command)})"

    def prepare(self, setting: Setting) -> Model:
        deck, post_deck = self._read_decks(setting)
        written = {name for name, one in setting.fields.items() if one.file}
        if self.gradients and setting.fields:
            raise ValueError("a solver's gradients cannot be used with a random field; turn gradients off")
        samples = [setting.values(point) for point in setting.samples or [[1.0] * len(setting.names)]]
        labels = [(name, label) for name, choice in setting.choices.items() for label in choice.values()]
        labelled = [self._variables(setting, samples[0] | {name: label}, 0) for name, label in labels]
        typical = [self._variables(setting, values, 0) for values in samples]
        used = deck.check(typical, self.number_format, labelled)
        if post_deck:
            used |= post_deck.check(typical, self.number_format, labelled)
        if self.dakota:
            for name in setting.fields.keys() - written - used:
                raise ValueError(
                    f'input {name!r}: Dakota\'s files hold no random field; give it file = "{name}.txt"'
                )
            if self.number_format:  # it applies to the parameters file too
                check_rounding([_ALL_INPUTS.numbers([{"inputs": v} for v in samples], self.number_format)])
            for name in setting.names:
                if len(name.split()) != 1:
                    raise ValueError(f"input {name!r}: a name in Dakota's files cannot have blanks")
            for name, label in labels:
                if len(str(label).split()) != 1:
                    raise ValueError(
                        f"input {name!r}: {label!r} has blanks, which Dakota's files cannot hold"
                    )
        elif "inputs" not in used and (
            unused := [name for name in setting.arguments if name not in used | written]
        ):
            warn(f"the solver cannot see {listing(unused)}: no template or argument uses that")
        ready, rules = copy.copy(self), self._decoder.rules
        if self.gradients and self.dakota:
            real = tuple(name for name, whole in zip(setting.names, setting.whole, strict=True) if not whole)
            ready._decoder = replace(self._decoder, variables=real)
        elif self.gradients and isinstance(rules, dict) and not derivatives_among(rules, setting):
            raise ValueError(f"{no_derivatives(next(iter(rules)), setting)}; add a rule for each derivative")
        ready._setting, ready._deck, ready._pool = setting, deck, ProcessPool(self.cores)
        ready._post_deck, ready._launch, ready._reader = post_deck, self._find_launch(), None
        if libraries := self._decoder.libraries:
            from dsht.models.readers.arrays import read_outputs

            for library in (library for library in libraries if find_spec(library) is None):
                optional(library, "mesh")
            ready._reader = ChildFunction(PickledFunction(read_outputs), timeout=READING_SECONDS)
        if ready._launch and (ranks := ready._launch.ranks) > self.cores:
            warn(
                f"the command seems to start {ranks} MPI ranks, but a run has cores = {self.cores}, so "
                f"runs may crowd each other or be refused; set cores = {ranks}"
            )
        return ready

    def __call__(self, x: Array, run: int) -> Any:
        if (setting := self._setting) is None:
            raise TypeError("a Command is not called directly: give it to dsht.learn")
        try:
            with ExitStack() as stack:
                share = wait_for_share(self.gpus, self.nodes, stack, self._pool.pause)
                return self._pool.retry_if_preempted(
                    lambda: self._attempt(setting, run, setting.values(x), share)
                )
        except OSError as error:
            raise Unavailable(
                f"the folder of run {run} in {setting.folder} cannot be used: {error}"
            ) from error

    def at_once(self, threads: int) -> int:
        by_gpus = len(visible_gpus()) // self.gpus if self.gpus else threads
        return max(1, min(super().at_once(threads), by_gpus))

    def fingerprint(self) -> dict[str, str]:
        deck, post_deck = (self._deck, self._post_deck) if self._setting else self._read_decks(None)
        parts = {"outputs": self._decoder.fingerprint()}
        if post_deck:
            parts["outputs"] = digest(repr((parts["outputs"], sorted(post_deck.fingerprint.items()))))
        for name, one in self._setting.fields.items() if self._setting else ():
            parts |= {f"file of {name}": digest(one.file)} if one.file else {}
        if self.number_format:
            parts["number_format"] = digest(self.number_format)
        return deck.fingerprint | parts | (self._setting.fingerprint if self._setting else {})

    def reread(self, run: int, point: Array) -> Any:
        if (setting := self._setting) is None:
            raise LookupError(run)
        values = setting.values(point)
        while folder := self._kept(setting, run, values):
            try:
                failure = self._pool.retry_if_preempted(partial(self._post, folder, run, values))
            except OSError as error:
                raise Unavailable(f"the kept folder {folder} cannot be used: {error}") from error
            outputs, reason = ({}, failure) if failure else self._read(folder, setting)
            if folder != self._kept(setting, run, values):
                continue  # another store has moved it meanwhile
            if failure:
                raise PostFailed(f"{failure}; see {folder}")
            if reason:
                raise RunFailed(f"{reason}; see {folder}", outputs or None)
            return outputs
        raise LookupError(run)

    def rank_cores(self) -> int | None:
        launch = self._find_launch()
        return launch.threads if launch and launch.is_shared_out else None

    def stop(self) -> None:
        if self._setting:
            self._pool.stop()
            if self._reader:
                self._reader.stop()

    def resume(self) -> None:
        if self._setting:
            self._pool.resume()
            if self._reader:
                self._reader.resume()

    def _read(self, folder: Path, setting: Setting) -> tuple[dict[Any, Any], str]:
        outputs, reason = self._decoder.read(folder, partial(self._reader, run=0) if self._reader else None)
        return from_names(outputs, reason, setting) if self.gradients else (outputs, reason)

    def _find_launch(self) -> MpiLaunch | None:
        scripts = []
        for word in (*self.command, *self.templates, *self.files):
            path = self._home / os.path.expanduser(word)
            with suppress(OSError):  # the deck reports a file that cannot be read
                if is_script(path) or (word in self.templates and is_script_template(path)):
                    scripts.append(path)
        return MpiLaunch.of(self.command, scripts, self.cores, self.ranks, self.gpus, self.nodes)

    def _read_decks(self, setting: Setting | None) -> tuple[Deck, Deck | None]:
        """The decks of the solver and of `post`. A script that only `post` names is not in the solver's."""
        own = set(map(os.path.normpath, self.post)) - set(map(os.path.normpath, self.command))
        files = [f for f in self.files if not (os.path.normpath(f) in own and is_script(self._home / f))]
        fields = [one.file for one in (setting.fields.values() if setting else ()) if one.file]
        deck = Deck(
            self.command, self.templates, files, self._home, {*self._decoder.files, *fields}, self.dakota
        )
        for name in (name for name in fields if fields.count(name) > 1 or name in deck.template_names):
            raise ValueError(
                f"{name} would be written twice in a run's folder; give each random field its own file"
            )
        return deck, Deck(self.post, (), (), self._home, deck.names, self.dakota) if self.post else None

    def _execute(
        self, arguments: list[str], folder: Path, logs: tuple[str, str], share: dict[str, str] | None = None
    ) -> tuple[Exit, str]:
        """Run a program under supervision. Returns how it ended, also in words for a message.

        Only the solver has a `share` of the machine.
        """
        environment = (dakota_files.environment(folder, self._home) if self.dakota else {}) | (share or {})
        launch = None if share is None else self._launch
        spec = ProcessSpec(tuple(arguments), str(folder), environment, logs=logs)
        with ExitStack() as stack:
            spec = stack.enter_context(launch.placed(spec)) if launch else spec
            end = self._pool.start(spec).result(self.timeout)
        return end, f"timed out after {self.timeout:g} s" if end.timed_out else describe_exit(end.status)

    def _post(self, folder: Path, run: int, values: dict[str, Any]) -> str:
        """Run `post`, if there is one, on the folder as the solver left it. Returns why it failed."""
        post_files.undo(folder)
        if self._post_deck is None:
            return ""
        try:
            arguments = self._post_deck.render(
                self._variables(self._setting, values, run), self.number_format
            )[0]
        except Exception as error:
            return f"an argument of post cannot be filled in: {type(error).__name__}: {error}"
        self._post_deck.require_unchanged()
        post_files.begin(folder)
        end, how = self._execute(arguments, folder, post_files.LOGS)
        post_files.finish(folder)
        if not end.timed_out and not end.status:
            return ""
        tail = folders.log_tail(folder, post_files.LOGS)
        return f"post {how} (its log ends: {tail})" if tail else f"post {how}"

    def _variables(self, setting: Setting | None, values: dict[str, float], run: int) -> dict[str, Any]:
        """The variables that a template can use."""
        values = setting.with_fields(values) if setting else values
        return {"run": run, "cores": self.cores, "inputs": values, **values}

    def _render(
        self, values: dict[str, float], run: int, as_0_1: bool = False
    ) -> tuple[list[str], dict[str, bytes]]:
        """The command line and the input files of one run; with `as_0_1`, as dsht 0.1.0 wrote them."""
        number_format = "%r" if as_0_1 else self.number_format
        try:
            arguments, texts = self._deck.render(self._variables(self._setting, values, run), number_format)
        except Exception as error:
            raise RunFailed(f"a template cannot be filled in: {type(error).__name__}: {error}") from error
        if self.dakota:
            arguments += [dakota_files.PARAMETERS, dakota_files.RESULTS]
            gradients, choices = self.gradients and not as_0_1, self._setting.choices if self._setting else ()
            numbers = {
                name: values[name]
                for name in (self._setting.arguments if self._setting else values)
                if name in values
            }
            parameters = dakota_files.parameters(
                numbers, self._decoder.responses, run, self.number_format, gradients, choices
            )
            texts[dakota_files.PARAMETERS] = parameters
        return arguments, texts

    def _kept(self, setting: Setting, run: int, values: dict[str, float]) -> Path | None:
        """The kept folder of a run.

        A folder of dsht 0.1.0 has no label, so its input files must be those of this point. Arguments leave
        no trace in a folder, and a solver may delete its input. In those cases such a folder counts only if
        it lies beside this very store.
        """
        if labelled := folders.find(setting, run, values):
            return labelled
        for folder in folders.unlabelled(setting, run):
            with suppress(RunFailed, OSError):
                texts = self._render(values, run, as_0_1=True)[1]
                found = {name: (folder / name).read_bytes() for name in texts if (folder / name).exists()}
                proven = texts and found == texts and not self._deck.has_tagged_arguments
                if proven or (found.items() <= texts.items() and folders.lies_beside_store(setting)):
                    return folder
        return None

    def _attempt(self, setting: Setting, run: int, values: dict[str, float], share: dict[str, str]) -> Any:
        arguments, texts = self._render(values, run)
        solver = digest(repr(sorted((self._deck.fingerprint | {"": self.number_format or ""}).items())))
        resumed = folders.resume(setting, run, values, solver) if self._post_deck else None
        folder, is_post_due = resumed or folders.begin(setting, run), False
        try:
            end, how = Exit(), ""
            if not resumed:
                self._deck.write(folder, texts)
                _write_fields(folder, setting, values)
                end, how = self._execute(arguments, folder, (STDOUT, STDERR), share)
            # Dakota ignores a driver's exit status.
            finished = not end.timed_out and (end.status == 0 or (self.dakota and end.status > 0))
            if finished and self._post_deck:
                folders.require_disk_space(folder, failed=False)
                is_post_due = True
            failure = self._post(folder, run, values) if finished else f"the solver {how}"
            outputs, reason = ({}, failure) if failure else self._read(folder, setting)
            succeeded = not reason and not any(map(non_finite, outputs.values()))
            folders.require_disk_space(folder, failed=not succeeded)
        except BaseException:
            if not (is_post_due and folders.suspend(folder, setting, run, values, solver)):
                folders.remove(folder)
            raise
        if succeeded and not self.keep:
            folders.remove(folder)
        elif finished:
            folder = folders.keep(folder, setting, run, values)
        if not reason:
            return outputs
        if finished and failure:
            raise PostFailed(f"{failure}; see {folder}")
        if tail := folders.log_tail(folder):
            reason += f" (its log ends: {tail})"
        if (end.status or self.dakota) and (name := self._deck.uncopied_file(tail, folder)):
            reason += f"; if it needs {name}, add that to files"
        raise RunFailed(f"{reason}; see {folder}", outputs or None)


def _write_fields(folder: Path, setting: Setting, values: dict[str, float]) -> None:
    for name, field in setting.fields.items():
        if field.file:
            from dsht.mesh import OnMesh
            from dsht.mesh.writing import write_field

            (folder / field.file).parent.mkdir(parents=True, exist_ok=True)
            own = field.values([values[mode] for mode in setting.names[setting.wholes[name]]])
            write_field(folder / field.file, name, OnMesh(own, field.mesh, field.settings["on"]))
