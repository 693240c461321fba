"""Finding the signal among the variables of a MATLAB or NumPy file, as runs or epochs, with its rate and markers.

Such files follow no standard, so each part is recognised by its name, its shape and its values. A MATLAB cell arrives
here as a list.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.core.storage import natural_key
from mibci.io.contents import Arranged, Channel, Variables, numbered
from mibci.io.meaning.class_variables import class_names, with_classes_joined
from mibci.io.meaning.clocks import find_timing, is_clock
from mibci.io.meaning.epochs import stacked, time_zeros
from mibci.io.meaning.fields import UNRANKED, Fields, as_array, is_numeric, leaf, parent, rank, signal_size
from mibci.io.meaning.labels import add_continuous_markers, epoch_sources, find_labels
from mibci.io.recording import Decision, Priority, marker_text

# Words in the name of data that comes after the calibration.
LATER_PHASE = r"test|eval|online|(?<!no)(?<!no[-_ ])(?<!without[-_ ])feedback|valid"
# A name with a phase in it: what comes before the phase, the phase, and what comes after.
_PHASED_NAME = rf"(?i)(\w*?)_?(train(?:ing)?|calib(?:ration)?|offline|(?:{LATER_PHASE})(?:ing|u?ation)?)_?(\w*)"


def arrange_variables(variables: Variables, where: str, options: ReadOptions) -> list[tuple[str, Arranged]]:
    """Return (name, contents) for each run in the file. `where` is the file's name, for messages."""
    if not (options.signal or options.markers or options.positions):
        variables = _with_phases_as_structs(variables)
    values, of_classes = with_classes_joined(variables.values, where, options)
    if of_classes:
        variables = variables._replace(values=values)
        options = replace(options, signal=None)
    signals = _find_signals(variables, where, options)
    runs = []
    axis_order: list[int] = []
    for signal in signals:
        other_structs = tuple(f"{parent(other)}." for other in signals if other != signal)
        own_values = {name: value for name, value in variables.values.items() if not name.startswith(other_structs)}
        parts = _split_into_runs(variables._replace(values=own_values), signal)
        name = parent(signal) or signal
        for number, part in enumerate(parts, 1):
            fields = Fields(part, signal, where, options)
            fields.axis_order = axis_order
            contents = _arrange_run(fields, variables.unit)
            axis_order = fields.axis_order
            contents.files = list(variables.files)
            contents.signal_name = signal
            if of_classes:
                text = f"the signal is {', '.join(of_classes)}, whose trials are taken in turn"
                contents.decisions[0] = Decision(text, "data.signal")
            runs.append((f"{name}.{number}" if len(parts) > 1 else name, contents))
    return runs


def _find_signals(variables: Variables, where: str, options: ReadOptions) -> list[str]:
    """Return the name of the signal, and of its namesakes in other structs, with the calibration first."""
    values = variables.values
    if options.signal in values:
        return [str(options.signal)]
    sizes = {name: signal_size(value) for name, value in values.items() if ".previous" not in name}
    largest = max(sizes.values(), default=0)
    if options.signal is not None or not largest:
        raise Fields(variables, "", where, options).missing("signal")
    large = [name for name in sizes if sizes[name] > largest / 50]
    best, *others = sorted(large, key=lambda name: (rank(name, "signal"), -sizes[name]))
    signals = [best]
    for name in others:
        if leaf(name) == leaf(best) and name.count(".") == best.count("."):
            signals.append(name)
            continue
        is_as_likely = rank(name, "signal") == rank(best, "signal") and sizes[name] > 0.6 * sizes[best]
        if is_as_likely and np.ndim(values[name][0]) <= np.ndim(values[best][0]):  # epochs are cut from a signal
            raise MibciError(f"{where}: the signal could be {best} or {name}. Choose with data.signal.")
    # If the user names markers or positions within one struct, that struct's signal is meant.
    settings = [setting for setting in (options.markers, options.positions) if setting]
    meant = [name for name in signals if any(setting.startswith(f"{parent(name)}.") for setting in settings)]
    return sorted(
        meant or signals, key=lambda name: (bool(re.search(LATER_PHASE, name, re.IGNORECASE)), natural_key(name))
    )


