"""The commands that make and read runs."""

from pathlib import Path
from typing import Any

from mibci.cli.arguments.shared import command, output, settings

_TRAIN_KEYS = """\
groups (one YAML file each in conf/):
  model=       multiview (recommended), adaptive (default), psd_select,
               csp, ccacsp, cssp, deep_csp, deep_ccacsp, deep_cssp, tangent, fbcsp,
               cnn, shallow, cnn6, pca, welch, bandpower, csp_ovo, csp_ajd, emg, fft_svm,
               module (your own: model.module=my_nets.Net)
  model/head=  lda, logistic, svm, forest, mlp
  data=        simulated (default), files, physionet, moabb, ds003810, graz_2b, cnbi, three_class
  adapt=       none, recenter, recenter_slowly, supervised, coadaptive
  control=     none, self_paced (commands without cues; with control.false_per_minute)
  trainer=     default, none (without Lightning)
  experiment=  mousavi, jana, wang, de_jong, harrigan
  sweep=       band, window, filters, shrinkage, network

common keys:
  data.root data.calibration data.online data.classes data.window data.subjects
  preprocess.band preprocess.sfreq evaluation.conditions seed output_dir resume workers
  data.calibration_trials cohort
"""


def add_commands(commands: Any) -> None:
    add = command(
        commands,
        "train",
        "train:train",
        "Calibrate a decoder, score its transfer to the online blocks, and export it.",
        "model=ccacsp",
        "data=files data.root=study/sub-01 'data.calibration=run-[12].edf' data.online=run-3.edf \\\n"
        "      'data.classes={left:769,right:770}'",
        "-m model=csp,cssp,ccacsp",
        more=_TRAIN_KEYS,
    )
    settings(add, "Hydra overrides")
    add("-m", "--multirun", action="store_true", help="run each combination of comma-separated values, and compare")
    add("-c", "--cfg", nargs="?", const="job", choices=["job"], help="print every key with its value, and stop")
    add("--repeat", type=Path, metavar="RUN", help="take the settings from a run's config.yaml")

    add = command(
        commands,
        "export",
        "export:export",
        "Export a decoder from a checkpoint.",
        "run/sub-01/model.ckpt --format onnx",
        "run/sub-01/model.ckpt --sfreq 500 -o decoder-500.pt",
    )
    add("checkpoint", type=Path, metavar="CKPT")
    add("--trust", action="append", default=[], metavar="MODULE", help="let the checkpoint import this module of yours")
    add("--format", choices=["torchscript", "onnx"], default="torchscript")
    add("--sfreq", type=float, help="the amplifier's rate in Hz (default: that of the online recordings)")
    output(add, "default: decoder.pt or decoder.onnx beside the checkpoint")

    add = command(
        commands,
        "compare",
        "compare:compare",
        "Compare finished runs subject by subject.",
        "checkpoints/a checkpoints/b",
    )
    add("runs", nargs="+", type=Path, metavar="RUN", help="run folders, or a sweep's folder")
    add("--condition", help="default: online")
    add("-o", "--output", type=Path, help="a folder for comparison.csv and report.html")

    add = command(commands, "report", "compare:report", "Write report.html for a run, or for several.", "checkpoints/a")
    add("runs", nargs="+", type=Path, metavar="RUN", help="run folders, or a sweep's folder")
    add("-o", "--output", type=Path, help="default: the run's own folder, or a new one for several")

    add = command(
        commands,
        "analyze",
        "analyze:analyze",
        "Show the physiology of calibration beside online.",
        "data=ds003810 data.root=ds003810 data.subjects=sub-02",
    )
    settings(add, "the data. keys of mibci train, and output_dir")
    add("--repeat", type=Path, metavar="RUN", help="take them from a run's config.yaml")

    add = command(
        commands,
        "cohort",
        "cohort:cohort",
        "Save what several people's calibrations have in common, for a new person to start from.",
        "data=ds003810 data.root=ds003810 -o lab.cohort",
    )
    settings(add, "the data. keys of mibci train")
    output(add, "the cohort's file")

    add = command(commands, "cache", "cache:cache", "Show or clear the cache of resampled recordings.", "--clear")
    add("--clear", action="store_true")
