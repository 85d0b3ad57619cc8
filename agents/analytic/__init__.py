"""The baselines: schedulers that need no training. Most are thin layers over `marc_env.theory`.

catalogue       the baselines by name, and which of them a scenario's results show
optimal         dynamic programming over the backlog; `planner` acts for it, `regret` scores by it
fitted          greedy in a fitted value function, for correlated fading
expert          the paper's Proposition 1, the λ-policy
tuned           Proposition 1 with prices that depend on the queues, found by a search
delay_rules     the λ-policy with a cap, and drift-plus-penalty
trials          the episodes on which those three are tuned
greedy          `TablePolicy`, backpressure, earliest deadline first and max-link
baselines       random, direct-only and myopic
round_robin     the paper's comparison schemes, BA and MML
solved          solves a baseline anew for each placement
ties            the rule for equal scores; `shortlisted` applies it to candidate actions
"""
