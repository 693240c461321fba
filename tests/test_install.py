"""Installed outside the checkout, `mibci train` runs in an empty folder. The dependencies are this environment's."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, SMALL_COHORT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_trains(source, tmp_path):
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    site, empty = tmp_path / "site", tmp_path / "empty"
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, target], check=True)
    empty.mkdir()
    environment = {**os.environ, "PYTHONPATH": f"{site}{os.pathsep}{os.environ['PYTHONPATH']}"}
    code = "from mibci.config.compose import conf_folder; print(conf_folder())"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=empty, env=environment, text=True).startswith(
        str(site)
    )
    shutil.copytree(ROOT / "tests" / "own", empty, dirs_exist_ok=True)
    own = ["model=module", "model.module=my_nets.Net", "trainer.max_epochs=2"]
    words = own if source == "wheel" else ["--config-dir", "my_conf", "experiment=ours"]
    subprocess.run([site / "bin/mibci", "train", *words, *SMALL_COHORT], cwd=empty, env=environment, check=True)
    assert len(list(empty.glob("checkpoints/*/report.html"))) == 1
    assert len(list(empty.glob("checkpoints/*/*/decoder.pt"))) == 2
    if source == "wheel":
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        subprocess.run([sys.executable, "-c", example], cwd=empty, env=environment, check=True)
        assert (empty / "decoder.pt").exists()
