"""Counting pairs and triples: catalogues go in, and moment tables or histograms come out."""

from pairspec.counting.angular import AngularWeights, Weighting
from pairspec.counting.binned import BinnedCounts
from pairspec.counting.checks import check_countable, check_counts, check_randoms_match
from pairspec.counting.counts import PairCounts, Prepared, check_footprint, count_term, log_counts
from pairspec.counting.far_pairs import FarPairs, Join
from pairspec.counting.histogram import BinLayout, Histogram
from pairspec.counting.kernel import KERNEL_VERSION, Engine, Progress, count, instruction_sets
from pairspec.counting.layout import Layout
from pairspec.counting.mesh_record import MeshRecord
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.randoms import default_subsets, outer_share_for, split_randoms
from pairspec.counting.terms import mixed_terms_of, roles_of
from pairspec.counting.triple_table import TripleCounts, TripleLayout, TripleTable
from pairspec.counting.triples import count_triple_term
