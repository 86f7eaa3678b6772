"""Rigid motion within the plane of a grid's slices.

A point of the plane is (u, v) in mm from a centre, with u along i, and v square to it on j's side.
A pose is (u, v, turn): it turns by so many radians from u towards v about the centre, then shifts.
"""

import numpy as np

from rtreg.geometry.grid import Floats, Grid


class Plane:
    """Its methods take one pose, or an array of them."""

    def __init__(self, grid: Grid, centre: Floats) -> None:
        along = grid.affine[:3, 0] / grid.voxel_mm[0]
        normal = np.cross(along, grid.affine[:3, 1])
        normal /= np.linalg.norm(normal)
        self._to_world = np.eye(4)
        self._to_world[:3] = np.column_stack([along, np.cross(normal, along), normal, centre])
        self._from_world = np.linalg.inv(self._to_world)
        self.from_voxels: Floats = self._from_world @ grid.affine
        """Its first two rows take (i, j, k, 1) to (u, v)."""
        self.pixel_mm: Floats = self.from_voxels.diagonal()[:2]
        self._to_voxels = np.linalg.inv(self.from_voxels)

    def matrices(self, poses: Floats) -> Floats:
        """H, in the world."""
        return np.asarray(self._to_world @ _in_plane(poses) @ self._from_world)

    def in_voxels(self, poses: Floats) -> Floats:
        matrices: Floats = self._to_voxels @ _in_plane(poses) @ self.from_voxels
        matrices[..., 2, :] = 0, 0, 1, 0
        return matrices

    def pose(self, matrix: Floats) -> Floats:
        """Of an H that keeps to the plane."""
        own = self._from_world @ matrix @ self._to_world
        return np.array([own[0, 3], own[1, 3], np.arctan2(own[1, 0], own[0, 0])])


def _in_plane(poses: Floats) -> Floats:
    matrices = np.zeros((*poses.shape[:-1], 4, 4))
    cos, sin = np.cos(poses[..., 2]), np.sin(poses[..., 2])
    matrices[..., 0, 0] = matrices[..., 1, 1] = cos
    matrices[..., 0, 1], matrices[..., 1, 0] = -sin, sin
    matrices[..., :2, 3] = poses[..., :2]
    matrices[..., 2, 2] = matrices[..., 3, 3] = 1
    return matrices
