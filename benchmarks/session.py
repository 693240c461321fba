"""`mibci session`: python benchmarks/session.py [latency] [endurance] [plans] [training]

latency and endurance send 64 channels at 500 Hz over Lab Streaming Layer on loopback. latency needs Chromium.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from common import print_table

ROOT = Path(__file__).parent.parent
os.environ["LSLAPICFG"] = str(ROOT / "tests" / "lsl_api.cfg")
RATE, CHUNK = 500, 10
TRIALS = 690  # of the Graz task: two hours
SESSION = [sys.executable, "-m", "mibci", "session"]
HEADLESS = ["session.display=none", "source.speed=null"]


def table(root: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(next(root.rglob(f"{name}.csv")))


def calibrate(root: Path) -> tuple[Path, mne.io.BaseRaw]:
    """The default model's decoder, and a signal for it."""
    keys = [*HEADLESS, "source.channels=64", f"source.sfreq={RATE}", "task.online_blocks=0", "task.trials=20"]
    subprocess.run([*SESSION, *keys, "report=false", f"output_dir={root}"], check=True, stdout=subprocess.DEVNULL)
    return next(root.rglob("decoder-1.pt")), mne.io.read_raw(next(root.rglob("*.vhdr")), verbose="error").pick("eeg")


@contextmanager
def streaming(raw: mne.io.BaseRaw, wait: Callable[[int, float], None]) -> Iterator[list[str]]:
    """Loops the signal beside a count of the samples, paced by wait(count, start). Yields the source's keys."""
    from mibci.sources import lsl_streams as lsl

    name, done, signal = uuid.uuid4().hex, threading.Event(), raw.get_data()[:64].T * 1e6
    outlet = lsl.signal_outlet(name, "EEG", RATE, [*raw.ch_names[:64], "counter"], "microvolts", name, "float32")

    def send() -> None:
        while not (done.is_set() or outlet.wait_for_consumers(0.1)):
            pass
        count, start, stamp = 0, time.perf_counter(), lsl.pylsl.local_clock()
        while not done.is_set():
            numbers, count = np.arange(count, count + CHUNK), count + CHUNK
            wait(count, start)
            outlet.push_chunk(np.c_[signal[numbers % len(signal)], numbers].astype("f4"), stamp + count / RATE)

    (thread := threading.Thread(target=send, daemon=True)).start()
    try:
        yield ["source=lsl", f"source.stream={name}"]
    finally:
        done.set()
        thread.join(5)


def latency(root: Path, decoder: Path, raw: mne.io.BaseRaw) -> None:
    from playwright.sync_api import sync_playwright

    def in_real_time(count: int, start: float) -> None:
        time.sleep(max(0.0, start + count / RATE - time.perf_counter()))

    keys = [
        f"session.decoder={decoder}",
        "session.open=false",
        "task.trials=6",
        "task.imagery=15",
        "task.preparation=2",
    ]
    with streaming(raw, in_real_time) as source, sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        with subprocess.Popen(
            [*SESSION, *source, *keys, f"output_dir={root}"], stdout=subprocess.PIPE, text=True
        ) as run:
            addresses = (found[0] for line in run.stdout or () if (found := re.search(r"http\S+", line)))
            operator, participant = (browser.new_page(viewport={"width": 1366, "height": 768}) for _ in range(2))
            operator.goto(next(addresses))
            participant.goto(next(addresses))
            operator.get_by_role("button", name="Start the block").click()
            run.communicate()
    delays = table(root, "frames").delay_ms
    row = [len(delays), *(f"{delays.quantile(share):.0f}" for share in (0.5, 0.99, 1)), f"{os.getloadavg()[0]:.1f}"]
    print_table(["frames", "sample to frame: median, ms", "99th percentile", "most", "load"], [row])


