"""A solver's input deck: the command line, the filled templates and the copied files."""

import os
import re
import shlex
import shutil
import socket
import stat
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dsht.errors import warn
from dsht.models.base import Unavailable
from dsht.models.command.number_format import check_rounding
from dsht.models.command.templates import Template
from dsht.models.digests import digest, digest_file
from dsht.models.python.sources import Sources

_SCRIPTS = {".py", ".sh", ".bash", ".pl", ".r", ".jl", ".m", ".rb", ".js", ".tcl", ".lua", ".awk", ".jar"}


class Deck:
    """Reads the user's files once, under the campaign's folder `home`.

    `results` are files that a run must write itself, so they are never copied. With `home_first`, a
    program in `home` comes before an installed one of the same name.
    """

    def __init__(
        self,
        command: Sequence[str],
        templates: Sequence[str],
        files: Sequence[str],
        home: Path,
        results: set[str],
        home_first: bool,
    ) -> None:
        self._home, self._results, self._home_first = home, results, home_first
        self._templates: dict[str, tuple[Template, int]] = {}
        self._copies: dict[str, Path] = {}
        self._folders: list[str] = []
        self._watched: dict[Path, tuple[tuple[int, int], str]] = {}
        self.fingerprint: dict[str, str] = {}
        try:
            self._read(templates, files)
            self._arguments = [self._argument(word, k == 0) for k, word in enumerate(command)]
        except OSError as error:
            raise ValueError(f"the model's file {error.filename} cannot be read: {error.strerror}") from None
        programs = set(map(str, self._watched))
        words = [
            word if isinstance(found, Template) or found not in programs else Path(word).name
            for word, found in zip(command, self._arguments, strict=True)
        ]
        self.fingerprint["command"] = digest(repr([Path(words[0]).name, *words[1:]]))

    @property
    def has_tagged_arguments(self) -> bool:
        return any(isinstance(argument, Template) for argument in self._arguments)

    @property
    def template_names(self) -> set[str]:
        return set(self._templates)

    @property
    def names(self) -> set[str]:
        """The files that are known to be in a run's folder once the solver has finished."""
        return {*self._templates, *self._copies, *self._results}

    def check(
        self,
        samples: Sequence[Mapping[str, Any]],
        number_format: str | None,
        labelled: Sequence[Mapping[str, Any]] = (),
    ) -> set[str]:
        """Try the templates and arguments with typical values and each label. Returns the names used."""
        templates = [template for template, _ in self._templates.values()]
        templates += [argument for argument in self._arguments if isinstance(argument, Template)]
        used = {
            name
            for template in templates
            for values in (samples[0], *labelled)
            for name in template.check(values)
        }
        check_rounding(template.numbers(samples, number_format) for template in templates)
        return used

    def render(
        self, values: Mapping[str, Any], number_format: str | None
    ) -> tuple[list[str], dict[str, bytes]]:
        """The command line and the files of one run."""
        arguments = [
            a if isinstance(a, str) else os.fsdecode(a.render(values, number_format)) for a in self._arguments
        ]
        texts = {
            name: template.render(values, number_format) for name, (template, _) in self._templates.items()
        }
        return arguments, texts

    def require_unchanged(self) -> None:
        """Raise `Unavailable` if one of the model's files has changed since it was first read."""
        for path, (stamp, known) in list(self._watched.items()):
            try:
                now = _stamp(path)
            except FileNotFoundError:
                raise Unavailable(
                    f"{path} is missing on {socket.gethostname()}. Workers need programs, scripts and "
                    "`files` at the driver's paths; only `templates` are sent to them"
                ) from None
            if now != stamp:
                if digest_file(path) != known:
                    raise Unavailable(f"{path} has changed during the campaign, and runs must not be mixed")
                self._watched[path] = now, known

    def write(self, folder: Path, texts: Mapping[str, bytes]) -> None:
        """Fill a run's folder."""
        self.require_unchanged()
        for name in {*self._folders, *map(os.path.dirname, [*self._copies, *texts])}:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, source in self._copies.items():
            shutil.copyfile(source, folder / name)
            (folder / name).chmod(_mode(source))
        for name, text in texts.items():
            (folder / name).write_bytes(text)
            if name in self._templates:
                (folder / name).chmod(self._templates[name][1])

    def uncopied_file(self, log: str, folder: Path) -> str | None:
        """A file that a solver's log names, and that is in the campaign's folder but not in the run's."""
        for word in re.findall(r"[\w./-]*\w", log):
            name = os.path.normpath(word.removeprefix(f"{folder}/"))
            known = self._home / name in self._watched or name in self._results
            if not known and os.path.isfile(self._home / name) and not os.path.exists(folder / name):
                return name
        return None

    def _read(self, templates: Sequence[str], files: Sequence[str]) -> None:
        origins: dict[str, Path] = {}
        for given in templates:
            path, name = self._locate(given)
            name = name.removesuffix(".j2").removesuffix(".jinja")
            if origins.setdefault(name, path) != path:
                raise ValueError(f"two templates would both become {name} in a run's folder")
            template = Template(f"template {given}", path.read_bytes())
            self._templates[name] = template, _mode(path)
            self.fingerprint[f"template {name}"] = digest(template.source)
        for given in files:
            top, name = self._locate(given)
            if self._home.is_relative_to(top):
                raise ValueError(f"files: {given!r} holds the campaign itself; name the files in it")
            digests = []
            for path, copy in _walk(top, name):
                if path.is_dir():
                    self._folders.append(copy)
                elif not (copy in self._results or copy in self._templates or path in origins.values()):
                    if self._copies.setdefault(copy, path) != path:
                        raise ValueError(f"two files would both become {copy} in a run's folder")
                    digests.append((copy, self._watch(path)))
            self.fingerprint[f"file {name}"] = digest(repr(digests))

    def _locate(self, given: str) -> tuple[Path, str]:
        """A file, and its name in a run's folder: the same as under `home`, if it lies there."""
        path = Path(os.path.abspath(self._home / os.path.expanduser(given.replace("\\", "/"))))
        return path, path.relative_to(self._home).as_posix() if path.is_relative_to(self._home) else path.name

    def _argument(self, word: str, first: bool) -> str | Template:
        """The program and scripts stay where they are, so they are named by their full paths."""
        if "{{" in word:
            return Template(f"the argument {word!r}", os.fsencode(word))
        if (local := os.path.normpath(word)) in self.names:
            if first and local in self._templates:
                self._templates[local] = self._templates[local][0], self._templates[local][1] | stat.S_IXUSR
            return f"./{local}" if first else word
        path = Path(os.path.abspath(self._home / os.path.expanduser(word)))
        if first and os.sep not in word and (installed := shutil.which(word)):
            if not shutil.which(path) or path.samefile(installed):
                return word
            if not self._home_first:
                warn(f"the command runs {installed}, and not {path}; for that one, write ./{word}")
                return word
        if first:
            _require_program(path, word)
        elif not is_script(path):
            return word
        if path.suffix == ".py":
            sources = Sources((path.parent,), script="__main__")
            sources.add("__main__", path)
            self.fingerprint |= sources.fingerprint()
            for module, text in sources.modules.values():
                if text is not None:
                    self._watch(module)
        elif not (first and path.name.startswith("python")):  # an upgrade of Python is no change
            self.fingerprint[f"program {path.name}"] = self._watch(path)
        return str(path)

    def _watch(self, path: Path) -> str:
        self._watched[path] = _stamp(path), digest_file(path)
        return self._watched[path][1]


