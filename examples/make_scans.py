"""Write a small SIMULATED imaging study into the current folder, for the imaging walk-through."""

from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter

rng = np.random.default_rng(0)
grid = np.indices((24, 28, 24)).T - [12, 14, 12]
brain = (np.linalg.norm(grid / [10, 12, 10], axis=-1) < 1).T
lesion = np.exp(-np.sum((grid - [4, -3, 2]) ** 2, axis=-1) / 18).T
affine = np.diag([2.0, 2.0, 2.0, 1.0])
nib.save(nib.Nifti1Image(brain.astype(np.uint8), affine), "brain.nii.gz")

sites = ["scan,site"]
for group, size, depth in [("patients", 30, 0.12), ("controls", 50, 0.0)]:
    Path(group).mkdir(exist_ok=True)
    for number in range(size):
        site = "north" if rng.random() < (0.7 if depth else 0.3) else "south"
        scan = gaussian_filter(rng.normal(size=brain.shape), 2) - depth * lesion
        scan = np.where(brain, scan + 0.02 * (site == "north"), np.nan).astype(np.float32)
        name = f"{group[:-1]}{number:02}"
        nib.save(nib.Nifti1Image(scan, affine), f"{group}/{name}.nii.gz")
        sites.append(f"{name},{site}")
Path("sites.csv").write_text("\n".join(sites) + "\n")
