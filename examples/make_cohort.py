"""Write a small SIMULATED BIDS cohort from two sites into the current folder.

Patients have a faint lesion, whose depth a symptom score follows.
They are also older, and scans darken with age.
"""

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

table = ["participant_id\tdiagnosis\tsite\tage\tscore"]
for number in range(1, 82):
    name, ill = f"sub-{number:02}", number <= 30
    site = "north" if rng.random() < (0.75 if ill else 0.25) else "south"
    age = rng.integers(30, 75) if ill else rng.integers(20, 65)
    scan = gaussian_filter(rng.normal(size=brain.shape), 2) - 0.12 * ill * lesion
    score = round(20 - 80 * scan[16, 11, 14] + number % 7)
    table.append(f"{name}\t{'patient' if ill else 'control'}\t{site}\t{age}\t{score}")
    if number == 81:
        continue  # this one never came for a scan
    scan = np.where(brain, scan + 0.02 * (site == "north") - 0.0005 * age, np.nan).astype(
        np.float32
    )
    folder = Path("ds", name, "anat")
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(scan, affine), folder / f"{name}_T1w.nii.gz")
Path("ds/participants.tsv").write_text("\n".join(table) + "\n")
