#include "paint.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "field.hpp"
#include "search.hpp"

namespace pairspec {
namespace {

constexpr int fewest_planes = 16;  // per slab, since a point near a slab's face is visited twice
constexpr int slabs_per_thread = 4;
constexpr int batch = 32;                 // of unsorted points
constexpr std::size_t streams = 8;        // of their rows, which are painted in turn
constexpr std::uint32_t small_node = 64;  // a node this small is painted whole

// The planes [begin, end) of one brick. Only one thread writes to them.
struct Slab {
  std::size_t brick;
  int begin, end;
  float* values;  // of the plane `begin`
};

class Painter {
 public:
  Painter(const Mesh& mesh, const Slab& slab)
      : shares_(mesh.shares),
        axes_(mesh.axes),
        corner_(mesh.corners[slab.brick]),
        slab_(slab),
        low_{double(std::max(1, slab.begin - 2)), 1, 1},
        high_{double(std::min(mesh.shape[0] - 2, slab.end + 1)), mesh.shape[1] - 2.0,
              mesh.shape[2] - 2.0},
        row_(mesh.shape[2]),
        plane_(row_ * mesh.shape[1]) {}

  void run(const Tree& points, double factor, const Monitor& monitor) const {
    const float scale = float(factor * points.weight_unit);
    for (const Node *node = points.nodes, *last = node + node->span;
         node < last && !monitor.stopped();) {
      const bool near = may_reach(node->bounds), small = node->size() <= small_node;
      if (near && small)
        for (std::uint32_t i = node->begin; i < node->end; ++i)
          add(points.position(i), scale * points.points.w[i]);
      node += near && !small ? 1 : node->span;
    }
  }

  void run(const std::vector<Tree>& trees, double factor, const Monitor& monitor) const {
    for (const Tree& points : trees) run(points, factor, monitor);
  }

  // Most points have all their mesh cells in the slab. Their shares are first computed for a whole
  // batch, and then added, so that the processor can work on several points at once.
  // Neighbouring rows are often neighbours in space, and would wait for each other's mesh cells. So
  // the rows are visited in a fixed order that jumps between several streams.
  [[gnu::always_inline]] void run(const Unsorted& points, double factor,
                                  const Monitor& monitor) const {
    using Doubles = double __attribute__((vector_size(32)));
    using Ints = std::int32_t __attribute__((vector_size(16)));
    const auto& [a, b, c] = axes_;
    const Doubles of_x{a[0], b[0], c[0]}, of_y{a[1], b[1], c[1]}, of_z{a[2], b[2], c[2]};
    const Doubles corner{corner_[0], corner_[1], corner_[2]};
    const unsigned first = slab_.begin + 1, row = unsigned(row_), rows = unsigned(high_[1]) - 1;
    const unsigned planes = std::max(std::min(int(high_[0]), slab_.end - 2) - int(first), 0);
    const Shares polynomials = shares_;
    const std::size_t plane = plane_;
    const Vec3 box = points.box;
    struct {
      Four across, down, along;
      float* cells;
    } waiting[batch], *next = waiting;
    const auto add_waiting = [&] {
      for (auto* point = waiting; point < next; ++point)
#pragma GCC unroll 4
        for (int p = 0; p < 4; ++p)
          add_plane(point->cells + p * plane, row, point->along * point->across[p], point->down);
      next = waiting;
    };
    const std::size_t size = points.size;
    const std::size_t jump = size / streams + 9;  // caches are slow with a power of two
    for (std::size_t done = 0, n = 0, start = 0; done < size && (done % 1024 || !monitor.stopped());
         ++done, n = n + jump < size ? n + jump : ++start) {
      Vec3 x;
#pragma GCC unroll 3
      for (int axis = 0; axis < 3; ++axis)
        x[axis] = wrapped(points.positions[3 * n + axis], box[axis]);
      const float weight = float(factor * points.weights[n]);
      const Doubles places = of_x * x[0] + of_y * x[1] + of_z * x[2] - corner;
      const Ints own = __builtin_convertvector(places, Ints);
      const unsigned i = own[0] - first, j = own[1] - 1u, k = own[2] - 1u;
      if (__builtin_expect(i >= planes || j >= rows || k >= row - 3, 0)) {
        if (places[0] < low_[0] || places[0] >= high_[0]) continue;
        add_waiting();  // this keeps the sequence of the points, whatever the slabs are
        add_at({places[0], places[1], places[2]}, weight);
        continue;
      }
      const Four t = __builtin_convertvector(places - __builtin_convertvector(own, Doubles), Four);
      next->across = shares_at(polynomials, t[0]), next->down = shares_at(polynomials, t[1]);
      next->along = shares_at(polynomials, t[2]) * weight;
      next->cells = slab_.values + i * plane + std::size_t(j) * row + k;
      if (++next == waiting + batch) add_waiting();
    }
    add_waiting();
  }

