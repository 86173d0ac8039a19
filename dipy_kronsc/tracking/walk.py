"""The tracker's kernel: a random walk on a table of the fibre density.

A step draws one of the eight voxels around its middle by its trilinear weight, which is
cheaper than interpolating. From that voxel's lobes it draws a direction within the cone
around its heading. If the fibres do not go on that way two voxels ahead, it draws both
again, which keeps a streamline within a thin or curved bundle. Each draw is a hash of
the walker's own key, so none depends on another, or on the thread that follows it.

benchmarks/tracking.py measures what the constants here trade against each other.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import inlined, kernel
from dipy_kronsc.core.sphere import spiral

AXES = spiral(192)  # 10 degrees apart; twice as many track no better
MARGIN = 3  # voxels around the table, which the look ahead cannot leave
# The bits of a voxel's marks. A streamline stops before a barred voxel, and in a grey
# one. The bits from `FIRST_REGION` on stand for the regions that it must meet.
BARRED, GREY, NO_END, EXCLUDED, FIRST_REGION = 1, 2, 4, 8, 16

# The directions that a step draws from, which reach 26 degrees. With fewer, tight bends
# are lost, and with more, fewer streamlines are valid.
_CONE = 20
_AHEAD = 3  # steps; at 2, less of each bundle is covered, and fewer are valid
_MOST_DRAWS = 12  # for one step; at 6, weak bundles are lost
_START_COSINE = np.cos(np.radians(30))  # about a seed's own direction

_N_AXES = len(AXES)
_DIRECTIONS = np.r_[AXES, -AXES]
_CONES = np.argsort(-_DIRECTIONS @ _DIRECTIONS.T)[:, :_CONE].astype(np.uint16)
_CONE_AXES = _CONES % _N_AXES
_NEAREST = 0.5, 0.5, 0.5  # the offsets that round to the nearest voxel
# The constants of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014).
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

# One of the two growing ends of a streamline. Directions are rows of `_DIRECTIONS`.
_WALKER = np.dtype(
    [
        ("place", "f8", 3),
        ("key", "u8"),
        ("uniform", "f8"),  # for the draw of a direction
        ("seed", "i4"),
        ("side", "i4"),
        ("heading", "i4"),
        ("turned", "i4"),  # the last direction drawn for this step, or -1
        ("n_draws", "i4"),
        ("row", "i4"),  # of the table, to be read in the next stage
        ("ahead", "i4"),  # the weight of `turned` in the voxel ahead
    ]
)

Vector = tuple[float, float, float]


class LobeTable(NamedTuple):
    """A fibre density of V voxels, with a last row for all that is outside them.

    Attributes
    ----------
    rows : ndarray of int32, shape (X, Y, Z)
        The row of each voxel, on a grid with a `MARGIN`.
    weights : ndarray of uint8, shape (V + 1, A)
        How likely a step is along each of the `AXES`, in the world's frame.
    marks : ndarray of uint16, shape (X, Y, Z)
    to_voxels : ndarray, shape (4, 4)
        From the world to the grid of `rows`.
    """

    rows: NDArray
    weights: NDArray
    marks: NDArray
    to_voxels: NDArray


class Walks(NamedTuple):
    """The room for n streamlines of at most M steps, each with its seed in the middle.

    Attributes
    ----------
    points : ndarray of float32, shape (n, 2 M + 1, 3)
    ends : ndarray of int, shape (n, 2)
        The indices of the first and the last point; at the start both are M.
    marks : ndarray of uint16, shape (n,)
        Those of the regions that were met, and `NO_END` for an implausible end.
    """

    points: NDArray
    ends: NDArray
    marks: NDArray


@kernel
def follow_seeds(
    table: LobeTable,
    starts: NDArray,
    directions: NDArray,
    keys: NDArray,
    step: float,
    walks: Walks,
) -> None:
    """Track both ways from each seed, into `walks`.

    All streamlines grow together, one stage of a draw at a time. So the processor waits
    for many rows of the table at once, and not for each in turn.

    Parameters
    ----------
    table : LobeTable
    starts, directions : ndarray, shape (n, 3)
        In the world. The starts lie on the table's grid, and the directions are unit
        vectors or zero.
    keys : ndarray of uint64, shape (n, 2)
        The seeds of the random numbers of each end.
    step : float
        In mm.
    walks : Walks
    """
    walkers = np.zeros(keys.size, _WALKER)
    lobes = np.empty((keys.size, _N_AXES), np.uint8)
    sums = np.empty(_N_AXES, np.int32)
    count = 0
    for seed in range(len(starts)):
        start = _vector(starts[seed])
        voxel = _voxel(table, start, _NEAREST)
        weights = table.weights[table.rows[voxel]]
        axis = _first_axis(weights, directions[seed], keys[seed, 0], sums)
        walks.marks[seed] = table.marks[voxel] & ~NO_END
        _store(walks.points[seed, walks.ends[seed, 0]], start)
        for side in range(2 if axis >= 0 else 0):
            walker = walkers[count]
            _store(walker["place"], start)
            walker["key"] = keys[seed, side]
            walker["seed"] = seed
            walker["side"] = side
            walker["heading"] = axis + side * _N_AXES
            walker["turned"] = -1
            count += 1

    while count:
        active = walkers[:count]
        for walker in active:
            _draw_voxel(table, walker, step)
        for index in range(count):
            row = walkers[index]["row"]
            for axis in range(_N_AXES):
                lobes[index, axis] = table.weights[row, axis]
        for index in range(count):
            _draw_direction(lobes, index, walkers[index], sums)
        for walker in active:
            ahead = _moved(_vector(walker["place"]), walker["turned"], _AHEAD * step)
            walker["row"] = table.rows[_voxel(table, ahead, _NEAREST)]
        for walker in active:
            walker["ahead"] = table.weights[walker["row"], walker["turned"] % _N_AXES]
        for index in range(count - 1, -1, -1):
            if not _advance(table, walkers[index], step, walks):
                count -= 1
                walkers[index] = walkers[count]


@inlined
def _first_axis(
    weights: NDArray, direction: NDArray, key: np.uint64, sums: NDArray
) -> int:
    """Return the highest axis near `direction`, or without one a draw; -1 if none."""
    x, y, z = _vector(direction)
    if x == y == z == 0:
        total = 0
        for axis in range(_N_AXES):
            total += weights[axis]
            sums[axis] = total
        return _drawn(sums, _N_AXES, _uniforms(key)[0]) if total else -1
    best = -1
    highest = 0
    for axis in range(_N_AXES):
        cosine = AXES[axis, 0] * x + AXES[axis, 1] * y + AXES[axis, 2] * z
        if weights[axis] > highest and abs(cosine) > _START_COSINE:
            best = axis
            highest = weights[axis]
    return best


@inlined
def _draw_voxel(table: LobeTable, walker: np.void, step: float) -> None:
    """Give `walker` the row of one of the voxels around the middle of the next step."""
    walker["key"] += _STRIDE
    walker["n_draws"] += 1
    uniforms = _uniforms(walker["key"])
    walker["uniform"] = uniforms[0]
    middle = _moved(_vector(walker["place"]), walker["heading"], step / 2)
    walker["row"] = table.rows[_voxel(table, middle, uniforms[1:])]


@inlined
def _draw_direction(lobes: NDArray, row: int, walker: np.void, sums: NDArray) -> None:
    """Turn `walker` to a direction of its cone, if that row of `lobes` has one."""
    heading = walker["heading"]
    total = 0
    for member in range(_CONE):
        total += lobes[row, _CONE_AXES[heading, member]]
        sums[member] = total
    if total:
        walker["turned"] = _CONES[heading, _drawn(sums, _CONE, walker["uniform"])]


@inlined
def _advance(table: LobeTable, walker: np.void, step: float, walks: Walks) -> bool:
    """Take a step, unless it is to be drawn again; return whether the walk goes on.

    If no draw found a lobe, the step goes straight ahead, and is the last.
    """
    is_blind = walker["turned"] < 0
    if (is_blind or not walker["ahead"]) and walker["n_draws"] < _MOST_DRAWS:
        return True
    heading = walker["heading"]
    turned = heading if is_blind else walker["turned"]
    # The chord of an arc from one heading to the next, which halves the kinks.
    x, y, z = _moved(_vector(_DIRECTIONS[heading]), turned, 1.0)
    length = step / np.sqrt(x * x + y * y + z * z)
    place = _moved(_moved(_vector(walker["place"]), heading, length), turned, length)

    seed = walker["seed"]
    marks = table.marks[_voxel(table, place, _NEAREST)]
    if marks & BARRED:
        walks.marks[seed] |= marks & NO_END
        return False
    if 2 * (walks.ends[seed, 1] - walks.ends[seed, 0]) + 1 == walks.points.shape[1]:
        walks.marks[seed] |= NO_END  # it is too long
        return False
    walks.ends[seed, walker["side"]] += 2 * walker["side"] - 1
    _store(walks.points[seed, walks.ends[seed, walker["side"]]], place)
    if is_blind or marks & GREY:
        walks.marks[seed] |= marks & ~GREY
        return False

    _store(walker["place"], place)
    walker["heading"] = turned
    walker["turned"] = -1
    walker["n_draws"] = 0
    walks.marks[seed] |= marks & ~NO_END
    return not walks.marks[seed] & (NO_END | EXCLUDED)


@inlined
def _voxel(table: LobeTable, place: Vector, offsets: Vector) -> tuple[int, int, int]:
    """Return the index of a voxel at `place`; `offsets`, 0 to 1, round it up."""
    return (
        int(_coordinate(table.to_voxels[0], place) + offsets[0]),
        int(_coordinate(table.to_voxels[1], place) + offsets[1]),
        int(_coordinate(table.to_voxels[2], place) + offsets[2]),
    )


@inlined
def _coordinate(row: NDArray, place: Vector) -> float:
    x, y, z = place
    return row[0] * x + row[1] * y + row[2] * z + row[3]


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
def _vector(array: NDArray) -> Vector:
    """Return three numbers as a tuple, which unlike an array stays in registers."""
    return array[0], array[1], array[2]


@inlined
def _store(array: NDArray, vector: Vector) -> None:
    for axis in range(3):
        array[axis] = vector[axis]


@inlined
def _moved(start: Vector, direction: int, length: float) -> Vector:
    x, y, z = _vector(_DIRECTIONS[direction])
    return start[0] + length * x, start[1] + length * y, start[2] + length * z
