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

    solve_lambda: the long-run optimum with unlimited buffers, as the minimum of g
        multiplier      draws the sample, runs a search, and reports λ* and g(λ*)
        dual            the paper's Proposition 1, and the searches for one relay's λ
        several         the searches for a λ per relay, or with fixed rates
    solve_programme: the optimum for a finite buffer or episode, by dynamic programming on V
        programme       chooses the method, and estimates the numerical error
        induction       backward induction and relative value iteration on a grid of backlogs
        bellman         one Bellman step on that grid
        packets         the exact programme for one fixed rate, whose states are finite
    hindsight_bound: an upper bound from knowing all channels in advance
        hindsight       the linear programme's queues
        regions         its rate regions, with traffic
        linear          the builder of sparse linear programmes
    penalised_gap: a tighter bound under correlated fading, by information relaxation
        penalised       hindsight that pays a penalty for what it foresees
        fitting         fits W, which sets the penalty and drives `FittedPolicy`
    fixed_schedule_rates: the paper's comparison with a relay that ignores the fading
        fixed_schedule

The solvers share these:

    options     the few actions of a slot that no other action dominates
    posterior   the expected rates of the actions under imperfect CSI
    sampling    the quasi-Monte Carlo sample of channels, and its standard error
    coverage    which scenarios a solver accepts
    cache       keeps slow results in memory and on disk
"""
