"""How often the estimated bound holds, on random small cells whose optimum is known.

On each cell, the optimal and the fitted policy play the same episodes. The bound holds if the
search's gap, plus its margin, is at least what the fitted policy loses there.

    python benchmarks/estimated_bound.py
"""

import numpy as np
from scipy import stats

import agents
from marc_env import Scenario
from marc_env.theory.bounds.penalised import gap_without_warning
from marc_env.theory.optimum.programme import Unknown, optimum

CELLS = 20
EPISODES = 1000
SLOTS = 200


def random_cell(rng: np.random.Generator) -> Scenario:
    """Draw one or two users and relays, with a deadline or small buffers, and perhaps packets."""
    users, relays = rng.integers(1, 3, 2).tolist()
    to_relays = rng.uniform(-8, 0, users * relays)
    to_base = rng.uniform(-16, -8, users)
    gains = np.concatenate([to_relays, to_base, rng.uniform(-6, 0, relays)]).round(1)
    keywords = {"gains_db": gains.tolist(), "relays": relays, "k_relay": 1, "k_base": 1}
    if rng.random() < 0.5:
        keywords["rates"] = [2]
    if relays == 1 or rng.random() < 0.5:
        keywords["deadline"] = int(rng.integers(2, 6))
    else:
        keywords["buffer_size"] = 2 * int(rng.integers(1, 4))
    if rng.random() < 0.3:
        keywords |= {"delay_price": 0.05, "energy_price": 0.1, "idle": True}
    return Scenario(**keywords)


def main() -> None:
    """Print a line for each cell, in percent of its optimum, and then the counts."""
    rng = np.random.default_rng(2026)
    verdicts: list[str] = []
    while len(verdicts) < CELLS:
        cell = random_cell(rng)
        if isinstance(optimum(cell, SLOTS), Unknown):
            continue
        optimal = agents.evaluate("optimal", cell, EPISODES, SLOTS)
        fitted = agents.evaluate("fitted", cell, EPISODES, SLOTS)
        losses = np.subtract(optimal.scores, fitted.scores)
        found = gap_without_warning(cell, SLOTS)
        holds = found.gap + found.margin >= losses.mean()
        verdicts.append("no bound" if found.doubt else "holds" if holds else "fails")
        percent = 100 / optimal.score
        loss = f"{percent * losses.mean():.3f} ±{percent * 2 * stats.sem(losses):.3f}"
        gap = f"{percent * found.gap:.3f} ±{percent * found.margin:.3f}"
        print(f"loss {loss}, gap {gap}: {verdicts[-1]}", flush=True)
    print({verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))})


if __name__ == "__main__":
    main()
