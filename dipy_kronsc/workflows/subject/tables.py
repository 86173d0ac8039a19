"""The columns of the tables of regions and of profiles, as their sidecars give them."""

from dipy_kronsc.atlas.profiles import N_NODES

Columns = dict[str, dict[str, str]]


def _column(description: str, units: str | None = None) -> dict[str, str]:
    return {"Description": description} | ({"Units": units} if units else {})


_NAMES = {
    "atlas": _column("The name of the atlas's file or folder"),
    "region": _column("The name of the region or the bundle"),
}
_FA_AND_MD = {
    "fa": _column("The mean of the fractional anisotropy", "1"),
    "md": _column("The mean of the mean diffusivity", "mm^2/s"),
}
REGION_COLUMNS: Columns = {
    **_NAMES,
    "imaged": _column("The share of the region or the bundle that the scan shows", "1"),
    "volume_ml": _column(
        "The volume that was averaged over, which is no measure of a tissue", "mL"
    ),
    **_FA_AND_MD,
    "rd": _column("The mean of the radial diffusivity", "mm^2/s"),
    "ad": _column("The mean of the axial diffusivity", "mm^2/s"),
    "reason": _column("Why the means are n/a, if they are"),
}
PROFILE_COLUMNS: Columns = {
    **_NAMES,
    "node": _column(
        f"The place along the bundle, from 0 to {N_NODES - 1}: to the right, forwards "
        "or upwards, whichever the bundle's ends differ most in"
    ),
    **_FA_AND_MD,
}
