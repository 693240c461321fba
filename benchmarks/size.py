"""Time and memory of training on long recordings: 64 channels at 5 kHz, for 6 minutes and for an hour.

python benchmarks/size.py     needs 2.5 GB of free disk space
"""

import tempfile
from pathlib import Path

import numpy as np
from common import measure, measure_training, print_table

RATE, N_CHANNELS = 5000, 64


def write_brainvision(folder: Path, minutes: int) -> None:
    """Noise in one multiplexed file, with a cue every 10 s."""
    header = ["Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]", "DataFile=run.eeg"]
    header += [
        "MarkerFile=run.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={N_CHANNELS}",
    ]
    header += [f"SamplingInterval={1e6 / RATE:g}", "[Binary Infos]", "BinaryFormat=INT_16", "[Channel Infos]"]
    (folder / "run.vhdr").write_text("\n".join(header + [f"Ch{n}=E{n},,0.1,uV" for n in range(1, N_CHANNELS + 1)]))
    markers = [f"Mk{n + 1}=Stimulus,S  {1 + n % 2},{(10 * n + 2) * RATE},1,0" for n in range(6 * minutes)]
    (folder / "run.vmrk").write_text(
        "\n".join(["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]", *markers])
    )
    rng = np.random.default_rng(0)
    with (folder / "run.eeg").open("wb") as file:
        for _ in range(6 * minutes):
            rng.integers(-800, 800, 10 * RATE * N_CHANNELS, dtype="<i2").tofile(file)


def main() -> None:
    rows = []
    for minutes in (6, 60):
        with tempfile.TemporaryDirectory() as folder:
            write_brainvision(Path(folder), minutes)
            data = [
                "data=files",
                f"data.root={folder}",
                "data.calibration=run.vhdr",
                f"data.split.trials={2 * minutes}",
            ]
            timings = {
                f"`train model={m}`": measure_training(f"model={m}", *data, "data.classes={a:1,b:2}")
                for m in ("ccacsp", "adaptive")
            }
            if minutes == 6:  # an hour would take about 10 GB
                code = f"import mne; mne.io.read_raw({folder + '/run.vhdr'!r}, preload=True).resample(100)"
                timings["MNE: load and resample only"] = measure("-c", code)
        rows += [
            [f"{name}, {minutes} min", f"{seconds:.0f}", f"{peak:.0f}"] for name, (seconds, peak) in timings.items()
        ]
    print_table(["64 channels at 5 kHz", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
