"""Every threshold at which the size of the data changes how something is computed.

A size may choose a schedule: the shape of a kernel, a subsample on which to try starts, the length
of a batch. It must never make a reported number jump. The tests of "one more group" and "one more
person" fit tables on both sides of these thresholds, so a new one needs a case there.
"""

# Padding and compiling

#: A table of up to this many rows is "small": compiling its kernels takes longer than fitting it.
#: Small tables are padded to a few shared shapes, so that they reuse each other's kernels.
SMALL_DATA = 12_000
#: The cells (slots times groups) in a chunk of a small table, before its number of groups is
#: rounded to whole SIMD vectors. Kernels for chunks of this size are also optimized less.
SMALL_CHUNK = 1_024
#: A larger table's chunks have the size that `runtime/hardware.py` gives for the device. With more
#: terms than this they get a quarter as many cells, to bound their bytes.
DEEP_CELL = 16
#: The widths to which the groups of a small table may be padded, in order of preference, each with
#: the most cells that the padded table may then have. Past that, padding costs more time than
#: sharing a kernel saves.
SHARED_WIDTHS = (32, 20_000), (4, 48_000), (8, 48_000)
#: The same with random effects, where every padded cell is computed at every quadrature node.
SHARED_WIDTHS_WITH_NODES = (32, 2_500), (8, 13_000), (32, 13_000)
#: A small table with up to MOST_PADDED_TERMS terms gets columns of zeros, up to a multiple of
#: TERM_MULTIPLE, so that models with different numbers of terms share a kernel.
MOST_PADDED_TERMS = 16
TERM_MULTIPLE = 8
#: In a larger table, groups of up to this size have three widths to choose from for each doubling
#: of size, which wastes less on padding. Longer groups are padded to powers of two.
FINE_WIDTHS_UP_TO = 256
#: Each further width needs its own kernel. It must save this many cells of padding, and a fifth of
#: the table's rows besides, to pay for compiling that.
CELLS_PER_KERNEL = 50_000
#: A cell of the Gaussian copula costs about this many of the quasi-copula's, so less padding pays
#: for a kernel. Its working arrays hold about this many further numbers.
COPULA_CELL_COST = 10
COPULA_CELL_DEPTH = 400
#: One launch of a kernel loops over a stack of at most this many chunks and bytes. Chunks are not
#: divided among the cores into shares of fewer cells than the last, which would not repay a thread.
MOST_STACKED_CHUNKS = 8
MOST_STACKED_BYTES = 2**25
FEWEST_CELLS_PER_THREAD = 2**13
#: If a core has more chunks than half of this, its stacks are this long instead. Fewer launches
#: then save more time than the unused places of the last stack cost.
LONG_STACK = 32
#: With many effects, a table is divided into parts of whole clusters, none of which should have
#: fewer cells than this, since it would not repay a thread.
FEWEST_CELLS_IN_A_PART = 800
#: The rows of each level of its largest factor are padded to whole runs, of at most this length.
LONGEST_RUN = 32
#: Matrices of up to this size are factorized all at once, and larger ones one by one, by LAPACK.
LARGEST_ELIMINATED_TOGETHER = 32
#: A term of a sparse product takes as long as this many of a dense one. The quicker is used.
PAIR_COST = 100

# Fitting

#: With random effects, a table of up to this many rows begins with plenty of quadrature nodes,
#: since those cost less than choosing among rules would. A larger one begins with the fewest, and
#: compiles a second kernel, without Gamma, for the first part of its search.
FEW_ROWS = 20_000
#: Further starts run on a subsample, if the table has over this many times the subsample's groups.
SUBSAMPLE_GAIN = 3
#: The subsample for further starts under a large Gamma has about this many rows, within these
#: limits on its number of groups.
START_SUBSAMPLE_ROWS = 25_000
START_SUBSAMPLE_GROUPS = (1_000, 2_500)
#: The subsample for a mixed model's further starts has at least this many groups. For the profile
#: in the size of the effects it has more, if that gives it no more than this many rows.
EFFECTS_SUBSAMPLE_GROUPS = 300
EFFECTS_SUBSAMPLE_ROWS = 1_500
#: AR(1)'s moment estimate of rho, which is only a start, takes at most this many rows.
DECAY_START_ROWS = 150_000
#: The linear program that names the terms behind a separation takes at most this many rows.
SEPARATION_ROWS = 5_000


# Inference

