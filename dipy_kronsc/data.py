"""The small real scan of the tutorials, fetched as DIPY fetches its own."""

from pathlib import Path

from dipy.data import fetcher

__all__ = ["fetch_uih_pair"]

_COMMIT = "d729bdd785d37ad5f1ed479c305a76f370d8011b"
_URL = f"https://raw.githubusercontent.com/neurolabusc/dcm_qa_uih/{_COMMIT}/Ref"
_AP = "dti_tra_dir16_AP_9_134431"
_PA = "dti_tra_dir16_PA_6_134431"
_MD5S = {
    f"{_AP}.nii": "f40bdb9f460fc92bdd2c2dc9968cb670",
    f"{_AP}.bval": "b6b7340314927c4443440cfd382758e6",
    f"{_AP}.bvec": "67a89bf22faafa7e59bfccbf60ac22bc",
    f"{_AP}.json": "9402001c1c39b0370eff6571081dd0c9",
    f"{_PA}.nii": "e1f2ce6cd034609fc33c94314d5768e5",
    f"{_PA}.bval": "6b2f9c413b4c614a8f04af5dbb365fbf",
    f"{_PA}.bvec": "67a89bf22faafa7e59bfccbf60ac22bc",
    f"{_PA}.json": "7cd6b841beddf6c88c968230fccb1b12",
}


def fetch_uih_pair() -> tuple[Path, Path]:
    """Download two raw runs of one brain, 6 MB in all, unless they are there already.

    Each has 64 x 64 x 20 voxels, and a b0 and 16 directions at b = 930. They go into
    ``dcm_qa_uih`` in DIPY's data folder, which is ``~/.dipy`` or ``$DIPY_HOME``.

    The data are by Shan C Young and Chris Rorden, under the BSD-2 licence:
    https://github.com/neurolabusc/dcm_qa_uih

    Returns
    -------
    ap, pa : pathlib.Path
        The two images, whose phase encodings are opposite. Their ``.bval``, ``.bvec``
        and ``.json`` files lie beside them.

    Raises
    ------
    dipy.data.fetcher.FetcherError
        If a file cannot be downloaded, or arrives with another checksum.
    """
    folder = Path(fetcher.dipy_home, "dcm_qa_uih")
    files = {name: (f"{_URL}/{name}", md5) for name, md5 in _MD5S.items()}
    fetcher.fetch_data(files, folder)
    return folder / f"{_AP}.nii", folder / f"{_PA}.nii"
