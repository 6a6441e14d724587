// Histograms of pairs in (s, mu) or in (r_p, pi), whose bins have sharp edges.
#pragma once

#include <optional>
#include <vector>

#include "table.hpp"

namespace pairspec {

// Bins of equal width: in pi from -pi_max to pi_max, or without `pi_max` in mu from -1 to 1.
struct Slices {
  int count;
  std::optional<double> pi_max;
};

// One thread's histogram. It has the interface of `Accumulator`, but adds in float64.
class Histogram {
 public:
  // `axis` is the line of sight of a box, or -1. `radius` is the largest separation in any bin.
  Histogram(const Kernel& kernel, const Weighing& weighing, const std::vector<double>& edges,
            const Slices& slices, int axis, double radius);

  void restart(std::uint32_t) {}
  // With a multiplicity of 2, each pair also stands for the reversed pair.
  void add(const Primary& primary, const Tile& tile, int multiplicity);
  Moments finish(double weight_unit);

 private:
  const Kernel& kernel_;
  Weighing weighing_;
  Bins bins_;
  std::vector<float> edges2_;
  std::vector<double> sums_;
  Moments moments_;
  bool mirrored_ = false;
};

}  // namespace pairspec
