"""The batches of pre-training, from people of any montages and classes.

The cohort takes the largest of the montages, and all the classes that anybody has. People who share a montage and
classes are a stratum. Each batch comes from one stratum, so it needs one mapping of channels, and competes among that
stratum's own classes alone.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from mibci.cohorts.classes import find_classes, movements_of
from mibci.cohorts.mapping import montage_map
from mibci.cohorts.people import Person, read_windows
from mibci.core.errors import MibciError
from mibci.decoding.records import Recipe


class Stratum(NamedTuple):
    """People whose windows can share a batch.

    montage: (the cohort's channels, theirs). classes: the cohort's index of each of their classes.
    """

    people: list[Person]
    montage: Tensor
    classes: Tensor


class Pool:
    """Some people, arranged for one cohort. reference: the person whose montage the cohort takes."""

    def __init__(self, people: Sequence[Person]) -> None:
        self.reference = max(people, key=lambda person: len(person.channels))
        self.classes: list[str] = []
        self.movements: list[str | None] = []
        self.strata: list[Stratum] = []
        for path in dict.fromkeys(person.path for person in people):
            together = [person for person in people if person.path == path]
            _check_alike(together[0], self.reference)
            montage = montage_map(self.reference.channels, together[0].channels)
            self.strata.append(Stratum(together, montage, self._add_classes(together[0].recipe)))

    def _add_classes(self, recipe: Recipe) -> Tensor:
        """Add the recipe's classes that are new to the cohort's, and return the index of each there."""
        movements = movements_of(recipe["classes"], recipe.get("data", {}).get("movements"))
        found = find_classes(recipe["classes"], movements, self.classes, self.movements)
        rows = []
        for name, movement, row in zip(recipe["classes"], movements, found, strict=True):
            rows.append(len(self.classes) if row is None else row)
            if row is None:
                self.classes.append(name)
                self.movements.append(movement)
        return torch.tensor(rows)

    def loader(self, names: set[str], batch_size: int | None, by_person: bool, seed: int) -> DataLoader[Any]:
        """Load the windows of the people with these names, as batches (windows, labels, trials, stratum's index).

        by_person: keep each batch to one person.
        """
        sources = []
        for index, stratum in enumerate(self.strata):
            people = [person for person in stratum.people if person.name in names]
            parts = [[person] for person in people] if by_person else [people]
            sources += [_Rows.of(index, part) for part in parts if part]
        sampler = ShuffledBatches([len(source.rows) for source in sources], batch_size, seed)
        # With a generator of its own, starting an epoch draws nothing from the random numbers that training uses.
        return _PrefetchingLoader(_Batches(sources), batch_size=None, sampler=sampler, generator=torch.Generator())


def _check_alike(person: Person, reference: Person) -> None:
    """Raise unless two people's windows have the same rate and length."""
    rates = [each.recipe["preprocess"]["sfreq"] for each in (person, reference)]
    if rates[0] != rates[1]:
        raise MibciError(f"{person.name} and {reference.name} differ in rate. Set preprocess.sfreq for all.")
    seconds = [each.recipe["n_times"] / rates[0] for each in (person, reference)]
    if seconds[0] != seconds[1]:
        raise MibciError(
            f"The windows of {person.name} last {seconds[0]:g} s, and those of {reference.name} {seconds[1]:g} s. "
            "Give each data set a data.window, or a data.steps.length, of the same length."
        )


class _Rows(NamedTuple):
    """The windows from which batches are drawn together: their rows in the file of `first`, labels and trials."""

    stratum: int
    first: Person
    rows: np.ndarray
    labels: np.ndarray
    trials: np.ndarray

    @classmethod
    def of(cls, stratum: int, people: Sequence[Person]) -> "_Rows":
        """Join people of one stratum. A trial's number is moved by its person's offset, so that it stays their own."""
        rows = np.concatenate([person.offset + np.arange(len(person.labels)) for person in people])
        labels = np.concatenate([person.labels for person in people])
        trials = np.concatenate([person.offset + person.trials for person in people])
        return cls(stratum, people[0], rows, labels, trials)


class _Batches(Dataset[Any]):
    """Reads the batch that a source's number and a choice of its windows name."""

    def __init__(self, sources: list[_Rows]) -> None:
        self.sources = sources

    def __getitem__(self, batch: tuple[int, np.ndarray]) -> list[Any]:
        number, chosen = batch
        source = self.sources[number]
        windows = read_windows(source.first.path, source.first.shape, source.rows[chosen])
        return [
            windows,
            torch.from_numpy(source.labels[chosen]),
            torch.from_numpy(source.trials[chosen]),
            source.stratum,
        ]


class _PrefetchingLoader(DataLoader[Any]):
    """Reads the next batch from the disk in a thread, while this one is trained on."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        batches = super().__iter__()
        with ThreadPoolExecutor(1) as reader:
            pending = reader.submit(next, batches, None)
            while (batch := pending.result()) is not None:
                pending = reader.submit(next, batches, None)
                yield batch


class ShuffledBatches(Sampler[tuple[int, np.ndarray]]):
    """Deals sources of these sizes into batches, in an order that depends on the seed and the epoch alone.

    Under DDP, each process takes its own share of the batches, and all take equally many.
    """

    def __init__(self, sizes: list[int], batch_size: int | None, seed: int) -> None:
        self.sizes = sizes
        self.counts = [max(1, round(size / (batch_size or size))) for size in sizes]
        self.seed = seed
        self.epoch = 0
        self.rank = 0
        self.n_processes = 1

    def set_epoch(self, epoch: int) -> None:
        """Lightning calls this before each epoch."""
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-sum(self.counts) // self.n_processes)

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        rng = np.random.default_rng([self.seed, self.epoch])
        batches = [
            (number, chosen)
            for number, (size, count) in enumerate(zip(self.sizes, self.counts, strict=True))
            for chosen in np.array_split(rng.permutation(size), count)
        ]
        order = np.resize(rng.permutation(len(batches)), len(self) * self.n_processes)  # repeats a few to fill up
        for index in order[self.rank :: self.n_processes]:
            yield batches[index]
