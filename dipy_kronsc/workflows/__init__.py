"""The three commands, as DIPY workflows."""

from dipy_kronsc.workflows.flows import (
    BidsKronscFlow,
    DenoiseKronscFlow,
    ReconstKronscFlow,
)

__all__ = ["BidsKronscFlow", "DenoiseKronscFlow", "ReconstKronscFlow"]
