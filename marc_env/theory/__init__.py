"""The solvers: the optimal throughput of a scenario, and upper bounds where it is not known.

Symbols, with all amounts in bits per symbol:

    Q       a relay's backlog
    γ       a link's SNR, and C(γ) = log2(1 + γ) its capacity
    b, r    the sums of the senders' SNRs to the base station and to the relay
    flow    the bits that an action offers to store (positive) or to forward (negative)
    λ       the Lagrange multiplier of "a relay forwards what it stores"; −λ, in [0, 1], is the
            marginal value of a buffered bit
    g(λ)    the Lagrangian dual, whose minimum is the long-run optimum with unlimited buffers
    V(Q)    the value function: the bits that the later slots deliver if this one leaves Q
    W(Q, γ) the value function under correlated fading, where it also depends on the channel

Each solver's files, with the one to read first at the top:

    long_run/   `solve_lambda`: the long-run optimum with unlimited buffers, as the minimum of g
        multiplier      draws the sample, runs a search, and reports λ* and g(λ*)
        dual            the paper's Proposition 1, and the searches for one relay's λ
        several         the searches for a λ per relay, or with fixed rates
        fixed_schedule  `fixed_schedule_rates`: the paper's relay that ignores the fading
    optimum/    `solve_programme`: the episode optimum, by dynamic programming on V
        programme       says whether the optimum is known, and by which method below
        solution        `Programme` and `Optimum`, the results of each method
        front           `solve_front`: throughput against delay, from the optima at several prices
        mistakes        attributes a decision's regret to a kind of mistake, for any method
      one relay without a deadline, on a fine grid of backlogs:
        backlog_solver  how often to replan, and the errors
        induction       backward induction and relative value iteration
        bellman         one Bellman step
      several relays or a deadline, on a coarse grid:
        grid_solver     backward induction, on finer grids until the error is small
        state_grid      the grid, and V between its points
        grid_backup     one Bellman step
        grid_play       a policy's value and error from rollouts, on either grid
      one fixed rate, where the states are finite:
        packets         the exact programme
        relay_moves     what a move does to the queues, here and on the coarse grid
    bounds/     upper bounds from knowing all channels in advance
        hindsight       `hindsight_bound`: the linear programme's queues
        regions         its rate regions, with traffic
        penalised       `penalised_gap`: the information relaxation bound
        fitting         fits W, which sets that penalty and drives `FittedPolicy`
        next_slot       samples the next slot's channels and arrivals
      neural/ for state spaces too large for a grid:
        queue_value     W as a network, and the values of a slot's actions
        temporal_difference  its fit
        beam_search     the search for the best penalised schedule
        effort          the compute budget of those two
        mlp             the network's arithmetic

The solvers share these:

    options     a slot's candidate actions: the few that no other action dominates
    priced_options  the same with prices of delay and energy
    posterior   the expected rates of the actions under imperfect CSI
    sampling    the quasi-Monte Carlo sample of channels, and its standard error
    linear      the builder of sparse linear programmes
    coverage    which scenarios a solver accepts
    cache       keeps slow results in memory and on disk
    parallel    runs independent tasks on all cores
"""
