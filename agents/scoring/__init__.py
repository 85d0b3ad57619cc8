"""Scoring: evaluating an agent, and comparing it with the baselines and the upper bounds.

`arguments` and `protocol` take what the user asks for. Each step after that has a folder.

1. `episodes` fixes what is scored, as a `Setting`. Every agent gets the same channels.
2. `rollout` runs an agent on those episodes, and returns an `Evaluation`.
3. `comparison` evaluates the baselines too, and divides each score by the tightest of the `bounds`.
   Its `Result` takes the 95% intervals from `statistics`.

`wrappers` applies a user's Gymnasium wrapper, in scoring and in training.
"""
