"""A Python file and the user's modules that it imports, as a snapshot that can be imported anywhere.

Workers need not see the files, and an edit during a campaign does not reach it.
"""

import ast
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import Any, Self

from dsht.errors import suggestion
from dsht.models.base import RunFailed
from dsht.models.digests import digest, digest_file, digest_source, parse, without_main
from dsht.models.serialization import is_installed


@dataclass
class Sources(MetaPathFinder):
    """Modules by name, each with its path and text. A package without `__init__.py` has no text."""

    roots: tuple[Path, ...]  # where top-level modules are looked for
    script: str | None = None  # the module that is run as a program, if any
    modules: dict[str, tuple[Path, bytes | None]] = field(default_factory=dict)

    def add(self, name: str, path: Path | None = None) -> None:
        """Add a module that lies under the roots, and those that it imports there, even in functions."""
        waiting = [(name, path)]
        while waiting:
            name, path = waiting.pop()
            if name in self.modules or (path := path or self._find(name)) is None:
                continue
            text = None if path.is_dir() else path.read_bytes()
            self.modules[name] = path, text
            parent = name.rpartition(".")[0]
            wanted = [parent] if parent else []
            if text is not None and (tree := parse(text)):
                package = name if path.name == "__init__.py" else parent
                wanted += _imports(tree if name == self.script else without_main(tree), package)
            waiting += [(other, None) for other in wanted]

    def fingerprint(self) -> dict[str, str]:
        return {
            f"file {self._label(path)}": digest_source(text, script=name == self.script)
            for name, (path, text) in sorted(self.modules.items())
            if text is not None
        }

    def install(self) -> None:
        """From now on, this process imports these modules from the snapshot."""
        sys.meta_path.insert(0, self)
        sys.path[:0] = map(str, self.roots)  # for compiled modules, and names known only at run time

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        file, text = self.modules[name]
        if text is not None:
            return spec_from_file_location(name, file, loader=_Loader(name, str(file), text))
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(file)]
        return spec

    def _find(self, name: str) -> Path | None:
        parts = name.split(".")
        if parts[0] in sys.builtin_module_names or parts[0] == "dsht" or not all(parts):
            return None
        for root in self.roots:
            base, top = root.joinpath(*parts), root / parts[0]
            regular = os.path.isfile(top / "__init__.py") or os.path.isfile(f"{top}.py")
            if not regular and not (os.path.isdir(top) and _is_namespace_package(parts[0])):
                continue
            for path in (base / "__init__.py", Path(f"{base}.py")):
                if os.path.isfile(path):
                    return path
            if os.path.isdir(base):
                return base
        return None

    def _label(self, path: Path) -> str:
        return next((path.relative_to(r).as_posix() for r in self.roots if path.is_relative_to(r)), path.name)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, text: bytes) -> None:
        super().__init__(name, path)
        self._text = text

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)


def _is_namespace_package(name: str) -> bool:
    """Whether a plain folder of this name would be imported: any real module comes first."""
    try:
        spec = find_spec(name)
    except ValueError:
        return False
    return spec is None or spec.origin is None


def _imports(tree: ast.Module, package: str) -> Iterator[str]:
    """Every name that may be a module which the code imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            base = ".".join(filter(None, [*above, node.module]))
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and node.args and isinstance(first := node.args[0], ast.Constant):
            called = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
            if called in ("import_module", "__import__") and isinstance(first.value, str):
                yield first.value


@dataclass(frozen=True)
class NamedFunction:
    """`file.py:name` or `package.module:name`. It runs in `folder`, the campaign file's."""

    origin: str  # the file or module
    name: str
    folder: Path
    module: str = ""  # this and the sources are filled in by `read`
    sources: Sources = field(default_factory=lambda: Sources(()))

    @classmethod
    def of(cls, text: Any, folder: Path) -> Self:
        origin, _, name = text.strip().rpartition(":") if isinstance(text, str) else ("", "", "")
        if not (_is_dotted(name) and (origin.endswith(".py") or _is_dotted(origin))):
            raise ValueError(f'function must be "file.py:name" or "package.module:name", not {text!r}')
        return cls(origin, name, folder)

    def __str__(self) -> str:
        return f"{self.origin}:{self.name}"

    def read(self) -> Self:
        """With a snapshot of the code as it is now. None of it is run."""
        try:
            module, sources = self._read_file() if self.origin.endswith(".py") else self._read_module()
        except OSError as error:
            raise ValueError(f"the model's file {error.filename} cannot be read: {error.strerror}") from None
        return replace(self, module=module, sources=sources)

    def load(self) -> Any:
        with suppress(OSError):  # a worker need not see the folder
            os.chdir(self.folder)
        sys.argv[0] = self.origin
        self.sources.install()
        if self.module in self.sources.modules:
            sys.modules.pop(self.module, None)
        found: Any = import_module(self.module)
        for part in self.name.split("."):
            if not hasattr(found, part):
                known = [
                    name for name in dir(found) if name[0] != "_" and callable(getattr(found, name, None))
                ]
                raise RunFailed(f"there is no {part!r}" + (f"; {suggestion(part, known)}" if known else ""))
            found = getattr(found, part)
        if not callable(found):
            raise RunFailed(f"{self.name} is not a function but of type {type(found).__name__}")
        return found

    def fingerprint(self, imported: dict[str, str]) -> dict[str, str]:
        """`imported` gives the files that a child was seen to import, in case the snapshot missed some."""
        parts = {"function": digest(self.name), **self.sources.fingerprint()}
        files = {name: Path(file) for name, file in imported.items()}
        if installed := _installed_file(self.module):
            files[self.module] = installed
        for name, path in sorted(files.items()):
            if name not in self.sources.modules:
                is_source = path.suffix == ".py"
                parts[f"module {name}"] = digest_source(path.read_bytes()) if is_source else digest_file(path)
        return parts

    def _read_file(self) -> tuple[str, Sources]:
        path = Path(os.path.abspath(self.folder / os.path.expanduser(self.origin.replace("\\", "/"))))
        module, root = path.stem.replace(".", "_"), path.parent
        tree = parse(path.read_bytes())
        if tree and any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree)):
            module, root = f"{root.name}.{module}", root.parent  # relative imports need the file's package
            while (root / "__init__.py").is_file():
                module, root = f"{root.name}.{module}", root.parent
        elif module in sys.stdlib_module_names or module in ("dsht", "numpy", "scipy", "__main__"):
            module = f"model_{module}"
        sources = Sources(tuple(dict.fromkeys([path.parent, root, self.folder])))
        sources.add(module, path)
        return module, sources

    def _read_module(self) -> tuple[str, Sources]:
        sources = Sources((self.folder,))
        sources.add(self.origin)
        if self.origin not in sources.modules and (spec := find_spec(self.origin.partition(".")[0])):
            home = next(iter(spec.submodule_search_locations or ()), spec.origin)
            if home and os.path.exists(home) and not is_installed(home):  # on PYTHONPATH, or editable
                sources = Sources((Path(home).parent,))
                sources.add(self.origin)
        return self.origin, sources


def _is_dotted(text: str) -> bool:
    return all(part.isidentifier() for part in text.split("."))


def _installed_file(module: str) -> Path | None:
    """A module's file, found without importing the packages above it."""
    folders, origin = None, None
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, folders)) is None:
            return None
        folders, origin = list(spec.submodule_search_locations or []), spec.origin
    return Path(origin) if origin and os.path.isfile(origin) else None
