#include "omega.hpp"

#include <algorithm>
#include <cmath>
#include <random>
#include <stdexcept>

namespace pairspec {
namespace {

constexpr int most_orders = 5;
constexpr double most_from_node = 3;  // a node expected to give more points is split further

struct Drawn {
  std::uint32_t row;
  Vec3 position;
  double weight;  // the point's weight divided by its chance of being drawn
};

struct Separation {
  double r, mu;
};

// The few basis functions that are not zero for one pair, and their values.
struct Entries {
  int size = 0, index[2 * most_orders];
  double value[2 * most_orders];
};

class Sampler {
 public:
  Sampler(const Cycle& cycle, std::uint64_t seed)
      : cycle_(cycle), size_(cycle.size()), engine_(seed), a_(size_), b_(size_) {
    sums_.i_is_k.resize(std::size_t(size_) * size_);
    sums_.l_is_j.resize(std::size_t(size_) * size_);
    const std::size_t steps = 4 * cycle.edges.size();
    for (std::size_t step = 0; step <= steps; ++step) {
      const double r = cycle.edges.back() * double(step) / double(steps) * (1 - 1e-12);
      const auto above = std::upper_bound(cycle.edges.begin(), cycle.edges.end(), r);
      guide_.push_back(static_cast<int>(above - cycle.edges.begin()) - 1);
    }
  }

  CycleSums run(int centres) {
    const double stride = double(cycle_.j.root().size()) / centres;
    for (int centre = 0; centre < centres; ++centre) {
      const auto row = std::min(static_cast<std::uint32_t>((centre + uniform()) * stride),
                                cycle_.j.root().size() - 1);
      const Vec3 j = cycle_.j.position(row);
      draw(cycle_.k, j, cycle_.rate, partners_);
      draw_cloud(cycle_.l, j, around_j_);
      for (const Drawn& k : partners_) add(j, cycle_.j.points.w[row], k, 1.0 / centres);
    }
    return std::move(sums_);
  }

 private:
  double uniform() { return double(engine_() >> 11) * 0x1p-53; }

  double offset(double from, double to, int axis) const {
    const double d = to - from;
    return cycle_.box ? d - (*cycle_.box)[axis] * std::round(d / (*cycle_.box)[axis]) : d;
  }

  Separation separation(const Vec3& a, const Vec3& b) const {
    double r2 = 0, dot = 0, norm2 = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const double d = offset(a[axis], b[axis], axis);
      const double sight = cycle_.box ? axis == 2 : a[axis] + b[axis];
      r2 += d * d, dot += d * sight, norm2 += sight * sight;
    }
    const double mu2 = r2 * norm2 > 0 ? dot * dot / (r2 * norm2) : 0;
    return {std::sqrt(r2), std::sqrt(std::min(mu2, 1.0))};
  }

  double gap(const Vec3& x, const Bounds& bounds) const {
    double sum = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const double half = bounds.side(axis) / 2;
      const double d = std::abs(offset(x[axis], bounds.low[axis] + half, axis)) - half;
      sum += d > 0 ? d * d : 0;
    }
    return std::sqrt(sum);
  }

  // Draws each point with the chance `rate`, in tree order. Even steps from a random start pick
  // candidates, which spreads them evenly in space. Some are then rejected, to give the exact rate.
  void draw(const Tree& tree, const Vec3& centre, const Rate& rate, std::vector<Drawn>& drawn) {
    drawn.clear();
    double tooth = uniform();
    for (const Node *node = tree.nodes, *last = node + node->span; node < last;) {
      const double most = rate(gap(centre, node->bounds), 0), length = most * node->size();
      if (length > most_from_node && !node->is_leaf()) {
        ++node;
        continue;
      }
      for (; tooth < length; tooth += 1) {
        const auto row = std::min(node->begin + std::uint32_t(tooth / most), node->end - 1);
        drawn.push_back({row, {}, most});
      }
      tooth -= length;
      node += node->span;
    }
    for (Drawn& point : drawn) point.position = tree.position(point.row);  // loads run together
    std::size_t kept = 0;
    for (const Drawn& point : drawn) {
      const double r = separation(centre, point.position).r, chance = rate(r, 0);
      if (r > 0 && uniform() * point.weight < chance)
        drawn[kept++] = {point.row, point.position, tree.points.w[point.row] / chance};
    }
    drawn.resize(kept);
  }

  void draw_cloud(const Leg& leg, const Vec3& centre, std::vector<Drawn>& cloud) {
    draw(leg.points, centre, leg.rate, cloud);
    for (Drawn& point : cloud) {
      const auto [r, mu] = separation(centre, point.position);
      point.weight *= leg.xi(r, mu);
    }
  }