def as_command(name: str, given: Any, example: str) -> tuple[str, ...]:
    """A program and its arguments. One line is split as a shell would, but each `{{ … }}` is kept whole."""
    if isinstance(given, str):
        words = shlex.split(re.sub(r"\{\{.*?\}\}", lambda tag: tag[0].replace(" ", "\0"), given))
        if shell := [word for word in words if word in ("<", ">", ">>", "2>", "2>&1", "|", "&&", ";")]:
            raise ValueError(
                f'the command is run without a shell, so {shell[0]} means nothing; use ["sh", "-c", "…"]'
            )
        given = [word.replace("\0", " ") for word in words]
    command = as_words(name, given)
    if not command or not command[0]:
        raise ValueError(f"{name} must name a program, as in {example}")
    return command


def as_words(name: str, given: Any) -> tuple[str, ...]:
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, Sequence) or not all(isinstance(item, str | os.PathLike) for item in items):
        raise TypeError(f"{name} must be a list of texts, not {given!r}")
    words = tuple(os.fsdecode(item) for item in items)
    if any("\0" in word for word in words):
        raise ValueError(f"{name} holds a null character")
    return words


def is_script(path: Path) -> bool:
    return os.path.isfile(path) and (path.suffix.lower() in _SCRIPTS or _is_program(path))


def is_script_template(path: Path) -> bool:
    suffix = Path(path.name.removesuffix(".j2").removesuffix(".jinja")).suffix
    return suffix.lower() in _SCRIPTS or path.read_bytes().startswith(b"#!")


def _require_program(path: Path, word: str) -> None:
    if not os.path.isfile(path):
        where = f"there is no {path}" if os.sep in word else f"it is neither on the PATH nor in {path.parent}"
        hint = "; the command is a list, with one word an item and no shell" if " " in word else ""
        raise ValueError(f"the program {word!r} was not found: {where}{hint}")
    if not os.access(path, os.X_OK):
        raise ValueError(f"the program {path} is not executable; fix that with chmod +x")
    with path.open("rb") as file:
        if (line := file.readline(500)).startswith(b"#!") and line.endswith(b"\r\n"):
            raise ValueError(
                f"the script {path} has Windows line ends, and cannot be run until it has plain ones"
            )


def _is_program(path: Path) -> bool:
    """Some file systems call every file executable, so look inside too."""
    if not os.access(path, os.X_OK):
        return False
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"))


def _walk(path: Path, name: str) -> Iterator[tuple[Path, str]]:
    yield path, name
    if path.is_dir():
        for entry in sorted(path.iterdir()):
            if entry.name != "__pycache__":
                yield from _walk(entry, f"{name}/{entry.name}")


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def _mode(path: Path) -> int:
    return stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR
