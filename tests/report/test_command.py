"""`dsht report`, from a saved result."""

import pytest
from report.gallery import example

from dsht.cli import main
from dsht.report.page import render


@pytest.fixture
def saved(tmp_path):
    example("constant").save(tmp_path / "result.zarr")
    return tmp_path / "result.zarr"


def test_a_saved_result_gives_the_same_page(saved, tmp_path, capsys):
    assert main(["report", str(saved), "-o", str(tmp_path / "page.html")]) == 0
    assert main(["report", str(saved), "-o", "-"]) == 0
    assert (
        (tmp_path / "page.html").read_text("utf-8") == capsys.readouterr().out == render(example("constant"))
    )


@pytest.mark.parametrize(
    ("result", "page", "cause"),
    [
        ("mistyped.zarr", "page.html", "mistyped.zarr"),
        ("result.zarr", "result.zarr/page.html", "inside the store"),
        ("result.zarr", "nowhere/page.html", "no folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(saved, tmp_path, capsys, result, page, cause):
    before = sorted(tmp_path.rglob("*"))
    assert main(["report", str(tmp_path / result), "-o", str(tmp_path / page)]) == 2
    assert cause in capsys.readouterr().err
    assert sorted(tmp_path.rglob("*")) == before
