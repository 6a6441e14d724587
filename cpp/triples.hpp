// Counts triples into a triple table (the sums of Eq. 7.12), in a time that grows as for pairs.
//
// By the addition theorem of spherical harmonics, a sum of L_l(cos theta) over two neighbours is a
// product of two sums over one. The terms in which both are the same point are then subtracted.
#pragma once

#include "search.hpp"

namespace pairspec {

// One of the catalogues whose weighted sum is counted, as D and R are in D - R.
struct Field {
  Tree tree;
  double factor = 1;  // multiplies the weights
  Range centres;
};

struct TripleSettings : Run {
  double radius = 1;
  int radial = radial_group;       // a multiple of radial_group
  int orders = 1;                  // l = 0 ... orders - 1
  std::vector<double> edges = {};  // of sharp bins, which then are the radial functions
  std::vector<Coupling> couplings = {};
  int axis = -1;  // their line of sight, or -1 for the direction of the centre
};

// Sums over centres i, and ordered pairs (j, k) of their neighbours.
struct TripleMoments {
  // [l][n][m]: the sum of w_i w_j w_k f_n(r_ij) f_m(r_ik) L_l(cos theta), where f_n is the window
  // times the Chebyshev polynomial T_n(2 r / radius - 1), or else is 1 in bin n. After the orders l
  // come the same sums for each coupling, which takes the place of L_l.
  std::vector<double> sums;
  std::uint64_t pairs = 0;       // the number of pairs of a centre and a neighbour
  std::uint64_t coincident = 0;  // such pairs at zero separation, which are left out
  double coincident_weight = 0;  // their sum of w_i w_j

  TripleMoments& operator+=(const TripleMoments& other);
};

// Threads, ranges and shares change the total by float64 rounding only.
TripleMoments count_triples(const std::vector<Field>& fields, const TripleSettings& settings,
                            Monitor& monitor);

}  // namespace pairspec
