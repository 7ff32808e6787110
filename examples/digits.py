"""Real images: scikit-learn's handwritten digits, compared in one call.

Usage: python examples/digits.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import gpuwedge as gw

digits = load_digits()
shuffle = np.random.default_rng(0).permutation
threes, eights = (shuffle(digits.images[digits.target == digit]) for digit in (3, 8))

print("Handwritten threes, split at random: there is no difference to find.\n")
print(gw.compare({"some": threes[:60], "others": threes[60:]}, rng=1))

print("\n\nHandwritten threes and eights.\n")
result = gw.compare({"three": threes, "eight": eights}, rng=1)
print(result)

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/digits")
result.save(folder)
print(f"\nOpen {folder / 'report.html'}")
