#include "histogram.hpp"

#include <cmath>

namespace pairspec {
namespace {

// Returns the width that all the bins have, or 0.
double common_width(const std::vector<double>& edges) {
  const double width = (edges.back() - edges[0]) / double(edges.size() - 1);
  for (std::size_t i = 0; i < edges.size(); ++i)
    if (std::abs(edges[i] - edges[0] - double(i) * width) > 1e-12 * edges.back()) return 0;
  return width;
}

}  // namespace

Histogram::Histogram(const Kernel& kernel, const Weighing& weighing,
                     const std::vector<double>& edges, const Slices& slices, int axis,
                     double radius)
    : kernel_(kernel),
      weighing_(weighing),
      edges2_(edge_group, float(edges[0] * edges[0])),
      sums_((edge_group + edges.size() - 1) * slices.count) {
  for (const double edge : edges) edges2_.push_back(float(edge * edge));
  const double width = common_width(edges);
  bins_ = {slices.pi_max.has_value(),
           axis,
           float(radius * radius),
           int(edges.size()) - 1,
           slices.count,
           float(slices.pi_max.value_or(1)),
           edges2_.data() + edge_group,
           float(edges[0]),
           width > 0 ? round_up(1 / width) : 0,
           sums_.data() + edge_group * slices.count};
}

void Histogram::add(const Primary& primary, const Tile& tile, int multiplicity) {
  const Tally tally = kernel_.bin(primary, tile, weighing_, bins_);
  moments_.pairs += multiplicity * (tally.pairs - tally.coincident);
  moments_.coincident += multiplicity * tally.coincident;
  mirrored_ = multiplicity == 2;
}

Moments Histogram::finish(double weight_unit) {
  Moments moments = moments_;
  for (int bin = 0; bin < bins_.count; ++bin) {
    const double* row = bins_.sums + bin * bins_.slices;
    for (int slice = 0; slice < bins_.slices; ++slice)
      moments.sums.push_back(weight_unit *
                             (row[slice] + mirrored_ * row[bins_.slices - 1 - slice]));
  }
  return moments;
}

}  // namespace pairspec
