"""The fingerprint of a Python callable: its code, the user's functions that it calls, and their data.

One digest covers the code, and the data that is plainly only read. Stores hold it, so it must never change.
Each variable, attribute and entry that the code can reach also has a digest of its own. No analysis tells the
parameters among those from logs and caches: a campaign sees which of them change while the model runs.
"""

import ast
import dis
import inspect
import linecache
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dsht.models.digests import canonical, digest, parse
from dsht.models.serialization import is_installed

FUNCTION = "function"  # the name of the first digest
DATA, CODE = "data ", "code()"  # how the names of the others start, and how those of functions end
Scalar = bool | int | float | complex | str | bytes | None

# Limits on the work, by judgement: values in one digest, bytes of an array, and digests of data.
_OLD_MAX_VALUES, _OLD_MAX_BYTES = 10_000, 2**23
_MAX_VALUES, _MAX_BYTES, _MAX_DIGESTS = 1_000_000, 2**28, 200
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_MUTATORS = {"append", "extend", "add", "update", "pop", "insert", "setdefault"}

# A word for an object, the objects in it, and the names that the code which reads those uses.
Contents = tuple[str, list[Any], set[str]]


def fingerprint_of(function: Any) -> dict[str, str]:
    """The data is taken apart by name, as long as that gives few enough digests."""
    parts = {FUNCTION: _digest_all(function, _old_contents, _OLD_MAX_VALUES)}
    waiting, seen, names = deque([("model", function)]), {}, {"__call__", "__wrapped__"}
    while waiting:
        path, thing = waiting.popleft()
        if not isinstance(thing, Scalar) and id(thing) in seen:
            continue
        seen[id(thing)], members = thing, _members(thing, names)
        if members is None or len(parts) + len(waiting) + len(members) > _MAX_DIGESTS:
            parts[DATA + path] = _digest_all(thing, _contents, _MAX_VALUES)
            continue
        for name, member in members.items():  # functions go first, since they show which names are read
            (waiting.appendleft if callable(member) else waiting.append)((f"{path}.{name}", member))
    return parts


def _digest_all(function: Any, contents: Callable[[Any, set[str]], Contents], limit: int) -> str:
    words: list[str] = []
    seen = {}
    waiting: list[tuple[Any, set[str]]] = [(function, set())]
    while waiting and len(words) < limit:
        thing, names = waiting.pop()
        if isinstance(thing, Scalar):
            words.append(hex(thing) if isinstance(thing, int) else repr(thing))
        elif id(thing) not in seen:
            seen[id(thing)] = thing  # held, so that no other object takes its id
            word, parts, names = contents(thing, names)
            words.append(word)
            waiting += [(part, names) for part in parts[:limit]]
    return digest("\n".join(words))


def _members(thing: Any, names: set[str]) -> dict[Any, Any] | None:
    """The parts of an object by name, or None if it is one value. Adds the `names` that its code uses."""
    if isinstance(thing, FunctionType) and not _is_library(thing):
        used, _, _, logs = _usage(thing.__code__)
        names |= used
        defaults = dict(enumerate(thing.__defaults__ or ())) | (thing.__kwdefaults__ or {})
        # A plain log or counter is left out, since the user's own calls change it too.
        data = (_variables(thing) | defaults).items()
        return {CODE: _canonical_code(thing)} | {
            k: v for k, v in data if k not in logs or isinstance(v, dict)
        }
    if isinstance(thing, partial):
        return {"func": thing.func, **dict(enumerate(thing.args)), **thing.keywords}
    if isinstance(thing, MethodType):
        return {"func": thing.__func__, "self": thing.__self__}
    if isinstance(thing, dict):
        return {"keys()": list(thing), **thing} if all(isinstance(key, str) for key in thing) else None
    if isinstance(thing, Scalar | Number | Collection) and not _own_classes(thing):
        return None
    attributes = {name: value for kind in _own_classes(thing)[::-1] for name, value in vars(kind).items()}
    if not isinstance(thing, type) and not _is_library_module(thing):
        attributes |= getattr(thing, "__dict__", {})
    if _own_classes(thing):  # whose methods may read any attribute
        names = names | {name for name in attributes if not name.startswith("__")}
    return {name: _undecorated(attributes[name], thing) for name in sorted(names & attributes.keys())}


def _own_classes(thing: Any) -> list[type]:
    """Those of an object that the user wrote."""

    def is_own(module: str) -> bool:
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        return module.partition(".")[0] not in sys.stdlib_module_names and not is_installed(file)

    return [
        kind
        for kind in (thing if isinstance(thing, type) else type(thing)).__mro__
        if is_own(str(kind.__module__))
    ]


def _undecorated(attribute: Any, thing: Any) -> Any:
    """The value in a slot of `thing`, or the function behind a property or a static or class method."""
    if inspect.ismemberdescriptor(attribute):
        return getattr(thing, attribute.__name__, None)
    if isinstance(attribute, property | cached_property):
        return attribute.fget if isinstance(attribute, property) else attribute.func
    return attribute.__func__ if isinstance(attribute, staticmethod | classmethod) else attribute


