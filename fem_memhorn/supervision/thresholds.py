"""The numbers that several kinds of evidence share. The others stand in the one file that uses them."""

ROUGH_RESIDUAL = 0.35  # enough for a result that is only a start; above it, the iterate is far from any answer
HEADWAY = 0.8  # an error or a residual has made headway when it is down to this share
UNCHANGED = 0.98  # and it has not changed, if this share is left
SOURCE_SHARE = 0.25  # of the cost's tolerance, for each of the four sources of error; less is not worth reducing
UNSEEN_MASS = 0.01  # a total variation: about the least that the particle check can see
LEAK_AT_ONCE = 0.03  # of the mass, on a grid's open ends: more than the recursion will draw back
MOST_STEP_RISES = 5  # tenfold in all
ATTEMPTS = 3  # a remedy that has failed on so many grids is unlikely to work on the next
