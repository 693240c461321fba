"""Reading files of named arrays: MATLAB (v5 and v7.3), EEGLAB and NumPy's .npz."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Variables
from mibci.io.formats.integrity import companion

MAX_BYTES_IN_MEMORY = 8 * 2**30


def read_npz(path: Path) -> Variables:
    """Read a NumPy archive. Refuse pickled arrays, and an archive that unpacks to more than the limit."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES_IN_MEMORY:
            raise MibciError(f"{path.name} unpacks to more than {MAX_BYTES_IN_MEMORY >> 30} GB, the limit for .npz.")
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return Variables(dict(arrays), first_index=0)
    except ValueError as error:
        if "pickle" not in str(error):  # NumPy has no exception of its own for this
            raise
        raise MibciError(
            f"{path.name} holds pickled objects, which could run code. Save plain numeric or string arrays."
        ) from error


def read_mat(path: Path) -> Variables:
    """Read a MATLAB file. The fields of a struct get dotted names."""
    import pymatreader

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB classes, which hold no signal
        return Variables(dict(_flatten(pymatreader.read_mat(path))), first_index=1)


def _flatten(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield (dotted name, value) for nested structs. A struct array, or a cell of structs, gives a list per field."""
    for key, value in struct.items():
        if key.startswith("__"):  # the file's own header
            continue
        if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            field_names = dict.fromkeys(name for item in value for name in item)
            value = {name: [item.get(name) for item in value] for name in field_names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def read_eeglab(path: Path) -> Variables:
    """Read an EEGLAB .set file: a MATLAB file in microvolts, whose samples may be in a .fdt file beside it."""
    values = {name.removeprefix("EEG."): value for name, value in read_mat(path).values.items()}
    if not isinstance(values["data"], str):
        return Variables(values, first_index=1, unit="uV")
    stated_name = values["data"]
    signal_file = companion(path, stated_name, [".fdt"], [])
    if signal_file is None:
        raise MibciError(
            f"{path.name} keeps its samples in {stated_name}, which is not beside it. If that was renamed, "
            f"call it {path.stem}.fdt."
        )
    shape = tuple(int(values[name]) for name in ("nbchan", "pnts", "trials"))
    if signal_file.stat().st_size != 4 * np.prod(shape):
        raise MibciError(f"The size of {signal_file.name} disagrees with {path.name}: it is cut short or damaged.")
    values["data"] = np.memmap(signal_file, "<f4", "r", shape=shape if shape[2] > 1 else shape[:2], order="F")
    return Variables(values, first_index=1, unit="uV", files=(path, signal_file))
