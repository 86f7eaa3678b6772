"""Runs the other programs, and reads their answers."""

import os
import shutil
import subprocess
from pathlib import Path

import niimath
import numpy as np
from nibabel.orientations import io_orientation
from scipy.spatial.transform import Rotation

# The binary itself, without the Python wrapper's start-up.
NIIMATH = next(Path(niimath.__file__).parent.glob("bin/niimath*"))
PEERS = ["niimath", *(["3dvolreg"] if shutil.which("3dvolreg") else [])]


def run_peer(peer, source, folder, threads=1):
    """Fit and resample. Returns AFNI's six numbers for each volume."""
    motion, image = folder / "peer.1D", folder / "peer.nii"
    command = {
        "niimath": [NIIMATH, source, "-gz", "0", "-moco", "-1Dfile", motion, image],
        "3dvolreg": [
            "3dvolreg",
            "-overwrite",
            "-heptic",
            "-1Dfile",
            motion,
            "-prefix",
            image,
            source,
        ],
    }[peer]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return np.loadtxt(motion, ndmin=2)


def to_world(rows, shape, affine):
    """H from AFNI's numbers, which are a correction, about the grid's centre, without obliquity."""
    snapped = np.eye(4)
    snapped[:3] = np.c_[np.zeros((3, 3)), affine[:3, 3]]
    for axis, (world, sign) in enumerate(io_orientation(affine)):
        snapped[int(world), axis] = sign * np.linalg.norm(affine[:3, axis])
    centre = (snapped @ [*(np.array(shape) - 1) / 2, 1])[:3]
    tilt = affine @ np.linalg.inv(snapped)
    matrices = []
    for roll, pitch, yaw, superior, left, posterior in rows:
        correction = np.eye(4)
        turn = Rotation.from_euler("zxy", [roll, -pitch, -yaw], degrees=True).as_matrix()
        correction[:3] = np.c_[turn, centre - turn @ centre + [-left, -posterior, superior]]
        matrices.append(tilt @ np.linalg.inv(correction) @ np.linalg.inv(tilt))
    return np.array(matrices)
