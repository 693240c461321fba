"""The `session.`, `source.`, `output.` and `task.` keys of `mibci session`."""

import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass
from typing import Any, Literal

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Name, Section, key

Unit = Literal["V", "mV", "uV", "nV"]
LONGEST_SECONDS = 7200  # the upper limit of a task's key, unless the key names another


@dataclass(frozen=True)
class SessionKeys:
    """The `session.` keys: who takes part, and what is shown and published."""

    participant: str | None = key(
        None, "The participant's BIDS label: letters and digits. By default 01, or simulated."
    )
    display: Literal["browser", "none"] = key(
        "browser", "Where the task is shown. With none there are no pages, and blocks start by themselves."
    )
    port: int = key(0, "The port of the operator's and the participant's pages; 0 takes any free port.", 0, 65535)
    open: bool = key(True, "Open the pages in a browser. Their addresses are printed either way.")
    decoder: str | None = key(
        None, "Skip the calibration, and start from this decoder.pt. `last` is the participant's latest decoder."
    )
    markers: bool = key(False, "Publish the task's markers as the LSL stream mibci-task, stamped when they were drawn.")
    patch: bool = key(
        False, "Flash a white square in a corner of the participant's page at each cue, for a photodiode."
    )
    mains: Literal[50, 60] | None = key(None, "The mains frequency in Hz, for the BIDS sidecar.")

    def __post_init__(self) -> None:
        if self.participant is not None and not re.fullmatch(r"[A-Za-z0-9]{1,40}", self.participant):
            raise MibciError(
                f"session.participant={self.participant!r} is not a BIDS label. Use up to 40 letters and digits, "
                "as in p01, without `sub-`, and never the person's name."
            )


@dataclass(frozen=True)
class VirtualSource:
    """The keys of source=virtual, a simulated participant."""

    name: str = key("virtual", "Set by source=.")
    skill: float = key(0.8, "How strongly imagery changes the rhythms, from 0 (not at all) to 1.", 0, 1)
    speed: float | None = key(
        1, "How many times faster than real time it runs; null for as fast as possible.", 0.1, 1000
    )
    channels: Literal[16, 32, 64] = key(32, "EEG channels, beside 2 of EOG and 4 of EMG.")
    sfreq: float = key(256, "The sampling rate in Hz.", 100, 5000)


@dataclass(frozen=True)
class LslSource:
    """The keys of source=lsl, a Lab Streaming Layer stream."""

    name: str = key("lsl", "Set by source=.")
    stream: str | None = key(None, "The stream's name. By default the only one of type EEG.")
    ch_names: tuple[Name, ...] | None = key(None, "A name for each channel, in place of the stream's own.")
    unit: Unit | None = key(None, "The signal's unit. By default the unit that the stream names, or else uV.")
    wait: float = key(60, "Seconds to wait for a missing or lost stream.", 0)


@dataclass(frozen=True)
class BrainFlowSource:
    """The keys of source=brainflow, one of BrainFlow's boards."""

    name: str = key("brainflow", "Set by source=.")
    board: str | None = key(None, "The board, such as cyton, cyton_daisy, unicorn or synthetic.")
    ch_names: tuple[Name, ...] | None = key(None, "A name for each electrode, in place of the board's defaults.")
    serial_port: str | None = key(None, "The port of a board with a dongle, such as COM3.")
    mac_address: str | None = key(None, "The address of a Bluetooth board.")
    serial_number: str | None = key(None, "The board's serial number, to choose among several boards.")
    ip_address: str | None = key(None, "The address of a board on the network.")
    ip_port: int | None = key(None, "The port of a board on the network.", 0, 65535)
    unit: Unit | None = key(None, "The signal's unit. By default V for ANT Neuro's boards, and otherwise uV.")
    commands: tuple[str, ...] = key((), "Commands to send to the board before it starts, as in ['sampling_rate:500'].")
    parameters: Section = key({}, "Any other BrainFlowInputParams, as in {timeout:20}.")
    wait: float = key(60, "Seconds to wait for a board that has fallen silent.", 0)


