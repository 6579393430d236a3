import pytest

import dsht
from dsht.files.campaign import read_campaign
from dsht.models import Setting

FILE = """\
store = "runs/beam.zarr"  # Länge in mm

[model]
function = "src/beam.py:f"

[inputs]
a = { distribution = "uniform", low = 1, high = 2 }

[design]
kind = "scatter"
runs = 50
tolerance = 0.01

[cluster]
kind = "processes"
workers = 2
"""


@pytest.fixture
def read(tmp_path):
    def call(content):
        (tmp_path / "study.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_campaign(tmp_path / "study.toml")

    return call


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("slash", ["/", "\\", "\\\\"])
def test_a_file_saved_on_windows(read, tmp_path, encoding, slash):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/beam.py").write_text("f = sum")
    file = read(FILE.replace("\n", "\r\n").replace("/", slash).encode(encoding))
    assert file.store == str(tmp_path / "runs/beam.zarr")
    assert file.model.prepare(Setting(("a",), (False,), tmp_path)).fingerprint()  # it finds the file
    assert file.campaign._store.design == dsht.Scatter(50, tolerance=0.01)
    assert (file.cluster.kind, file.cluster.workers) == ("processes", 2)


def test_without_a_store_the_runs_are_still_kept(read, tmp_path):
    assert read(FILE.partition("\n")[2]).store == str(tmp_path / "study.zarr")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("store", "stor", "unknown key 'stor'; did you mean 'store'"),
        ("[inputs]", "[Inputs]", "unknown table 'Inputs'; did you mean 'inputs'"),
        ("[design]", "[[design]]", "must be a table"),
        ("tolerance", "tolerence", "did you mean 'tolerance'"),
        ("tolerance", "sparsity", 'goes with kind = "grid"'),
        ("function", "funtion", "did you mean 'function'"),
        ("workers = 2", "worker = 2", "did you mean 'workers'"),
        ("workers = 2", 'store = "s.zarr"', "move it above the first table"),
        ("runs = 50", "", "needs runs"),
        ("runs = 50", 'runs = "50"', "[design]: runs must be a whole number"),
        ("runs = 50", "runs = 5000000000", "past the limit"),
        ('"scatter"', '"scater"', "did you mean 'scatter'"),
        ('"scatter"', "scatter", "text needs quotes"),
        ("0.01", "0,01", "decimal point"),
        ('"runs/beam.zarr"', "3", "store must be a path"),
        ('"runs/beam.zarr"', "'C:\\runs\\beam.zarr'", "Windows drive"),
    ],
)
def test_a_slip_is_named_and_nothing_is_written(read, tmp_path, old, new, cause):
    with pytest.raises(ValueError, match=r"study\.toml") as error:
        read(FILE.replace(old, new))
    assert cause in str(error.value)
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[inputs]\n" + "a." * 40_000 + "b = 1", "32 levels"),
        ("[" + '"a" . ' * 3000 + "b]", "32 levels"),
        ("[inputs]\nx = " + "{ a.a.a.a.a = " * 100 + "1" + "}" * 100, "32 levels"),
        ('store = "' + '\\"' * 200_000, "not valid TOML"),
        ("[inputs]\nx = 1" + "0" * 400, "too large"),
        ("[inputs]\nx = 1" + "0" * 5000, "too large"),
        (
            "[inputs]\n" + "".join(f"x{k} = {{ low = 1, high = 0 }}\n" for k in range(10_001)),
            "limit of 10,000",
        ),
    ],
    ids=range(7),
)
def test_an_outsize_file_is_refused_before_it_is_worked_on(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_campaign(tmp_path / "c.toml")