  void run(const Placed& points) const {
    const float *x = points.places, *y = x + points.size, *z = y + points.size;
    const auto first_from = [&](double plane) {
      return std::partition_point(x, y, [=](float place) { return place < plane; }) - x;
    };
    for (auto i = first_from(low_[0]), end = first_from(high_[0]); i < end; ++i)
      add_at({x[i], y[i], z[i]}, points.weights[i]);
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

  void add(const Vec3& x, float weight) const {
    const auto place = [&](int axis) { return dot(axes_[axis], x) - corner_[axis]; };
    add_at({place(0), place(1), place(2)}, weight);
  }

  [[gnu::always_inline]] void add_at(const Vec3& places, float weight) const {
    int first[3];
    Four shares[3];
    for (int axis = 0; axis < 3; ++axis) {
      const double place = places[axis];
      if (!(place >= low_[axis] && place < high_[axis])) return;
      first[axis] = int(place) - 1;
      shares[axis] = shares_at(shares_, float(place - int(place)));
    }
    const Four along = shares[2] * weight;
    for (int i = std::max(0, slab_.begin - first[0]); i < std::min(4, slab_.end - first[0]); ++i) {
      float* cells =
          slab_.values + (first[0] + i - slab_.begin) * plane_ + first[1] * row_ + first[2];
      add_plane(cells, row_, along * shares[0][i], shares[1]);
    }
  }

  [[gnu::always_inline]] static void add_plane(float* cells, std::size_t row, Four along, Four y) {
    Four sums[4];
    for (int j = 0; j < 4; ++j) std::memcpy(&sums[j], cells + j * row, sizeof(Four));
    for (int j = 0; j < 4; ++j) sums[j] += along * y[j];
    for (int j = 0; j < 4; ++j) std::memcpy(cells + j * row, &sums[j], sizeof(Four));
  }

  const Shares shares_;
  const std::array<Vec3, 3> axes_;
  const Vec3 corner_;
  const Slab slab_;
  const Vec3 low_, high_;  // the slab takes the points between these, in units of mesh cells
  const std::size_t row_, plane_;
};

static_assert(small_node >= leaf_size);

void paint_slab(const Painter& painter, const std::vector<Tree>& trees, double factor,
                const Monitor& monitor) {
  painter.run(trees, factor, monitor);
}

PAIRSPEC_WIDE void paint_slab(const Painter& painter, const Unsorted& points, double factor,
                              const Monitor& monitor) {
  painter.run(points, factor, monitor);
}

template <class Points>
void paint_slabs(const Points& points, double factor, const Mesh& mesh, int threads, int slabs_each,
                 Monitor& monitor) {
  require(threads > 0, "there must be at least one thread");
  const int planes = std::max(fewest_planes, mesh.shape[0] / slabs_each / threads + 1);
  std::vector<Slab> slabs;
  for (std::size_t brick = 0; brick < mesh.corners.size(); ++brick)
    for (int begin = 0; begin < mesh.shape[0]; begin += planes)
      slabs.push_back(
          {brick, begin, std::min(begin + planes, mesh.shape[0]),
           mesh.values + (brick * mesh.shape[0] + begin) * mesh.shape[1] * mesh.shape[2]});

  monitor.expect(slabs.size());
  in_turn(slabs.size(), threads, [&](std::size_t slab) {
    paint_slab(Painter(mesh, slabs[slab]), points, factor, monitor);
    monitor.advance(1);
  });
}

}  // namespace

void paint(const std::vector<Tree>& trees, double factor, const Mesh& mesh, int threads,
           Monitor& monitor) {
  paint_slabs(trees, factor, mesh, threads, slabs_per_thread, monitor);
}

void paint(const Unsorted& points, double factor, const Mesh& mesh, int threads, Monitor& monitor) {
  paint_slabs(points, factor, mesh, threads, 1, monitor);  // every slab must look at every point
}

void paint(const Placed& points, const Mesh& planes, int first) {
  const int end = first + planes.shape[0];
  Mesh whole = planes;
  whole.shape[0] = end + 3;  // the points just beyond the last plane reach back to it
  Painter(whole, {0, first, end, planes.values}).run(points);
}

void read_vectors(const Mesh& mesh, const double* positions, std::size_t size, double* vectors) {
  for (std::size_t point = 0; point < size; ++point, positions += 3, vectors += 3) {
    std::size_t offsets[3][4], stride = 4;
    Four shares[3];
    for (int axis = 2; axis >= 0; stride *= mesh.shape[axis--]) {
      const int side = mesh.shape[axis];
      double place =
          dot(mesh.axes[axis], {positions[0], positions[1], positions[2]}) - mesh.corners[0][axis];
      if (!(place >= 0 && place < side)) place -= side * std::floor(place / side);
      const int own = place >= 0 && place < side ? int(place) : 0;  // rounding may give `side`
      shares[axis] = shares_at(mesh.shares, place < side ? float(place - own) : 0);
      for (int i = 0, cell = (own ? own : side) - 1; i < 4; ++i) {
        offsets[axis][i] = cell * stride;
        if (++cell == side) cell = 0;
      }
    }
    Four sum = {};
    for (int i = 0; i < 4; ++i)
      for (int j = 0; j < 4; ++j) {
        Four row[4];
        for (int k = 0; k < 4; ++k)
          std::memcpy(&row[k], mesh.values + offsets[0][i] + offsets[1][j] + offsets[2][k],
                      sizeof(Four));
        const Four z = shares[2];
        sum += (row[0] * z[0] + row[1] * z[1] + (row[2] * z[2] + row[3] * z[3])) *
               (shares[0][i] * shares[1][j]);
      }
    for (int axis = 0; axis < 3; ++axis) vectors[axis] = sum[axis];
  }
}

}  // namespace pairspec
