"""Scores and decision rules, against cases worked out by hand and against scikit-learn and SciPy."""

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from mibci.core.settings.evaluation import Evaluation
from mibci.decoding.rules import NONE, OwnCommands, Reading, Threshold, Votes, with_rest_threshold
from mibci.decoding.scoring import Command, Request, tally
from mibci.evaluation.metrics import bits_per_trial, chance_limit, confusion_matrix, pairwise_accuracy, scores
from mibci.evaluation.protocols import tune_rest_threshold
from mibci.evaluation.statistics import holm, paired_tests
from mibci.evaluation.trial_level import VotedTrial, decide_trial, tune


def test_scores_equal_scikit_learns():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 200, p=[0.6, 0.3, 0.1])
    predicted = np.where(rng.random(200) < 0.5, labels, rng.integers(-1, 3, 200))
    assert scores(confusion_matrix(labels, predicted, 3)) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(labels, predicted),
            "balanced_accuracy": metrics.recall_score(labels, predicted, labels=[0, 1, 2], average="macro"),
            "kappa": metrics.cohen_kappa_score(labels, predicted),
            "f1_macro": metrics.f1_score(labels, predicted, labels=[0, 1, 2], average="macro"),
            "f1_micro": metrics.f1_score(labels, predicted, labels=[0, 1, 2], average="micro"),
        }
    )


@pytest.mark.parametrize(
    ("accuracy", "n", "bits"),
    [(1, 4, 2), (0.5, 2, 0), (0.2, 2, 0), (0.9, 2, 0.531), (0.5, 3, 0.085), (0.75, 4, 0.7925)],
)
def test_transfer_rate(accuracy, n, bits):
    assert bits_per_trial(accuracy, n) == pytest.approx(bits, abs=1e-3)


def test_chance_limit():
    assert chance_limit(20, 0.5) == 0.7  # P(15 or more of 20) = 0.021, P(14 or more) = 0.058


def test_pairwise_accuracy_ignores_the_third_class():
    p = np.array([[0.3, 0.1, 0.6], [0.5, 0.4, 0.1], [0.4, 0.4, 0.2], [0.9, 0.1, 0.0]])
    assert pairwise_accuracy(np.array([0, 1, 1, 2]), p, 0, 1) == 0.5


def test_evidence_must_exceed_the_threshold():
    # Evidence for class 1: -0.1 0 0.1 0.2 0.2 0.3 0.2 0.3 0.4
    votes = [0, 1, 1, 1, NONE, 1, 0, 1, 1]
    assert decide_trial(votes, Votes(2, 0.1, 0.3)) == (1, 8)
    assert decide_trial(votes, Votes(2, 0.1, 0.05)) == (0, 0)
    assert decide_trial(votes, Votes(2, 0.1, 0.4)).decision == NONE


def test_the_tallest_bar_wins_and_a_tie_is_none():
    votes = [2, 0, NONE, 2, 0, 1, 2]
    bars = Votes(3)
    assert decide_trial(votes, bars).decision == 2 and bars.counts == [2, 1, 3]
    assert decide_trial(votes[:-1], Votes(3)).decision == NONE


def test_tuning_waits_out_early_errors_and_no_longer():
    trials = [VotedTrial([1, 1, 0, 0, 0, 0, 0, 0], 0, np.arange(8)), VotedTrial([1] * 8, 1, np.arange(8))]
    settings = Evaluation(evidence_steps=(0.1,), evidence_thresholds=(0.1, 0.3, 0.2, 0.7))
    assert tune(trials, 2, settings) == (0.1, 0.2)


@pytest.mark.parametrize(
    "rule", [Threshold(0.6), Votes(2, 1.0, 0.5), OwnCommands()], ids=lambda rule: type(rule).__name__
)
def test_no_rule_acts_on_a_withheld_reading(rule):
    reading = Reading(np.array([0.1, 0.9]), command=1)
    assert rule.push(reading._replace(withheld="the cap seems off")) == NONE
    assert rule.push(reading) == 1


def test_live_accumulation_has_a_refractory_period_and_a_timeout():
    live = Votes(2, 0.1, 0.2, timeout=5, refractory=2)
    decisions = [1, 1, 1, 1, 1, 0, 1, NONE, 0, 0, 0, 0, 0]
    assert {at: c for at, decision in enumerate(decisions) if (c := live.count(decision)) != NONE} == {2: 1, 12: 0}


def test_rest_threshold():
    p = np.array([[0.5, 0.2, 0.3], [0.6, 0.15, 0.25], [0.7, 0.1, 0.2], [0.1, 0.8, 0.1]])
    threshold = tune_rest_threshold(p, np.array([2, 2, 0, 1]), rest=2)
    assert threshold == 0.24 and with_rest_threshold(p, 2, threshold).tolist() == [2, 2, 0, 1]


def test_false_activations_and_latency():
    commands = [Command(*each) for each in [(3, 0), (11, 1), (12, 0), (13, 0), (20, 1), (31.5, 1)]]
    counts = tally(commands, [Request(10, 14, 0), Request(30, 34, 1), Request(40, 44, 0)], [(0, 42), (50, 80)])
    assert counts.answers == ((4, False, 2), (4, True, 1.5), (4, None, None))
    assert (counts.right, counts.wrong, counts.false, counts.rest_seconds) == (1, 1, 2, 62)
    assert (counts + counts).false_per_minute == counts.false_per_minute == pytest.approx(120 / 62)


def test_overlapping_requests_share_no_command_and_no_time():
    counts = tally([Command(6, 1)], [Request(0, 7, 0), Request(5, 10, 1)], [(0, 12)])
    assert (counts.right, counts.wrong, counts.rest_seconds) == (1, 0, 2)
    assert tally([Command(6, 1)], [], [(0, 30)]).false_per_minute == 2


def test_holm():
    assert holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


# The online columns of Tables I to III of Mousavi and de Sa (2021), in %.
MOUSAVI = {
    "csp": [55, 56, 63, 72, 59, 50, 62, 57, 68, 49, 60, 47],
    "cssp": [57, 56, 66, 72, 65, 51, 63, 57, 66, 50, 61, 48],
    "ccacsp": [74, 69, 61, 71, 56, 54, 68, 71, 73, 49, 64, 49],
}


@pytest.mark.slow
def test_wilcoxon_on_mousavis_tables_equals_scipy():
    tests = paired_tests(
        {model: {f"P{at}": value / 100 for at, value in enumerate(column)} for model, column in MOUSAVI.items()}
    )
    for test in tests:
        assert test.p == pytest.approx(stats.wilcoxon(MOUSAVI[test.first], MOUSAVI[test.second]).pvalue)
    assert tests[1][:3] == ("csp", "ccacsp", 12) and tests[1].p < 0.05
    assert tests[1].effect == pytest.approx((7.5 - 58.5) / 66)  # CSP wins by 1, 2 and 3 points: ranks 1, 2.5 and 4
