"""Which of a design's points fill the gaps that other runs leave: greedy maximin selection.

This is the augmentation of Kennard and Stone (Technometrics 11, 1969). Left to choose from the whole range it
would prefer the corners, so it chooses among the points that the design would have had without those runs.
"""

import numpy as np

from dsht.basis import Array

_WORK = 5 * 10**7  # multiplications, a fraction of a second; larger problems are dealt out into parts


def maximin_order(candidates: Array, existing: Array) -> Array:
    """Positions in `candidates`, each the furthest from the `existing` points and from those before it."""
    count = len(candidates)
    ordered = np.sort(candidates, axis=0).T
    # Ranks among the candidates make distances a share of each input's probability.
    ranks, known = (
        np.column_stack([np.searchsorted(column, x) for column, x in zip(ordered, points.T, strict=True)])
        / count
        for points in (candidates, existing)
    )
    parts = min(-(-count * candidates.size // _WORK), -(-count // 16))
    members = np.resize(np.arange(count), (parts, -(-count // parts)))  # neighbours in a sequence fill space
    pools, each = ranks[members], np.arange(parts)
    nearest = np.full(members.shape, np.inf)

    def approach(points: Array) -> None:
        gaps = pools - points[:, None]
        np.minimum(nearest, np.vecdot(gaps, gaps), out=nearest)

    for rows in np.resize(np.arange(len(known)), (-(-len(known) // parts), parts)):
        approach(known[rows])
    picks = []
    for _ in range(members.shape[1]):
        best = nearest.argmax(axis=1)
        picks.append(members[each, best])
        approach(pools[each, best])
        nearest[each, best] = -1
    order = np.array(list(dict.fromkeys(np.concatenate(picks).tolist())))
    seen = {point.tobytes() for point in existing}  # a point that has been run may lie in another part
    return order[np.argsort([candidates[k].tobytes() in seen for k in order], kind="stable")]
