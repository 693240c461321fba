"""Searching the variables of a MATLAB or NumPy file by name, shape and value, as for the rate and the channel names.

Variables have dotted names. `data.trialinfo` is the field `trialinfo` of the struct `data`, and `data.trialinfo.2` is
that matrix's second column.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mibci.core.channels import is_electrode
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Channel, Variables, made_distinct
from mibci.io.encoding import decode
from mibci.io.meaning.clocks import USUAL_RATES
from mibci.io.recording import MAX_CHANNELS, Decision, marker_text

# For each thing that is searched for: patterns for a variable's `leaf` name, the most usual names first.
_USUAL_NAMES = {
    "signal": ("s", "data", "x", "eeg", "signals?", "cnt|trials?|epochs?|eegdata|rawdata|raw|samples|volts"),
    "sfreq": ("samplerate|sampfreq|sfreq|fs|srate|fsample", r"sampl\w*(rate|freq\w*)|sr|rate|freq\w*|hz"),
    "ch_names": ("labels?|chnames|channels", "clab|chans?|ch|chanlocs|electrodes?|names|ch(an|annel)?(names?|labels?)"),
    "markers": (
        "typ|markers?|labels?|y",
        "ydec|type",
        r"value|codes?|trialinfo|cues?|cuetype|\w*labels?|conditions?|targets?|events?|trig\w*|stim\w*|desc",
        r"y\w+|class|classes|\w*(type|code)",
    ),
    "positions": (
        r"pos|positions?|latency|samples?|\w*(idx|index|indices|samples?|pos)|trials?|trl|t",
        r"\w*(onset|time|start)\w*",
    ),
    "times": (r"times?|t|timestamps?|timeaxis",),
}
UNRANKED = 9  # the rank of a name that matches no pattern
# The parts of EEGLAB's and FieldTrip's structs that describe the data's history or the electrodes' places.
_BOOKKEEPING = (
    r"(^|\.)(previous|urevent|urchanlocs|orig|history|reject|stats|etc|chaninfo|elec|grad|ica\w+)(\.|$)"
    r"|chanlocs\.(?!labels|type)"
)
_SHORTEST_SIGNAL = 16  # a signal has more samples than this
_MOST_COLUMNS = 32  # of a matrix whose columns are offered as vectors


def without_column(name: str) -> str:
    """Return the matrix that a column is from: `data.trialinfo.2` gives `data.trialinfo`."""
    return re.sub(r"\.\d+$", "", name)


def leaf(name: str) -> str:
    """Return a variable's own name, in lower case and without underscores: `data.Trial_Info.2` gives `trialinfo`."""
    return without_column(name).rpartition(".")[2].replace("_", "").casefold()


def parent(name: str) -> str:
    """Return the struct that a variable is in, or "": `data.trialinfo.2` gives `data`."""
    return without_column(name).rpartition(".")[0]


def rank(name: str, key: str) -> int:
    """Return how usual the name is for `key`, such as "sfreq": from 0 for the most usual names up to UNRANKED."""
    patterns = _USUAL_NAMES[key]
    return next((index for index, pattern in enumerate(patterns) if re.fullmatch(pattern, leaf(name))), UNRANKED)


def as_array(value: Any) -> np.ndarray:
    """Return a variable as an array of numbers or texts, or an empty array if it is neither.

    A MATLAB cell (a list) of single values becomes a vector, and a cell of equally long vectors a matrix.
    """
    if isinstance(value, list):
        if any(isinstance(item, list) or np.size(item) > 1 for item in value):
            same_length = all(isinstance(item, np.ndarray) and item.shape == (len(value[0]),) for item in value)
            return np.array(value) if same_length else np.empty(0)
        value = [np.ravel(item)[0] if item is not None and np.size(item) else np.nan for item in value]
        if any(isinstance(item, str) for item in value):
            value = ["" if item != item else str(item) for item in value]  # only NaN differs from itself
    array = np.squeeze(np.asarray(value))
    return array if array.dtype.kind in "fiubUS" else np.empty(0)


def is_numeric(array: np.ndarray) -> bool:
    """Return whether the array holds numbers or booleans."""
    return array.dtype.kind in "fiub"


def signal_size(value: Any) -> int:
    """Count the numbers in a variable that could be a signal: a matrix, epochs, or a cell of matrices. Else give 0."""
    is_cell = isinstance(value, list)
    arrays = value if is_cell else [value]
    if not all(isinstance(array, np.ndarray) and array.dtype.kind in "fiu" for array in arrays):
        return 0
    arrays = [array for array in arrays if array.size]
    allowed_axes = (2,) if is_cell else (2, 3)
    if not all(array.ndim in allowed_axes and max(array.shape) > _SHORTEST_SIGNAL for array in arrays):
        return 0
    return sum(array.size for array in arrays)


def _may_be_rate(array: np.ndarray) -> bool:
    """Return whether the array is a number of at least 1, once or repeated for each channel."""
    return is_numeric(array) and array.size <= MAX_CHANNELS and np.ptp(array) == 0 and array.flat[0] >= 1


def _electrode_share(texts: np.ndarray) -> float:
    """Return the share of the texts that are names of electrode sites."""
    return float(np.mean([is_electrode(marker_text(text)) for text in texts.flat]))


class Fields:
    """The variables around one signal, to be searched. The search's `decisions` and `notes` collect here.

    signal: the name of the signal's variable.
    where: the file's name, for messages.

    `values` has all variables as they were read. `arrays` has those that may be searched, the nearest to the signal
    first; a variable is taken out of it once it is known to hold the channels' names or the time axis.
    """

    def __init__(self, variables: Variables, signal: str, where: str, options: ReadOptions) -> None:
        self.values = variables.values
        self.first_index = variables.first_index
        self.signal = signal
        self.where = where
        self.options = options
        self.decisions: list[Decision] = []
        self.notes: list[str] = []
        self.axis_order: list[int] = []  # of the signal; until that is found, of the file's previous run
        chosen_by_user = [options.sfreq, options.ch_names, options.markers, options.positions]
        names = [name for name in self.values if name in chosen_by_user or not re.search(_BOOKKEEPING, name)]
        names.sort(key=lambda name: (not name.startswith(parent(signal)), name.count("."), name))
        self.arrays = {name: as_array(self.values[name]) for name in names if name != signal}

    def missing(self, key: str) -> MibciError:
        """Return the error to raise when the variable for `data.<key>` is not found. It lists the variables."""
        setting = getattr(self.options, key)
        problem = f"has no variable {setting} (data.{key})" if isinstance(setting, str) else f"needs data.{key}"
        listing = ", ".join(f"{name} {getattr(value, 'shape', '')}".strip() for name, value in self.values.items())
        return MibciError(f"{self.where} {problem}. Its variables: {listing}.")

    def find(
        self, key: str, fits: Callable[[np.ndarray], bool], is_telling: Callable[[np.ndarray], bool] | None = None
    ) -> str | None:
        """Return the name of the variable for `data.<key>`, or None.

        That is the variable that the setting names, or else a fitting variable with a usual name, or else a fitting
        variable whose value gives it away, unless there are several that differ.

        fits: whether an array has the right type and shape.
        is_telling: whether an array's value is evidence enough without a usual name.
        """
        setting = getattr(self.options, key, None)
        if isinstance(setting, str):
            if setting not in self.arrays:
                raise self.missing(key)
            return setting
        fitting = [name for name, array in self.arrays.items() if array.size and fits(array)]
        if well_named := [name for name in fitting if rank(name, key) < UNRANKED]:
            return min(well_named, key=lambda name: (name.count("."), rank(name, key)))
        telling = [name for name in fitting if is_telling and is_telling(self.arrays[name])]
        if telling and all(np.array_equal(self.arrays[telling[0]], self.arrays[name]) for name in telling):
            return telling[0]
        return None

    def rate(self, has_time_axis: bool) -> float | None:
        """Return the sampling rate from a variable, or else from `data.sfreq`, or else None.

        has_time_axis: whether the signal has one. It counts for more than a variable that merely has a usual rate's
            value, or that lies deeper in a struct than the signal, as the header of the original file does.
        """
        given = self.options.sfreq if isinstance(self.options.sfreq, int | float) else None
        if given or has_time_axis:
            name = self.find("sfreq", _may_be_rate)
        else:
            name = self.find("sfreq", _may_be_rate, lambda array: array.flat[0] in USUAL_RATES)
        if name is None:
            return given
        is_guess = name != self.options.sfreq
        if has_time_axis and is_guess and name.count(".") > self.signal.count(".") > 0:
            return given
        self.decisions.append(Decision(f"the rate is {name}", "data.sfreq"))
        if is_guess and rank(name, "sfreq") == UNRANKED:
            self.notes.append(f"{self.where}: {name} is taken as the rate, by its value. data.sfreq overrides this.")
        return float(self.arrays[name].flat[0])

    def channels(self, counts: tuple[int, ...]) -> list[Channel] | None:
        """Return the channels that a variable names, with EEGLAB's types. None if there is no such variable.

        counts: the lengths of the signal's axes, one of which is the number of channels.
        """
        if isinstance(self.options.ch_names, tuple | list):
            return None

        def fits(array: np.ndarray) -> bool:
            if is_numeric(array) or array.size > MAX_CHANNELS:
                return False
            return _electrode_share(array) > 0.5 or (array.size in counts and len(np.unique(array)) > 0.8 * array.size)

        name = self.find("ch_names", fits, lambda array: array.size in counts and _electrode_share(array) > 0)
        if name is None:
            return None
        texts = self.arrays.pop(name).ravel().tolist()
        names = made_distinct([(decode(text) if isinstance(text, bytes) else str(text)).strip() for text in texts])
        kinds = self.arrays.pop(f"{parent(name)}.type", np.empty(0)) if "chanlocs" in name else np.empty(0)
        if kinds.shape != (len(names),):
            return list(map(Channel, names))
        return list(map(Channel, names, map(str, kinds)))

    def scalar(self, *leaves: str) -> Any:
        """Return the value of the nearest single-valued variable whose `leaf` name is one of these, or None."""
        for name, array in self.arrays.items():
            if leaf(name) in leaves and array.size == 1:
                return array.item()
        return None

    def vectors(self, length: int | None = None) -> dict[str, np.ndarray]:
        """Return the vectors of this length, or of any length, by name.

        A narrow matrix gives a vector for each column. A one-hot matrix gives one vector of classes, counted from 1.
        """
        vectors = {}
        for name, array in self.arrays.items():
            is_narrow_matrix = array.ndim == 2 and is_numeric(array) and min(array.shape) <= _MOST_COLUMNS
            if array.ndim < 2 and array.size and length in (None, array.size):
                vectors[name] = np.atleast_1d(array)
            elif is_narrow_matrix and length in (None, *array.shape):
                table = array if len(array) == (length or max(array.shape)) else array.T
                if np.isin(table[:1000], (0, 1)).all() and table.sum(1).max() == 1:
                    vectors[name] = np.where(table.any(1), table.argmax(1) + 1, np.nan)
                else:
                    vectors |= {f"{name}.{number}": column for number, column in enumerate(table.T, 1)}
        return vectors
