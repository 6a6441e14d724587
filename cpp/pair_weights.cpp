#include "pair_weights.hpp"

#include <cmath>
#include <cstring>

#include "search.hpp"

namespace pairspec {
namespace {

double versine(double theta) { return 2 * std::pow(std::sin(theta / 2), 2); }

}  // namespace

WeightTables::WeightTables(const PairWeights& weights, const Tree& primaries,
                           const Tree& secondaries)
    : weights_(weights), bits_(secondaries.bits) {
  if (const auto& by_shared = weights.pip.by_shared; !by_shared.empty())
    require(bits_.words && primaries.bits.words && primaries.bits.width == bits_.width &&
                by_shared.size() > 64 * std::size_t(bits_.width),
            "PIP weights need bits of one length, and a weight for any number of shared bits");

  const auto &nodes = weights.angular.nodes, &values = weights.angular.values;
  require(nodes.size() == values.size() && std::is_sorted(nodes.begin(), nodes.end()),
          "angular weights need one value at each of their rising angles");
  if (nodes.empty()) return;
  segments_.push_back({0, 1, 0});
  for (std::size_t i = 0; i + 1 < nodes.size(); ++i) {
    const double start = versine(nodes[i]), width = versine(nodes[i + 1]) - start;
    if (width > 1e-30)
      segments_.push_back(
          {float(start), float(values[i]), float((values[i + 1] - values[i]) / width)});
  }
  segments_.push_back({float(versine(nodes.back())), 1, 0});
  segments_.push_back({far, 1, 0});

  // The bits of positive floats rise with their values, so the guide has logarithmic steps.
  std::int32_t segment = 0;
  float start = 0;
  for (std::uint32_t step = 0; start <= 2; ++step) {
    const std::uint32_t bits = step << guide_shift;
    std::memcpy(&start, &bits, sizeof start);
    while (start >= segments_[segment + 1].start) ++segment;
    guide_.push_back(segment);
  }
}

Weighing WeightTables::view(bool in_tube) const {
  const Angular& angular = weights_.angular;
  return {in_tube || angular.used(),
          weights_.pip.by_shared.empty() ? nullptr : weights_.pip.by_shared.data(),
          bits_,
          angular.used(),
          float(versine(angular.cut)),
          segments_.empty() ? nullptr : segments_.data(),
          guide_.data(),
          float(angular.change_only),
          weights_.odd};
}

}  // namespace pairspec
