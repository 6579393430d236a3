"""A stand-in for your solver: the heat that a pin fin with an insulated tip sheds, by finite volumes.

It knows nothing of dsht. Run as `python3 fin.py fin.in`, it writes fin.out and profile.csv.
"""

import math
import sys


def solve(conductivity, film, diameter, length, base, air, cells):
    """The temperature at each node, and the heat shed."""
    step = length / cells
    loss = 4 * film / (conductivity * diameter) * step**2
    # Each node's excess temperature as a share of the one before, from the tip to the base.
    shares = [1 / (1 + loss / 2)]
    for _ in range(cells - 1):
        shares.append(1 / (2 + loss - shares[-1]))
    excess = [base - air]
    for share in reversed(shares):
        excess.append(share * excess[-1])
    heat = film * math.pi * diameter * step * (sum(excess) - (excess[0] + excess[-1]) / 2)
    return [air + value for value in excess], heat


if __name__ == "__main__":
    with open(sys.argv[1]) as deck:
        pairs = (line.partition("!")[0].split("=") for line in deck if "=" in line)
        given = {name.strip(): float(value) for name, value in pairs}
    temperatures, heat = solve(**given | {"cells": int(given["cells"])})
    with open("fin.out", "w") as out:
        print(f"heat shed = {heat:.12E} W\ntip temperature = {temperatures[-1]:.12E} C", file=out)
    with open("profile.csv", "w") as out:
        print("node,temperature", file=out)
        for node in range(0, len(temperatures), 20):
            print(f"{node},{temperatures[node]!r}", file=out)
