"""The default's constants, each with its reason. `docs/write_constants.py` copies them into `docs/method.md`."""

# The embedding

#: Genes that are kept. More add mostly noise.
N_GENES = 2000
#: A gene seen in fewer spots is left out: its pattern cannot be told from chance.
MIN_SPOTS = 3
#: Components of each view. With the extra columns of a randomised PCA they fill whole vectors.
N_COMPONENTS = 29
#: WL steps on the values from which axes are learnt, so that they follow regions and not single cells.
AXIS_SMOOTHING = 2
#: The negative binomial's size in Pearson residuals, as is usual for UMI counts.
THETA = 10
#: Standard deviations at which a gene's value is capped, so that one count makes no region.
CLIP = 10
#: Counts in the sample at which a gene's variance is halved. Rare genes are smooth mostly by chance.
RARE_COUNTS = 300
#: Stored values from which genes and axes are learnt, so that sparse data give more spots.
SAMPLE_VALUES = 3_000_000
#: The least and the most spots for that.
SAMPLE_SPOTS = (10_000, 100_000)

# Hops and scaling

#: Hops for each unit of noise over spatial signal, in the three smoothest directions.
HOPS_PER_NOISE = 12
#: The least and the most hops, outside the one-hop regime.
HOPS = (4, 32)
#: One hop is taken if adjacent spots predict this share of a spot's variance, and wider smoothing predicts less.
RELIABLE = 0.4
#: How far a spot beyond the median distance from the centre is pulled back. One rare cell must not colour its area.
NORM_SHRINKAGE = 0.6
#: The least Moran's I that a component is weighted by, as a share of the highest, so that none is lost.
LEAST_MORAN = 0.01

# The sample

#: Spots from which the tree is learnt. Bisecting needs some 700 of each of 60 regions.
SAMPLE_SIZE = 40_960
#: The share of them that is drawn at random. The rest lie where those cover the tissue worst.
RANDOM_SHARE = 0.9
#: Spots in a random blob, so that most keep their neighbours.
BLOB_SIZE = 64
#: Spots in a blob of the rest: enough to tell a small structure from a clump that chance made.
OUTLIER_BLOB_SIZE = 128
#: One spot in so many is surveyed for such blobs, which no structure of their size escapes.
SURVEY_STRIDE = 12
#: Random spots that the surveyed ones are compared with.
LANDMARKS = 256

# The kernel

#: Partitions: two of each size for each of three scales and two views.
N_PARTITIONS = 96
#: Their numbers of cells, so that no number of regions is favoured.
SCALES = (2, 3, 4, 5, 7, 9, 12, 16)
#: A partition sees the first number of components, and the second for each cell. Few cells so part the main regions.
SEEN = (10, 2)
#: Steps of fitting a partition, first without and then with smoothing. Longer fits grow alike.
STEPS = (4, 2)
#: The most WL steps on probabilities. More cost time, and gain nothing.
MAX_SMOOTHING = 4
#: The share of the mean variance that is added to each covariance, which small sections cannot estimate.
SHRINKAGE = 0.05

# Cores

#: Cores before any is bisected: more than most sections have regions.
N_CORES = 20
#: Spots among which the cores' seeds are drawn.
SUBSET_SIZE = 1500
#: Draws for each seed, of which the best is kept, as in greedy k-means++.
SEED_DRAWS = 4
#: Steps of Lloyd's algorithm, and of the power iteration that starts a bisection.
LLOYD_STEPS = 8
#: The fewest spots in a half.
MIN_LEAF = 8
#: A core is bisected if its halves are this far apart, as a share of the usual squared distance between nearest cores.
DISTINCT = 0.125
#: The halves of unsmoothed spots need this Moran's I, or they would be cell types.
COHERENT = 0.25
#: Rounds of giving the sample to the cores anew, which dissolves those that only line a border.
ROUNDS = 2

# Assignment

#: WL steps on the cores' probabilities: before a spot's own values have their say, and at most after.
SHARPENING = (3, 2)
#: Is added to both probabilities, so that neither an odd cell nor a blurred neighbourhood rules a core out.
FLOOR = 1e-3

# The tree

#: Random planes through the centre, which must all keep two cores together. Fitted cells alone show little kinship.
N_PLANES = 2
#: The share of the variance that is added to a core's squared length, as one near the centre has no direction.
CENTRE = 0.1
#: The power of Ward's gain in a split's merit. With none, the root sheds small nuclei; with more, rare regions wait.
WARD_POWER = 0.25
#: Pairs of anchors that are tried at a node.
MAX_PAIRS = 400
#: The stored tree has this many leaves at least, so that finer levels need no second run.
MIN_LEAVES = 20

# The number of regions

#: Smoothed spots that count as one independent observation after one hop. It grows with the root of the hops.
DEPENDENT_SPOTS = 12
#: Is added to a level's agreement, since one that is finer than every partition cannot agree with them.
BASE_AGREEMENT = 0.05
#: A level's score is divided by this power of its number of regions.
PRICE = 0.4