def _with_phases_as_structs(variables: Variables) -> Variables:
    """Rename `x_train` and `y_train` to `train.x` and `train.y`, if two or more phases have a signal each."""
    values = variables.values
    new_names = {}
    for name in values:
        if match := re.fullmatch(_PHASED_NAME, name):
            before, phase, after = match.groups()
            if bool(before) != bool(after):
                new_names[name] = f"{phase}.{before or after}"
    phases_with_signal = {parent(new_name) for name, new_name in new_names.items() if signal_size(values[name])}
    if len(phases_with_signal) < 2:
        return variables
    return variables._replace(values={new_names.get(name, name): value for name, value in values.items()})


def _may_list_events(item: Any) -> bool:
    """Return whether an item of a cell has several whole numbers that are not all equal."""
    array = as_array(item)
    return is_numeric(array) and array.size > 2 and np.ptp(array) > 0 and not np.nan_to_num(array % 1).any()


def _split_into_runs(variables: Variables, signal: str) -> list[Variables]:
    """Return the variables of each run, in which every cell with an item for each run is replaced by that item.

    A signal that is a cell of matrices holds runs if another cell lists events for each. Otherwise it holds epochs,
    and stays whole.
    """
    values = variables.values
    cell = values[signal]
    if not isinstance(cell, list):
        return [variables]
    parallel_cells = [
        name
        for name, value in values.items()
        if isinstance(value, list) and len(value) == len(cell) and name.startswith(parent(signal))
    ]
    # A cell that is named as times holds the epochs' time axes, but one called `t` may hold the events' positions.
    event_cells = [
        name for name in parallel_cells if name != signal and (rank(name, "times") == UNRANKED or leaf(name) == "t")
    ]
    if not any(_may_list_events(item) for name in event_cells for item in values[name]):
        return [variables]
    return [
        variables._replace(values=values | {name: values[name][index] for name in parallel_cells})
        for index, run in enumerate(cell)
        if np.size(run)
    ]


def _arrange_run(fields: Fields, unit: str | None) -> Arranged:
    """Find one run's channels, rate and markers. `unit` is the signal's, if the format fixes it."""
    options = fields.options
    decisions = fields.decisions
    decisions.append(Decision(f"the signal is {fields.signal}", "data.signal"))
    data, channels = _samples_and_channels(fields)
    epoched = data.ndim == 3
    if not epoched:
        data = data[None]
    if options.markers not in (None, *fields.arrays, *fields.vectors(), *(channel.name for channel in channels)):
        raise fields.missing("markers")

    time_axes = _take_time_axes(fields, data, epoched)
    stamps = time_axes[0] if time_axes else None
    stated_rate = fields.rate(has_time_axis=bool(time_axes))
    if stated_rate is None and stamps is None:
        raise fields.missing("sfreq")
    starts_before_cue = stamps is not None and stamps[0] < 0  # so steps of 1 are milliseconds, and no count
    sfreq, seconds, notes = find_timing(fields.where, stated_rate, stamps, in_ms=starts_before_cue)

    contents = Arranged.of(data, sfreq, [channel._replace(unit=unit) for channel in channels], decisions=decisions)
    if leaf(fields.signal) == "cnt" and data.dtype == np.int16:
        contents.scale = 1e-7
        decisions.append(Decision("whole numbers in cnt are steps of 0.1 uV, as in Berlin's sets", "data.unit"))
    if epoched:
        first_times = np.full(len(data), fields.scalar("xmin", "tmin") or 0.0, float)
        first_times -= (fields.scalar("cueoffset") or 0) / sfreq
        if seconds is not None:
            first_times[:] = np.array([axis[0] for axis in time_axes]) * np.ptp(seconds) / np.ptp(time_axes[0])
        contents.epoched = True
        zeros = time_zeros(first_times, sfreq, options, decisions)
        contents.sources = epoch_sources(fields, zeros, contents.n_samples)
    else:
        contents.times = seconds
        add_continuous_markers(contents, fields, stamps)
    contents.notes = notes + fields.notes
    cues = next((source.readings[0] for source in contents.sources if source.priority == Priority.CUES), [])
    labelled = [cue.text for cue in cues if cue.text != marker_text(options.label_marker)]
    contents.class_names = class_names(fields.values, labelled)
    return contents


