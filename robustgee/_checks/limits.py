"""The thresholds that several symptoms share."""

#: A row under this weight counts as rejected.
REJECTED = 0.1
#: A residual within this many standard deviations is an inlier.
INLIER_LIMIT = 4.0
#: Rows are compared visit by visit only in a study with at most this many visits.
MOST_VISITS = 30
#: A group needs at least this many members to be compared with another.
SMALLEST_GROUP = 8
#: A large study is thinned to about this many rows, which measure a standard deviation well enough.
SAMPLE_SIZE = 10_000
