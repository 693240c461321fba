"""The rules of docs/architecture.md, checked on the source."""

import ast
import graphlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests.helpers import ROOT

ORDER = [
    *("core", "linalg", "layers", "decoding", "export", "io", "data", "training", "evaluation", "config", "jobs"),
    *("cohorts", "runs", "sweeps", "report", "sources", "live", "session", "cli", "estimators", "lightning"),
]
PACKAGE = ROOT / "mibci"


def imports_of(part):
    for path in [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_part_has_its_place():
    tops = (Path(path.relative_to(PACKAGE).parts[0]) for path in PACKAGE.rglob("*.py"))
    parts = {top.stem for top in tops if not top.name.startswith("_")}
    assert parts <= set(ORDER) and len(list(imports_of("runs"))) > 50


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_what_it_may(part):
    forbidden = [f"mibci.{later}" for later in ORDER[ORDER.index(part) + 1 :]]
    if part not in ("config", "runs", "sweeps", "cli"):
        forbidden += ["hydra", "omegaconf"]
    if part not in ("core", "config", "jobs", "cohorts", "runs", "sweeps", "session", "cli", "estimators", "lightning"):
        forbidden.append("mibci.core.settings.run.Settings")  # each part gets only its own section
    if part == "core":
        forbidden.append("torch")
    assert not [
        (file, name) for file, name in imports_of(part) for bad in forbidden if f"{name}.".startswith(f"{bad}.")
    ]


def test_each_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = project["dependencies"] + [
        line for extra, more in project["optional-dependencies"].items() if extra != "dev" for line in more
    ]
    declared = {re.match(r"[\w-]+", line)[0] for line in lines}
    imported = {name.partition(".")[0] for part in ORDER for _, name in imports_of(part)}
    providers = packages_distributions()
    assert not {
        name
        for name in imported - sys.stdlib_module_names - {"mibci"}
        if declared.isdisjoint(provider.lower().replace("_", "-") for provider in providers.get(name, [name]))
    }


def test_no_two_files_import_each_other():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    imported = {}
    for module, path in modules.items():
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        names = {
            name for node in nodes for alias in node.names for name in (node.module, f"{node.module}.{alias.name}")
        }
        imported[module] = names & modules.keys()
    assert sum(map(len, imported.values())) > 500
    graphlib.TopologicalSorter(imported).prepare()  # raises on any cycle