def _samples_and_channels(fields: Fields) -> tuple[np.ndarray, list[Channel]]:
    """Return the signal as (channels, samples) or (epochs, channels, samples), and its channels."""
    signal = fields.values[fields.signal]
    options = fields.options
    is_cell_of_epochs = isinstance(signal, list) and options.axes is None and bool(signal_size(signal))
    array = np.asarray(signal[0] if is_cell_of_epochs else signal)
    if array.dtype.kind not in "fiu" or array.ndim not in (2, 3):
        raise MibciError(
            f"{fields.where}: the signal must be numbers with 2 or 3 axes, not {array.dtype} {array.shape}."
        )
    channels = fields.channels(array.shape) or []
    order = _axis_order(fields, array.shape, len(channels))
    fields.axis_order = order
    data = stacked([epoch.transpose(order) for epoch in signal]) if is_cell_of_epochs else array.transpose(order)
    n_channels = data.shape[-2]
    user_has_chosen = isinstance(options.ch_names, str) or options.axes
    if len(channels) > n_channels or (0 < len(channels) < n_channels and user_has_chosen):
        raise MibciError(
            f"{fields.where} names {len(channels)} channels, but its signal has {n_channels}. Check data.axes."
        )
    if len(channels) != n_channels:
        return data, list(map(Channel, numbered(n_channels)))
    if "o.marker" in fields.values:  # Kaya et al.: the last input, X3 or X5, carries a pulse at each cue
        channels = [channel._replace(kind="misc") if channel.name in ("X3", "X5") else channel for channel in channels]
    return data, channels


def _axis_order(fields: Fields, shape: tuple[int, ...], n_names: int) -> list[int]:
    """Return the signal's axes in the order (trials,) channels, samples. Refuse if that order is not clear.

    n_names: the number of channel names that the file has, or 0.
    """
    wanted = ["trials", "channels", "samples"][-len(shape) :]
    stated = fields.options.axes
    if stated is not None:
        if sorted(stated) != sorted(wanted):
            raise MibciError(f"{fields.where}: the signal is {shape}, so data.axes must order [{','.join(wanted)}].")
        return [stated.index(axis) for axis in wanted]
    if [fields.scalar(name) for name in ("nbchan", "pnts", "trials")][: len(shape)] == list(shape):  # EEGLAB
        return [2, 0, 1] if len(shape) == 3 else [0, 1]
    shortest_first = sorted(range(len(shape)), key=lambda axis: shape[axis])
    trial_axes = _possible_trial_axes(fields, shape, shortest_first, n_names) if len(shape) == 3 else []
    rest = [axis for axis in shortest_first if axis not in trial_axes]
    if len(rest) == 2 and [shape[axis] for axis in rest].count(n_names) == 1:
        return trial_axes + sorted(rest, key=lambda axis: shape[axis] != n_names)
    # Only a clear case is guessed: one axis as long as the labels, and far more samples than channels.
    if len(rest) != 2 or shape[rest[1]] < 4 * shape[rest[0]]:
        if len(fields.axis_order) == len(shape):  # unlabelled test trials lie as the training trials do
            return fields.axis_order
        raise MibciError(
            f"{fields.where}: the order of the signal's axes {shape} is not plain. "
            f"State it, as in data.axes=[{','.join(wanted)}]."
        )
    return trial_axes + rest


def _possible_trial_axes(fields: Fields, shape: tuple[int, ...], shortest_first: list[int], n_names: int) -> list[int]:
    """Return the axes that are as long as the likeliest labels, or else the shorter axes that are not the channels."""
    priorities = {}
    for axis in shortest_first:
        if labels := find_labels(fields, shape[axis]):
            priorities[axis] = labels[0].priority
    if priorities:
        return [axis for axis in priorities if priorities[axis] == min(priorities.values())]
    if n_names in shape:
        return [axis for axis in shortest_first[:2] if shape[axis] != n_names]
    return []


def _take_time_axes(fields: Fields, data: np.ndarray, epoched: bool) -> list[np.ndarray]:
    """Return the time axis, in any unit: one for all segments, one for each, or none.

    It is a variable, which is then taken out of the search, or else the first or last row of a continuous signal.

    data: (segments, channels, samples).
    """
    for name in [name for name in fields.arrays if rank(name, "times") < UNRANKED]:
        value = fields.values[name]
        is_cell = isinstance(value, list) and len(value) == len(data)
        axes = [np.asarray(axis) for axis in (value if is_cell else np.atleast_2d(fields.arrays[name]))]
        if len(axes) in (1, len(data)) and max(axis.size for axis in axes) == data.shape[2] and is_numeric(axes[0]):
            del fields.arrays[name]
            return [axis.astype(float) for axis in axes]
    if not epoched:
        for row in (data[0, 0], data[0, -1]):
            if is_clock(row[:20_000]) and row[1] - row[0] != 1:
                return [row.astype(float)]
    return []
