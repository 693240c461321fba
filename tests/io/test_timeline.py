"""Samples get their places whatever the driver does. All on a virtual clock."""

from dataclasses import dataclass

import numpy as np
import pytest

from mibci.io.timeline import Batch, Counter, Timeline, fingerprints


@dataclass(frozen=True)
class Device:
    """counter: what the timeline is told. count: a sample's number -> the device's counter."""

    counter: Counter | None
    count: object = None
    sfreq: int = 250
    packet: int = 1
    spread: bool = False


DEVICES = {
    "one byte": Device(Counter(256), lambda n: n % 256),
    "steps of two": Device(Counter(256, 2), lambda n: 2 * n % 256, 125),
    "five bits": Device(Counter(32), lambda n: n % 32, 256),
    "packets of twelve": Device(Counter(65536, 1, 12), lambda n: (n // 12 + 65000) % 65536, 256, 12, spread=True),
    "packets of two": Device(Counter(100, 1, 2), lambda n: n // 2 % 100 + 100, 200, 2),
    "never wraps": Device(Counter(2**24), lambda n: n, 500),
    "made on the host": Device(None),
    "none, in packets": Device(None, packet=10),
}


def deliver(device, kept, stalls=(), twice=(), jitter=0.004, seed=0, counts=None):
    """The true number of the sample at each place. kept: the numbers that arrive. stalls: (start, seconds)."""
    rng = np.random.default_rng(seed)
    ready = (kept // device.packet + 1) * device.packet / device.sfreq
    arrival = np.ceil(ready / 0.016) * 0.016  # in a dongle's bursts
    for start, seconds in stalls:
        arrival[(arrival > start) & (arrival < start + seconds)] = start + seconds
    bursts, inverse = np.unique(arrival, return_inverse=True)
    arrival = np.maximum.accumulate(bursts + rng.uniform(0, jitter, len(bursts)))[inverse]
    stamps = np.round(arrival, 3)
    if device.spread:
        lasts = np.flatnonzero(np.diff(kept // device.packet, append=-1))
        stamps = np.interp(np.arange(len(kept)), lasts, stamps[lasts])
    if counts is None and device.count is not None:
        counts = device.count(kept)
    order = np.sort(np.r_[np.arange(len(kept)), twice].astype(int))
    timeline = Timeline(device.sfreq, device.counter)
    placed = []
    before = 0.0
    for rows in np.split(order, np.flatnonzero(np.diff(arrival[order])) + 1):
        samples = kept[None, rows].astype(float)
        now = arrival[rows[0]]
        tags = rows if counts is None else counts[rows]  # the host counts what it hands on
        placed.append(
            timeline.add(Batch(samples, 1.7e9 + stamps[rows], tags * 1.0, fingerprints(samples)), now - before)
        )
        before = now
    return np.hstack([*placed, timeline.flush()])[0]


def error_seconds(device, placed):
    return np.nanmax(np.abs(placed - placed[0] - np.arange(len(placed)))) / device.sfreq


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", DEVICES)
def test_time_is_kept_and_no_sample_is_lost_through_any_mix_of_faults(name, seed):
    device = DEVICES[name]
    rng = np.random.default_rng(seed)
    numbers = np.arange(60 * device.sfreq)
    packets = numbers // device.packet
    keep = (rng.random(packets[-1] + 1) > rng.choice([0, 0.002, 0.02]))[packets] | (numbers < device.sfreq)
    stalls = []
    for start in range(4, 54, 7):
        seconds = rng.choice([0.05, 0.125, 0.3, 1.0, 1.024, 3.0])
        if rng.random() < 0.5:
            keep &= ~np.isin(
                packets, packets[(numbers >= start * device.sfreq) & (numbers < (start + seconds) * device.sfreq)]
            )
        else:
            stalls.append((start, seconds))
            if device.counter is None:  # nothing could tell where in a backlog a sample is missing
                keep |= (numbers >= start * device.sfreq) & (numbers < (start + seconds) * device.sfreq)
    kept = numbers[keep]
    placed = deliver(device, kept, stalls, np.flatnonzero(rng.random(len(kept)) < rng.choice([0, 0.01, 1])), seed=seed)
    np.testing.assert_array_equal(placed[~np.isnan(placed)], kept)
    assert error_seconds(device, placed) <= (0.1 if device.counter is None else 0)


@pytest.mark.parametrize("name", DEVICES)
def test_stalls_and_jitter_lose_nothing(name):
    numbers = np.arange(30 * DEVICES[name].sfreq)
    placed = deliver(DEVICES[name], numbers, [(5, 3), (12, 0.2), (20, 0.7)], jitter=0.06)
    np.testing.assert_array_equal(placed, numbers)


def test_a_count_that_a_lost_half_packet_repeats_adds_no_time():
    device = DEVICES["steps of two"]
    numbers = np.arange(2000)
    counts = device.count(numbers)
    counts[[700, 1280]] = counts[[699, 1279]]
    np.testing.assert_array_equal(deliver(device, numbers, counts=counts), numbers)


@pytest.mark.parametrize(
    "garble", [lambda c: np.r_[c[:900], c[:1100]], lambda c: np.where(np.arange(2000) == 900, 7, c)]
)
def test_a_counter_that_restarts_or_is_garbled_adds_no_time(garble):
    device = DEVICES["one byte"]
    numbers = np.arange(2000)
    np.testing.assert_array_equal(deliver(device, numbers, counts=garble(device.count(numbers))), numbers)


def test_a_packet_joined_half_way_is_no_loss():
    numbers = np.arange(7, 1200)
    np.testing.assert_array_equal(deliver(DEVICES["packets of twelve"], numbers), numbers)


def test_a_whole_chunk_that_comes_again_is_dropped_and_a_flat_signal_is_not():
    timeline = Timeline(100)
    stamps = np.arange(20) / 100
    live = np.random.default_rng(0).normal(size=(2, 20))
    flat = np.zeros((2, 20))
    batches = [(live, stamps), (live, stamps), (flat, np.full(20, 0.39))]
    placed = [timeline.add(Batch(samples, times, None, fingerprints(samples))).shape[1] for samples, times in batches]
    assert placed[:2] == [20, 0] and placed[2] >= 19


@pytest.mark.parametrize("leap", [-3600, 3600])
def test_a_clock_that_is_set_is_no_loss(leap):
    timeline = Timeline(100)
    stamps = np.arange(600) / 100 + leap * (np.arange(600) >= 305)
    placed = [timeline.add(Batch(np.zeros((1, 10)), part), waited=0.1) for part in stamps.reshape(-1, 10)]
    assert np.hstack(placed).shape == (1, 600) and timeline.sample_at(stamps[500]) == 500


@pytest.mark.slow
@pytest.mark.parametrize("pace", [0.997, 1.003])
def test_a_counted_device_with_a_clock_of_its_own_loses_nothing(pace):
    timeline = Timeline(250, Counter(256))
    numbers = np.arange(150_000).reshape(-1, 25)
    for part in numbers:
        timeline.add(Batch(np.zeros((1, 25)), part / 250 * pace, part % 256.0), waited=0.1)
    assert (timeline.count, timeline.n_lost) == (150_000, 0)


def test_an_early_loss_does_not_hide_a_later_one_on_a_fast_clock():
    timeline = Timeline(250)
    numbers = np.delete(np.arange(90_000), np.r_[2500:2550, 80_000:80_025])
    for part in numbers.reshape(-1, 25):
        timeline.add(Batch(np.zeros((1, 25)), part / 250 * 0.9995), waited=0.1)
    assert timeline.n_lost == pytest.approx(75, abs=3)
