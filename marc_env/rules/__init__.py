"""The transition model: what an action delivers, stores and forwards in a slot.

Each rule is written once, and both environments and all solvers run it. The main modules are:

                            one action      every action at once
    users always have bits  `slot`          `action_rates`
    given queues            `queues`        `action_outcomes`

`objective` turns what a slot did into its reward.
"""
