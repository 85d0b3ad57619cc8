"""What Stable-Baselines3 is given: the environment, two aids, and the scorer's networks."""
