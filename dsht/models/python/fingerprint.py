"""The fingerprint of a Python callable: its code, the user's functions that it calls, and the data they read.

It has two digests. The first is that of dsht 0.1.0 and 0.2.0, which only guesses what data is read, and must
never change, since stores hold it. The second uses `DataFlow`, and decides wherever both sides have it.
"""

import ast
import dis
import inspect
import linecache
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dsht.models.digests import canonical, digest, parse
from dsht.models.python.data_flow import (
    WHOLE,
    DataFlow,
    Scalar,
    closure_of,
    is_library,
    namespaces,
    unwrapped,
)
from dsht.models.serialization import is_installed

FUNCTION, FUNCTION_AND_DATA = "function", "function and the data that it reads"

# How many values are digested, and arrays of how many bytes. All four are set by judgement, to save time.
_OLD_MAX_VALUES, _OLD_MAX_BYTES = 10_000, 2**23
_MAX_VALUES, _MAX_BYTES = 1_000_000, 2**28
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_MUTATORS = {"append", "extend", "add", "update", "pop", "insert", "setdefault"}

# A word for an object, the objects in it, and the names that the code which reads those uses.
Contents = tuple[str, list[Any], set[str]]


def fingerprint_of(function: Any) -> dict[str, str]:
    parts = {FUNCTION: _digest_all(function, _old_contents, _OLD_MAX_VALUES)}
    with suppress(Exception):  # unknown bytecode or an unusual object must not keep a model from running
        parts[FUNCTION_AND_DATA] = _digest_all(function, partial(_contents, DataFlow(function)), _MAX_VALUES)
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


def _contents(flow: DataFlow, thing: Any, names: set[str]) -> Contents:
    """Everything in an object but what the model writes to."""
    import numpy as np  # here, since child processes start without NumPy

    if isinstance(thing, dict | list | set | deque | np.ndarray) and flow.writes(thing, WHOLE):
        return "written", [], names
    if isinstance(thing, FunctionType) and thing in flow.functions:
        read = [value for owner, name, value in _variables(thing) if not flow.writes(owner, name)]
        return _canonical_code(thing), [*read, thing.__defaults__, thing.__kwdefaults__], names
    if isinstance(thing, partial):
        return "partial", [thing.func, thing.args, thing.keywords], names
    if isinstance(thing, dict):
        return "dict", [item for item in thing.items() if not flow.writes(thing, item[0])], names
    if isinstance(thing, tuple | list | deque):
        return f"sequence of {len(thing)}", list(thing), names
    if isinstance(thing, set | frozenset):
        return "set", sorted((entry for entry in thing if isinstance(entry, Scalar)), key=repr), names
    if isinstance(thing, np.ndarray | np.generic) and thing.nbytes <= _MAX_BYTES:
        values = thing.tolist() if thing.dtype.hasobject else digest(thing.tobytes())
        return f"{thing.shape} {thing.dtype}", [values], names
    if isinstance(thing, FunctionType | MethodType | range | Number | np.ndarray):
        return _old_contents(thing, names)
    word, code, guessed = _object_contents(thing, names)
    if not _is_library_module(thing):
        for owner, space in namespaces(thing):
            for name in sorted(space.keys() & (flow.names | guessed.keys())):
                if not (name.startswith("__") or flow.writes(owner, name)):
                    is_written_slot = inspect.ismemberdescriptor(space[name]) and flow.writes(thing, name)
                    code.append(None if is_written_slot else (name, unwrapped(space[name], thing)))
    return word, code, names


def _old_contents(thing: Any, names: set[str]) -> Contents:
    import numpy as np

    if isinstance(thing, FunctionType):
        if is_library(thing):
            return thing.__qualname__, [getattr(thing, "__wrapped__", None)], set()
        names, stored, _ = _usage(thing.__code__)
        values = [value for _, name, value in _variables(thing) if name not in stored]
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
        if isinstance(method, FunctionType) and not is_library(method) and name != "__init__"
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


def _variables(function: FunctionType) -> list[tuple[Any, str, Any]]:
    """The owner, name and value of each global and closure variable that a function uses, sorted by name."""
    scope = function.__globals__
    found = {name: (scope, name, scope[name]) for name in _usage(function.__code__)[0] if name in scope}
    found |= {name: (cell, name, value) for cell, name, value in closure_of(function)}
    return [found[name] for name in sorted(found) if not name.startswith("__")]


def _is_counted(value: Any, function: Any) -> bool:
    """The rule of dsht 0.2.0: a function that writes to any container has all lists and dicts left out."""
    writes = isinstance(function, FunctionType) and _usage(function.__code__)[2]
    return not (writes and isinstance(value, list | dict))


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
