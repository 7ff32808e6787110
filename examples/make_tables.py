"""Write small SIMULATED tables and arrays into the current folder, to try the command line on."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

rng = np.random.default_rng(0)
a, b = rng.normal(size=(40, 6)), rng.normal(0.4, size=(80, 6))
np.save("a.npy", a)
np.save("b.npy", b)

pooled = np.concatenate([a, b]).round(3)
conditions = ["treated"] * len(a) + ["control"] * len(b)
names = [f"cell{number}" for number in range(len(pooled))]


def write(name, rows):
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


header = ["cell_id", "condition", *(f"marker{number}" for number in range(1, 7))]
write("cells.csv", [header, *np.column_stack([names, conditions, pooled])])
write("d.csv", [["", *names], *np.column_stack([names, cdist(pooled, pooled).round(5)])])
write("labels.txt", sorted(zip(names, conditions, strict=True)))
