"""Where the voxels of an image lie in the world."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtreg.errors import InputError

Shape: TypeAlias = tuple[int, int, int]
Floats: TypeAlias = NDArray[np.float64]
Pixels: TypeAlias = NDArray[Any]
"""An image of any numeric type, indexed [i, j, k] as its affine is."""
Volume: TypeAlias = NDArray[np.float32]
"""An image ready for the kernels: indexed [i, j, k], finite, and contiguous along i."""

# Beyond this ratio of longest to shortest voxel extent, an affine is as good as singular.
MAX_CONDITION = 200.0
# Headers hold affines in float32, so two copies of one grid can differ by a little.
SAME_PLACE_MM = 0.01


def as_matrix(values: ArrayLike, name: str) -> Floats:
    """Check that `values` is a finite 4×4 affine matrix, and return a copy."""
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers; give 4 rows of 4") from None
    if matrix.shape != (4, 4):
        raise InputError(f"{name} has shape {matrix.shape}; give 4 rows of 4 numbers")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers")
    if not np.allclose(matrix[3], (0, 0, 0, 1), rtol=0, atol=1e-6):
        raise InputError(f"the last row of {name} is not 0 0 0 1; is the matrix transposed?")
    matrix[3] = 0, 0, 0, 1
    return matrix


def as_pixels(values: ArrayLike, name: str, shape: int | tuple[int, ...]) -> Pixels:
    """Check that `values` is an array of numbers with a given shape, or number of axes."""
    try:
        pixels = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} is ragged; give an array of numbers") from None
    if pixels.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {pixels.dtype}; give an array of numbers")
    if shape != (pixels.ndim if isinstance(shape, int) else pixels.shape) or not pixels.size:
        wanted = f"{shape} axes" if isinstance(shape, int) else f"shape {shape}"
        raise InputError(f"{name} has shape {pixels.shape}; give an array with {wanted}")
    return pixels


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape, and the affine that takes a voxel's (i, j, k) to its centre in RAS millimetres."""

    shape: Shape
    affine: Floats

    @classmethod
    def checked(cls, shape: tuple[int, ...], affine: ArrayLike) -> Self:
        """Make a grid from a caller's values, refusing those that describe no image."""
        if len(shape) != 3 or min(shape) < 1:
            raise InputError(
                f"a volume of shape {tuple(shape)} is not 3D; give three sizes above 0"
            )
        matrix = as_matrix(affine, "the affine")
        extents = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if extents[2] * MAX_CONDITION <= extents[0]:
            raise InputError(
                "the affine is singular; its first three columns must be the voxel's edges in mm"
            )
        if extents[2] < 1e-6 or np.abs(matrix).max() > 1e6:
            raise InputError("the affine's numbers are out of range; give them in millimetres")
        return cls((int(shape[0]), int(shape[1]), int(shape[2])), matrix)

    @cached_property
    def inverse(self) -> Floats:
        return np.linalg.inv(self.affine).astype(np.float64)

    @cached_property
    def voxel_mm(self) -> Floats:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @cached_property
    def corners(self) -> Floats:
        """The (i, j, k, 1) of the eight corner voxels, as columns."""
        return np.vstack(
            [np.indices((2, 2, 2)).reshape(3, 8) * (np.c_[[*self.shape]] - 1), [1] * 8]
        )

    @cached_property
    def centre(self) -> Floats:
        """The world position of the middle of the grid."""
        return np.asarray(self.affine[:3] @ self.corners.mean(axis=1))

    def in_voxels(self, world_matrix: Floats) -> Floats:
        """Express a transform of world space as a transform of voxel indices."""
        return self.inverse @ world_matrix @ self.affine

    def centre_of_mass(self, volume: Volume) -> Floats:
        """The world position of the centre of the volume's absolute intensity."""
        mass = np.abs(volume)
        sums = [mass.sum(axis=others, dtype=np.float64) for others in ((1, 2), (0, 2), (0, 1))]
        index = [np.average(np.arange(len(profile)), weights=profile) for profile in sums]
        return np.asarray((self.affine @ [*index, 1.0])[:3])

    def is_same(self, other: "Grid") -> bool:
        return other.shape == self.shape and self._apart_mm(other) <= SAME_PLACE_MM

    def _apart_mm(self, other: "Grid") -> float:
        return float(np.linalg.norm((other.affine - self.affine) @ self.corners, axis=0).max())

    def require_same(self, other: "Grid", name: str) -> None:
        """Refuse an image, such as a reference or a mask, whose voxels lie elsewhere."""
        if other.shape != self.shape:
            raise InputError(
                f"{name} has shape {other.shape} but the run has {self.shape}; "
                "give an image on the run's grid"
            )
        if (apart := self._apart_mm(other)) > SAME_PLACE_MM:
            raise InputError(
                f"the voxels of {name} lie up to {apart:.3g} mm from the run's; "
                "give an image on the run's grid"
            )
