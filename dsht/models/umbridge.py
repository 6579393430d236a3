"""A model behind a server that speaks UM-Bridge 1.0."""

from __future__ import annotations

import copy
import json
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from dsht.errors import ModelError, listing, suggestion, whole_number
from dsht.models.base import Model, RunFailed, Setting, Unavailable, as_timeout
from dsht.models.digests import digest
from dsht.models.gradients import from_pair
from dsht.models.reasons import shorten
from dsht.models.umbridge_client import UMBridgeClient

if TYPE_CHECKING:
    from dsht.basis import Array

# Seconds for the list of models, without a `timeout`; set by judgement. The other requests have no such
# limit, since a load balancer may queue a batch job to answer them.
_INFO_TIMEOUT = 30.0


class UMBridge(Model):
    """The model `name` on the UM-Bridge server at `url`; `config` is sent with each request.

    The inputs fill the model's input vectors in order. One output vector is the output y; several are y1,
    y2, … Each request may take `timeout` seconds. One that does not get through is made again `retries`
    times, with growing pauses. A run fails only if the server still answers; otherwise the campaign stops.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        retries: int = 5,
    ) -> None:
        if not isinstance(url, str) or not isinstance(name, str):
            raise TypeError(f"url and name must be text, not {url!r} and {name!r}")
        parts = urlsplit(url.strip())
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.username:
            raise ValueError(f'url must be like "http://127.0.0.1:4242", not {url!r}')
        if not isinstance(config, Mapping | None):
            raise TypeError(f"config must be a table of options, not {config!r}")
        try:
            self.config = json.loads(json.dumps(dict(config or {}), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise ValueError(f"config cannot be sent as JSON: {error}") from None
        self.url, self.name = url.strip().rstrip("/"), name
        self.timeout = as_timeout(timeout)
        self.retries = whole_number("retries", retries, 0, 100)
        self._sizes: list[int] = []
        self._support: dict[str, bool] = {}
        self._setting: Setting | None = None
        self._client = self._new_client()

    def __repr__(self) -> str:
        return f"UMBridge({self.url!r}, {self.name!r})"

    def prepare(self, setting: Setting) -> Model:
        ready = copy.copy(self)
        ready._client, ready._setting = self._new_client(), setting
        try:
            ready._sizes = ready._input_sizes()
        except (RunFailed, Unavailable) as error:
            raise ModelError(f"the UM-Bridge model at {self.url} cannot be used: {error}") from None
        except (KeyError, TypeError, AttributeError):
            raise ModelError(f"the server at {self.url} does not speak UM-Bridge 1.0") from None
        if self.gradients and setting.fields:
            raise ValueError("a server's gradients cannot be used with a random field; turn gradients off")
        count = len(setting.names) + sum(one.size - one.modes for one in setting.fields.values())
        if sum(ready._sizes) != count:
            raise ValueError(
                f"the UM-Bridge model {self.name!r} takes {sum(ready._sizes)} inputs (sizes {ready._sizes}), "
                f"but {count} are declared: {listing(setting.arguments)}"
            )
        return ready

    def __call__(self, x: Array, run: int) -> Any:
        if self._setting is None:
            raise TypeError("a UMBridge is not called directly: give it to dsht.learn")
        named = self._setting.with_fields(self._setting.coordinates(x))
        values = (
            v
            for name, part in named.items()
            for v in (part.tolist() if name in self._setting.fields else [part])
        )
        vectors = [[next(values) for _ in range(size)] for size in self._sizes]
        request = {"name": self.name, "input": vectors, "config": self.config}
        reply = self._client.compute("Evaluate", request)
        outputs = reply.get("output")
        if not (isinstance(outputs, list) and outputs and all(isinstance(part, list) for part in outputs)):
            raise RunFailed(f"the server's answer holds no output vectors: {shorten(str(reply))}")
        # Servers in C++ send NaN as null.
        outputs = [[float("nan") if value is None else value for value in part] for part in outputs]
        names = ["y"] if len(outputs) == 1 else [f"y{k + 1}" for k in range(len(outputs))]
        named = {
            name: part[0] if len(part) == 1 else part
            for name, part in zip(names, outputs, strict=True)
            if part
        }
        if not (self.gradients and named):
            return named.get("y", named)
        try:
            jacobians = {
                names[k]: self._jacobian(request, k, len(part)) for k, part in enumerate(outputs) if part
            }
        except (RunFailed, Unavailable) as error:  # the values are finished, and must not be lost
            raise RunFailed(f"no gradient: {error}", named) from None
        return from_pair((named, jacobians), None, self._setting)

    def _jacobian(self, request: dict[str, Any], output: int, length: int) -> Array:
        """`(inputs,)` or `(inputs, length)`: by rows or by columns, whichever takes fewer requests."""
        import numpy as np

        blocks = []
        for vector, size in enumerate(self._sizes):
            by_rows = self._support.get("Gradient") and (
                length <= size or not self._support.get("ApplyJacobian")
            )
            path, key, shape = (
                ("Gradient", "sens", (length, size)) if by_rows else ("ApplyJacobian", "vec", (size, length))
            )
            block = np.empty(shape)
            for row, unit in zip(block, np.eye(shape[0]).tolist() if size else [], strict=False):
                question = request | {"outWrt": output, "inWrt": vector, key: unit}
                answer = self._client.compute(path, question).get("output")
                try:
                    row[:] = np.array(answer, float).reshape(shape[1])
                except (TypeError, ValueError):
                    raise RunFailed(f"{path} gave {shorten(str(answer))}, not {shape[1]} numbers") from None
            blocks.append(block.T if by_rows else block)
        return np.vstack(blocks) if length > 1 else np.vstack(blocks)[:, 0]

    def fingerprint(self) -> dict[str, str]:
        """Without the address: a server may move. What it computes cannot be seen from here."""
        parts = {"model name": digest(self.name), "config": digest(json.dumps(self.config, sort_keys=True))}
        return parts | self._setting.fingerprint if self._setting else parts

    def stop(self) -> None:
        self._client.stop()

    def resume(self) -> None:
        self._client = self._new_client()

    def _new_client(self) -> UMBridgeClient:
        return UMBridgeClient(
            self.url, {"name": self.name, "config": self.config}, self.timeout, self.retries
        )

    def _input_sizes(self) -> list[int]:
        # Few retries, since a mistyped address should show soon.
        ask = partial(self._client.ask, retries=min(self.retries, 2), timeout=self.timeout)
        if self.name not in (models := ask("Info", None, timeout=self.timeout or _INFO_TIMEOUT)["models"]):
            raise RunFailed(f"it has no model {self.name!r}; {suggestion(self.name, models)}")
        self._support = ask("ModelInfo", {"name": self.name})["support"]
        if not self._support.get("Evaluate"):
            raise RunFailed(f"its model {self.name!r} does not support Evaluate")
        if self.gradients and not (self._support.get("Gradient") or self._support.get("ApplyJacobian")):
            raise RunFailed(
                f"its model {self.name!r} supports neither Gradient nor ApplyJacobian; turn gradients off"
            )
        sizes = ask("InputSizes", {"name": self.name, "config": self.config})["inputSizes"]
        return [whole_number("an input size", size, 0) for size in sizes]
