"""Write a small SIMULATED single-cell study into the current folder, as study.h5ad.

Eight donors get each treatment. The drug raises the first 10 of the 300 genes in T cells alone, and
the vehicle does nothing. Donors differ from each other, and those on the vehicle happen to have far
more cells.
"""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

rng = np.random.default_rng(0)
usual = rng.lognormal(-1, 1, (3, 300))  # the mean counts of three types of cell
change = np.where(np.arange(300) < 10, 3, 1)
counts, conditions, donors, types = [], [], [], []
for condition, fewest, most in [("control", 40, 90), ("vehicle", 120, 240), ("drug", 40, 90)]:
    for number in range(8):
        size, own = rng.integers(fewest, most), rng.lognormal(0, 0.15, 300)
        kind = rng.integers(3, size=size)
        means = usual[kind] * own
        if condition == "drug":
            means[kind == 0] *= change
        types += [("T", "B", "NK")[code] for code in kind]
        counts.append(rng.poisson(means))
        conditions += [condition] * size
        donors += [f"{condition}{number + 1}"] * size

counts = np.vstack(counts)
logs = np.log1p(200 * counts / counts.sum(axis=1, keepdims=True))
logs -= logs.mean(axis=0)
cells = [f"cell{number}" for number in range(len(counts))]
study = anndata.AnnData(
    sparse.csr_matrix(counts, dtype=np.float32),
    obs=pd.DataFrame({"condition": conditions, "donor": donors, "cell_type": types}, cells),
    var=pd.DataFrame(index=[f"gene{number}" for number in range(300)]),
    obsm={"X_pca": logs @ np.linalg.svd(logs, full_matrices=False)[2][:20].T},
)
study.write_h5ad("study.h5ad")
