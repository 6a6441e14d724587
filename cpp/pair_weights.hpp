// The weights of pairs that make up for fibre collisions, and the tables that the kernel needs.
#pragma once

#include <cstddef>
#include <vector>

#include "tree.hpp"

namespace pairspec {

// A pair's PIP factor is by_shared[shared bits] * by_kinds[primary's kind][secondary's kind].
struct Pip {
  std::vector<float> by_shared;  // empty without PIP weights
  std::vector<float> by_kinds;
  std::size_t columns = 0;
  std::optional<std::uint32_t> plain_kind = {};  // primaries whose pairs all have the factor 1
};

// A factor that depends on the angle theta between a pair's points, in radians. It is 0 below
// `cut`. Otherwise it is linear in cos(theta) between the nodes, and 1 outside them.
struct Angular {
  double cut = 0;
  std::vector<double> nodes = {}, values = {};
  bool change_only = false;  // count the factor minus 1, which needs only pairs at small angles

  bool used() const { return cut > 0 || !nodes.empty() || change_only; }
  // The angle from which the factor is 1.
  double widest() const { return nodes.empty() || cut > nodes.back() ? cut : nodes.back(); }
};

struct PairWeights {
  Pip pip;
  Angular angular;
  bool odd = false;  // whether to multiply each pair by mu
};

// Checks the weights, and holds the tables of a `Weighing`. The weights must outlive it.
class WeightTables {
 public:
  WeightTables(const PairWeights& weights, const Tree& primaries, const Tree& secondaries);
  Weighing view(bool in_tube) const;

 private:
  const PairWeights& weights_;
  Bits bits_;
  std::vector<Segment> segments_;
  std::vector<std::int32_t> guide_;
};

}  // namespace pairspec
