"""MNI's template space, the regions of an atlas, and named bundles."""

from dipy_kronsc.atlas.api import find_bundles, measure_regions, register_to_template
from dipy_kronsc.atlas.profiles import bundle_profile
from dipy_kronsc.atlas.warp import TemplateWarp

__all__ = [
    "TemplateWarp",
    "bundle_profile",
    "find_bundles",
    "measure_regions",
    "register_to_template",
]
