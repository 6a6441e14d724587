#include "paint.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "search.hpp"

namespace pairspec {
namespace {

using Four = float __attribute__((vector_size(16)));

constexpr int fewest_planes = 16;  // per slab, since a point near a slab's face is visited twice
constexpr int slabs_per_thread = 4;
constexpr std::uint32_t small_node = 64;  // a node this small is painted whole

// The planes [begin, end) of one brick. Only one thread writes to them.
struct Slab {
  std::size_t brick;
  int begin, end;
};

double dot(const Vec3& a, const Vec3& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

// Returns the shares of the mesh cells at -1, 0, 1 and 2, for a point at t between 0 and 1.
Four spline(float t) {
  const Four cubic = {-1, 3, -3, 1}, square = {3, -6, 3, 0}, linear = {-3, 0, 3, 0};
  return (((cubic * t + square) * t + linear) * t + Four{1, 4, 1, 0}) * (1.0f / 6);
}

class Painter {
 public:
  Painter(const Tree& points, double factor, const Mesh& mesh, const Slab& slab)
      : points_(points),
        factor_(float(factor * points.weight_unit)),
        axes_(mesh.axes),
        corner_(mesh.corners[slab.brick]),
        slab_(slab),
        low_{double(std::max(1, slab.begin - 2)), 1, 1},
        high_{double(std::min(mesh.shape[0] - 2, slab.end + 1)), mesh.shape[1] - 2.0,
              mesh.shape[2] - 2.0},
        row_(mesh.shape[2]),
        plane_(row_ * mesh.shape[1]),
        values_(mesh.values + slab.brick * plane_ * mesh.shape[0]) {}

  void run(const Monitor& monitor) const {
    for (const Node *node = points_.nodes, *last = node + node->span;
         node < last && !monitor.stopped();) {
      const bool near = may_reach(node->bounds), small = node->size() <= small_node;
      if (near && small)
        for (std::uint32_t i = node->begin; i < node->end; ++i) add(i);
      node += near && !small ? 1 : node->span;
    }
  }

 private:
  bool may_reach(const Bounds& bounds) const {
    for (int axis = 0; axis < 3; ++axis) {
      double low = -corner_[axis], high = low;
      for (int i = 0; i < 3; ++i) {
        const double a = axes_[axis][i] * bounds.low[i], b = axes_[axis][i] * bounds.high[i];
        low += std::min(a, b), high += std::max(a, b);
      }
      if (high < low_[axis] - 0.01 || low > high_[axis] + 0.01) return false;  // room for rounding
    }
    return true;
  }

  void add(std::uint32_t point) const {
    const Vec3 x = points_.position(point);
    int first[3];
    Four shares[3];
    for (int axis = 0; axis < 3; ++axis) {
      const double place = dot(axes_[axis], x) - corner_[axis];
      if (!(place >= low_[axis] && place < high_[axis])) return;
      first[axis] = int(place) - 1;
      shares[axis] = spline(float(place - int(place)));
    }
    const Four along = shares[2] * (factor_ * points_.points.w[point]);
    for (int i = std::max(0, slab_.begin - first[0]); i < std::min(4, slab_.end - first[0]); ++i) {
      float* cells = values_ + (first[0] + i) * plane_ + first[1] * row_ + first[2];
      Four sums[4];
      for (int j = 0; j < 4; ++j) std::memcpy(&sums[j], cells + j * row_, sizeof(Four));
      for (int j = 0; j < 4; ++j) sums[j] += along * shares[0][i] * shares[1][j];
      for (int j = 0; j < 4; ++j) std::memcpy(cells + j * row_, &sums[j], sizeof(Four));
    }
  }

  const Tree points_;
  const float factor_;
  const std::array<Vec3, 3> axes_;
  const Vec3 corner_;
  const Slab slab_;
  const Vec3 low_, high_;  // the slab takes the points between these, in units of mesh cells
  const std::size_t row_, plane_;
  float* const values_;
};

static_assert(small_node >= leaf_size);

}  // namespace

void paint(const Tree& points, double factor, const Mesh& mesh, int threads, Monitor& monitor) {
  require(threads > 0, "there must be at least one thread");
  const int planes = std::max(fewest_planes, mesh.shape[0] / slabs_per_thread / threads + 1);
  std::vector<Slab> slabs;
  for (std::size_t brick = 0; brick < mesh.corners.size(); ++brick)
    for (int begin = 0; begin < mesh.shape[0]; begin += planes)
      slabs.push_back({brick, begin, std::min(begin + planes, mesh.shape[0])});

  monitor.expect(slabs.size());
  std::atomic<std::size_t> next{0};
  in_parallel(int(std::min(std::size_t(threads), slabs.size())), [&](int) {
    for (std::size_t slab; (slab = next++) < slabs.size(); monitor.advance(1))
      Painter(points, factor, mesh, slabs[slab]).run(monitor);
  });
}

}  // namespace pairspec
