"""The manual's two hosts, against Python's output on a signal with faults."""

import json
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch

from mibci.cli.main import main
from tests.decoding.faults import with_every_fault
from tests.helpers import ROOT, decoder_path, exported, read

pytestmark = pytest.mark.slow
HOSTS = ROOT / "docs" / "hosts"
ONLINE = "evaluation.conditions=[online]"
CASES = [("model=multiview", "control=self_paced", ONLINE), ("model=csp", ONLINE)]


@pytest.fixture
def signal(study, tmp_path):
    spoilt = with_every_fault(read(study / "run-3.fif").get_data(stop=11_000))
    spoilt.T.tofile(tmp_path / "samples")
    return spoilt


def check_against_python(run, signal, faults, probabilities, commands):
    decoder, metadata = exported(run)
    self_paced = "control" in metadata
    for chunk, *found in zip(torch.from_numpy(signal).split(25, 1), faults, probabilities, commands, strict=True):
        np.testing.assert_allclose(found[1], decoder(chunk), atol=1e-3)
        assert (found[0], found[2]) == (decoder.fault(), decoder.commands() if self_paced else [])
    assert len(set(faults)) == len(metadata["faults"]) and any(commands) == self_paced


def test_cpp_with_libtorch(trained, signal, tmp_path):
    cmake = shutil.which("cmake") or pytest.skip("cmake is not installed")
    prefix = f"-DCMAKE_PREFIX_PATH={torch.utils.cmake_prefix_path}"
    subprocess.run([cmake, "-S", HOSTS / "cpp", "-B", "build", prefix], check=True)
    subprocess.run([cmake, "--build", "build"], check=True)
    for case in CASES:
        run = trained(*case)
        with (tmp_path / "samples").open("rb") as samples:
            output = subprocess.check_output(["build/host", decoder_path(run), "8"], stdin=samples, text=True)
        lines = [[part.split() for part in line.split("|")] for line in output.splitlines()]
        faults = [int(numbers[0]) for numbers, _ in lines]
        probabilities = [list(map(float, numbers[1:])) for numbers, _ in lines]
        check_against_python(run, signal, faults, probabilities, [list(map(int, given)) for _, given in lines])


@pytest.fixture
def address(tmp_path):
    modules = ROOT / ".npm" / "node_modules"
    if not (modules / "onnxruntime-web").exists():
        pytest.skip("onnxruntime-web is not installed; `make test-slow` does that")
    shutil.copytree(HOSTS / "web", tmp_path / "web")
    (tmp_path / "web" / "node_modules").symlink_to(modules)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "web")) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_a_web_page_with_onnxruntime(case, trained, signal, address, visit, tmp_path):
    run = trained(*case)
    assert main(["export", str(decoder_path(run).with_name("model.ckpt")), "--format", "onnx", "-o", "a.onnx"]) == 0
    page = visit(address)
    page.set_input_files("#decoder", tmp_path / "a.onnx")
    page.set_input_files("#samples", tmp_path / "samples")
    page.click("#play")
    output = page.wait_for_selector("#output:not(:empty)").text_content()
    assert not output.startswith("Error"), output
    results = [json.loads(line) for line in output.splitlines()]
    metadata = exported(run)[1]
    faults = [metadata["faults"].index(result["fault"]) for result in results]
    commands = [list(map(metadata["classes"].index, result["commands"])) for result in results]
    check_against_python(run, signal, faults, [result["probabilities"] for result in results], commands)
    assert all(result["faultyChannels"] == ["C3"] for result in results if result["fault"] == "noise")
