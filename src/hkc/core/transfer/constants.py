"""The constants of label transfer, each with its reason. `benchmarks/propagation.py` measures what each gains."""

# The model

#: Its genes. More transfer worse to another patient.
N_GENES = 1000
#: Its principal components.
N_AXES = 45
#: The least WL steps on them. Another patient's single spots differ too much.
MIN_HOPS = 4
#: Spots from which a model is fitted, or a query's shifts are.
SAMPLE_SIZE = 24_000
#: Spots without a label are a class of their own if they are this share of the reference, and else mere gaps.
UNLABELLED = 0.25
#: The share of the mean variance that is added to the covariance. It is large, since other sections vary otherwise.
SHRINKAGE = 0.5
#: A class is as likely as this power of its size, since the next section has another composition.
SIZE_POWER = 0.5
#: Spots that draw a leaf's mean to the centre. Found in these very data, a small leaf looks too distinct.
PRIOR_SPOTS = 8.0
#: The share of its probabilities that holds in another section, where none can be left out to measure that.
UNTESTED = 0.95

# The query

#: The share of the classes' variance that is at first expected of its composition; and if it may lack whole classes.
COMPOSITION = (0.1, 1.0)
#: Rounds of labelling its spots, and estimating its shift from what that leaves. More would let the shift absorb a
#: tissue that is far commoner in the query.
ROUNDS = 2
#: Below this rank correlation of its mean expression with the reference's, it is another kind of tissue or assay.
ALIKE = 0.7

# Out of distribution

#: At least this share of a batch is taken to have a match.
MATCHING = 0.25
#: A batch's usual squared distance is this many times that of its best matches.
USUAL = 2.0
#: So is this share of the greatest distance in the reference. With the default tolerance, all of that is matched.
EXTENT = 0.35
#: A leaf's furthest spots that are averaged, if it has outliers. A model must hold no single spot.
OUTLIERS = 8
#: The shift is that of the best matches where that costs this much less. It nearly always fits them a little better.
CHEAPER = 0.35
#: WL steps on what the leaves leave unexplained. Noise cancels, and tissue of another kind does not.
RESIDUAL_SMOOTHING = 10
