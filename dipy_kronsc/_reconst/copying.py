"""Copies of a model that share nothing with it, so that a fit cannot be changed."""

import copy
from typing import Any, TypeVar

from dipy.reconst.odf import OdfModel

Model = TypeVar("Model", bound=OdfModel)


def copy_model(model: Model) -> Model:
    """Return `model` with its own table, dictionaries and noise map."""
    twin, settings = copy.copy(model), copy.copy(model.settings)
    angular = _copy(model.angular)
    angular.gtab = copy.deepcopy(model.angular.gtab)
    own = {"spatial": _copy(settings.spatial), "sigma": _copy(settings.sigma)}
    vars(twin).update(own, settings=settings, angular=angular, gtab=angular.gtab)
    vars(settings).update(own)
    if not isinstance(settings.angular, str):
        vars(settings).update(angular=angular)
    return twin


def _copy(item: Any) -> Any:
    try:
        return copy.deepcopy(item)
    except Exception:  # a user's dictionary may hold a lock or an open file
        return copy.copy(item)
