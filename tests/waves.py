"""An object that is known exactly at every point, however it is mapped: a sum of plane waves."""

import numpy as np


def waves(matrix, shape, highest=0.12, seed=0):
    """Its values at matrix·v. No wave has more than `highest` cycles in a voxel of the source."""
    random = np.random.default_rng(seed)
    directions = random.normal(size=(12, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    phases = 2 * np.pi * highest * random.uniform(0.3, 1, (12, 1)) * directions @ matrix[:3]
    phases[:, 3] += random.uniform(0, 2 * np.pi, 12)
    i, j, k = (np.exp(1j * np.outer(np.arange(n), phases[:, a])) for a, n in enumerate(shape))
    planes = (k[:, None] * j * np.exp(1j * phases[:, 3])).astype(np.complex64)
    values = planes.real @ i.real.T.astype(np.float32) - planes.imag @ i.imag.T.astype(np.float32)
    return (values / np.float32(np.sqrt(6))).T  # of root mean square 1


def depth(matrix, source, shape):
    """How far matrix·v lies inside the outermost centres of a source of that shape, in voxels."""
    i, j, k = (axis.astype(np.float32) for axis in np.ogrid[tuple(map(slice, shape))])
    found = np.inf
    for (a, b, c, d), size in zip(matrix[:3].tolist(), source, strict=True):
        at = a * i + (b * j + c * k + d)
        found = np.minimum(found, np.minimum(at, size - 1 - at))
    return found


def centred(linear, source, shape):
    """The 4×4 map that takes the middle of the output to the middle of the source."""
    matrix = np.eye(4)
    matrix[:3, :3] = linear
    matrix[:3, 3] = (np.array(source) - 1) / 2 - linear @ (np.array(shape) - 1) / 2
    return matrix
