"""What is measured of the images, when that is not simply all of them."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class Sampling(Protocol):
    """A linear map A of norm at most 1, from images to real measurements."""

    def forward(self, images: NDArray) -> NDArray:
        """Return ``A images``: (V, G) to a new matrix of the same dtype."""

    def adjoint(self, samples: NDArray) -> NDArray:
        """Return ``A^T samples``: a new (V, G) array of the same dtype."""


class Weighting:
    """Makes the data term ``1/2 sum(weights * error^2)``; `weights` are (V, G)."""

    def __init__(self, weights: NDArray) -> None:
        self.roots = np.sqrt(weights)

    def forward(self, images: NDArray) -> NDArray:
        """Return the images times the roots of the weights, (V, G)."""
        return np.multiply(images, self.roots, dtype=images.dtype)

    adjoint = forward
