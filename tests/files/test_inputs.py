import math

import pytest

import dsht
from dsht.files.inputs import read_inputs


@pytest.fixture
def read(tmp_path):
    def call(text, name="in.toml"):
        (tmp_path / name).write_text(text, "utf-8")
        return read_inputs(tmp_path / name)[0]

    return call


@pytest.mark.parametrize(
    ("family", "parameters", "mean", "variance"),
    [
        ("uniform", "low = 1, high = 4", 2.5, 0.75),
        ("Gaussian", "mu = 10, sigma = 0.1", 10, 0.01),
        ("normal", "mean = -10, cov = 0.2", -10, 4),
        ("lognormal", "log_mean = 0, log_std = 1", math.e**0.5, (math.e - 1) * math.e),
        ("log-uniform", f"min = 1, max = {math.e}", math.e - 1, (math.e**2 - 1) / 2 - (math.e - 1) ** 2),
        ("truncated normal", "mean = 1, std = 2, low = 1", 1 + (8 / math.pi) ** 0.5, 4 - 8 / math.pi),
        ("triangular", "low = 1, mode = 2, high = 6", 3, 21 / 18),
        ("beta", "alpha = 2, beta = 3, low = 10, high = 20", 14, 4),
        ("gamma", "shape = 3, scale = 2", 6, 12),
        ("gamma", "shape = 3, rate = 2", 1.5, 0.75),
        ("exponential", "rate = 4", 0.25, 1 / 16),
        ("weibull", "shape = 2, scale = 2", math.pi**0.5, 4 - math.pi),
        ("gumbel", "location = 1, scale = 2", 2.1544313298, 4 * math.pi**2 / 6),
        ("integer", "low = 1, high = 6", 3.5, 35 / 12),
        *(
            (family, "mean = 0.4, std = 0.1", 0.4, 0.01)
            for family in ("uniform", "lognormal", "beta", "gamma", "weibull", "gumbel", "gumbel_min")
        ),
    ],
)
def test_distributions_have_their_known_moments(read, family, parameters, mean, variance):
    law = read(f'[inputs]\nx = {{ distribution = "{family}", {parameters} }}')["x"]
    assert (law.mean(), law.var()) == pytest.approx((mean, variance))


def test_bases_counts_and_fixed_values_keep_their_order(read):
    inputs = read(
        '[inputs]\nz = 4\ny = { basis = "legendre", size = 6, count = 2 }\n'
        '[inputs.w]\nbasis = "fourier"\nsize = 8\nfirst = 0\nhigh = 2'
    )
    legendre = dsht.Legendre(6)
    wave = dsht.Fourier(8, 0, 2, first=0)
    assert list(inputs.items()) == [("z", 4), ("y1", legendre), ("y2", legendre), ("w", wave)]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('{ distribution = "uniform", low = 6, high = 5 }', "low (6) must be below high (5)"),
        ('{ distribution = "normal", mean = 0, std = -1 }', "std (-1) must be above 0"),
        ('{ distribution = "lognormal", log_mean = 500, log_std = 270 }', "overflow"),
        ('{ distribution = "lognormal", mean = 1, log_std = 1 }', "mean and std, or log_mean and log_std"),
        ('{ distribution = "normal", mean = 0, cov = 1 }', "a mean other than 0"),
        ('{ distribution = "normal", mean = nan, std = 1 }', "finite"),
        ('{ distribution = "normal", mean = "1", std = 1 }', "must be a number"),
        ('{ distribution = "uniform", low = 0, hihg = 1 }', "did you mean 'high'"),
        ('{ distribution = "wiebull" }', "did you mean 'weibull'"),
        ('{ distribtion = "normal" }', "did you mean 'distribution'"),
        ('{ distribution = "integer", low = 0.5, high = 3 }', "whole numbers"),
        ('{ basis = "legendre" }', "needs a size"),
        ("{ low = 0, high = 1, count = 1000000000 }", "past the limit of 10,000"),
        ("true", "neither a number nor a table"),
    ],
)
def test_a_bad_input_is_named(read, entry, cause):
    with pytest.raises(ValueError, match=r"in\.toml: input 'k': ") as error:
        read(f"[inputs]\nk = {entry}")
    assert cause in str(error.value)


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";", ", "])
def test_a_salib_file(read, separator):
    rows = [
        "a 1 3",
        "b 5 2 NA norm",
        "c 0 1 g lognorm",
        "d 1 2 NA weibull",
        "e 4 0.5 NA triang",
        "f 1 4 g logunif",
    ]
    text = "# comment\n\n" + "\n".join(row.replace(" ", separator) for row in rows)
    means = [law.mean() for law in read(text, "p.txt").values()]
    assert means == pytest.approx([2, 5, math.e**0.5, 2, 2, 3 / math.log(4)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a 0 1\nb 0 1 norm", "row 2: input 'b': 'norm' stands in the column for groups"),
        ("a 0 1\na 0 2", "declared twice"),
        ("name low high\na 0 1", "has no header"),
        ("a 0 1 NA cauchy", "no distribution 'cauchy'"),
        ("a 2 5 NA triang", "fraction"),
    ],
)
def test_slips_in_a_salib_file(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, "p.txt")


@pytest.mark.filterwarnings("ignore:.*taken as two groups")
def test_salib_groups_keep_any_name_but_na(tmp_path):
    names = ["beta", "Na", "na", "N/A", "nan", "None", "gamma", "uniform", "1", "two words"]
    rows = [f"x{k},0,1,{name}" for k, name in enumerate([*names, "NA", "norm,unif", "Normal"])]
    (tmp_path / "p.txt").write_text("\n".join(rows))
    with pytest.warns(dsht.DshtWarning, match="'x12' is uniform: 'Normal' stands in the column for groups"):
        inputs, groups = read_inputs(tmp_path / "p.txt")
    assert groups == {name: [f"x{k}"] for k, name in enumerate(names)} | {"norm": ["x11"], "Normal": ["x12"]}
    assert {law.support() for law in inputs.values()} == {(0, 1)}


@pytest.mark.parametrize("other", ["BÉTON", "béton.", "be\u0301ton"])
def test_salib_groups_that_differ_only_in_spelling_are_noted(tmp_path, other):
    (tmp_path / "p.txt").write_text(f"a 0 1 béton\nb 0 1 {other}\n", "utf-8")
    with pytest.warns(dsht.DshtWarning, match="taken as two groups"):
        assert read_inputs(tmp_path / "p.txt")[1] == {"béton": ["a"], other: ["b"]}
