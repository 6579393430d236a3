"""Digests of a model's code, which change when its meaning does.

Python is digested by its syntax tree, so comments, docstrings and layout do not count. Stores hold
these digests, so the digest of unchanged code must never change.
"""

import ast
import dis
import hashlib
import inspect
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache, partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dsht.models.serialization import is_installed

_MOST_PARTS = 10_000  # of a callable's data; what lies beyond is not looked at
_LARGEST_ARRAY = 2**23  # bytes
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_MUTATORS = {"append", "extend", "add", "update", "pop", "insert", "setdefault"}


def digest(data: bytes | str) -> str:
    raw = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(raw).hexdigest()[:16]


def digest_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def digest_source(source: bytes, *, script: bool = False) -> str:
    tree = parse(source)
    return digest(source if tree is None else _canonical(tree if script else without_main(tree)))


def digest_callable(function: Any) -> str:
    """Covers the code, the user's functions that it calls, and the plain data that those only read."""
    words: list[str] = []
    seen = {}
    waiting: list[tuple[Any, set[str]]] = [(function, set())]
    while waiting and len(words) < _MOST_PARTS:
        thing, names = waiting.pop()
        if isinstance(thing, bool | int | float | complex | str | bytes | None):
            words.append(hex(thing) if isinstance(thing, int) else repr(thing))
        elif id(thing) not in seen:
            seen[id(thing)] = thing  # held, so that no other object takes its id
            word, parts, names = _parts(thing, names)
            words.append(word)
            waiting += [(part, names) for part in parts[:_MOST_PARTS]]
    return digest("\n".join(words))


@lru_cache(maxsize=16)
def parse(source: bytes | str) -> ast.Module | None:
    """The syntax tree, or None if the source has errors."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def without_main(tree: ast.Module) -> ast.Module:
    """A module as it is imported: without the body of `if __name__ == "__main__":`."""
    body: list[ast.stmt] = []
    for node in tree.body:
        is_main = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
        body += node.orelse if isinstance(node, ast.If) and is_main else [node]
    return ast.Module(body, [])


def _canonical(tree: ast.AST) -> str:
    """Like `ast.dump`, but the same in every version of Python, and without recursion."""
    words = []
    waiting: list[Any] = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Constant):
            words.append(ascii(node.value))
        elif isinstance(node, ast.AST):
            fields = [(name, value) for name, value in ast.iter_fields(node) if value not in (None, [])]
            words.append(f"{type(node).__name__}({','.join(name for name, _ in fields)})")
            waiting += [value for _, value in fields]
        elif isinstance(node, list):
            items = [item for item in node if not _is_docstring(item)]
            if node and isinstance(node[0], ast.FormattedValue):  # some versions end a format with ""
                items = [item for item in items if getattr(item, "value", None) != ""]
            words.append(f"[{len(items)}")
            waiting += items
        else:
            words.append(ascii(node))
    return " ".join(words)


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _parts(thing: Any, names: set[str]) -> tuple[str, list[Any], set[str]]:
    """A word for `thing`, its parts, and the names used by the code that reads those."""
    import numpy as np

    if isinstance(thing, FunctionType):
        return _function_parts(thing)
    if isinstance(thing, partial):
        return (
            "partial",
            [thing.func, *_read_only(thing.func, [*thing.args, *thing.keywords.values()])],
            names,
        )
    if isinstance(thing, MethodType):
        return "method", [thing.__func__, thing.__self__], names
    if isinstance(thing, tuple | list):
        return "sequence", list(thing), names
    if isinstance(thing, range | Number) and not isinstance(thing, np.generic):
        return repr(thing), [], names
    if isinstance(thing, dict):
        return "dict", [*thing, *thing.values()], names
    if isinstance(thing, np.ndarray | np.generic):
        plain = thing.dtype.kind in "biufc" and thing.nbytes <= _LARGEST_ARRAY
        return f"{thing.shape} {digest(thing.tobytes()) if plain else ''}", [], names
    if isinstance(thing, ModuleType):
        own = not is_installed(getattr(thing, "__file__", None) or __file__)
        return "module", [vars(thing)[name] for name in sorted(names & set(vars(thing))) if own], names
    kind = thing if isinstance(thing, type) else type(thing)
    methods = [
        method
        for base in kind.__mro__
        for name, method in sorted(vars(base).items())
        if isinstance(method, FunctionType) and not _is_library(method) and name != "__init__"
    ]
    if not methods:  # a library's object, such as a ufunc or a cache around the user's function
        wrapped = inspect.getattr_static(thing, "__wrapped__", None)
        settings = {} if thing is kind else getattr(thing, "__dict__", {})  # of a namespace, say
        read = [settings[name] for name in sorted(names & settings.keys())]
        return thing.__name__ if isinstance(thing, np.ufunc) else kind.__qualname__, [wrapped, *read], names
    stored = {name for method in methods for name in _usage(method.__code__)[1]}
    attributes = {} if thing is kind else getattr(thing, "__dict__", {})
    values = [value for name, value in sorted(attributes.items()) if name not in stored]
    for method in methods:
        values = _read_only(method, values)
    return "object", [*methods, *values], names


def _function_parts(function: FunctionType) -> tuple[str, list[Any], set[str]]:
    code = function.__code__
    if _is_library(function):
        return function.__qualname__, [getattr(function, "__wrapped__", None)], set()
    names, stored, _ = _usage(code)
    scope = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    values = [value for name, value in sorted(scope.items()) if name not in stored and name[:2] != "__"]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return _canonical_code(function), _read_only(function, values), names - stored


def _is_library(function: FunctionType) -> bool:
    file = function.__code__.co_filename
    return file.startswith("<frozen") or is_installed(file)


def _read_only(function: Any, values: list[Any]) -> list[Any]:
    """Leave out lists and dicts if the function may write to them: they are its logs and caches."""
    writes = isinstance(function, FunctionType) and _usage(function.__code__)[2]
    return [value for value in values if not (writes and isinstance(value, list | dict))]


@lru_cache(maxsize=256)
def _usage(code: CodeType) -> tuple[set[str], set[str], bool]:
    """The names that code uses, those that it assigns, and whether it writes into a container."""
    steps = [step for part in _nested(code) for step in dis.get_instructions(part)]
    names = {name for part in _nested(code) for name in part.co_names}
    stored = {step.argval for step in steps if step.opname in _STORES}
    return names, stored, bool(names & _MUTATORS) or any(step.opname == "STORE_SUBSCR" for step in steps)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _canonical_code(function: FunctionType) -> str:
    """By the source if there is one; else, as at Python's prompt, by the bytecode."""
    code = function.__code__
    found = _definitions("".join(linecache.getlines(code.co_filename))).get(
        (code.co_firstlineno, code.co_name)
    )
    if found and len(found) == 1:
        return _canonical(found[0].args) + _canonical(ast.Module(found[0].body, []))
    words = []
    for part in _nested(code):
        constants = [c for c in part.co_consts if not isinstance(c, CodeType)]
        ordered = [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in constants]
        words.append(f"{part.co_code.hex()} {part.co_names} {ordered}")
    return " ".join(words)


@lru_cache(maxsize=16)
def _definitions(source: str) -> dict[tuple[int, str], list[Any]]:
    """The functions in a file, by their first line and name."""
    found: dict[tuple[int, str], list[Any]] = {}
    for node in ast.walk(parse(source) or ast.Module([], [])):
        if isinstance(node, ast.Lambda):
            found.setdefault((node.lineno, "<lambda>"), []).append(node)
        elif isinstance(node, ast.FunctionDef):
            first = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
            found.setdefault((first, node.name), []).append(node)
    return found