#: The degrees of freedom take their derivatives along this many pairs of directions in a launch, so
#: that models of different sizes share a kernel.
DIRECTIONS = 4
#: Under a very large Gamma the sandwich is raised. Past this many groups that raise fades, as
#: 1 / groups, since the plain sandwich becomes right.
MANY_GROUPS = 1_000
#: A summary's implied correlation evaluates integrands at up to this many points, on a subsample of
#: the groups if need be. The subsample never has fewer than this many groups.
SUMMARY_POINTS = 4_000_000
SUMMARY_GROUPS = 1_000
#: One launch of the bootstrap's kernel runs refits in turn on a CPU, up to this many of them and of
#: their cells. A GPU runs them side by side, as many as its memory allows up to the last number.
REFITS_IN_TURN, REFIT_CELLS_IN_TURN = 10, 2**20
REFITS_SIDE_BY_SIDE = 100

# Genome scans

#: A scan evaluates a family's derivatives at the null model on flat runs of rows, padded to one of
#: these two lengths so that each family compiles at most two kernels. The short one is just under
#: the size from which a kernel is compiled with full optimization.
GLM_SHORT_RUN, GLM_LONG_RUN = 2_016, 8_192
#: A scan's GLMs are fitted in pools of at least this many rows. A variant that has too many
#: carriers for its device's pool gets one that is larger by a power of this factor.
GLM_POOL_ROWS, GLM_POOL_GROWTH = 4_096, 8
#: A pool has at least this many rows for each variant of a batch, if the cohort has so many.
GLM_ROWS_PER_VARIANT = 8
#: Carriers are listed for one of this many parts of a batch at a time, or for this many variants.
GLM_LISTED_PARTS, GLM_LISTED_VARIANTS = 4, 256
#: A pool has at least TERM_MULTIPLE terms, and a multiple of this. Coarser padding would be costly,
#: since the work of a step grows as their square.
GLM_TERM_MULTIPLE = 4
#: A pool is cut into about this many runs, within these limits on the rows of a run.
GLM_POOL_RUNS, GLM_RUN_ROWS = 1_024, (32, 256)
#: From this many rows in a pool of several fits, and up to this many terms, the loop that inverts
#: the information is unrolled. That saves launches on a GPU, which alone has such pools.
GLM_UNROLLED_ROWS, GLM_UNROLLED_TERMS = 2**18, 32
#: The covariates of the score test, with their constant, are padded to a multiple of the first
#: number and to at least TERM_MULTIPLE, and the points of its saddlepoint to a multiple of the
#: second, so that scans share kernels.
SCAN_TERM_MULTIPLE, SADDLEPOINT_MULTIPLE = 4, 256
#: With up to this many traits, a GPU finds the saddlepoints of all a variant's tests as one batch.
#: That saves launches, but each trait's test then costs as much as the joint one.
SADDLEPOINT_JOINED_TRAITS = 5
#: From this many people, variants with similar missing calls share one refitted null model, since a
#: fit for each pattern would take most of a scan's time. Sharing moves a z-score about as much as
#: one person does, and strong variants are tested again without it.
PEOPLE_TO_SHARE_NULLS = 10_000
#: A reference grid is evaluated about this many rows at a time, to bound the memory of its design.
GRID_ROWS = 50_000
#: A scan's default block holds about this many genotypes. Larger blocks would take more memory and
#: lose more work in a crash, and smaller ones would spend more time on checkpoints.
SCAN_BLOCK_CELLS = 2**26
#: A default block of genes has up to this many times the variants of a scan's, since their masks
#: give fewer rows to test.
GENE_BLOCK_FACTOR = 4
#: SKAT's eigenvalues are padded to the first of these numbers times a power of the second. A batch
#: of its tails holds this many of them.
EIGENVALUE_WIDTHS, EIGENVALUE_CELLS = (8, 4), 512
#: The polygenic model's conjugate gradients take their right-hand sides in batches of this many
#: numbers, since the solver holds about ten arrays of that size.
POLYGENIC_SOLVER_CELLS = 2**25
#: From this many genotypes in the polygenic model, a product with kinship skips the vectors that
#: have converged. With fewer, compiling a narrower kernel would cost more than it saves.
NARROWER_KINSHIP_CELLS = 2**24
#: The leading directions of kinship (rank x traits x people) may hold this many numbers, since
#: every tested variant is multiplied by them.
KINSHIP_DIRECTION_CELLS = 2e7
#: Monte Carlo averages in the polygenic model get more accurate with more people, so each takes
#: (this number / people) vectors, within fixed bounds: for the log determinant of REML, for the
#: variants whose information is solved exactly, and for the trace that close relatives give.
HERITABILITY_PROBE_CELLS = 100_000
CALIBRATION_VARIANT_CELLS = 200_000
RELATIVES_PROBE_CELLS = 40_000
#: Candidates for the polygenic model are screened on at most this many people, which is enough to
#: judge frequency, call rate and linkage disequilibrium.
VARIANT_SCREENING_PEOPLE = 2_000
