"""The tracker's kernel: a random walk on a table of the fibre density.

A step draws one of the eight voxels around it by its trilinear weight, which is cheaper
than interpolating. It then draws a direction from that voxel's amplitudes, within the
cone around its heading. Each draw is a hash of the streamline's own key, so no
streamline depends on another, or on the thread that follows it.

benchmarks/tracking.py measures what the constants here trade against each other.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from dipy.data import default_sphere
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import inlined, kernel

AXES = default_sphere.vertices  # 362 of them, 7.5 degrees apart
MARGIN = 3  # voxels around the table, which a step and its look ahead cannot leave
# The bits of a voxel's marks. Those above them stand for the regions to include.
BARRED, NO_END, EXCLUDED, FIRST_REGION = 1, 2, 4, 8

_CONE = 22  # the directions that a step draws from, which reach 20 degrees
_BINS = 32  # along each side of the cube in which a heading finds its direction
_MEMORY = 0.2  # the share of the last heading in the next
_AHEAD = 0.7  # steps
_DRAWS = 1
_MOST_BLIND_STEPS = 1
_START_COSINE = np.cos(np.radians(30))  # about a seed's own direction

# The constants of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014).
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class Cones(NamedTuple):
    """The directions of the table, and those to which each can turn.

    Attributes
    ----------
    directions : ndarray, shape (2 A, 3)
        The `AXES`, and then their opposites.
    nearest : ndarray of int, shape (B, B, B)
        The direction that is nearest to each bin of a cube around the unit sphere.
    members, axes : ndarray of int, shape (2 A, K)
        The directions in the cone around each, and their columns in the table.
    """

    directions: NDArray
    nearest: NDArray
    members: NDArray
    axes: NDArray


class LobeTable(NamedTuple):
    """A fibre density of V voxels, with a last row for all that is outside them.

    Attributes
    ----------
    rows : ndarray of int32, shape (X, Y, Z)
        The row of each voxel, on a grid with a `MARGIN`.
    amplitudes : ndarray of uint8, shape (V + 1, A)
        Along the `AXES`, in the world's frame; zero where there is no lobe.
    marks : ndarray of int64, shape (V + 1,)
    to_voxels : ndarray, shape (4, 4)
        From the world to the grid of `rows`.
    """

    rows: NDArray
    amplitudes: NDArray
    marks: NDArray
    to_voxels: NDArray


@cache
def make_cones() -> Cones:
    """Return the cones, which are the same for every density."""
    directions = np.r_[AXES, -AXES].astype(np.float32)
    bins = np.indices((_BINS,) * 3, np.float32).T - (_BINS - 1) / 2
    nearest = np.array([(plane @ directions.T).argmax(axis=-1) for plane in bins]).T
    members = np.argsort(-directions @ directions.T, stable=True)[:, :_CONE]
    indices = nearest, members, members % len(AXES)
    return Cones(directions, *(np.ascontiguousarray(i, np.uint16) for i in indices))


@kernel
def follow_seeds(
    table: LobeTable,
    cones: Cones,
    starts: NDArray,
    directions: NDArray,
    keys: NDArray,
    step: float,
    step_limits: tuple[int, int],
    regions: int,
) -> tuple[NDArray, NDArray]:
    """Track both ways from each seed, and keep the streamlines that obey the rules.

    Parameters
    ----------
    table : LobeTable
    cones : Cones
    starts, directions : ndarray, shape (n, 3)
        In the world. The starts lie on the table's grid, and the directions are unit
        vectors or zero.
    keys : ndarray of uint64, shape (n,)
        The seed of each streamline's random numbers.
    step : float
        In mm.
    step_limits : tuple of int
        The fewest and the most steps of a streamline.
    regions : int
        The bits of the regions that a streamline must meet.

    Returns
    -------
    points : ndarray of float32, shape (P, 3)
        The kept streamlines, one after the other.
    offsets : ndarray of int, shape (n_kept + 1,)
        Where each begins, and the last one ends.
    """
    fewest, most = step_limits
    points = np.empty((2 * most + 2, 3), np.float32)
    offsets = np.zeros(len(starts) + 1, np.int64)
    sums = np.empty(len(AXES), np.int32)
    count = 0
    for seed in range(len(starts)):
        first = offsets[count]
        if first + most + 2 > len(points):
            points = np.concatenate((points, points))
        start = starts[seed, 0], starts[seed, 1], starts[seed, 2]
        row = _row_at(table, start, (0.5, 0.5, 0.5))
        axis = _first_axis(table.amplitudes[row], directions[seed], keys[seed], sums)
        if axis < 0:
            continue

        line = points[first : first + most + 2]
        line[0] = start
        size, marks, key = _walk(table, cones, line, 1, axis, keys[seed], step, sums)
        if marks & (NO_END | EXCLUDED):
            continue
        _reverse(line[:size])
        back = axis + len(AXES)
        size, more_marks, _ = _walk(table, cones, line, size, back, key, step, sums)
        if marks | more_marks == regions and fewest < size:
            count += 1
            offsets[count] = first + size
    return points[: offsets[count]], offsets[: count + 1]


@inlined
def _first_axis(
    amplitudes: NDArray, direction: NDArray, key: np.uint64, sums: NDArray
) -> int:
    """Return the highest axis near `direction`, or without one a draw; -1 if none."""
    x, y, z = direction
    if x == y == z == 0:
        total = 0
        for axis in range(len(AXES)):
            total += amplitudes[axis]
            sums[axis] = total
        return _drawn(sums, len(AXES), _uniforms(key)[0]) if total else -1
    best = -1
    highest = 0
    for axis in range(len(AXES)):
        cosine = AXES[axis, 0] * x + AXES[axis, 1] * y + AXES[axis, 2] * z
        if amplitudes[axis] > highest and abs(cosine) > _START_COSINE:
            best = axis
            highest = amplitudes[axis]
    return best


@inlined
def _walk(
    table: LobeTable,
    cones: Cones,
    line: NDArray,
    size: int,
    direction: int,
    key: np.uint64,
    step: float,
    sums: NDArray,
) -> tuple[int, int, np.uint64]:
    """Extend the first `size` points of `line`, starting along `direction`.

    Return the new size, the marks of the regions that were met, and the next key. The
    marks hold `NO_END` if the end is implausible, or if `line` is full.
    """
    place = _vector(line, size - 1)
    heading = _vector(cones.directions, direction)
    here = table.marks[_row_at(table, place, (0.5, 0.5, 0.5))]
    met = here
    n_blind = 0
    while size < len(line):
        cone = cones.nearest[_bin(heading[0]), _bin(heading[1]), _bin(heading[2])]
        ahead = _moved(place, heading, _AHEAD * step)
        key += _STRIDE
        uniforms = _uniforms(key)
        row = _row_at(table, ahead, uniforms[1:])
        total = 0
        for member in range(_CONE):
            total += np.int32(table.amplitudes[row, cones.axes[cone, member]]) ** 2
            sums[member] = total
        if total:
            n_blind = 0
            drawn = cones.members[cone, _drawn(sums, _CONE, uniforms[0])]
            inertia = _MEMORY / (1 - _MEMORY)
            heading = _unit(_moved(_vector(cones.directions, drawn), heading, inertia))
        else:
            n_blind += 1
            if n_blind > _MOST_BLIND_STEPS:
                break

        place = _moved(place, heading, step)
        here = table.marks[_row_at(table, place, (0.5, 0.5, 0.5))]
        if here & BARRED:
            break
        met |= here
        line[size] = place
        size += 1
    ending = NO_END if size == len(line) else here & NO_END
    return size, met & ~NO_END | ending, key


@inlined
def _row_at(table: LobeTable, place: tuple, offsets: tuple) -> int:
    """Return the row of the voxel at `place`, rounding up by `offsets`, from 0 to 1."""
    return table.rows[
        int(_coordinate(table.to_voxels, 0, place) + offsets[0]),
        int(_coordinate(table.to_voxels, 1, place) + offsets[1]),
        int(_coordinate(table.to_voxels, 2, place) + offsets[2]),
    ]


@inlined
def _coordinate(affine: NDArray, axis: int, place: tuple) -> float:
    x, y, z = _vector(affine, axis)
    return x * place[0] + y * place[1] + z * place[2] + affine[axis, 3]


@inlined
def _drawn(sums: NDArray, count: int, uniform: float) -> int:
    """Draw an index by the weights that have these first `count` running `sums`."""
    level = np.int32(uniform * sums[count - 1])
    index = 0
    for other in range(count):
        index += sums[other] <= level
    return index


@inlined
def _uniforms(key: np.uint64) -> tuple[float, float, float, float]:
    """Return four numbers from 0 to below 1, of 16 bits each."""
    bits = (key ^ key >> np.uint64(30)) * _MIXERS[0]
    bits = (bits ^ bits >> np.uint64(27)) * _MIXERS[1]
    word = np.int64(bits ^ bits >> np.uint64(31))
    return (
        (word & 0xFFFF) / 2**16,
        (word >> 16 & 0xFFFF) / 2**16,
        (word >> 32 & 0xFFFF) / 2**16,
        (word >> 48 & 0xFFFF) / 2**16,
    )


@inlined
def _bin(component: float) -> int:
    return int((0.999 * component + 1) * _BINS / 2)


@inlined
def _vector(rows: NDArray, row: int) -> tuple[float, float, float]:
    """Return a row as a tuple, which unlike an array stays in registers."""
    return np.float64(rows[row, 0]), np.float64(rows[row, 1]), np.float64(rows[row, 2])


@inlined
def _moved(start: tuple, along: tuple, length: float) -> tuple[float, float, float]:
    x, y, z = start
    return x + length * along[0], y + length * along[1], z + length * along[2]


@inlined
def _unit(vector: tuple) -> tuple[float, float, float]:
    x, y, z = vector
    return _moved((0.0, 0.0, 0.0), vector, 1 / np.sqrt(x * x + y * y + z * z))


@inlined
def _reverse(line: NDArray) -> None:
    for index in range(len(line) // 2):
        point = _vector(line, index)
        line[index] = _vector(line, -1 - index)
        line[-1 - index] = point
