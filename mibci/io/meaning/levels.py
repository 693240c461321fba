"""A line of values that seldom change, such as a trigger or a column of labels, stored as its runs."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mibci.io.recording import Marker, marker_text


class Levels(NamedTuple):
    """A line that takes the value `values[i]` at the sample `starts[i]`, and holds it until the next start.

    Two runs in a row have the same value only if that value was sent again.
    """

    starts: np.ndarray
    values: np.ndarray
    n_samples: int

    @classmethod
    def of(cls, line: np.ndarray, again: np.ndarray | None = None) -> "Levels":
        """Find the runs in a value for each sample. At the samples `again`, even an unchanged value starts a run."""
        is_known = line == line  # False for NaN, and unlike np.isnan it works on texts
        changed = np.r_[True, (line[1:] != line[:-1]) & (is_known[1:] | is_known[:-1])]
        if again is not None:
            changed[again] = True
        return cls(np.flatnonzero(changed), line[changed], len(line))

    @classmethod
    def joined(cls, pieces: Sequence["Levels"]) -> "Levels":
        """Join consecutive pieces, whose samples all count from the start of the whole line."""
        starts = np.concatenate([piece.starts for piece in pieces])
        values = np.concatenate([piece.values for piece in pieces])
        changes = cls.of(values).starts
        return cls(starts[changes], values[changes], pieces[-1].n_samples)

    @property
    def lengths(self) -> np.ndarray:
        """The length of each run, in samples."""
        return np.diff(self.starts, append=self.n_samples)

    @property
    def numeric(self) -> bool:
        """Whether the values are numbers rather than texts."""
        return self.values.dtype.kind in "fiub"

    @property
    def active(self) -> np.ndarray:
        """The values of the runs that are neither 0 nor NaN. Of a line of texts, all values."""
        return np.asarray(self.values[np.nan_to_num(self.values) != 0] if self.numeric else self.values)

    @property
    def is_switch(self) -> bool:
        """Whether the line is only ever off, or on at one level."""
        return self.numeric and len(np.unique(self.active)) <= 1 and len(self.active) < len(self.values)

    def recoded(self, codes: np.ndarray) -> "Levels":
        """Return the line with a new value for each run. Neighbouring runs that become equal are joined."""
        sent_again = self.values[1:] == self.values[:-1]
        keep = np.r_[True, (codes[1:] != codes[:-1]) | sent_again]
        return Levels(self.starts[keep], codes[keep], self.n_samples)

    def markers(self, idle: Collection[str] = ("", "0")) -> list[Marker]:
        """Return a marker at the start of each run whose text is not one of the `idle` texts."""
        first_spellings = {"nan": ""}  # by their lower case, since a stray change of case is no new trial
        texts = {}
        for value in dict.fromkeys(self.values.tolist()):
            if value == value:  # not NaN
                text = marker_text(value)
                texts[value] = first_spellings.setdefault(text.casefold(), text)
        line = self.recoded(np.array([texts.get(value, "") for value in self.values.tolist()], dtype=object))
        runs = zip(line.starts.tolist(), line.values, strict=True)
        return [Marker(0, start, text) for start, text in runs if text not in idle]
