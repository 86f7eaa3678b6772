"""Simulated motion within the slices' plane, and how far a 2D method is from it."""

import numpy as np
from scipy.spatial.transform import Rotation

from rtreg.geometry.grid import Grid
from rtreg.quality.tracker import Tracker
from rtreg.register.settings import Settings
from rtreg_sim import Scan
from rtreg_sim.protocol import scan_affine


def in_plane_motion(moves, **settings):
    """The simulator's rows, for shifts in pixels along i and j and turns in degrees."""
    i, j, _ = scan_affine(Scan(**settings), np.zeros(3))[:3, :3].T
    normal = np.cross(i, j) / np.linalg.norm(np.cross(i, j))
    moves = np.array(moves, float)
    turns = Rotation.from_rotvec(moves[:, 2:] * normal, degrees=True).as_euler("xyz", degrees=True)
    return np.c_[moves[:, :2] @ [i, j], turns]


def tracked(volumes, affine, weights=None, **settings):
    """A tracker that has been through a run whose first volume is the reference, and its motion."""
    grid = Grid.checked(volumes.shape[:3], affine)
    tracker = Tracker(grid, Settings(**{"method": "slicewise"} | settings), weights)
    assert tracker.offer_reference(0, volumes[..., 0])
    return tracker, [tracker.measure(n, volumes[..., n]) for n in range(volumes.shape[3])]


def errors(matrices, truth, affine, centre):
    """For each matrix: the error at a world point in pixels, and that of the turn in degrees."""
    apart = (matrices - truth) @ np.r_[centre, 1] @ np.linalg.inv(affine).T
    turns = matrices[..., :3, :3] @ np.swapaxes(truth[..., :3, :3], -1, -2)
    sines = np.linalg.norm(turns - np.swapaxes(turns, -1, -2), axis=(-2, -1)) / 8**0.5
    return np.linalg.norm(apart, axis=-1), np.degrees(np.arcsin(sines))
