"""An estimate of how long a large scoring job will take, printed before the job starts."""

from time import perf_counter

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.cli.streams import tell
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.loop import play
from agents.support.progress import duration
from marc_env.rules.action_outcomes import table_size

# The fixed cost of one step of the vector environment, in episodes.
_STEP_OVERHEAD = 200
# Work is counted in slots of one episode of the paper's model.
_LARGE_WORK = 20_000_000  # some seconds for each agent
_SAMPLE_WORK = 200_000  # a fraction of a second
_SAMPLE_EPISODES = 2000  # from here on, the time is proportional to their number
_FEWEST_SAMPLE_EPISODES = 48
_OUTCOMES_PER_SLOT = 50  # so many values of the action outcomes cost about as much as a slot


def tell_scoring_time(setting: Setting, entrants: int, label: str = "") -> None:
    """Print an estimate of the scoring time on standard error, if the job is large.

    The estimate scales up the time that the myopic policy takes on a small sample of the job.

    Args:
        setting: the scenario, episodes and slots to score on.
        entrants: how many agents are scored beside the baselines.
        label: a prefix for the line, such as the scenario's name.
    """
    scenario = setting.scenario
    episodes = setting.episodes
    slots = setting.slots
    slot_cost = 1.0
    if scenario.deadline or scenario.relays > 1:  # most agents there read the action outcomes
        slot_cost = max(slot_cost, table_size(scenario) / _OUTCOMES_PER_SLOT)
    work = slots * (slot_cost * episodes + _STEP_OVERHEAD)
    if work < _LARGE_WORK:
        return

    enough_episodes = max(round(_SAMPLE_EPISODES / slot_cost), _FEWEST_SAMPLE_EPISODES)
    sample_episodes = min(episodes, enough_episodes)
    step_work = slot_cost * sample_episodes + _STEP_OVERHEAD
    sample_slots = min(max(int(_SAMPLE_WORK / step_work), 1), slots)
    agent, _ = make_analytic("myopic", scenario, sample_slots)  # it has nothing to solve
    play(agent, Setting.of(scenario, sample_episodes, 1))  # compiles the kernels
    start = perf_counter()
    play(agent, Setting.of(scenario, sample_episodes, sample_slots))
    sample_seconds = perf_counter() - start

    agent_count = len(standard_agents(scenario)) + entrants
    seconds = sample_seconds * work / (sample_slots * step_work) * agent_count
    episodes_text = f"{episodes:,} episodes" if episodes > 1 else "1 episode"
    tell(
        f"{label}Scoring {episodes_text} of {slots:,} slots will take "
        f"roughly {duration(seconds)} on one core. Fewer --episodes or --slots take less."
    )
