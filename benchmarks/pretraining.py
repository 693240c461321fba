"""What pre-training costs: its time on PhysioNet's twelve, an epoch beside a bare PyTorch loop, and its memory.

python benchmarks/pretraining.py
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import best_time, measure, physionet_folder, print_table
from lightning.pytorch import Callback, Trainer

from mibci.cohorts.people import People, read_windows
from mibci.cohorts.pretraining import PretrainingModule, pretrain
from mibci.cohorts.rebuild import PEOPLE
from mibci.config.compose import load_settings
from mibci.data.sources.base import open_source
from mibci.jobs.subjects import no_progress
from mibci.lightning import build

EPOCHS = 40


def physionet(*people: str) -> list[str]:
    """Return the words for `powernet` on these people."""
    return [
        "model=powernet",
        "data=physionet",
        f"data.root={physionet_folder()}",
        f"data.subjects=[{','.join(people)}]",
    ]


def measure_cohort(path: Path, *words: str) -> tuple[float, float]:
    """Return the seconds and the peak MB of `mibci cohort`."""
    return measure("-m", "mibci", "cohort", *words, "cache=false", "-o", path)


class BareLoopBetweenEpochs(Callback):
    """Times each epoch of Lightning's, and after it the same network's epoch in a bare loop, so both meet one load.

    The bare loop has all windows in memory, and the same augmentation, loss and optimiser.
    """

    def __init__(self, people: People) -> None:
        self.labels = torch.from_numpy(np.concatenate([person.labels for person in people.all]))
        first = people.all[0]
        self.windows = read_windows(first.path, first.shape, np.arange(len(self.labels)))
        self.ours: list[float] = []
        self.bare: list[float] = []
        self.started: float | None = None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """End the timing of Lightning's epoch, run a bare one, and start the next timing."""
        if self.started is not None:
            self.ours.append(time.perf_counter() - self.started)
            seconds, _ = best_time(lambda: self._bare_epoch(trainer, pl_module), repeats=1)
            self.bare.append(seconds)
        self.started = time.perf_counter()

    def _bare_epoch(self, trainer: Trainer, module: PretrainingModule) -> None:
        network = module.learnt
        optimizer = trainer.optimizers[0]
        for chosen in torch.randperm(len(self.labels)).tensor_split(int(trainer.num_training_batches)):
            windows, labels = module.augmentations[0](self.windows[chosen], self.labels[chosen])
            loss = module.method.loss(network.readout(network.body(windows)), labels)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()


def epoch_beside_bare_loop() -> list[str]:
    """Return the table's row on the median epoch."""
    settings = load_settings([*physionet(*PEOPLE), f"model.pretraining.epochs={EPOCHS}"])
    people = People()
    people.add(settings, open_source(settings.data, settings.simulator), PEOPLE, True, no_progress)
    timer = BareLoopBetweenEpochs(people)
    torch.set_num_threads(settings.threads)
    pretrain(settings, people.all, validate=False, callbacks=[timer])
    ratio = np.median(np.divide(timer.ours, timer.bare))
    return ["an epoch", f"{1000 * np.median(timer.ours):.0f} ms, {ratio:.2f} times a bare loop's"]


def fine_tuning(cohort: Path) -> list[str]:
    """Return the table's row on fitting one person from the cohort."""
    module, data = build(*physionet("S001"), f"cohort={cohort}")
    trainer = Trainer(max_epochs=data.max_epochs, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    seconds, _ = best_time(lambda: trainer.fit(module, datamodule=data), repeats=1)
    return ["fine-tuning S001", f"{seconds:.1f} s"]


def memory_growth(folder: Path) -> list[str]:
    """Return the table's row on the peak memory with 6 and with 60 simulated people."""
    words = ["model=powernet", "model.pretraining.epochs=2", "simulator.channels=32", "simulator.online_blocks=1"]
    few, many = (measure_cohort(folder / f"{n}.cohort", *words, f"simulator.subjects={n}")[1] for n in (6, 60))
    return ["peak memory with 6 and 60 simulated people", f"{few:.0f} and {many:.0f} MB, {many / few:.2f} times"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        cohort = Path(name, "twelve.cohort")
        seconds, _ = measure_cohort(cohort, *physionet(*PEOPLE))
        rows = [["the whole `mibci cohort` on PhysioNet's twelve", f"{seconds:.0f} s"]]
        rows += [fine_tuning(cohort), epoch_beside_bare_loop(), memory_growth(Path(name))]
    print_table(["`powernet`", ""], rows)


if __name__ == "__main__":
    main()