  Entries kernel(const Vec3& a, const Vec3& b, const Leg& leg) const {
    Entries entries;
    const auto [r, mu] = separation(a, b);
    const auto& edges = cycle_.edges;
    if (r == 0 || r >= edges.back()) return entries;
    int cell = guide_[std::size_t(r / edges.back() * double(guide_.size() - 1))];
    while (r >= edges[cell + 1]) ++cell;
    const double t = (r - edges[cell]) / (edges[cell + 1] - edges[cell]) - 0.5;

    // Each is (2 ell + 1) L_ell, as a polynomial in mu^2.
    const double x = mu * mu, phi = leg.inverse_density(r, mu);
    const double legendre[most_orders] = {
        1, 2.5 * (3 * x - 1), 1.125 * ((35 * x - 30) * x + 3),
        0.8125 * (((231 * x - 315) * x + 105) * x - 5),
        17.0 / 128 * ((((6435 * x - 12012) * x + 6930) * x - 1260) * x + 35)};
    for (int order = 0; order < cycle_.orders; ++order) {
      for (int n = 0; n < 2; ++n) {
        entries.index[entries.size] = order * (size_ / cycle_.orders) + 2 * cell + n;
        entries.value[entries.size++] = legendre[order] * phi * (n ? t : 1);
      }
    }
    return entries;
  }

  void sum_over(const std::vector<Drawn>& cloud, const Vec3& centre, const Leg& leg,
                std::vector<double>& sum) const {
    std::fill(sum.begin(), sum.end(), 0.0);
    for (const Drawn& point : cloud) {
      const Entries entries = kernel(centre, point.position, leg);
      for (int e = 0; e < entries.size; ++e)
        sum[entries.index[e]] += point.weight * entries.value[e];
    }
  }

  // A point in both clouds stays in a random one, with twice its weight, so that i is never l.
  void share_out(std::vector<Drawn>& ours, std::vector<Drawn>& theirs) {
    auto other = theirs.begin();
    for (Drawn& point : ours) {
      while (other != theirs.end() && other->row < point.row) ++other;
      if (other == theirs.end() || other->row != point.row) continue;
      const bool heads = engine_() & 1;
      point.weight *= 2 * heads;
      other->weight *= 2 * !heads;
    }
  }

  void add(const Vec3& j, double weight_j, const Drawn& k, double share) {
    draw_cloud(cycle_.i, k.position, around_k_);
    copy_ = around_j_;
    if (cycle_.i.points.nodes == cycle_.l.points.nodes) share_out(around_k_, copy_);
    sum_over(around_k_, j, cycle_.i, a_);
    sum_over(copy_, k.position, cycle_.l, b_);

    const double weight = share * weight_j * k.weight;
    for (int e = 0; e < size_; ++e) {
      sums_.left.push_back(static_cast<float>(weight * a_[e]));
      sums_.right.push_back(static_cast<float>(b_[e]));
    }
    add_triples(kernel(j, k.position, cycle_.i), weight * cycle_.k.points.w[k.row], b_,
                sums_.i_is_k);
    add_triples(kernel(j, k.position, cycle_.l), weight * weight_j, a_, sums_.l_is_j);
  }

  void add_triples(const Entries& entries, double weight, const std::vector<double>& sum,
                   std::vector<double>& matrix) const {
    for (int e = 0; e < entries.size; ++e) {
      double* row = &matrix[std::size_t(entries.index[e]) * size_];
      const double factor = weight * entries.value[e];
      for (int column = 0; column < size_; ++column) row[column] += factor * sum[column];
    }
  }

  const Cycle& cycle_;
  const int size_;
  std::mt19937_64 engine_;
  std::vector<int> guide_;  // for evenly spaced radii, the radial cell at which to start a search
  std::vector<Drawn> partners_, around_j_, around_k_, copy_;
  std::vector<double> a_, b_;
  CycleSums sums_;
};

}  // namespace

double Surface::operator()(double r, double mu) const {
  if (!(r < reach)) return 0;
  const double x = std::sqrt(r / reach) * (radii - 1), y = mu * (cosines - 1);
  const int row = std::min(int(x), radii - 2), column = std::max(std::min(int(y), cosines - 2), 0);
  const auto along = [&](const double* at) {
    return cosines == 1 ? *at : at[0] + (y - column) * (at[1] - at[0]);
  };
  const double* corner = values + row * cosines + column;
  const double low = along(corner);
  return low + (x - row) * (along(corner + cosines) - low);
}

CycleSums sample_cycle(const Cycle& cycle, int centres, std::uint64_t seed) {
  const auto& edges = cycle.edges;
  if (centres < 1 || cycle.orders < 1 || cycle.orders > most_orders || edges.size() < 2 ||
      edges[0] != 0 || !std::is_sorted(edges.begin(), edges.end()))
    throw std::invalid_argument("sampling needs centres, 1 to 5 orders, and edges rising from 0");
  return Sampler(cycle, seed).run(centres);
}

}  // namespace pairspec
