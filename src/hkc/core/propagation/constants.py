"""The constants of label propagation, each with its reason. `benchmarks/propagation.py` measures what each gains."""

# Landmarks

#: Spots at which labels are learnt. Time and memory of a stroke grow with it.
MAX_LANDMARKS = 12_288
#: WL steps on what landmarks are compared by.
LANDMARK_SMOOTHING = 2
#: The weight of a view's components falls as 1 / (this + rank).
LEADING_COMPONENTS = 3

# Kernel ridge regression

#: Nearness falls by a factor of e over this share of a section's radius.
REACH = 0.2
#: The share of their similarity that distant spots of one section keep.
DISTANT = 0.6
#: What nearness is worth without any similarity, so that a stroke can part tissue that expression cannot.
NEAR = 0.12
#: The share of that which spots of two sections keep.
OTHER_SECTION = 0.2
#: The variance of a mark's error, in units of the kernel. It lets a slip of the hand be outvoted.
RIDGE = 0.35
#: Marked landmarks in the regression, at most. Its cost is cubic.
MAX_MARKS = 1200
#: A label with this many times the median label's marks was outlined. It weighs less, since it reaches further.
OUTLINED = 4
#: A weak label's spots in one section weigh as much as this many marks, if all are reliable.
WEAK_MARKS = 3
#: What a weak label adds to the belief in its own spot.
WEAK_BELIEF = 0.4
#: The share of their weight with which weak labels hold the belief against a mark.
HOLD = 0.3
#: A mark whose label already leads by this much only confirms it, and moves nothing.
CONFIRMED = 0.3
#: A label's marks that a spot is compared with. One alone may lie at the edge of other tissue.
NEAREST_MARKS = 15
#: A spot resembles no mark if their mean similarity is below this.
RESEMBLING = 0.25

# LDA

#: A lead of 1 in the belief is worth this many nats when the LDA is first fitted, in a section with marks alone.
FIRST_PRIOR = 20
#: And this many where the evidence is weaker, and against the LDA's own say.
PRIOR = 8
#: Rounds of fitting the LDA to its own labels, which moves a border to where the tissue changes.
ROUNDS = 3
#: WL steps on its probabilities.
SMOOTHING = 3
#: The share of the mean variance that is added to its covariance.
SHRINKAGE = 0.5
#: Landmarks with which the study's mean of a class enters that of one section.
STUDY_WEIGHT = 20

# The confidence

#: A label's marks that count towards it, at most, so that an outline is no surer than a few long strokes.
COUNTED_MARKS = 100
#: The most similar of them that vouch for a spot.
VOUCHING_MARKS = 5

# Markers

#: Genes of like mean expression that each marker is compared with.
CONTROL_GENES = 100
#: Tissue lacks all markers if no label's score around it reaches this many standard deviations.
ABSENT = -0.25
