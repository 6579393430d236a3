"""Input files and arguments with a run's values filled in."""

import codecs
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

from dsht.errors import suggestion

# Jinja rewrites line ends, so carriage returns pass through it as one of these, which it takes for a blank.
_BLANKS = "\u2007\u2008\u2009\u200a\u205f\u1680"
_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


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

        try:
            tree = _environment().parse(self._text)
            used = meta.find_undeclared_variables(tree)
        except jinja2.TemplateSyntaxError as error:
            raise ValueError(
                f"{self.label}, line {error.lineno}: {error.message}; "
                "text that only looks like a tag goes between {% raw %} and {% endraw %}"
            ) from None
        if list(meta.find_referenced_templates(tree)):
            raise ValueError(f"{self.label} refers to another template, which is not supported")
        named = {node.name for node in tree.find_all(jinja2.nodes.Name)}
        for name in sorted(used - set(values)):
            raise ValueError(f"{self.label} uses {name!r}, which is no input; {suggestion(name, values)}")
        try:
            self.render(values)
        except ArithmeticError:  # which real values may well avoid
            pass
        except Exception as error:
            raise ValueError(f"{self.label} cannot be filled in: {error}") from None
        return named & set(values)

    def render(self, values: Mapping[str, Any]) -> bytes:
        text = _compiled(self._text).render(values)
        return bytes(text.replace(self._return, "\r").encode(self._encoding, "surrogateescape"))


@cache
def _environment() -> Any:
    from jinja2 import StrictUndefined
    from jinja2.sandbox import ImmutableSandboxedEnvironment

    return ImmutableSandboxedEnvironment(
        undefined=StrictUndefined, keep_trailing_newline=True, finalize=_value
    )


def _value(value: Any) -> Any:
    """Refuse to print what is surely a slip, such as `{{ range }}` where no input has that name."""
    from jinja2 import Undefined

    if callable(value) and not isinstance(value, Undefined):
        raise TypeError(f"{getattr(value, '__name__', 'a name')!r} is a function, not an input")
    return value


@lru_cache(maxsize=256)
def _compiled(text: str) -> Any:
    return _environment().from_string(text)
