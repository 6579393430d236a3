"""Input files and arguments with a run's values filled in."""

import codecs
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

from dsht.errors import suggestion
from dsht.models.command.number_format import MAX_NUMBER_WIDTH, NumberPrinter, WrittenNumber

# Jinja rewrites line ends, so carriage returns pass through it as one of these, which it takes for a blank.
_BLANKS = "\u2007\u2008\u2009\u200a\u205f\u1680"
_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_LITERALS = ("true", "false", "none", "True", "False", "None")
_RAW_HINT = "text that only looks like a tag goes between {% raw %} and {% endraw %}"


class Template:
    """A Jinja template. All but its tags is kept byte for byte, whatever the encoding and line ends."""

    def __init__(self, label: str, source: bytes) -> None:
        self.label, self.source = label, source
        self._encoding = _ENCODINGS.get(source[:2], "utf-8")
        try:
            text = source.decode(self._encoding, "surrogateescape")
        except UnicodeError as error:
            raise ValueError(f"{label} is not text: {error}") from None
        self._return = next((blank for blank in _BLANKS if blank not in text), "\r")
        self._text = text.replace("\r", self._return)

    def check(self, values: Mapping[str, Any]) -> set[str]:
        """The names that the template uses. Raises ValueError if it cannot work with values like these."""
        import jinja2
        from jinja2 import meta

        environment = _shared_environment(None)
        try:
            tree = environment.parse(self._text)
            used = meta.find_undeclared_variables(tree)
        except jinja2.TemplateSyntaxError as error:
            raise ValueError(f"{self.label}, line {error.lineno}: {error.message}; {_RAW_HINT}") from None
        for line, problem in _suspect_tags(environment.lex(self._text)):
            raise ValueError(f"{self.label}, line {line}: {problem}")
        if list(meta.find_referenced_templates(tree)):
            raise ValueError(f"{self.label} refers to another template, which is not supported")
        for name in sorted(used - set(values)):
            raise ValueError(
                f"{self.label} uses {name!r}, which is no input; {suggestion(name, values)} ({_RAW_HINT})"
            )
        try:
            self.render(values)
        except ArithmeticError:  # other values may avoid it
            pass
        except Exception as error:
            raise ValueError(f"{self.label} cannot be filled in: {error}") from None
        names = [node.name for node in tree.find_all(jinja2.nodes.Name)]
        for node in tree.find_all(jinja2.nodes.Getitem):  # inputs["a"] uses a, and not all the inputs
            if getattr(node.node, "name", "") == "inputs" and isinstance(node.arg, jinja2.nodes.Const):
                names[names.index("inputs")] = node.arg.value
        return set(names) & set(values)

    def render(self, values: Mapping[str, Any], number_format: str | None = None) -> bytes:
        text = _compiled(self._text, number_format).render(
            NumberPrinter(number_format).number(self._needed(values))
        )
        return bytes(text.replace(self._return, "\r").encode(self._encoding, "surrogateescape"))

    def _needed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Without those that it cannot be using, since a random field takes long to wrap."""
        return {name: value for name, value in values.items() if name in self._text}

    def numbers(
        self, samples: Sequence[Mapping[str, Any]], number_format: str | None
    ) -> list[list[WrittenNumber]]:
        """For each set of values, the numbers that the template writes."""
        log: list[WrittenNumber] = []
        printer, logs = NumberPrinter(number_format, log), []
        template = _environment(printer).from_string(self._text)
        for values in samples:
            log.clear()
            with suppress(Exception):  # that run will fail, and say why
                template.render(printer.number(self._needed(values)))
            logs.append(log.copy())
        return logs


def _suspect_tags(tokens: Iterator[tuple[int, str, str]]) -> Iterator[tuple[int, str]]:
    """Lines where Jinja would rewrite what is probably the solver's own syntax, each with the problem."""
    tag: list[tuple[str, str]] = []
    for line, kind, text in tokens:
        if kind == "comment" and re.match(r"[^{]*\}", text):  # as in a shell's ${#list}
            yield line, f"{'{#' + text[:20]!r} would be dropped as a comment; {_RAW_HINT}"
        tag = [] if kind == "variable_begin" else tag
        if tag or kind == "variable_begin":
            tag.append((kind, text))
        if kind == "variable_end":
            whole = "".join(text for _, text in tag).strip()
            if _is_array(tag[1:-1]):
                yield (
                    line,
                    f"{whole[:40]} looks like the solver's own array, and would lose its braces; {_RAW_HINT}",
                )
            elif tag[0][1].endswith("-") and tag[1][0] != "whitespace":
                yield line, f"in {whole[:40]}, Jinja takes the - for trimming blanks; to negate, write {{{{ -"
            tag = []


def _is_array(tokens: list[tuple[str, str]]) -> bool:
    """Whether the inside of a tag is a list without brackets, or a constant, which needs no tag."""
    depth = 0
    for kind, text in tokens:
        if kind == "operator":
            depth += (text in "([{") - (text in ")]}")
            if text == "," and depth == 0:
                return True
    if any(kind == "name" and text not in _LITERALS for kind, text in tokens):
        return False
    inside = "".join(text for _, text in tokens)
    if re.search(r"[{}\\]", inside):  # {{"{{"}} is Jinja's way to write braces
        return False
    # {{ 2 * 3.14 }} is a calculation, but {{1/3}} and {{ 0.5 }} are arrays.
    return tokens[0][0] != "whitespace" or bool(re.fullmatch(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", inside.strip()))


def _environment(printer: NumberPrinter) -> Any:
    """Jinja, set up so that every float passes through `printer`, also the result of a calculation."""
    from jinja2 import StrictUndefined
    from jinja2.sandbox import ImmutableSandboxedEnvironment

    def calculate(operator: Callable[..., Any], *operands: Any) -> Any:
        return printer.number(operator(*operands))

    def percent(left: Any, right: Any) -> Any:
        result = left % right
        if isinstance(left, str):
            printer.note_percent(left, right)
        return result

    environment = ImmutableSandboxedEnvironment(
        undefined=StrictUndefined, keep_trailing_newline=True, finalize=partial(_printable, printer)
    )
    environment.binop_table["%"] = percent
    environment.filters["format"] = lambda form, *values, **named: percent(str(form), named or values)
    for table in (environment.binop_table, environment.unop_table):
        table.update({sign: partial(calculate, operator) for sign, operator in table.items()})
    environment.intercepted_binops = frozenset(environment.binop_table)
    environment.intercepted_unops = frozenset(environment.unop_table)
    return environment


def _printable(printer: NumberPrinter, value: Any) -> Any:
    """What a tag prints. Refuses obvious mistakes, such as `{{ range }}` where no input has that name."""
    from jinja2 import Undefined

    if callable(value) and not isinstance(value, Undefined):
        raise TypeError(f"{getattr(value, '__name__', 'a name')!r} is a function, not an input")
    if isinstance(value, complex):
        raise ArithmeticError(f"a tag has the complex value {value}")
    return printer.number(
        float(value) if isinstance(value, int) and len(str(value)) > MAX_NUMBER_WIDTH else value
    )


@cache
def _shared_environment(number_format: str | None) -> Any:
    return _environment(NumberPrinter(number_format))


@lru_cache(maxsize=256)
def _compiled(text: str, number_format: str | None) -> Any:
    return _shared_environment(number_format).from_string(text)