@dataclass(frozen=True)
class RecordedSource:
    """The keys of source=recorded, a participant made of a real person's recorded trials and pauses."""

    name: str = key("recorded", "Set by source=.")
    root: str | None = key(None, "The recordings, as data.root. data= and the data. keys say how to read them.")
    speed: float | None = key(
        1, "How many times faster than real time it runs; null for as fast as possible.", 0.1, 1000
    )
    data: Section = key({}, "Set by data= and the data. keys.")


SourceKeys = RecordedSource | VirtualSource | LslSource | BrainFlowSource


@dataclass(frozen=True)
class OutputKeys:
    """The `output.` keys: where `mibci session` and `mibci run` send their commands."""

    name: Literal["none", "lsl", "osc", "mqtt"] = key("none", "Set by output=.")
    host: str = key("127.0.0.1", "The address of the OSC receiver or the MQTT broker.")
    port: int | None = key(
        None, "The receiver's port. By default 9000 for OSC, and 1883 for MQTT or 8883 with TLS.", 1, 65535
    )
    prefix: str = key("mibci", "The first part of each topic, OSC address or stream name.")
    probabilities: bool = key(False, "OSC: also send each hop's probabilities, as for a cursor.")
    discovery: bool = key(False, "MQTT: announce the commands and the status to Home Assistant.")
    tls: bool = key(False, "MQTT: encrypt, and check the broker's certificate.")
    ca_file: str | None = key(None, "MQTT: the certificate to trust, in place of the system's.")
    username: str | None = key(
        None, "MQTT: the user to log in as. The password comes from the variable MIBCI_MQTT_PASSWORD."
    )

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)*", self.prefix, re.ASCII):
            raise MibciError(f"output.prefix={self.prefix!r} may hold only letters, digits, - and _, with / between.")
        if self.name != "mqtt" and (self.tls or self.ca_file or self.username or self.discovery):
            raise MibciError(
                "output.discovery, output.tls, output.ca_file and output.username apply to output=mqtt alone."
            )
        if self.name != "osc" and self.probabilities:
            raise MibciError("output.probabilities applies to output=osc alone.")
        if self.ca_file and not self.tls:
            raise MibciError("output.ca_file needs output.tls=true.")


def required(meaning: str, low: float = 0, high: float = LONGEST_SECONDS) -> Any:
    """Declare a task's key that has no default here, because the task's YAML file gives its value."""
    return key(MISSING, meaning, low, high)


@dataclass(frozen=True, kw_only=True)
class TaskKeys:
    """The `task.` keys that every task has. Each task's module adds its own in a subclass. Times are in seconds."""

    name: str = required("The module in mibci/session/tasks, and the label in the file names.")
    calibration_blocks: int = required("Blocks before the training.", 0, 100)
    online_blocks: int = required("Blocks with the trained decoder.", 0, 100)
    trials: int | None = required("Trials in each block.", 1, 1000)
    hop: float = required("Seconds from one decision to the next. The task moves in these steps.", 0.02, 0.25)
    window: float = required("Seconds of signal behind each decision.", 0.1, 10)
    threshold: float = required(
        "The threshold that a decision must pass. The operator can change it between blocks.", 0, 1
    )
    texts: Mapping[str, str] = required("Every text that the participant reads.")
    repeat_share: float = key(
        0.25, "Aborted trials are repeated at a block's end, up to this share of the block's trials.", 0, 1
    )
    tone: float | None = key(None, "Sound a tone this many seconds before each cue.", 0, 60)
    control: str = key("none", "Set by control=.")
    model: str | None = key(None, "Set by some tasks under one control=: the model to take unless model= is given.")
    starter: tuple[str, ...] | None = key(
        None, "The training overrides for a first decoder, which gives feedback from the first trial on."
    )

    def __post_init__(self) -> None:
        """Check nothing. A subclass checks its own keys here, and can call this through `super()`."""
