"""True error, runs and `error` on many kinds of problem, beside those of an earlier commit.

    python workflows/benchmarks/accuracy.py --against HEAD           the working tree against the last commit
    python workflows/benchmarks/accuracy.py --against main planted   only some kinds, or problems
    python workflows/benchmarks/accuracy.py --against HEAD --set dsht.grid.adaptive.GOAL=0.3

Figures are geometric means over seeds, and a ratio is today's over the earlier one. A commit's figures are
kept in build/, so it is solved once. Nothing is timed.
"""

import argparse
import ast
import hashlib
import importlib
import io
import json
import multiprocessing
import os
import subprocess
import sys
import tarfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measuring import heading, row
from scipy.stats import gmean

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
EXACT = 1e-9  # smaller errors count as equal
SEEDS = {"planted": 8, "grid": 8}  # these are quick, and vary more; other kinds get USUAL_SEEDS
USUAL_SEEDS = 4


def start_worker(package, settings):
    sys.path.insert(0, str(package))
    warnings.simplefilter("ignore")
    for setting in settings:
        target, _, value = setting.partition("=")
        module, _, name = target.rpartition(".")
        getattr(importlib.import_module(module), name)  # so that a misspelt name is an error
        setattr(sys.modules[module], name, ast.literal_eval(value))


def solve(trial):
    from accuracy_problems import PROBLEMS  # which imports dsht, so `start_worker` comes first

    kind, name, seed = trial
    return PROBLEMS[kind][name](seed)


def solved(trials, package, settings=()):
    """Figures by trial, from the copy of dsht in the folder `package`."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, start_worker, (package, settings)) as pool:
        return dict(zip(map(str, trials), pool.map(solve, trials), strict=True))


def earlier(trials, revision):
    commit = subprocess.check_output(["git", "rev-parse", f"{revision}:dsht"], cwd=ROOT, text=True).strip()
    folder = ROOT / "build" / "accuracy" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", revision, "dsht"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    problems = b"".join((HERE / f"{name}.py").read_bytes() for name in ("accuracy_problems", "planted"))
    cache = folder / f"{hashlib.sha256(problems).hexdigest()[:12]}.json"
    known = json.loads(cache.read_text()) if cache.exists() else {}
    known |= solved([trial for trial in trials if str(trial) not in known], folder)
    cache.write_text(json.dumps(known))
    return known


def by_problem(trials, figures):
    """For each problem, `(seeds, 3)`: the true error, the runs and `error`."""
    tables = {}
    for trial in trials:
        tables.setdefault(trial[:2], []).append(np.maximum(figures[str(trial)], EXACT))
    return {problem: np.array(table) for problem, table in tables.items()}


def honest(tables):
    true, _, reported = np.concatenate(list(tables.values())).T
    ratios = (reported / true)[true > EXACT]
    return f"{np.sum((ratios >= 0.5) & (ratios <= 3))} of {len(ratios)}"


def report(now, before):
    heading("kind", "problem", "true error", "ratio", "runs", "ratio", "`error`", "ratio")
    ratios = {problem: gmean(table) / gmean(before[problem]) for problem, table in now.items()}
    for problem, table in now.items():
        (true, runs, reported), cells = gmean(table), [f"{ratio:.2f}" for ratio in ratios[problem]]
        row(*problem, f"{true:.1e}", cells[0], round(runs), cells[1], f"{reported:.1e}", cells[2])
    heading("ratios", "true error", "runs", "`error`")
    for kind in dict.fromkeys(kind for kind, _ in ratios):
        row(kind, *(f"{ratio:.3f}" for ratio in gmean([ratios[key] for key in ratios if key[0] == kind])))
    row("all", *(f"{ratio:.3f}" for ratio in gmean(list(ratios.values()))))
    row("the worst problem", *(f"{ratio:.3f}" for ratio in np.max(list(ratios.values()), axis=0)))
    print(f"\n`error` is between half and three times the truth in {honest(now)}; before, {honest(before)}")


def main():
    from accuracy_problems import PROBLEMS

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("only", nargs="*", help=f"problems, or kinds: {', '.join(PROBLEMS)}")
    parser.add_argument("--against", default="HEAD", help="the earlier commit")
    parser.add_argument("--seeds", type=int, help="for each problem")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], metavar="MODULE.NAME=VALUE", help="a constant")
    arguments = parser.parse_args()
    trials = [
        (kind, name, arguments.first_seed + k)
        for kind, problems in PROBLEMS.items()
        for name in problems
        if not arguments.only or {kind, name} & set(arguments.only)
        for k in range(arguments.seeds or SEEDS.get(kind, USUAL_SEEDS))
    ]
    if not trials:
        parser.error("there is no such problem or kind")
    before = by_problem(trials, earlier(trials, arguments.against))
    report(by_problem(trials, solved(trials, ROOT, arguments.set)), before)


if __name__ == "__main__":
    main()
