"""The paper's largest problem, 60 x 60 x 30 with 127 directions, on our phantom.

Each peer runs until it is within 1e-3 of our objective, or out of time. It is
compared with the time in which the tuned solver first got as low.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
import pylops
from lib.common import PAPER_SIZE, even_table, print_table, run_parts
from numpy.typing import NDArray
from pylops.optimization.cls_sparsity import FISTA

from dipy_kronsc import sparse_code
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Curvelet, Haar, SpatialDictionary


def pylops_fista(
    S: NDArray, gamma: NDArray, psi: SpatialDictionary, lam: float
) -> Iterator[tuple[float, float]]:
    """Yield the objective and the seconds, in float32 on our fast transforms."""
    gamma = gamma.astype(np.float32)
    signal = S.T.ravel()
    n_samples, n_angular = gamma.shape
    operator = pylops.FunctionOperator(
        lambda x: psi.synthesis(x.reshape(-1, n_angular) @ gamma.T).ravel(),
        lambda y: (psi.analysis(y.reshape(-1, n_samples)) @ gamma).ravel(),
        signal.size,
        psi.shape[1] * n_angular,
        dtype="float32",
    )
    solver = FISTA(operator)
    seconds = 0.0
    step = float(np.linalg.norm(gamma, 2)) ** -2
    x = solver.setup(signal, eps=2 * lam, alpha=step)  # it shrinks by half of eps
    z = x.copy()
    while True:
        start = time.perf_counter()
        x, z, _ = solver.step(x, z)
        seconds += time.perf_counter() - start
        misfit = np.sum((operator @ x - signal) ** 2, dtype=float)
        yield 0.5 * misfit + lam * abs(x).sum(dtype=float), seconds


def compare(kind: type, budget: float) -> None:
    """Print the table for one spatial dictionary."""
    scan = make_phantom(PAPER_SIZE, even_table(127, 2000), snr=30)
    S = scan.data.reshape(-1, 128)[:, 1:].T
    problem = (S, Ridgelets(scan.gtab).matrix, kind(np.ones(PAPER_SIZE)))
    lam = 3 * scan.sigma
    sparse_code(S[:, :8], problem[1], Haar(np.ones(8)), lam=lam)  # loads the kernels
    ours = sparse_code(*problem, lam=lam)
    print(
        f"{ours.coef.nnz / S.shape[1]:.3f} atoms per voxel, converged: {ours.converged}"
    )

    def finished(objective: float, seconds: float) -> bool:
        return objective <= 1.001 * ours.objective or seconds > budget

    def row(name: str, iterations: int, objective: float, seconds: float) -> tuple:
        equal = ours.history.seconds[ours.history.objective <= objective][0]
        return (
            name,
            iterations,
            seconds,
            objective / ours.objective - 1,
            equal,
            seconds / equal,
        )

    def rows() -> Iterator[tuple]:
        yield row("tuned", ours.iterations, ours.objective, ours.history.seconds[-1])
        plain = sparse_code(
            *problem,
            lam=lam,
            solver="fista_plain",
            callback=lambda step: finished(step.objective, step.seconds),
        )
        yield row("plain", plain.iterations, plain.objective, plain.history.seconds[-1])
        for iteration, state in enumerate(pylops_fista(*problem, lam), start=1):
            if finished(*state):
                yield row("PyLops", iteration, *state)
                return

    header = "solver, iterations, s, excess objective, ours to get there s, ratio"
    print_table(header.split(", "), rows())


def haar(arguments: argparse.Namespace) -> None:
    """Haar and ridgelets."""
    compare(Haar, arguments.budget)


def curvelets(arguments: argparse.Namespace) -> None:
    """Curvelets and ridgelets; the plain loop needs 12 GB."""
    compare(Curvelet, arguments.budget)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=float, default=120, help="seconds per peer")
    run_parts(parser, [haar, curvelets])