def endurance(root: Path, decoder: Path, raw: mne.io.BaseRaw) -> None:
    """One online block of two hours, sent as fast as the session takes it."""

    def recorded() -> int:
        return sum(path.stat().st_size for path in root.glob("sub-*/*/eeg/*.eeg")) // (65 * 4)

    def as_it_is_taken(count: int, start: float) -> None:
        if count % RATE == 0:
            for _ in range(25 if recorded() else 10):  # never silent for so long that the stream counts as lost
                if not recorded() or count > recorded() + 20 * RATE:
                    time.sleep(0.04)

    keys = [
        f"session.decoder={decoder}",
        "session.display=none",
        f"task.trials={TRIALS}",
        "report=false",
        f"output_dir={root}",
    ]
    megabytes: dict[int, float] = {}
    with (
        streaming(raw, as_it_is_taken) as source,
        subprocess.Popen([*SESSION, *source, *keys], stdout=subprocess.DEVNULL) as run,
    ):
        while run.poll() is None:
            if size := subprocess.run(["ps", "-o", "rss=", "-p", str(run.pid)], capture_output=True).stdout.strip():
                megabytes.setdefault(recorded() // (60 * RATE), int(size) / 1024)
            time.sleep(1)
    sizes = list(megabytes.values())
    counter = mne.io.read_raw(next(root.rglob("*.vhdr")), verbose="error").get_data("counter")[0]
    row = [f"{len(counter) / RATE / 60:.0f}", len(counter), int((np.diff(counter) != 1).sum())]
    print_table(
        ["minutes", "samples", "lost or out of order", "MB after a tenth", "after half", "at the end"],
        [[*row, *(f"{sizes[round(share * (len(sizes) - 1))]:.0f}" for share in (0.1, 0.5, 1))]],
    )


def plans(root: Path) -> None:
    """Each paper's whole plan with its own model. The hits show that the loop is closed, and nothing about people."""
    rows = []
    for task in sorted(path.stem for path in (ROOT / "conf" / "task").glob("*.yaml")):
        hits, seconds, processor = [], [], []
        for skill in (1, 0):
            folder, start, used = (
                root / f"{task}-{skill}",
                time.perf_counter(),
                sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]),
            )
            keys = [*HEADLESS, f"task={task}", f"source.skill={skill}", f"output_dir={folder}"]
            subprocess.run([*SESSION, *keys], check=True, stdout=subprocess.DEVNULL)
            seconds.append(time.perf_counter() - start)
            processor.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used)
            online = table(folder, "trials").query("phase == 'online'")
            hits.append(f"{100 * (online.outcome == 'hit').mean():.0f}")
            shutil.rmtree(folder)
        rows.append(
            [task, len(online), *hits, *(" / ".join(f"{s:.0f}" for s in pair) for pair in (seconds, processor))]
        )
        print(rows[-1], file=sys.stderr)
    print_table(["task", "online trials", "hits at skill 1, %", "at skill 0", "seconds", "processor seconds"], rows)


def training(root: Path) -> None:
    """How long the person waits after a Graz calibration of 40 trials, on 32 channels."""
    rows = []
    for model in ("adaptive", "multiview", "csp"):
        keys = ["session.display=none", "source.speed=20", "task.online_blocks=0", f"model={model}", "report=false"]
        subprocess.run([*SESSION, *keys, f"output_dir={root / model}"], check=True, stdout=subprocess.DEVNULL)
        log = table(root / model, "log")
        start, end = (log.seconds[log.what.str.startswith(text)].iloc[0] for text in ("Training on", "Cross-validated"))
        rows.append([f"`{model}`", f"{end - start:.1f}"])
    print_table(["model", "seconds until the decoder is ready"], rows)


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["latency", "endurance", "plans", "training"]
    with tempfile.TemporaryDirectory() as temporary:
        streamed = [part for part in (latency, endurance) if part.__name__ in wanted]
        calibration = calibrate(Path(temporary, "calibration")) if streamed else ()
        for part in streamed:
            part(Path(temporary, part.__name__), *calibration)
        for alone in (plans, training):
            if alone.__name__ in wanted:
                alone(Path(temporary, alone.__name__))
