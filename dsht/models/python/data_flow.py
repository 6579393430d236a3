"""Which of the objects that a Python model can reach are written to by it, such as its logs and caches.

This is a points-to analysis of the bytecode, since a function typed at the prompt has no source. None of the
user's code is run. Each stack entry and variable holds the existing objects that it may refer to. A new
object, such as a copy, is none of them, so writing to it marks nothing. A write that the analysis misses
costs only a needless warning of a changed model.
"""

import dis
import inspect
import re
import sys
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from types import BuiltinMethodType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

from dsht.models.serialization import is_installed

Scalar = bool | int | float | complex | str | bytes | None
# Objects by their ids. The key _LITERAL holds a constant of the code, and negative keys hold objects that a
# variable would not refer to: `a[i][0] = 1` writes to the array a, but `b = a[i]` may be a copy.
Referents = dict[int, Any]
_LITERAL = 0
WHOLE = object()  # in place of a key, for a write to any entry of a container

# These limits are set by judgement, so that the analysis of a large program ends within about a second.
_MAX_INSTRUCTIONS, _MAX_CALL_DEPTH, _MAX_ENTRIES = 100_000, 30, 1000
_MUTATING_METHOD = re.compile(
    r"(append|extend|pop)(left)?|add|insert|setdefault|popitem|remove|discard|clear|sort|reverse|rotate|fill"
    r"|put|subtract|move_to_end|(\w+_)?update|__(set|del)item__"
)
_MUTATING_FUNCTION = re.compile(r"heap\w+|insort\w*|copyto|put(mask)?|place|fill_diagonal|shuffle")
_IMPLICIT_METHODS = {"__call__", "__enter__", "__exit__", "__getitem__", "__setitem__", "__iadd__"}
_NEW_VALUE = ("BINARY_", "UNARY_", "BUILD_", "FORMAT_", "COMPARE_OP", "IS_OP", "CONTAINS_OP")
_NO_FALL_THROUGH = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE", "RERAISE")


@dataclass(eq=False)
class _LocalContainer:
    """A tuple, list or dict that the code builds, and which may hold existing objects."""

    entries: dict[Any, Referents]


@dataclass(eq=False)
class _Scope:
    """The code of a function, or of one that is defined inside it, with the variables around that code."""

    function: FunctionType
    code: CodeType
    variables: dict[str, Referents]


