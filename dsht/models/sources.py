"""A Python file and the neighbours that it imports, as a snapshot that can be imported anywhere.

Workers need not see the files, and an edit during a campaign does not reach it.
"""

import ast
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import Any

from dsht.models.fingerprint import digest_source, parse, without_main


@dataclass
class Sources(MetaPathFinder):
    """Modules by name, each with its path and text. A package without `__init__.py` has no text."""

    roots: tuple[Path, ...]  # where top-level modules are looked for
    script: str | None = None  # the module that is run as a program, if any
    modules: dict[str, tuple[Path, bytes | None]] = field(default_factory=dict)

    def add(self, name: str, path: Path | None = None) -> None:
        """Take in a module, if it lies under the roots, and all that it imports there, also in functions."""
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
            if not regular and not (os.path.isdir(top) and _is_free(parts[0])):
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


def _is_free(name: str) -> bool:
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
