"""Scoring: evaluating an agent, and comparing it with the baselines and the upper bounds.

One score is made in five steps.

1. `arguments.resolve` turns the user's scenario and `Protocol` into a `Setting`, which fixes the
   episodes and their channels. Every agent gets the same ones.
2. `baseline_scores.evaluate_baselines` evaluates the baselines there, and computes the `bounds`.
3. `playing.play` rolls the agent out, sums its `metrics`, and returns an `Evaluation`.
4. `result.Result` divides the agent's throughput by the tightest bound, and takes the 95% intervals
   from `statistics`.
5. `scorecard.scorecard` puts that result into the form of `result.json`.
"""