class DataFlow:
    """Follows a callable into all of the user's code that it may run."""

    def __init__(self, model: Any) -> None:
        self.names = set(_IMPLICIT_METHODS)  # of the globals and attributes that this code uses
        self.functions: set[FunctionType] = set()
        self._written: set[tuple[int, Any]] = set()
        self._reached = _refer([model])
        self._returned: dict[Any, Referents] = {}  # by code and arguments
        self._depth = self._instructions = 0
        # A library may call any function that it is handed, so each one counts as called.
        known = 0
        while known < (known := len(self._reached) + len(self.names)):
            for thing in list(self._reached.values()):
                self._call(thing, [], {})
                for name in self.names & {name for _, space in namespaces(thing)[1:] for name in space}:
                    self._call_methods(thing, name, [], {})

    def writes(self, owner: Any, key: Any) -> bool:
        """Whether an entry of a container, an attribute or a variable may be assigned."""
        return (id(owner), key) in self._written

    def _write(self, owners: Referents, key: Any = WHOLE) -> None:
        self._written |= {(id(owner), key) for owner in owners.values()}

    def _call_methods(self, thing: Any, name: str, given: list[Referents], named: dict[str, Any]) -> None:
        for method in self._attribute(thing, name).values():
            if isinstance(method, MethodType | FunctionType):
                self._call(method, given, named)

    def _call(self, callee: Any, given: list[Referents], named: dict[str, Referents]) -> Referents:
        """What a call may return."""
        if isinstance(callee, MethodType):
            return self._call(callee.__func__, [_refer([callee.__self__]), *given], named)
        if isinstance(callee, partial):
            bound = {name: _refer([value]) for name, value in callee.keywords.items()}
            return self._call(callee.func, [*(_refer([a]) for a in callee.args), *given], bound | named)
        if isinstance(callee, FunctionType) and not is_library(callee):
            self.functions.add(callee)
            closure = {name: _refer([value]) for _, name, value in closure_of(callee)}
            return self._enter(_Scope(callee, callee.__code__, closure), given, named)
        if isinstance(callee, _Scope):
            return self._enter(callee, given, named)
        if not callable(callee):
            return {}
        if isinstance(wrapped := inspect.getattr_static(callee, "__wrapped__", None), FunctionType):
            return self._call(wrapped, given, named)
        self._call_methods(callee, "__init__" if isinstance(callee, type) else "__call__", given, named)
        return self._call_library(callee, given, named)

    def _call_library(self, callee: Any, given: list[Referents], named: dict[str, Referents]) -> Referents:
        import numpy as np  # here, since child processes start without NumPy

        name = callee.__name__ if isinstance(callee, BuiltinMethodType | FunctionType | type) else ""
        owner = callee.__self__ if isinstance(callee, BuiltinMethodType) else None
        first = given[0] if given else {}
        self._write(named.get("out", {}))
        if _MUTATING_METHOD.fullmatch(name):
            self._write(_refer([owner]))
        if _MUTATING_FUNCTION.fullmatch(name):
            self._write(first)
        if isinstance(owner, dict) and name in ("get", "setdefault"):
            return _entries(_refer([owner]), first)
        if isinstance(owner, dict) and name in ("values", "items"):
            values = _entries(_refer([owner]), {})
            return _sequence([values if name == "values" else _sequence([{}, values])])
        if callee is zip or callee is enumerate:
            columns = [_entries(argument, {}) for argument in given]
            return _sequence([_sequence(columns if callee is zip else [{}, *columns])])
        if callee is type:
            return _refer(map(type, first.values()))
        return first if callee is np.asarray else {}

    def _attribute(self, thing: Any, name: str) -> Referents:
        found: list[Any] = []
        for owner, space in namespaces(thing):
            if name not in space:
                continue
            declared, value = space[name], unwrapped(space[name], thing)
            if isinstance(declared, cached_property):
                self._write(_refer([thing]), name)
            if isinstance(declared, property | cached_property) and self._depth:
                found += self._call(value, [_refer([thing])], {}).values()
            elif isinstance(declared, classmethod):
                found.append(MethodType(value, owner))
            elif isinstance(declared, FunctionType) and isinstance(owner, type) and owner is not thing:
                found.append(MethodType(value, thing))
            else:
                found.append(value)
        if _MUTATING_METHOD.fullmatch(name):
            self._write(_refer([thing]))
        elif isinstance(thing, dict) and name in ("get", "values", "items"):
            found.append(getattr(dict, name).__get__(thing))
        return _refer(found)

    def _enter(self, scope: _Scope, given: list[Referents], named: dict[str, Referents]) -> Referents:
        code, function = scope.code, scope.function
        positional = code.co_varnames[: code.co_argcount]
        variables = {name: scope.variables.get(name, {}) for name in code.co_freevars}
        if code is function.__code__:
            defaults = dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
            variables |= {k: _refer([v]) for k, v in (defaults | (function.__kwdefaults__ or {})).items()}
        variables |= dict(zip(positional, given, strict=False)) | named
        variables = {name: _lasting(referents) for name, referents in variables.items()}
        if code.co_flags & inspect.CO_VARARGS and (rest := given[len(positional) :]):
            variables[code.co_varnames[len(positional) + code.co_kwonlyargcount]] = _sequence(rest)
        call = function, code, tuple((name, *referents) for name, referents in variables.items())
        if call not in self._returned and self._depth < _MAX_CALL_DEPTH:
            self._returned[call] = {}  # which is what a recursive call finds
            self._reached |= _union(variables.values())
            self.names.update(code.co_names)
            self._depth += 1
            self._returned[call] = self._run(_Scope(function, code, variables))
            self._depth -= 1
        return self._returned.get(call, {})

    def _run(self, scope: _Scope) -> Referents:
        """One pass over the code, in which branches are merged where they meet."""
        stack: list[Referents] = []
        branches: dict[int, list[tuple[list[Referents], dict[str, Referents]]]] = defaultdict(list)
        returned: Referents = {}
        previous = ""
        for step in islice(dis.get_instructions(scope.code), max(_MAX_INSTRUCTIONS - self._instructions, 0)):
            self._instructions += 1
            for k, (other, variables) in enumerate(branches.pop(step.offset, [])):
                if k == 0 and previous.startswith(_NO_FALL_THROUGH):
                    stack = other
                    scope.variables.update(variables)
                if stack and other and stack[-1] is not other[-1]:  # as after `a if c else b`
                    stack[-1] = _lasting(stack[-1] | other[-1])
                scope.variables.update({n: r | scope.variables.get(n, {}) for n, r in variables.items()})
            if step.opcode in dis.hasjrel:
                other = stack.copy()
                _resize(other, dis.stack_effect(step.opcode, step.arg, jump=True))
                branches[step.argval].append((other, scope.variables.copy()))
            if step.opname == "RETURN_VALUE" and stack:
                returned |= _lasting(stack[-1])
            self._step(step, stack, scope, previous == "KW_NAMES")
            if step.opname != "PRECALL":
                previous = step.opname
            if stack:
                self._reached |= _lasting(stack[-1])
        return returned

    def _step(self, step: dis.Instruction, stack: list[Referents], scope: _Scope, has_names: bool) -> None:
        """Apply one instruction. Any that is not named here only changes the height of the stack."""
        name, argument, count = step.opname, step.argval, step.arg or 0
        effect = dis.stack_effect(step.opcode, step.arg, jump=False)
        function = scope.function
        if name.startswith(("LOAD_FAST", "STORE_FAST", "LOAD_DEREF", "STORE_DEREF")):
            variables = argument if isinstance(argument, tuple) else [argument]  # Python 3.13 fuses two steps
            for action, variable in zip(re.findall("LOAD|STORE", name), variables, strict=True):
                if action == "LOAD":
                    stack.append(scope.variables.get(variable, {}))
                    continue
                scope.variables[variable] = _lasting(*_pop(stack, 1))
                if variable in scope.code.co_freevars:
                    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
                    self._write(_refer([cells.get(variable)]), variable)
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT", "KW_NAMES"):
            value = scope.code.co_consts[count] if name == "KW_NAMES" else argument
            is_code = isinstance(value, CodeType)
            stack.append(_refer([_Scope(function, value, scope.variables)]) if is_code else {_LITERAL: value})
        elif name in ("MAKE_FUNCTION", "SET_FUNCTION_ATTRIBUTE"):
            stack.append(_pop(stack, 1 - effect)[-1])
        elif name == "LOAD_GLOBAL":
            builtin = {"zip": zip, "enumerate": enumerate, "type": type}.get(argument)
            stack += [_refer([function.__globals__.get(argument, builtin)])] * effect
        elif name == "STORE_GLOBAL":
            _pop(stack, 1)
            self._write(_refer([function.__globals__]), argument)
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            owners = _pop(stack, 1)[0].values()
            stack += [_union(self._attribute(owner, argument) for owner in owners)] * (1 + effect)
        elif name in ("STORE_ATTR", "DELETE_ATTR"):
            owners = _pop(stack, -effect)[-1].values()
            self._write(_refer(vars(o) if isinstance(o, ModuleType) else o for o in owners), argument)
        elif name in ("STORE_SUBSCR", "DELETE_SUBSCR"):
            *_, containers, key = _pop(stack, -effect)
            for identity, container in containers.items():
                is_keyed = isinstance(container, dict) and identity > 0 and list(key) == [_LITERAL]
                self._write({identity: container}, key[_LITERAL] if is_keyed else WHOLE)
        elif name == "STORE_SLICE":
            self._write(_pop(stack, 4)[1])
        elif name == "BINARY_SUBSCR" or (name, step.argrepr) == ("BINARY_OP", "[]"):
            stack.append(_entries(*_pop(stack, 2)))
        elif name == "BINARY_SLICE":
            stack.append(_entries(_pop(stack, 3)[0], {_LITERAL: slice(None)}))
        elif name == "BUILD_SLICE":
            _pop(stack, count)
            stack.append({_LITERAL: slice(None)})
        elif name == "BINARY_OP" and step.argrepr.endswith("="):
            stack.append(_pop(stack, 2)[0])
            self._write(stack[-1])
        elif name in ("BUILD_TUPLE", "BUILD_LIST"):
            stack.append(_sequence(_pop(stack, count)))
        elif name in ("BUILD_MAP", "BUILD_CONST_KEY_MAP"):
            parts = _pop(stack, 1 - effect)
            keys = [k.get(_LITERAL) for k in parts[::2]] if name == "BUILD_MAP" else parts[-1][_LITERAL]
            values = parts[1::2] if name == "BUILD_MAP" else parts[:-1]
            stack.append(_refer([_LocalContainer(dict(zip(keys, values, strict=True)))]))
        elif name == "UNPACK_SEQUENCE":
            (sequences,) = _pop(stack, 1)
            stack += [_entries(sequences, {_LITERAL: k}) for k in reversed(range(count))]
        elif name == "FOR_ITER":
            stack.append(_entries(stack[-1] if stack else {}, {}))
        elif name in ("COPY", "SWAP"):
            top = _pop(stack, count)
            stack += [*top, top[0]] if name == "COPY" else [top[-1], *top[1:-1], top[0]]
        elif name in ("CALL", "CALL_KW", "CALL_FUNCTION_EX"):
            keywords = _pop(stack, 1)[0].get(_LITERAL, ()) if has_names or name == "CALL_KW" else ()
            first, second, *given = _pop(stack, 1 - effect if name == "CALL_FUNCTION_EX" else count + 2)
            if name == "CALL_FUNCTION_EX":
                packs = [pack for pack in given[0].values() if isinstance(pack, _LocalContainer)]
                given = [entry for pack in packs[:1] for entry in pack.entries.values()]
            elif not given and first and second and first.keys() != second.keys():
                given, second = [second], {}  # a comprehension with its iterator, or a decorator
            split = len(given) - len(keywords)
            named = dict(zip(keywords, given[split:], strict=True))
            stack.append(_union(self._call(f, given[:split], named) for f in (first | second).values()))
        elif name.startswith(_NEW_VALUE):
            _pop(stack, 1 - effect)
            stack.append({})
        elif name != "PRECALL":  # whose effect is counted with that of CALL
            _resize(stack, effect)


