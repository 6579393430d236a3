"""Distributed sparse harmonic transforms.

Names are imported on first use, so that the command line starts without the numerical stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsht.version import __version__ as __version__

_HOMES = {
    "learn": "campaign",
    "fit": "campaign",
    "load": "campaign",
    "Campaign": "campaign",
    "Expansion": "result",
    "Auto": "auto",
    "Grid": "grid",
    "Scatter": "regression.design",
    "Reliability": "reliability",
    "Basis": "basis",
    "Fourier": "basis",
    "Chebyshev": "basis",
    "Cosine": "basis",
    "Legendre": "basis",
    "Polynomials": "basis",
    "Choice": "basis",
    "Empirical": "basis",
    "Correlated": "inputs",
    "Joint": "inputs",
    "RandomField": "inputs",
    "Command": "models",
    "UMBridge": "models",
    "DshtWarning": "errors",
    "ModelError": "errors",
    "StoreError": "errors",
    "ClusterError": "errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from dsht.auto import Auto as Auto
    from dsht.basis import Basis as Basis
    from dsht.basis import Chebyshev as Chebyshev
    from dsht.basis import Choice as Choice
    from dsht.basis import Cosine as Cosine
    from dsht.basis import Empirical as Empirical
    from dsht.basis import Fourier as Fourier
    from dsht.basis import Legendre as Legendre
    from dsht.basis import Polynomials as Polynomials
    from dsht.campaign import Campaign as Campaign
    from dsht.campaign import fit as fit
    from dsht.campaign import learn as learn
    from dsht.campaign import load as load
    from dsht.errors import ClusterError as ClusterError
    from dsht.errors import DshtWarning as DshtWarning
    from dsht.errors import ModelError as ModelError
    from dsht.errors import StoreError as StoreError
    from dsht.grid import Grid as Grid
    from dsht.inputs import Correlated as Correlated
    from dsht.inputs import Joint as Joint
    from dsht.inputs import RandomField as RandomField
    from dsht.models import Command as Command
    from dsht.models import UMBridge as UMBridge
    from dsht.regression.design import Scatter as Scatter
    from dsht.reliability import Reliability as Reliability
    from dsht.result import Expansion as Expansion


def __getattr__(name: str) -> Any:
    if name == "Regressor":  # not in __all__: it needs the scikit-learn extra
        return import_module("dsht.regressor").Regressor
    if name not in _HOMES:
        raise AttributeError(f"module 'dsht' has no attribute {name!r}")
    return getattr(import_module(f"dsht.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
