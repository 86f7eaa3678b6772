"""Where and when the scanner takes its slices."""

import numpy as np
from scipy.spatial.transform import Rotation

from rtreg_sim.common import Floats
from rtreg_sim.scan import Scan

# The RAS directions of i, j and k.
_AXES = {
    "axial": ((-1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "sagittal": ((0, -1, 0), (0, 0, 1), (1, 0, 0)),
    "coronal": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
}


def scan_affine(scan: Scan, centre_mm: Floats) -> Floats:
    """The matrix from voxel indices to RAS mm of a grid whose middle is at `centre_mm`."""
    axes = np.array(_AXES[scan.orientation], dtype=float).T
    tilt = Rotation.from_rotvec(axes[:, 0] * scan.tilt_deg, degrees=True).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = tilt @ axes * scan.voxel_mm
    affine[:3, 3] = centre_mm - affine[:3, :3] @ (np.array(scan.shape) - 1) / 2
    # NIfTI keeps single precision, and the file must describe the very grid that was scanned.
    return affine.astype(np.float32).astype(np.float64)


def slice_times_s(scan: Scan) -> Floats:
    """When each slice is taken, from the start of its volume."""
    shots = scan.shape[2] // scan.multiband
    order = {
        "ascending": np.arange(shots),
        "descending": np.arange(shots)[::-1],
        "interleaved": np.r_[0:shots:2, 1:shots:2],
    }[scan.slice_order]
    return np.tile(np.argsort(order) * scan.tr_s / shots, scan.multiband)
