"""What goes wrong between the recorder and the analysis."""

import shutil

import numpy as np
import pytest

from mibci.core.errors import MibciError
from mibci.io.read import read_recording
from tests.helpers import python
from tests.io import formats
from tests.io.scenes import Scene, amplifier, assert_read, stream, write_bci2000, write_edf, write_table, write_xdf

S = Scene.make()
AT = S.cues / S.rate


def write(name, folder, scene=S, stem="a"):
    return {**formats.WRITERS, "fif": formats.fif}[name](scene.raw(), folder / stem)[0]


@pytest.mark.parametrize("records", [b"-1", b"0", b"10"])
def test_an_edf_recorder_that_was_not_stopped(records, tmp_path):
    content = write_edf(tmp_path / "a.edf", S, notes=[*zip(AT, S.labels, strict=True)]).read_bytes()
    (tmp_path / "a.edf").write_bytes(content[:236] + records.ljust(8) + content[244:-77])
    assert "not stopped" in assert_read(tmp_path / "a.edf", S).notes[0]


@pytest.mark.parametrize("name", ["brainvision", "xdf", "bci2000", "csv"])
def test_other_recorders_that_were_not_stopped(name, tmp_path):
    path = {
        "brainvision": lambda: write(name, tmp_path),
        "xdf": lambda: write_xdf(tmp_path / "a.xdf", stream("task", 500 + AT, S.labels), amplifier(S)),
        "bci2000": lambda: write_bci2000(tmp_path / "a.dat", S, {"StimulusCode": (8, S.line())}),
        "csv": lambda: write_table(tmp_path / "a.csv", {"marker": S.line(), **S.channels, "time": S.times}),
    }[name]()
    victim = path.with_suffix(".eeg") if name == "brainvision" else path
    victim.write_bytes(victim.read_bytes()[:-13])
    assert_read(path, S)


def test_a_renamed_brainvision_copy_reads_its_own_signal(tmp_path):
    other = Scene.make(1)
    _ = (tmp_path / "day2").mkdir()
    write("brainvision", tmp_path)
    for ending in (".vhdr", ".vmrk", ".eeg"):
        shutil.move(write("brainvision", tmp_path / "day2", other).with_suffix(ending), tmp_path / f"b{ending}")
        shutil.rmtree(tmp_path / "day2")
        (tmp_path / "day2").mkdir()
    assert "renamed" in assert_read(tmp_path / "b.vhdr", other).notes[0]
    assert not assert_read(tmp_path / "a.vhdr", S).notes


def test_a_signal_that_is_gone_is_named(tmp_path):
    write("brainvision", tmp_path).with_suffix(".eeg").rename(tmp_path / "other.eeg")
    with pytest.raises(MibciError, match=r"samples in a\.eeg, which is not beside it"):
        read_recording(tmp_path / "a.vhdr")


@pytest.mark.parametrize("name", ["brainvision", "edf", "bdf", "gdf", "fif", "eeglab", "xdf", "biosig"])
def test_names_in_capitals(name, tmp_path):
    path = write(name, tmp_path)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    assert_read(path.with_name(path.name.upper()), S)


@pytest.mark.parametrize("victim", ["a.vhdr", "a.eeg", "a.vmrk"])
@pytest.mark.parametrize(
    ("content", "cure"),
    [
        (None, "datalad get"),
        ("/annex/objects/MD5E-s99--0a.eeg\n", "datalad get"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0a\nsize 99\n", "git lfs pull"),
        ("\n<!DOCTYPE html>\n<html>", "web page"),
    ],
)
def test_content_that_was_never_fetched(victim, content, cure, tmp_path):
    path = write("brainvision", tmp_path)
    (tmp_path / victim).unlink()
    (tmp_path / victim).write_text(content) if content else (tmp_path / victim).symlink_to("../.git/annex/objects/0a")
    with pytest.raises(MibciError, match=f"{victim} .*{cure}"):
        read_recording(path)


WORDS = {
    "cp1250": ("lewą", "prawą"),
    "cp1251": ("лево", "прав"),
    "cp1253": ("αριστερά", "δεξιά"),
    "cp932": ("左手", "右手"),
    "gbk": ("左", "右"),
    "cp850": ("Füße", "Hände"),
}


@pytest.mark.parametrize("page", WORDS)
@pytest.mark.parametrize("name", ["csv", "vmrk", "xdf", "edf"])
def test_markers_in_a_legacy_code_page(name, page, tmp_path):
    words = np.array(WORDS[page])[S.labels - 1]
    if name == "csv":
        labels = np.array(["", *WORDS[page]])[S.line().astype(int)]
        path = write_table(tmp_path / "a.csv", {"time": S.times, **S.channels, "label": labels}, encoding=page)
    elif name == "vmrk":
        path = write("brainvision", tmp_path)
        rows = zip(words, S.cues + 1, strict=True)
        text = "[Marker Infos]\n" + "".join(f"Mk{at}=Comment,{word},{at},1,0\n" for word, at in rows)
        path.with_suffix(".vmrk").write_bytes(text.encode(page))
    elif name == "xdf":
        path = write_xdf(tmp_path / "a.xdf", amplifier(S), stream("task", 500 + AT, [w.encode(page) for w in words]))
    else:
        content = write_edf(
            tmp_path / "a.edf", S, notes=[(at, f"word-num{k}") for at, k in zip(AT, S.labels, strict=True)]
        ).read_bytes()
        for number, word in enumerate(WORDS[page], 1):
            content = content.replace(b"word-num%d" % number, word.encode(page).ljust(9))
        (path := tmp_path / "a.edf").write_bytes(content)
    assert_read(path, S, WORDS[page])


def test_inspect_gives_its_reasons_and_needs_no_heavy_library(tmp_path):
    path = write_edf(tmp_path / "a.edf", S, {"K": np.arange(S.n) % 99, "Marker": S.line()})
    code = "import sys, mibci.data.sources.files, mibci.data.sources.public, mibci.data.sources.memory\n"
    code += "from mibci.cli.main import main; main(['inspect', sys.argv[1]])\n"
    output = python(code + "print({'torch', 'mne', 'pandas', 'scipy'} & set(sys.modules))", path)
    assert "not EEG, it only rises or falls: K [data.channels]" in output and "cues: Marker" in output
    assert output.endswith("set()\n")
