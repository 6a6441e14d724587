// Counts pairs into a moment table: the sums of Eq. 2.13, before the bin kernel and Phi.
#pragma once

#include "search.hpp"
#include "table.hpp"

namespace pairspec {

enum class LineOfSight { x, y, z, midpoint, primary, secondary };

struct Settings : Run {
  std::vector<double> edges;  // edges of the radial cells, rising from 0 to the radius
  int orders = group_orders;  // a multiple of group_orders, or fewest_orders
  LineOfSight line_of_sight = LineOfSight::midpoint;
  Range range;  // which primaries to count
};

// Counts the ordered pairs (primary, secondary). Without secondaries, both points are primaries.
// Threads, ranges and shares change the total by float64 rounding only.
Moments count_pairs(const Tree& primaries, const std::optional<Tree>& secondaries,
                    const Settings& settings, Monitor& monitor);

}  // namespace pairspec
