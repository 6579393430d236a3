"""Campaign files: a model, its inputs, a design, a store and a cluster, in TOML."""

import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

from dsht.campaign import DESIGNS, Campaign, analysed
from dsht.clusters.launch import Cluster
from dsht.clusters.resources import Needs
from dsht.design import Analysis
from dsht.errors import suggestion
from dsht.files.inputs import declared_inputs, with_correlation
from dsht.files.toml import as_path, parse_toml, read_text
from dsht.models import Model, from_table
from dsht.tables.text import errors_at

_TABLES = ("model", "inputs", "correlation", "design", "analysis", "cluster")


@dataclass(frozen=True)
class CampaignFile:
    """A campaign file whose every key has been checked. None of the user's code has been run."""

    campaign: Campaign
    store: str
    model: Model | None  # None where the user runs it elsewhere
    cluster: Cluster


def read_campaign(path: Path) -> CampaignFile:
    document = _document(path)
    with errors_at(str(path)):
        store = _address("store", document.get("store", f"{path.stem}.zarr"), f"{path.stem}.zarr", path)
        inputs = declared_inputs(document.get("inputs", {}), path.parent)
        inputs = with_correlation(inputs, document.get("correlation", {}))
        design = _design(document.get("design", {}))
        model = from_table(_with_paths(document["model"]), path.parent) if "model" in document else None
        needs = Needs(model.cores, model.rank_cores(), model.gpus, model.nodes) if model else Needs()
        cluster = Cluster.from_table(document.get("cluster", {}), path.parent, needs.cores, needs)
        campaign = analysed(Campaign(inputs, design, store), _analysis(document.get("analysis", {}), path))
        return CampaignFile(campaign, store, model, cluster)


def _document(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".npy", ".npz"):
        raise ValueError(f"{path} is a table, not a campaign file; `dsht fit` reads tables")
    if (path / "zarr.json").exists():
        raise ValueError(f"{path} is a store, but its campaign file (TOML) is needed here")
    document = parse_toml(str(path), read_text(path))
    for key, value in document.items():
        if key not in ("store", *_TABLES):
            hint = suggestion(key.casefold(), ("store", *_TABLES))
            what = "table" if isinstance(value, dict) else "key"
            raise ValueError(f"{path} has the unknown {what} {key!r}; {hint}")
        if key in _TABLES and not isinstance(value, dict):
            raise ValueError(f"{path}: {key} must be a table, which starts with the line [{key}]")
        if key in _TABLES and isinstance(value.get("store"), str):
            raise ValueError(f"{path}: the line for store is under [{key}]; move it above the first table")
    return document


def _address(key: str, store: Any, example: str, path: Path) -> str:
    """A store's URL or path. A relative path starts at the folder of the campaign file."""
    if not isinstance(store, str) or not store.strip():
        raise ValueError(f'{key} must be a path or a URL in quotes, such as "{example}", not {store!r}')
    if "://" in store:
        return store
    if re.match(r"[A-Za-z]:/", as_path(store)) and os.name != "nt":
        raise ValueError(f"{key} ({as_path(store)}) is on a Windows drive; give a path on this machine")
    return str(path.parent / os.path.expanduser(as_path(store)))


def _design(table: Mapping[str, Any]) -> Any:
    settings = dict(table)
    kind = settings.pop("kind", "auto")
    if not isinstance(kind, str) or (kind := kind.strip().casefold()) not in DESIGNS:
        raise ValueError(f"[design] has no kind {kind!r}; {suggestion(kind, DESIGNS)}")
    known = _keys(kind)
    for key in settings:
        if key not in known:
            if owner := next((other for other in DESIGNS if key in _keys(other)), None):
                raise ValueError(f'[design]: {key} goes with kind = "{owner}", not with "{kind}"')
            raise ValueError(f"[design] has the unknown key {key!r}; {suggestion(key, known)}")
    for key, required in known.items():
        if required and key not in settings:
            raise ValueError(f"[design] needs {key} = ..., the most runs that it may spend")
    with errors_at("[design]"):
        return DESIGNS[kind](**settings)


def _analysis(table: Mapping[str, Any], path: Path) -> Analysis:
    known = [slot.name for slot in fields(Analysis)]
    for key in table.keys() - known:
        raise ValueError(f"[analysis] has the unknown key {key!r}; {suggestion(key, known)}")
    with errors_at("[analysis]"):
        if "coarse" in table:
            table = {**table, "coarse": _address("coarse", table["coarse"], "coarse.zarr", path)}
        return Analysis(**table)


def _keys(kind: str) -> dict[str, bool]:
    """A design's settings, and whether each is required."""
    slots = fields(DESIGNS[kind])
    return {slot.name: slot.default is slot.default_factory is MISSING for slot in slots if slot.init}


def _with_paths(table: Mapping[str, Any]) -> dict[str, Any]:
    """A [model] table with Windows backslashes replaced, in the values that are known to be paths."""

    def mended(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(mended, value))
        return as_path(value) if isinstance(value, str) else value

    table = {key: mended(v) if key in ("function", "templates", "files") else v for key, v in table.items()}
    for key in ("command", "post"):
        if isinstance(command := table.get(key), list):
            table[key] = mended(command[:1]) + command[1:]
    if isinstance(rules := table.get("outputs"), dict):
        table["outputs"] = {
            name: rule | {"file": mended(rule["file"])} if isinstance(rule, dict) and "file" in rule else rule
            for name, rule in rules.items()
        }
    return table
