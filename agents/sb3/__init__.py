"""Stable-Baselines3 support: a `VecEnv` adapter, two wrappers, and model-informed policies.

Model-informed PPO, the learner named `scorer`, is PPO with `prices.PricePolicy` or
`scorer.ScorerPolicy`. Both compute what each action does from the known transition model.
"""
