#include "tree.hpp"

#include <algorithm>
#include <cmath>

namespace pairspec {
namespace {

double distance(const Vec3& a, const Vec3& b, const std::optional<Vec3>& box) {
  double sum = 0;
  for (int axis = 0; axis < 3; ++axis) {
    const double d = std::abs(a[axis] - b[axis]);
    const double nearest = box ? std::min(d, (*box)[axis] - d) : d;
    sum += nearest * nearest;
  }
  return std::sqrt(sum);
}

std::array<double, 2> neighbours_of(const Tree& tree, std::uint32_t row, double radius,
                                    const std::optional<Vec3>& box) {
  const Vec3 probe = tree.position(row);
  std::array<double, 2> found = {-1, 0};  // -1, because the probe will count itself
  const auto add = [&](std::uint32_t begin, std::uint32_t end) {
    found[0] += end - begin;
    found[1] += end - std::clamp(row + 1, begin, end);
  };
  for (const Node *node = tree.nodes, *last = node + node->span; node < last;) {
    const auto& [low, high] = node->bounds;
    const Vec3 centre = {(low[0] + high[0]) / 2, (low[1] + high[1]) / 2, (low[2] + high[2]) / 2};
    const double away = distance(probe, centre, box), reach = distance(low, centre, {});
    // As an approximation, a small node counts as either fully inside or fully outside.
    const bool settled = std::abs(away - radius) > reach || reach < radius / 3;
    if (settled && away < radius) add(node->begin, node->end);
    if (!settled && node->is_leaf())
      for (std::uint32_t i = node->begin; i < node->end; ++i)
        if (distance(probe, tree.position(i), box) < radius) add(i, i + 1);
    node += settled ? node->span : 1;
  }
  return found;
}

}  // namespace

int Bounds::longest_axis() const {
  const int axis = side(1) > side(0) ? 1 : 0;
  return side(2) > side(axis) ? 2 : axis;
}

std::vector<std::array<double, 2>> neighbours(const Tree& tree, double radius,
                                              const std::optional<Vec3>& box, int probes) {
  std::vector<std::array<double, 2>> found;
  for (int probe = 0; probe < probes; ++probe) {
    const auto row = static_cast<std::uint32_t>((probe + 0.5) / probes * tree.root().size());
    found.push_back(neighbours_of(tree, row, radius, box));
  }
  return found;
}

}  // namespace pairspec
