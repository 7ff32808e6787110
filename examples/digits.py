"""Real images: scikit-learn's handwritten digits, compared with a million permutations.

Usage: python examples/digits.py [FIGURE]
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import gpuwedge as gw

digits = load_digits()
threes = np.random.default_rng(0).permutation(digits.images[digits.target == 3])
x, y = threes[:60], threes[60:]

print("Handwritten threes, split at random: there is no difference to find.\n")
print(gw.two_sample_test(x, y, n_resamples=10**6, rng=1))

print("\n\nThe same, with the larger sample darker by 0.7 on a grey scale of 0 to 16.\n")
darker = y + 0.7
result = gw.two_sample_test(x, darker, n_resamples=10**6, rng=1)
print(result)

path = Path(sys.argv[1] if len(sys.argv) > 1 else "out/digits.png")
path.parent.mkdir(parents=True, exist_ok=True)
labels = ["as written"] * len(x) + ["darker"] * len(y)
named = gw.edge_count_test(result.graph, labels, n_resamples=10**6, rng=1)
sweep = gw.sweep_k(gw.build_graph(np.concatenate([x, darker]), k=15, rng=1), labels, rng=1)
gw.plot.report(named, (x, darker), sweep).savefig(path, dpi=80)
print(f"\nWrote {path}")
