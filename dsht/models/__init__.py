"""The ways to call a model: a Python function, an executable, a UM-Bridge server."""

from typing import Any

from dsht.models.base import Model, RunFailed, Setting, Unavailable
from dsht.models.function import Function

__all__ = ["Model", "RunFailed", "Setting", "Unavailable", "as_model"]


def as_model(model: Any, *, vectorized: bool = False, timeout: float | None = None) -> Model:
    """A callable or a `Model`, as a `Model`."""
    if isinstance(model, Model):
        return model
    if not callable(model):
        raise TypeError(f"the model must be a function, a Command or a UMBridge, not {model!r}")
    return Function(model, vectorized)
