"""The arguments and help of the commands that make and read runs."""

from pathlib import Path

from mibci.cli.arguments.shared import Commands, add_command, add_output, add_overrides, add_print_config

_TRAIN_KEYS = """\
groups (one YAML file each in conf/):
  model=       multiview (recommended), adaptive (default), psd_select,
               csp, ccacsp, cssp, deep_csp, deep_ccacsp, deep_cssp, tangent, fbcsp,
               powernet, ensemble (both with cohort=), cnn, shallow, atcnet, tsmnet,
               cnn6, pca, welch, bandpower, csp_ovo, csp_ajd, emg, fft_svm,
               module (your network: model.module=my_nets.Net),
               sklearn (your pipeline: model.estimator=my_lab.make_pipeline)
  model/head=  lda, logistic, svm, forest, mlp
  data=        simulated (default), files, physionet, moabb, ds003810, graz_2b, cnbi, three_class,
               bci_iv_2a, bci_iv_2b, bci_iv_2a_files, bci_iv_2b_files, dreyer2023, lee2019, stieger2021
  adapt=       none, recenter, recenter_slowly, supervised, coadaptive
  control=     none, self_paced (commands without cues; with control.false_per_minute)
  trainer=     default, none (without Lightning)
  experiment=  mousavi, jana, wang, de_jong, harrigan
  sweep=       band, window, filters, shrinkage, network, finetuning

common keys:
  data.root data.calibration data.online data.classes data.window data.subjects
  preprocess.band preprocess.sfreq evaluation.conditions seed output_dir resume workers
  data.calibration_trials cohort
"""
_BASELINE_HELP = "test the other runs against this one, rather than every pair"


def add_commands(commands: Commands) -> None:
    """Declare this module's commands, in the order in which the help lists them."""
    _add_train(commands)
    _add_export(commands)
    _add_compare(commands)
    _add_report(commands)
    _add_analyze(commands)
    _add_cohort(commands)
    _add_cache(commands)


def _add_train(commands: Commands) -> None:
    """Declare `mibci train`."""
    parser = add_command(
        commands,
        "train",
        handler="train:train",
        summary="Calibrate a decoder, score its transfer to the online blocks, and export it.",
        examples=[
            "model=ccacsp",
            (
                "data=files data.root=sub-01 data.calibration=a.edf data.online=b.edf "
                '"data.classes={left:769,right:770}"'
            ),
            "-m model=csp,cssp,ccacsp",
        ],
        keys=_TRAIN_KEYS,
    )
    add_overrides(parser, "Hydra overrides")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="run each combination of comma-separated values, and compare"
    )
    parser.add_argument("--baseline", metavar="NAME", help=f"with -m: {_BASELINE_HELP}")
    add_print_config(parser)
    parser.add_argument("--repeat", type=Path, metavar="RUN", help="take the settings from a run's config.yaml")


def _add_export(commands: Commands) -> None:
    """Declare `mibci export`."""
    parser = add_command(
        commands,
        "export",
        handler="export:export",
        summary="Export a decoder from a checkpoint.",
        examples=["run/sub-01/model.ckpt --format onnx", "run/sub-01/model.ckpt --sfreq 500 -o decoder-500.pt"],
    )
    parser.add_argument("checkpoint", type=Path, metavar="CKPT")
    parser.add_argument(
        "--trust", action="append", default=[], metavar="MODULE", help="let the checkpoint import this module of yours"
    )
    parser.add_argument("--format", choices=["torchscript", "onnx"], default="torchscript")
    parser.add_argument(
        "--sfreq", type=float, help="the amplifier's rate in Hz (default: that of the online recordings)"
    )
    add_output(parser, "default: decoder.pt or decoder.onnx beside the checkpoint")


def _add_compare(commands: Commands) -> None:
    """Declare `mibci compare`."""
    parser = add_command(
        commands,
        "compare",
        handler="compare:compare",
        summary="Compare finished runs subject by subject.",
        examples=["checkpoints/a checkpoints/b", "ours=checkpoints/a CSP=checkpoints/b --baseline CSP -o paper"],
    )
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run's or sweep's folder, or NAME=FOLDER")
    parser.add_argument("--condition", help="default: online")
    parser.add_argument("--baseline", metavar="NAME", help=_BASELINE_HELP)
    parser.add_argument("-o", "--output", type=Path, help="a folder for the tables, methods.md and report.html")


def _add_report(commands: Commands) -> None:
    """Declare `mibci report`."""
    parser = add_command(
        commands,
        "report",
        handler="compare:report",
        summary="Write report.html for a run, or for several.",
        examples=["checkpoints/a"],
    )
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="run folders, or a sweep's folder")
    parser.add_argument("-o", "--output", type=Path, help="default: the run's own folder, or a new one for several")


def _add_analyze(commands: Commands) -> None:
    """Declare `mibci analyze`."""
    parser = add_command(
        commands,
        "analyze",
        handler="analyze:analyze",
        summary="Show the physiology of calibration beside online.",
        examples=["data=ds003810 data.root=ds003810 data.subjects=sub-02"],
    )
    add_overrides(parser, "the data. keys of mibci train, and output_dir")
    parser.add_argument("--repeat", type=Path, metavar="RUN", help="take them from a run's config.yaml")


def _add_cohort(commands: Commands) -> None:
    """Declare `mibci cohort`."""
    parser = add_command(
        commands,
        "cohort",
        handler="cohort:cohort",
        summary="Learn from several people once, for a new person to start from.",
        examples=[
            "model=ensemble data=ds003810 data.root=ds003810 -o lab.cohort",
            "model=powernet data=physionet data.subjects=null -o pooled.cohort --and data=graz_2b data.root=graz",
        ],
    )
    add_overrides(parser, "the keys of mibci train; the model is multiview by default")
    parser.add_argument(
        "--and",
        dest="further_sets",
        action="append",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="the data. keys of one more data set to learn from",
    )
    add_output(parser, "the cohort's file")


def _add_cache(commands: Commands) -> None:
    """Declare `mibci cache`."""
    parser = add_command(
        commands,
        "cache",
        handler="cache:cache",
        summary="Show or clear the cache of resampled recordings.",
        examples=["--clear"],
    )
    parser.add_argument("--clear", action="store_true")
