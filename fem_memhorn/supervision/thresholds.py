"""Every number that a decision rests on, with its reason."""

# When one phase, a run of epochs at one penalty, is over.
ROUGH_RESIDUAL = 0.35  # enough for a result that is only a start
DRAFT_TOLERANCE = 0.04  # a draft grid's own error is about this large, so iterating further buys nothing
PROVISIONAL_TOLERANCE = 0.015  # enough for a grid that only lends its cost to the error estimate
PROVISIONAL_EASE = 1.5  # times a looser tolerance, which the next grid must meet and this one need not
GAP_OF_RESIDUAL = 2  # times λ residual²: the dual's remaining rise, where the recursion is fast
SLOWEST_GAINS = 0.75  # the ratio of one gain to the last, when it is slow; the acceleration does at least this well
MOST_CORRECTION = 20  # times the share below: beyond it the policy's own cost strays from the reported one
BALANCE_SHARE = 0.3  # of the error sought: an imbalance below this share no longer changes it much
PATIENT_EPOCHS, MOST_BALANCE_SHARE = 6, 0.6  # after so many epochs that share grows with them, up to this
PHASE_IMBALANCE = 0.025  # phases must be this well solved for their errors to be compared
COST_SHARE = 0.25  # of the cost's tolerance, left for the unfinished recursion
EASING_EPOCHS = 15  # the last of the error can be costly, so that share grows by one in this many epochs
FLAT_EPOCHS, FLAT_SPREAD = 12, 1.02  # where no control acts, S creeps on long after the error has settled

# When the recursion is stuck.
MOST_REJECTIONS = 6  # each halves the step, and a step this short should have been accepted
PATIENCE, PLAIN_PATIENCE = 30, 200  # epochs without headway; the first is past the depth of the acceleration
HEADWAY_RESIDUAL = 0.8  # headway is this factor on the residual
HEADWAY_DUAL = 0.02  # or this share of the cost on the dual, which rises first on long moves
FAR_RESIDUAL = 0.3  # stuck above this, the guess is at fault and not the grid

# Negative mass, the sign of time steps that are too long.
NEGATIVE_OF_ERROR = (
    0.02  # above this share of the terminal error, and the grid's own of the tolerance, it distorts both
)
NEGATIVE_EPOCHS = 4  # in a row; a single overshoot often heals
NEGATIVE_AT_ONCE = 0.05  # this much never heals
MORE_STEPS, MOST_STEP_RISES = 1.6, 5  # tenfold in all

# The penalty on a hard target.
DIRECT_PENALTY = 20  # over the tolerance: with an input for every direction, no need to creep up on the target
SMALL_RISE, LARGE_RISE = 4.0, 10.0  # the large one is safe once the error falls in step with the penalty
FALLING = 0.6  # the sign of that: the last rise left less than this share of the error
STALLED = 0.8  # a rise that leaves this share of the error gained little
SATURATED = 0.98  # two rises that leave this share gained nothing
MOST_PHASES = 14  # by then the penalty has grown a hundred million times
UNMOVED, UNMOVED_PHASES = 0.95, 6  # next to no mass has arrived, under a thousandfold penalty
NEARLY_AS_GOOD = 1.05  # a lower penalty within this factor of the error is easier to resolve, and is preferred
MOST_RETREATS = 4

# Grids.
LEAK, LEAK_AT_ONCE = 2e-3, 0.03  # of the mass, on a frame's open ends; ripples on a sound pilot stay below the first
NEGATIVE_GROSS = 0.15  # so much negative mass shows a frame of the wrong kind, and not just a coarse one
LOST_GRIDS = 2  # after this many in a row have lost the density, one more calls for a safer kind
LEAK_HEADWAY = 0.5  # unless its leak is down to this share of the last one's
BELOW_LEAST = 0.01  # of the least cost, and a λ besides: what the sweeps' own errors may take off a cost
SAVING_SHARE = 0.1  # of the cost's tolerance: a route that saves less is only counted in the error
SAVING_DOUBT = 1.3  # such a saving is known only from the routes' own costs
MOST_WIDENINGS = 3  # each holds all the routes found so far, so a fourth is unlikely to be the last
MOST_GRIDS = 12  # a frame that is still astray by then will not be cured by laying it again
TIME_SHARE = 0.3  # of the cost's tolerance; a smaller error in time is not worth more steps
SLIGHT_SHARE = 0.15  # and with one this small, the steps before the last rise will do
SLIGHT_WORK = 50_000  # unknowns times steps; a smaller grid takes under a second, so it keeps them all
SLIGHT_DENSITY_CHANGE = 0.01  # a larger one is near what the particles can see
DEAR_WORK = 1_500_000  # unknowns times steps; an epoch takes seconds, and a finer grid needs several
CHANCE_AGREEMENT = 5e-4  # of the cost: what one sweep on fewer nodes may hide by agreeing
FUTILE_WORK, FAIR_ERROR = 8_000_000, 0.02  # the next grid takes a minute, and the cost is of use as it stands
MEANINGLESS = 0.05  # an estimated error beyond which the cost says little
MISMATCHES = (0.0, 0.5, 0.8, 0.95, 1.0)  # closer together toward 1, where states lose their input
SAME_MISS = 0.9  # numerical diffusion can put a target out of reach, so a true miss must not shrink with the cells
HOPELESS_GRIDS = 3  # stuck on this many in a row, a finer one will not help
NEGLIGIBLE_COST = 0.05  # of λ; errors are relative to at least this
SMOOTH_COST_TOLERANCE, COST_TOLERANCE = 0.002, 0.005  # jumps and a third state make each digit far dearer

# What the particle check allows, as shares of the cost, beyond the errors that are measured or estimated.
POLICY_ALLOWANCE = 0.01  # an interpolated policy ends a little off the solver's density, at a first-order cost
OPTIMUM_ALLOWANCE = 0.002  # with that cost taken out, its errors are of second order
JUMP_ALLOWANCE = 0.01  # except across a jump, where the control jumps within a cell
CROWD_ALLOWANCE = 0.04  # of the spread of a crowd's cost: particles know their density only so well
UNKNOWN_ALLOWANCE = 0.025  # in place of the estimate where there is none, and the most it excuses in a policy
