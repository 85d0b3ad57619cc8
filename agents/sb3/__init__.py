"""What Stable-Baselines3 is given: the environment, two wrappers, and model-informed policies.

Model-informed PPO, the learner named `scorer`, is PPO with `prices.PricePolicy` or
`scorer.ScorerPolicy`. Both compute what each action does from the known transition model.
"""
