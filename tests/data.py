"""The real and known-motion runs that lie beside the checkout, and how a result is scored."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the test data in ../shared is absent")


def load_run(folder):
    image = nib.load(DATA / folder / "bold.nii.gz")
    return image.get_fdata(dtype=np.float32), image.affine


def load_matrices(path):
    return np.loadtxt(path).reshape(-1, 4, 4)


def errors_mm(found, truth, reference, affine):
    """Per volume, the mean distance between where two matrices put the bright voxels."""
    voxels = np.argwhere(reference > reference.mean())
    points = affine @ np.c_[voxels, np.ones(len(voxels))].T
    pairs = zip(found, truth, strict=True)
    return np.array([np.linalg.norm((a - b) @ points, axis=0).mean() for a, b in pairs])