def is_library(function: FunctionType) -> bool:
    file = function.__code__.co_filename
    return file.startswith("<frozen") or is_installed(file)


def closure_of(function: FunctionType) -> Iterator[tuple[Any, str, Any]]:
    """The cell, name and value of each variable that a function shares with the one around it."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            yield cell, name, cell.cell_contents


def namespaces(thing: Any) -> list[tuple[Any, Any]]:
    """Where an object's attributes are, each with its owner: the object first, then the user's classes."""
    if isinstance(thing, ModuleType):
        return [(vars(thing), vars(thing))]
    found = [(thing, {} if isinstance(thing, type) else getattr(thing, "__dict__", {}))]
    for kind in (thing if isinstance(thing, type) else type(thing)).__mro__:
        module = str(kind.__module__)
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        if module.partition(".")[0] not in sys.stdlib_module_names and not is_installed(file):
            found.append((kind, vars(kind)))
    return found


def unwrapped(attribute: Any, thing: Any) -> Any:
    """The function behind a descriptor, or the value in a slot of `thing`."""
    if isinstance(attribute, MemberDescriptorType):
        with suppress(AttributeError, TypeError):  # the slot is empty, or `thing` is the class
            return attribute.__get__(thing)
        return None
    if isinstance(attribute, staticmethod | classmethod):
        return attribute.__func__
    if isinstance(attribute, property):
        return attribute.fget
    return attribute.func if isinstance(attribute, cached_property) else attribute


def _entries(containers: Referents, index: Referents) -> Referents:
    """What indexing may give: one entry if the index is a constant, and otherwise any of them."""
    import numpy as np

    key = index[_LITERAL] if list(index) == [_LITERAL] else WHOLE
    found: Referents = {}
    for container in containers.values():
        if isinstance(container, np.ndarray):
            is_view = isinstance(key, slice) or (isinstance(key, int) and container.ndim > 1)
            found[id(container) if is_view else -id(container)] = container
        elif isinstance(container, defaultdict) and container.default_factory in (list, set, dict, deque):
            found[-id(container)] = container  # the entry may not exist yet
        elif isinstance(container, dict | list | tuple | deque | _LocalContainer):
            if isinstance(container, _LocalContainer):
                entries = list(container.entries.items())
            else:
                pairs = dict.items(container) if isinstance(container, dict) else enumerate(container)
                entries = [(k, _refer([value])) for k, value in islice(pairs, _MAX_ENTRIES)]
            is_exact = isinstance(key, str) or (isinstance(key, int) and key >= 0)
            if not isinstance(key, slice):  # which makes a copy
                found |= _union(_lasting(entry) for k, entry in entries if not is_exact or k == key)
    return found


def _refer(things: Iterable[Any]) -> Referents:
    return {id(thing): thing for thing in things if not isinstance(thing, Scalar)}


def _sequence(entries: list[Referents]) -> Referents:
    return _refer([_LocalContainer(dict(enumerate(entries)))])


def _union(alternatives: Iterable[Referents]) -> Referents:
    return {identity: thing for referents in alternatives for identity, thing in referents.items()}


def _lasting(referents: Referents) -> Referents:
    """Those that a variable refers to once it is given this value."""
    return {identity: thing for identity, thing in referents.items() if identity > 0}


def _pop(stack: list[Referents], count: int) -> list[Referents]:
    """The top entries, lowest first. The stack of an exception handler is not known, and may be too short."""
    return [stack.pop() if stack else {} for _ in range(count)][::-1]


def _resize(stack: list[Referents], change: int) -> None:
    _pop(stack, -change)
    stack += [{} for _ in range(change)]
