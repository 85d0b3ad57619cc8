"""What an action does. Each rule is written once, and both environments and all solvers run it.

                one action      every action at once
full queues     `slot`          `action_rates`
given queues    `queues`        `action_outcomes`
"""
