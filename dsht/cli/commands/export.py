"""`dsht export`: coefficients, Sobol indices or runs as a table; fields on their mesh; or Python."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from dsht.basis import Array
from dsht.campaign import Campaign, load, store_of
from dsht.cli.places import check_output, drafted, kind_of, store_at, table_format, text_output, write_table
from dsht.cli.sheets import coefficients_sheet, indices_sheet, runs_sheet
from dsht.mesh.writing import MESH_FORMATS, write_mesh, write_netcdf
from dsht.report import figures_on_meshes
from dsht.report.module import module_source
from dsht.statistics.series import parts_of
from dsht.store.arrays import most_rows
from dsht.surrogate import Outputs
from dsht.surrogate.derivatives import run_columns
from dsht.tables.text import note
from dsht.tables.writing import Sheet


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.result)
    if arguments.level is not None and arguments.what != "indices":
        raise ValueError("--level goes with --what indices")
    if arguments.what in ("python", "fields"):
        if arguments.format:
            raise ValueError(
                f"--format {arguments.format} is for tables; leave it out with --what {arguments.what}"
            )
        (_export_module if arguments.what == "python" else _export_fields)(arguments)
        return
    form, store = table_format(arguments), store_at(arguments.result)
    if arguments.what == "runs":
        sheet = _runs_of_result(store) if kind_of(store) == "result" else _runs_of_campaign(store)
    elif arguments.what == "indices":
        sheet = indices_sheet(load(store), arguments.level)
    else:
        sheet = coefficients_sheet(load(store))
        if form in ("csv", "tsv"):  # these formats have no comments, so it goes to standard error
            note(sheet.about["convention"])
    write_table(sheet, arguments.output, form)


def _export_module(arguments: Namespace) -> None:
    path = arguments.output
    if path and path.suffix not in ("", ".py"):
        raise ValueError(f"{path}: a Python module's name must end in .py")
    source = module_source(parts_of(load(store_at(arguments.result))))
    with text_output(path) as file:
        file.writelines(source)


def _export_fields(arguments: Namespace) -> None:
    """A NetCDF file holds all meshes. Of other files, further meshes get one each."""
    path, endings = arguments.output, (*MESH_FORMATS, ".nc")
    if path is None or (ending := path.suffix.lower()) not in endings:
        raise ValueError(
            f"fields need a file, as in -o maps.vtu, whose name ends in one of {', '.join(endings)}"
        )
    result = load(store_at(arguments.result))
    meshes = figures_on_meshes(result, needs_mesh=ending != ".nc")
    if ending == ".nc":
        with drafted(path) as draft:
            fields = {name: field for own in meshes for name, field in own.items()}
            write_netcdf(draft, fields, {"warnings": "\n".join(result.warnings)})
    for k, fields in enumerate(meshes if ending != ".nc" else (), 1):
        target = path if k == 1 else path.with_stem(f"{path.stem}-{k}")
        # XDMF names its data's file, so it cannot be renamed.
        with nullcontext(target) if ending == ".xdmf" else drafted(target) as draft:
            write_mesh(draft, fields, ending)
        if k > 1:
            note(f"{next(iter(fields))} and others lie on another mesh, and are in {target}")


def _runs_of_result(store: str) -> Sheet:
    parts = parts_of(load(store))
    if (runs := parts.record.runs) is None:
        raise ValueError(
            f"{store} was saved without its runs; they are in the table or the campaign's store that it was "
            "made from"
        )
    reasons = {failure.run: failure.reason for failure in parts.record.failures}
    outputs, values = run_columns(parts.outputs, parts.inputs.names, runs, parts.record.gradients)
    block = (runs.numbers, runs.points, values, [reasons.get(run, "") for run in runs.numbers.tolist()])
    return runs_sheet(parts.inputs, outputs, np.iscomplexobj(values), [block])


def _runs_of_campaign(path: str) -> Sheet:
    store = store_of(Campaign.open(path))
    table = store.snapshot()
    outputs, faults = table.state.columns or Outputs(), table.state.faults()
    finished = np.flatnonzero(table.finished)
    step = most_rows(len(store.inputs) + outputs.width)

    def blocks() -> Iterator[tuple[Array, Array, Array, list[str]]]:
        for start in range(0, len(finished), step):
            runs = finished[start : start + step]
            reasons = [faults.get(run, "") for run in runs.tolist()]
            yield runs, table.points(runs), table.rows(outputs, runs), reasons

    is_complex = any(np.any(np.nan_to_num(values.imag)) for _, _, values, _ in blocks())
    return runs_sheet(store.inputs, outputs, is_complex, blocks())
