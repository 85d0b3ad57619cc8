"""Saying beforehand how long a large scoring job will take."""

from time import perf_counter

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.cli.streams import tell
from agents.scoring.playing import play
from agents.scoring.setting import Setting
from agents.support.progress import duration
from marc_env.rules.action_outcomes import table_size

# A step of the vector environment costs about as much as this many more episodes in it.
_STEP_OVERHEAD = 200
# In slots of one episode: a job of some seconds an agent, and a sample of a fraction of a second.
_LARGE, _SAMPLE = 20_000_000, 200_000
_SAMPLE_EPISODES = 2000  # from here on, the time is proportional to their number
_TABLE_VALUES = 50  # so many of the table cost about as much as a slot of the paper's model


def tell_scoring_time(setting: Setting, entrants: int, label: str = "") -> None:
    """For a large job, time a sample of it, and tell what the whole would take at that pace."""
    scenario = setting.scenario
    episodes = setting.episodes
    slots = setting.slots
    weight = 1.0
    if scenario.deadline or scenario.relays > 1:  # most agents there read the table of outcomes
        weight = max(weight, table_size(scenario) / _TABLE_VALUES)
    work = slots * (weight * episodes + _STEP_OVERHEAD)
    if work < _LARGE:
        return
    few = min(episodes, max(round(_SAMPLE_EPISODES / weight), 48))
    step = weight * few + _STEP_OVERHEAD
    short = min(max(int(_SAMPLE / step), 1), slots)
    agent, _ = make_analytic("myopic", scenario, short)  # it has nothing to solve
    play(agent, Setting.of(scenario, few, 1))  # compiles the kernels
    start = perf_counter()
    play(agent, Setting.of(scenario, few, short))
    agents = len(standard_agents(scenario)) + entrants
    seconds = (perf_counter() - start) * work / (short * step) * agents
    counted = f"{episodes:,} episodes" if episodes > 1 else "1 episode"
    tell(
        f"{label}Scoring {counted} of {slots:,} slots will take "
        f"roughly {duration(seconds)} on one core. Fewer --episodes or --slots take less."
    )
