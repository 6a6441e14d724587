// Importance sampling of the covariance's three- and four-point integrals Omega (Eq. 5.13).
//
// The four points form a cycle: a bin kernel joins i to j, xi joins j to l, a bin kernel joins l to
// k, and xi joins k to i. Once j and k are drawn, the sums over i and over l are independent. So
// two "clouds" of n drawn points give n^2 quadruples, as the outer product of two vectors.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "tree.hpp"

namespace pairspec {

// A function of r and |mu|, tabulated at even steps of sqrt(r) and |mu|. It is zero beyond `reach`.
struct Surface {
  const double* values;  // with shape (radii, cosines)
  int radii, cosines;
  double reach;

  double operator()(double r, double mu) const;
};

// The chance of drawing a point at distance r. It has cosines = 1, and must not rise with r.
using Rate = Surface;

// The points i or l. Each is joined to one of j and k by xi, and to the other by a bin kernel.
struct Leg {
  Tree points;
  Surface xi, inverse_density;
  Rate rate;
};

struct Cycle {
  Tree j, k;
  Rate rate;  // for drawing k around j
  Leg i, l;   // i is drawn around k, and l around j
  // Bin kernels use the basis [order][cell][n] of (2 ell + 1) L_ell(mu) t^n / F, with |t| <= 1/2.
  std::vector<double> edges;
  int orders;
  std::optional<Vec3> box;  // the line of sight is z in a box, and the mid-point in a survey

  int size() const { return orders * 2 * (static_cast<int>(edges.size()) - 1); }
};

// Sums over the drawn (j, k), divided by the number of j. Weights are in the trees' units.
struct CycleSums {
  std::vector<float> left, right;  // one row for each (j, k); the four-point sum is left^T right
  std::vector<double> i_is_k;      // three-point sum with i = k, as [basis of i][basis of l]
  std::vector<double> l_is_j;      // three-point sum with l = j, as [basis of l][basis of i]
};

// Draws `centres` points j, evenly through the tree. The four points of a quadruple are distinct.
CycleSums sample_cycle(const Cycle& cycle, int centres, std::uint64_t seed);

}  // namespace pairspec
