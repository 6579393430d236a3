"""A callable's fingerprint follows the data that it reads, and ignores what it writes.

Each program is really run, so its logs and caches do fill. K stands for the value that the user changes.
"""

import numpy as np
import pytest

import dsht

PRELUDE = """
import collections, dataclasses, functools, heapq, types
import numpy as np
P, W, A = {"k": K}, [K, 2], np.array([[K, 2.0], [3, 4]])
LOG, OTHER, CACHE, BUFFER = [], [], {}, np.zeros((2, 2))
"""
READS = [
    "def f(x):\n y = np.zeros(1); y[0] = P['k'] * x[0]; return y",
    "def f(x):\n y = []; y.append(W[0]); return y",
    "def f(x): return np.add(np.append(W, 1), x[0])",
    "def make(p):\n def f(x):\n  y = {}; y['a'] = p['k']; return y\n return f\nf = make({'k': K})",
    "def f(x, w=[K], *, log=[]): log.append(x); return w[0]",
    "def f(x, *, p={'k': K}): LOG.append(x); return p['k']",
    "def g(w, x, log): log.append(x); return w[0]\nf = functools.partial(g, [K], log=[])",
    "def g(log, x, w): log.append(x); return w[0]\nf = functools.partial(g, [], w=[K])",
    "def f(x, p=P):\n p = dict(p); p['x'] = x[0]; p['k'] *= 2; return p['k']",
    "def f(x):\n y = W[:]; y[0] += x[0]; return y",
    "def f(x):\n y = A.copy(); y[0] = x; y += 1; return y",
    "def f(x):\n y = A[[0, 1]]; y -= x; z = A[0, 0]; z *= 2; return y",
    "def f(x):\n k = P['k']; k *= 2; y = [0]; y += W; CACHE[x[0]] = k; return k",
    "def f(x):\n rows = [[0], [0]]\n for row, w in zip(rows, [W, W]): row[0] = w[0]\n return rows",
    "def f(x):\n both = {'w': W, 'y': [0]}; both['y'][0] = both['w'][0]; return both['y']",
    "def put(y, w): y[0] = w[0]\ndef f(x):\n y = [0]; put(y, W); return y",
    "def f(x):\n out = types.SimpleNamespace(); out.P = P['k']; return out.P",
    "S = {'k': K, 'calls': 0, 'log': []}\ndef f(x): S['calls'] += 1; S['log'].append(x); return S['k']",
    "S = types.SimpleNamespace(k=K, n=0)\ndef g(s): s.n += 1; return s.k\ndef f(x): return g(S)",
    "S = {K, 'a'}\ndef f(x): return 1 in S",
    "S = np.array(['a', str(K)])\ndef f(x): return float(S[1])",
    "S = np.full(2_000_000, K)\ndef f(x): return S[0]",
    "S = [K] + [0] * 20_000 + [1]\ndef f(x): return S[0] + S[-1]",
    "S = collections.defaultdict(float, k=K)\ndef f(x): LOG.append(x); return S['k']",
    "@functools.cache\ndef g(a): LOG.append(a); return P['k']\ndef f(x): return g(x[0])",
    """class M:
 def __init__(self): self.w, self.log, self.n = [K], [], 0
 def __call__(self, x): self.log.append(x); self.n += 1; return self.w[0]
f = M()""",
    """class M:
 def set(self, k): self.k = k
 def solve(self, x): return self.k
m = M(); m.set(K); f = m.solve""",
    """class M:
 w, calls = [K], 0
 def __call__(self, x): type(self).calls += 1; return self.first
 @functools.cached_property
 def first(self): return self.w[0]
f = M()""",
    """@dataclasses.dataclass(slots=True)
class M:
 p: dict
 log: list
 n: int = 0
 def __call__(self, x): self.n += 1; self.note(x); return self.p['k']
 def note(self, x): self.log.append(x)
f = M({'k': K}, [])""",
    """class Base:
 def __call__(self, x): self.log.append(x)
class M(Base):
 def __call__(self, x): super().__call__(x); return self.w[0]
f = M(); f.log, f.w = [], [K]""",
]
WRITES = [
    "LOG.append(x)",
    "log = LOG; log += [x[0]]",
    "add = LOG.append; add(x)",
    "a, b = LOG, OTHER; a.append(1); b.insert(0, 1)",
    "(LOG if x[0] > 1 else OTHER).append(1)",
    "log = LOG\n if x[0] > 1: log = OTHER\n log.append(1)",
    "log = None; log = log or LOG; log.append(1)",
    "for log in (LOG, OTHER): log.append(1)",
    "[log.append(1) for log in (LOG, OTHER)]",
    "for log, value in zip([LOG, OTHER], x): log.append(value)",
    "for k, log in enumerate([LOG, OTHER]): log.append(k)",
    "logs = {'a': LOG, 'b': OTHER}; logs['a'].append(1); logs['b'].append(1)",
    "for name, log in LOGS.items(): log.append(name)",
    "LOGS.get('a').append(1)",
    "GROUPS[x[0]].append(1)",
    "CACHE.setdefault(x[0], []).append(1)",
    "try: CACHE[x[0]]\n except KeyError: CACHE[x[0]] = 1",
    "CACHE['last'] = x",
    "record(LOG, 1 if x[0] else 2)",
    "record(value=1, log=LOG)",
    "wrapped(LOG, 1)",
    "the_log().append(1)",
    "log = LOG\n def inner(): log.append(1)\n inner()",
    "list(map(lambda v: LOG.append(v), x))",
    "list(map(note, x))",
    "heapq.heappush(LOG, x[0])",
    "LOG[:] = x",
    "BUFFER[0, 0] = x[0]",
    "i = 1; BUFFER[i][0] += x[0]",
    "row = BUFFER[0]; row[:] = x",
    "view = BUFFER[:1]; view += x",
    "np.multiply(x, 2, out=BUFFER)",
    "BUFFER.fill(x[0])",
    "global CALLS; CALLS += 1",
    "count()",
]
WRITERS = """
LOGS, GROUPS, CALLS = {"a": [], "b": []}, collections.defaultdict(list), 0
def record(log, value): log.append(value)
def wrapped(*args): return record(*args)
def the_log(): return LOG
def note(value): LOG.append(value)
def counter(n=0):
 def count():
  nonlocal n; n += 1
 return count
count = counter()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "program", [*READS, *(f"{WRITERS}def f(x):\n {write}\n return P['k']" for write in WRITES)]
)
@pytest.mark.filterwarnings("error::dsht.DshtWarning")
def test_only_a_change_of_what_is_read_counts(program, tmp_path):
    def load(k):
        scope = {"__name__": "study", "K": k}
        exec(PRELUDE + program, scope)
        del scope["K"]
        return scope["f"]

    def sample(function, runs):
        campaign = dsht.Campaign([dsht.Legendre(2, 0, 2)] * 2, dsht.Scatter(runs), tmp_path / "s.zarr")
        campaign.sample(lambda x: (function(x), 1.0)[1], workers=1)

    used = load(1)
    for function, runs in ((used, 4), (used, 4), (used, 5), (load(1), 5)):
        sample(function, runs)
    with pytest.warns(dsht.DshtWarning, match="the model has changed"):
        sample(load(100), 5)


@pytest.mark.filterwarnings("error::dsht.DshtWarning")
def test_a_graph_ignores_a_counter_too_and_a_change_of_code_still_counts(tmp_path):
    counts = np.zeros(1)

    def model(x):
        counts[0] += 1
        return x[0]

    def campaign(runs):
        return dsht.Campaign([dsht.Legendre(2)], dsht.Scatter(runs), tmp_path / "s.zarr")

    for runs in (8, 9):
        campaign(runs).graph(model).compute(scheduler="sync")
    assert counts[0] == 9
    with pytest.warns(dsht.DshtWarning, match="the model has changed"):
        campaign(9).sample(lambda x: counts[0] * x[0])