def _contents(thing: Any, names: set[str]) -> Contents:
    """Also of the sets and arrays that the first digest passes over."""
    import numpy as np  # here, since child processes start without NumPy

    if isinstance(thing, set | frozenset):
        return "set", sorted((entry for entry in thing if isinstance(entry, Scalar)), key=repr), names
    if isinstance(thing, np.ndarray) and thing.nbytes <= _MAX_BYTES:
        return str(thing.shape), [thing.tolist() if thing.dtype.hasobject else digest(thing.tobytes())], names
    return _old_contents(list(thing) if isinstance(thing, deque) else thing, names)


def _old_contents(thing: Any, names: set[str]) -> Contents:
    import numpy as np

    if isinstance(thing, FunctionType):
        if _is_library(thing):
            return thing.__qualname__, [getattr(thing, "__wrapped__", None)], set()
        names, stored, _, _ = _usage(thing.__code__)
        values = [value for name, value in _variables(thing).items() if name not in stored]
        values += [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
        return _canonical_code(thing), [v for v in values if _is_counted(v, thing)], names - stored
    if isinstance(thing, partial):
        values = [*thing.args, *thing.keywords.values()]
        return "partial", [thing.func, *(v for v in values if _is_counted(v, thing.func))], names
    if isinstance(thing, MethodType):
        return "method", [thing.__func__, thing.__self__], names
    if isinstance(thing, tuple | list):
        return "sequence", list(thing), names
    if isinstance(thing, range | Number) and not isinstance(thing, np.generic):
        return repr(thing), [], names
    if isinstance(thing, dict):
        return "dict", [*thing, *thing.values()], names
    if isinstance(thing, np.ndarray | np.generic):
        plain = thing.dtype.kind in "biufc" and thing.nbytes <= _OLD_MAX_BYTES
        return f"{thing.shape} {digest(thing.tobytes()) if plain else ''}", [], names
    word, code, attributes = _object_contents(thing, names)
    return word, [*code, *attributes.values()], names


def _object_contents(thing: Any, names: set[str]) -> tuple[str, list[Any], dict[str, Any]]:
    """A word for a module, class or instance; its code; and the attributes that seem to be only read."""
    import numpy as np

    kind = thing if isinstance(thing, type) else type(thing)
    attributes = {} if thing is kind or _is_library_module(thing) else getattr(thing, "__dict__", {})
    named = {name: attributes[name] for name in sorted(names & attributes.keys())}
    if isinstance(thing, ModuleType):
        return "module", [], named
    methods = [
        method
        for base in kind.__mro__
        for name, method in sorted(vars(base).items())
        if isinstance(method, FunctionType) and not _is_library(method) and name != "__init__"
    ]
    if not methods:  # a namespace, or a library's object such as a cache around the user's function
        wrapped = inspect.getattr_static(thing, "__wrapped__", None)
        return thing.__name__ if isinstance(thing, np.ufunc) else kind.__qualname__, [wrapped], named
    stored = {name for method in methods for name in _usage(method.__code__)[1]}
    read = {
        name: value
        for name, value in sorted(attributes.items())
        if name not in stored and all(_is_counted(value, method) for method in methods)
    }
    return "object", methods, read


def _is_library_module(thing: Any) -> bool:
    return isinstance(thing, ModuleType) and is_installed(getattr(thing, "__file__", None) or __file__)


def _is_library(function: FunctionType) -> bool:
    file = function.__code__.co_filename
    return file.startswith("<frozen") or is_installed(file)


def _variables(function: FunctionType) -> dict[str, Any]:
    """The global and closure variables that a function uses, sorted by name."""
    code, scope = function.__code__, function.__globals__
    found = {name: scope[name] for name in _usage(code)[0] if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return {name: found[name] for name in sorted(found) if not name.startswith("__")}


def _is_counted(value: Any, function: Any) -> bool:
    """The rule of dsht 0.2.0: a function that writes to any container has all lists and dicts left out."""
    writes = isinstance(function, FunctionType) and _usage(function.__code__)[2]
    return not (writes and isinstance(value, list | dict))


@lru_cache(maxsize=256)
def _usage(code: CodeType) -> tuple[set[str], set[str], bool, set[str]]:
    """The names that code uses; those that it assigns; whether it writes into a container; and its logs."""
    steps = [step for part in _nested(code) for step in dis.get_instructions(part)]
    names = {name for part in _nested(code) for name in part.co_names}
    stored = {step.argval for step in steps if step.opname in _STORES}
    writes = bool(names & _MUTATORS) or any(step.opname == "STORE_SUBSCR" for step in steps)
    logs = {one.argval for one, after in pairwise(steps) if after.argval in ("append", "extend", "add")}
    return names, stored, writes, logs | {step.argval for step in steps if step.opname in _STORES[:2]}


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
        return canonical(found[0].args) + canonical(ast.Module(found[0].body, []))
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
