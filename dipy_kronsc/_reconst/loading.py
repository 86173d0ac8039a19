"""From a saved file back to a model and its fit."""

import warnings
from typing import Any

import numpy as np

from dipy_kronsc._reconst.fit import JointSpatialAngularFit, with_known_odf
from dipy_kronsc._reconst.fit_file import SavedFit, read_fit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._utils.atomic import PathLike
from dipy_kronsc._utils.warn import own_warning_filters


def load_fit(path: PathLike) -> JointSpatialAngularFit:
    """Open a fit that `JointSpatialAngularFit.save` wrote.

    Parameters
    ----------
    path : str or path-like
        A file from this or any earlier release.

    Returns
    -------
    JointSpatialAngularFit
        With the same predictions and ODFs as the one that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a fit, or comes from a newer release.
    """
    with read_fit(path) as saved:
        model = _rebuild_model(saved)
        fit = JointSpatialAngularFit(model, saved.head.coded, saved.head)
        fit.affine = saved.affine
        return with_known_odf(fit, saved.odf, saved.response, saved.bias or False)


def _rebuild_model(saved: SavedFit) -> JointSpatialAngularModel:
    coded, sigma = saved.head.coded, saved.head.coded.sigma
    if isinstance(sigma, np.ndarray):
        sigma = coded.on_grid(sigma)
    options: dict[str, Any] = saved.options | {
        "spatial": saved.options["spatial"] or coded.spatial[0],
        "angular": coded.angular,
        "shifts": len(coded.codes),
        "sigma": sigma if saved.sigma_was_given else None,
    }
    with own_warning_filters():
        # That was said when it was fitted.
        warnings.filterwarnings("ignore", "The table has only")
        try:
            return JointSpatialAngularModel(coded.angular.gtab, **options)
        except ValueError:
            if saved.options["shifts"] == len(coded.codes):
                raise
        # The options are those of a model that was changed after the fit, and do not
        # go with its codes. Keep what the codes themselves show.
        shown = {name: options[name] for name in ("angular", "shifts", "sh_order_max")}
        return JointSpatialAngularModel(
            coded.angular.gtab, spatial=coded.spatial[0], **shown
        )
