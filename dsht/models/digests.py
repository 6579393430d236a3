"""Digests of text, files and Python source, of which fingerprints are made.

Python is digested by its syntax tree, so comments, docstrings and layout do not count. Stores hold these
digests, so the digest of unchanged code must never change.
"""

import ast
import hashlib
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any


def digest(data: bytes | str) -> str:
    raw = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(raw).hexdigest()[:16]


def digest_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def digest_source(source: bytes, *, script: bool = False) -> str:
    tree = parse(source)
    return digest(source if tree is None else canonical(tree if script else without_main(tree)))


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


def canonical(tree: ast.AST) -> str:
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
