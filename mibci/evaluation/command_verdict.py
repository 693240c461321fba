"""The verdict under `control=self_paced`, which judges the commands that a device would get and not the accuracy.

The first of these that holds stands: the guard withholds for much of the time (`withheld`), there are clearly more
false commands than the budget (`false_commands`), or too few trials get their command (`few_commands`). Else: `ok`.
"""

from scipy import stats

from mibci.decoding.scoring import Tally
from mibci.evaluation.commands import total, withholding
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.results import Verdict

_MIN_TRIALS = 10  # with fewer, there is no verdict
_MAX_WITHHELD = 0.2  # share of the time
_MIN_SHARE = 0.5  # of the trials: right minus wrong ones, beyond what firing at random would give
_ALPHA = 0.05  # at which the false commands count as more than the budget's


def judge_commands(protocols: Protocols) -> Verdict | None:
    """Return the verdict on all online sessions together, or None where the trials are too few to tell."""
    pipeline = protocols.method.pipeline
    assert pipeline.detector is not None
    runs = [run for session in protocols.self_paced.values() for run in session]
    counts = total(runs)
    evidence = _describe(counts)
    share_withheld, reason = withholding(runs)
    if share_withheld > _MAX_WITHHELD:
        cause = f"The guard withholds {100 * share_withheld:.0f} % of the time, mostly for: {reason}."
        return Verdict(word="withheld", evidence=f"{cause} {evidence}")
    if counts.trials < _MIN_TRIALS:
        return None
    allowed = pipeline.control.false_per_minute * counts.rest_seconds / 60
    if stats.poisson.sf(counts.false - 1, allowed) < _ALPHA:
        return Verdict(word="false_commands", evidence=f"{evidence} The budget allows {allowed:.0f}.")
    if counts.share_beyond_chance(len(pipeline.detector.commands)) < _MIN_SHARE:
        return Verdict(word="few_commands", evidence=evidence)
    return Verdict(word="ok", evidence=evidence)


def _describe(counts: Tally) -> str:
    """Give the counts in a sentence."""
    return (
        f"Of {counts.trials} trials, {counts.right} get the right command and {counts.wrong} a wrong one; "
        f"{counts.rest_seconds / 60:.1f} minutes of rest get {counts.false} false ones."
    )
