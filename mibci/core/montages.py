"""Finding the 10-10 sites on caps whose makers number the electrodes, as BioSemi and EGI do.

Such a name says nothing of the place, or misleads: BioSemi's C3 lies on the right, in front of Cz.
"""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from mibci.core.channels import canonical, is_electrode

_BIOSEMI_NAME = re.compile(r"[a-h]\d\d?")
_EGI_NAME = re.compile(r"e\d+")
_FEWEST_ELECTRODES = 56  # with a maker's names, for a cap to be recognised
_BIOSEMI_BY_LAST_BANK = {"b": 64, "d": 128, "e": 160, "h": 256}  # each bank has 32 electrodes
_EGI_SIZES = (64, 128, 256)
_EGI_MONTAGES = {64: "GSN-HydroCel-64_1.0", 128: "GSN-HydroCel-129", 256: "GSN-HydroCel-257"}
_FURTHEST_DEGREES = 12  # from a site to the electrode that stands for it; sites are about 20 degrees apart


def site_names(names: Sequence[str]) -> dict[str, str]:
    """Return a name by which to place each electrode of a BioSemi or EGI cap, or nothing for any other cap.

    The electrode nearest to a 10-10 site gets that site's name. The others get one that is no site.

    names: all of the cap's EEG channels, from which it is recognised.
    """
    keys = {name: _bare_name(name) for name in names}
    on_biosemi = [key for key in keys.values() if _BIOSEMI_NAME.fullmatch(key)]
    banks = {key[0] for key in on_biosemi}
    egi_numbers = [int(key[1:]) for key in keys.values() if _EGI_NAME.fullmatch(key)]
    enough = max(_FEWEST_ELECTRODES, 0.9 * len(names))
    if len(egi_numbers) >= enough and max(egi_numbers) <= _EGI_SIZES[-1] + 1:
        sites = _egi_sites(next(size for size in _EGI_SIZES if max(egi_numbers) <= size + 1))
    elif len(on_biosemi) >= enough and max(banks) in _BIOSEMI_BY_LAST_BANK:
        sites = _biosemi_sites(_BIOSEMI_BY_LAST_BANK[max(banks)])
    else:
        return {}
    return {name: sites.get(key, f"electrode {name}") for name, key in keys.items()}


def are_makers_names(names: Sequence[str]) -> bool:
    """Tell whether these are BioSemi's or EGI's names, of a whole cap or of a few of its electrodes."""
    keys = [_bare_name(name) for name in names]
    all_numbered = all(_BIOSEMI_NAME.fullmatch(key) or _EGI_NAME.fullmatch(key) for key in keys)
    return all_numbered and not all(map(is_electrode, names))  # C3, C4 and F3 alone are sites


def _bare_name(name: str) -> str:
    """Return the name in lower case, without the number of the box that BioSemi's ActiView may put before it."""
    return re.sub(r"^\d-", "", canonical(name))


@cache
def _biosemi_sites(n_electrodes: int) -> dict[str, str]:
    """Return the site of those BioSemi electrodes that stand for one, by their names in lower case."""
    from mne.channels import make_standard_montage

    montage = make_standard_montage(f"biosemi{n_electrodes}")
    if n_electrodes == _BIOSEMI_BY_LAST_BANK["b"]:  # this cap has sites, in the order of its banks
        return {f"{'ab'[index // 32]}{index % 32 + 1}": site for index, site in enumerate(montage.ch_names)}
    sites = make_standard_montage("biosemi64")  # on the same sphere
    return _nearest(montage.get_positions()["ch_pos"], sites.get_positions()["ch_pos"])


@cache
def _egi_sites(n_electrodes: int) -> dict[str, str]:
    """Return the site of those EGI electrodes that stand for one, by their names in lower case."""
    from mne.channels import make_standard_montage

    electrodes = make_standard_montage(_EGI_MONTAGES[n_electrodes]).get_positions()["ch_pos"]
    sites = make_standard_montage("biosemi64").get_positions()["ch_pos"]
    return _nearest(electrodes, sites)


def _nearest(electrodes: dict[str, np.ndarray], sites: dict[str, np.ndarray]) -> dict[str, str]:
    """Pair electrodes and sites one to one by their directions from the centre, and keep the close pairs."""
    from scipy.optimize import linear_sum_assignment

    def directions(positions: dict[str, np.ndarray]) -> np.ndarray:
        """Return unit vectors (n, 3)."""
        vectors = np.array(list(positions.values()))
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    degrees = np.degrees(np.arccos((directions(electrodes) @ directions(sites).T).clip(-1, 1)))
    pairs = zip(*linear_sum_assignment(degrees.clip(max=_FURTHEST_DEGREES) ** 2), strict=True)
    return {
        list(electrodes)[row].casefold(): list(sites)[column]
        for row, column in pairs
        if degrees[row, column] < _FURTHEST_DEGREES
    }
