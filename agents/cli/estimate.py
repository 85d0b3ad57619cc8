"""Saying beforehand how long a large scoring job will take."""

from time import perf_counter

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.cli.streams import tell
from agents.scoring.playing import episode_length, play
from agents.scoring.protocol import Protocol
from agents.support.progress import duration
from marc_env import Scenario
from marc_env.rules.action_outcomes import table_size

# A step of the vector environment costs about as much as this many more episodes in it.
_STEP_OVERHEAD = 200
# In slots of one episode: a job of some seconds an agent, and a sample of a fraction of a second.
_LARGE, _SAMPLE = 20_000_000, 200_000
_SAMPLE_EPISODES = 2000  # from here on, the time is proportional to their number
_TABLE_VALUES = 50  # so many of the table cost about as much as a slot of the paper's model


def tell_scoring_time(
    scenario: Scenario, protocol: Protocol, entrants: int, label: str = ""
) -> None:
    """For a large job, time a sample of it, and tell what the whole would take at that pace."""
    protocol = protocol.fitted(scenario)
    episodes, slots = protocol.episodes, episode_length(scenario, protocol.slots)
    weight = 1.0
    if scenario.deadline or scenario.relays > 1:  # most agents there read the table of outcomes
        weight = max(weight, table_size(scenario) / _TABLE_VALUES)
    work = slots * (weight * episodes + _STEP_OVERHEAD)
    if work < _LARGE:
        return
    few = min(episodes, max(round(_SAMPLE_EPISODES / weight), 48))
    step = weight * few + _STEP_OVERHEAD
    short = max(int(_SAMPLE / step), 1)
    agent, _ = make_analytic("myopic", scenario, short)  # it has nothing to solve
    play(agent, scenario, few, 1, 0)  # compiles the kernels
    start = perf_counter()
    play(agent, scenario, few, short, 0)
    agents = len(standard_agents(scenario)) + entrants
    seconds = (perf_counter() - start) * work / (short * step) * agents
    counted = f"{episodes:,} episodes" if episodes > 1 else "1 episode"
    tell(
        f"{label}Scoring {counted} of {slots:,} slots will take "
        f"roughly {duration(seconds)} on one core. Fewer --episodes or --slots take less."
    )
