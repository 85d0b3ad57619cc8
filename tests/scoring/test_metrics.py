"""The metrics, on sums whose values are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from agents.scoring.rollout.metrics import Tally
from marc_env import Scenario


def metrics(by_age, dropped):
    """Return the metrics and their margins, for episodes of one slot each."""
    tally = Tally(Scenario())
    by_age = np.array(by_age, float)
    nothing = np.zeros(len(by_age))
    info = {"direct": by_age.sum(axis=1), "forwarded": nothing, "backlog": nothing}
    info |= {"eligible": nothing == 0, "mode": np.ones(len(by_age), int)}
    tally.add(info | {"delivered_by_age": by_age, "dropped": np.array(dropped, float)})
    return tally.metrics()


@pytest.mark.parametrize(
    ("by_age", "wait"), [([91, 3, 2, 4], 2), ([94, 6, 0, 0], 1), ([96, 0, 0, 4], 0)]
)
def test_the_wait_that_95_percent_of_the_bits_stay_within(by_age, wait):
    values, _ = metrics([by_age], [0])
    assert values["delay_p95"] == wait


def test_the_margin_of_the_dropped_share_is_of_all_bits():
    dropped = np.random.default_rng(0).uniform(5, 9, 12)  # of the 10 bits of each episode
    values, margins = metrics((10 - dropped)[:, None], dropped)
    low, high = stats.ttest_1samp(dropped / 10, 0).confidence_interval()
    assert values["dropped"] == pytest.approx((low + high) / 2)
    assert margins["dropped"] == pytest.approx((high - low) / 2)
