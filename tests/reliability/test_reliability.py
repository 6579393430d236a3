"""`Reliability` against probabilities that are known in closed form."""

import json

import numpy as np
import pytest
from commands import run_as_json
from scipy import stats

import dsht
from dsht.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
NORMALS = {"a": stats.norm(), "b": stats.norm()}
TAIL = stats.norm.sf


def learn(model, inputs, design, **options):
    return dsht.learn(model, inputs, design, quick=True, workers=1, **options)


def holds(result, truth, tolerance=0.05):
    low, high = result.probability_interval
    assert result.probability == pytest.approx(truth, rel=tolerance)
    assert low < 1.01 * truth and 0.99 * truth < high < 1.5 * low


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """Plain runs only ever see the first of its two modes, which is the rarer."""
    store, calls = tmp_path_factory.mktemp("series") / "s.zarr", []

    def model(a, b):
        calls.append((a, b))
        return min(4.2 - a, 4 * (3.9 - b))

    plain = learn(model, NORMALS, dsht.Scatter(30), store=store)
    return plain, learn(model, NORMALS, dsht.Reliability(150, below=0), store=store), calls, store


def test_a_mode_that_no_plain_run_has_met_is_found(series):
    plain, result, _, _ = series
    holds(result, truth := TAIL(4.2) + TAIL(3.9))
    assert 1 - plain.exceedance_interval(0)[0] > truth
    first, second = result.reliability.modes
    assert first.share == pytest.approx(TAIL(3.9) / truth, abs=0.03)
    assert list(first.point.values()) == pytest.approx([0, 3.9], abs=0.3)
    assert second.distance == pytest.approx(4.2, abs=0.05)
    assert result.reliability.reliability_index == pytest.approx(stats.norm.isf(truth), abs=0.02)


def test_it_builds_on_a_store_stops_early_and_repeats_no_run(series):
    _, result, calls, store = series
    assert len(set(calls)) == len(calls) == dsht.Campaign.open(store).status().done < 150
    assert dsht.load(store).reliability == result.reliability


def test_chosen_runs_do_not_pass_for_a_sample(series):
    result = series[1]
    assert result.to_xarray().sizes["held_out"] == 30
    assert 1 - result.exceedance(0) == pytest.approx(result.probability)
    assert 1 - result.exceedance_interval(0)[::-1] == pytest.approx(result.probability_interval)
    with pytest.raises(AttributeError, match="Reliability"):
        result.under({"a": 1.0}).probability  # noqa: B018


def test_summary_json_and_page_lead_with_the_probability(series, tmp_path, capsys):
    _, result, _, store = series
    assert repr(result).index("y < 0") < repr(result).index("mean ")
    assert main(["show", str(store), "--below", "0", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["outputs"]["y"]["below"]["0"] == pytest.approx(printed["probability"])
    assert printed["reliability"]["drivers"]["b"] > printed["reliability"]["drivers"]["a"]
    result.report(tmp_path / "r.html")
    assert "y &lt; 0" in (tmp_path / "r.html").read_text()


def test_a_campaign_file_with_correlation_labels_and_failed_runs(tmp_path):
    (tmp_path / "m.py").write_text(
        "def f(a, b, kind):\n"
        "    if round(1e6 * a) % 10 == 0:\n"
        "        raise RuntimeError('diverged')\n"
        "    return {'load': a + b + (kind == 'weak'), 'mass': a}\n"
    )
    (tmp_path / "c.toml").write_text(
        '[model]\nfunction = "m.py:f"\n[inputs]\n'
        + "".join(f'{name} = {{ distribution = "normal", mean = 0, std = 1 }}\n' for name in "ab")
        + 'kind = { choices = ["strong", "weak"] }\n[correlation]\na.b = 0.5\n[analysis]\nquick = true\n'
        '[design]\nkind = "reliability"\nruns = 24\nabove = 7\noutput = "load"\n'
    )
    printed = run_as_json(tmp_path / "c.toml")
    assert printed["probability"] == pytest.approx(TAIL(np.array([6, 7]) / 3**0.5).mean(), rel=0.03)
    assert printed["runs"]["failed"] and printed["reliability"]["modes"][0]["point"]["kind"] == "weak"


def test_a_long_field_fails_at_its_peak_and_resumes_after_an_interruption(tmp_path):
    x, calls = np.linspace(0, 1, 5001), []

    def field(a, b):
        calls.append(a)
        if len(calls) == 15:
            raise KeyboardInterrupt
        return 10 + (3 * a + 4 * b) * np.sin(np.pi * x)

    arguments = field, NORMALS, dsht.Reliability(20, above=25)
    with pytest.raises(KeyboardInterrupt):
        learn(*arguments, store=tmp_path / "s.zarr")
    result = learn(*arguments, store=tmp_path / "s.zarr", accept_changed_model=True)
    assert len(calls) == 21 and result.probability == pytest.approx(TAIL(3), rel=0.1)
    assert result.reliability.drivers == pytest.approx({"a": 0.36, "b": 0.64}, abs=0.05)
    assert result.reduce("max").exceedance(25) == result.probability


@pytest.mark.parametrize("model", [lambda x: x[0], lambda x: 1.0], ids=["out of reach", "constant"])
def test_a_threshold_that_no_run_passes_is_named(model):
    result = learn(model, [stats.uniform()] * 2, dsht.Reliability(10, above=2))
    assert result.probability == result.probability_interval[0] == 0
    assert "no run has y above 2" in " ".join(result.warnings) and "y > 2" in repr(result)


@pytest.mark.parametrize(
    ("settings", "words"),
    [({}, "one threshold"), ({"above": 1, "below": 0}, "one threshold"), ({"above": np.nan}, "above")],
)
def test_a_bad_threshold_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        dsht.Reliability(100, **settings)


@pytest.mark.parametrize(("output", "words"), [(None, "several outputs"), ("stres", "stress")])
def test_the_output_must_be_known(output, words):
    with pytest.raises(ValueError, match=words):
        learn(lambda a, b: {"stress": a, "mass": b}, NORMALS, dsht.Reliability(50, above=1, output=output))
