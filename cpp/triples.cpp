#include "triples.hpp"

#include <cmath>

#include "dispatch.hpp"

namespace pairspec {
namespace {

constexpr std::uint32_t largest_block = leaf_size;  // so that its expansions fit in the L2 cache

struct Task {
  const Field* field;
  const Node* node;
};

// Returns the recurrence of the harmonics: for each m, a factor from degree m - 1 to m, and two for
// each higher degree. With this (Schmidt's) normalisation, their products sum over m to L_l.
std::vector<float> recurrence_factors(int orders) {
  std::vector<float> factors;
  for (int m = 0; m < orders; ++m) {
    factors.push_back(m < 2 ? 1 : float(std::sqrt(1 - 0.5 / m)));
    for (int l = m + 1; l < orders; ++l) {
      const double scale = 1 / std::sqrt(l * l - m * m);
      factors.push_back(float((2 * l - 1) * scale));
      factors.push_back(float(std::sqrt((l - 1) * (l - 1) - m * m) * scale));
    }
  }
  return factors;
}

// Returns the edges of the sharp bins, followed by those of empty bins. It may return none.
std::vector<float> padded_edges(const TripleSettings& settings) {
  std::vector<float> edges(settings.edges.begin(), settings.edges.end());
  if (!edges.empty()) edges.resize(settings.radial + 1, edges.back());
  return edges;
}

int sights_of(const TripleSettings& settings) {
  int largest = 0;
  for (const Coupling& coupling : settings.couplings) largest = std::max(largest, coupling.sight);
  return largest / 2 + 1;
}

// Sets the frame whose polar axis lies along `sight`. A centre at the observer takes the z axis.
void set_frame(const Vec3& sight, Centre& centre) {
  const double polar = std::atan2(std::hypot(sight[0], sight[1]), sight[2]);
  const double azimuth = std::atan2(sight[1], sight[0]);
  const double c = std::cos(polar), s = std::sin(polar);
  const double x = std::cos(azimuth), y = std::sin(azimuth);
  const double frame[3][3] = {{c * x, c * y, -s}, {-y, x, 0}, {s * x, s * y, c}};
  for (int i = 0; i < 9; ++i) centre.frame[i / 3][i % 3] = float(frame[i / 3][i % 3]);
}

class Worker {
 public:
  Worker(const std::vector<Field>& fields, const TripleSettings& settings, const Kernel& kernel,
         Monitor& monitor)
      : fields_(fields),
        settings_(settings),
        kernel_(kernel),
        search_(kernel, settings.radius, settings, monitor),
        factors_(recurrence_factors(settings.orders)),
        edges_(padded_edges(settings)),
        basis_{float(settings.radius),
               settings.radial,
               settings.orders,
               (settings.orders * settings.orders + 3) / 4 * 4,
               sights_of(settings),
               factors_.data(),
               edges_.empty() ? nullptr : edges_.data()},
        groups_((basis_.harmonics + 2 * basis_.sights) * basis_.radial / radial_group),
        expansions_(largest_block * groups_),
        own_(2 * basis_.sights * settings.radial) {
    for (const Field& field : fields)
      unit_ = std::max(unit_, std::abs(field.factor) * field.tree.weight_unit);
    moments_.sums.resize((settings.orders + settings.couplings.size()) * settings.radial *
                         settings.radial);
  }

  void count(const Task& task) {
    search_.for_each_block(task.field->tree, *task.node, largest_block,
                           [&](const Block& block) { count_block(*task.field, block); });
  }

  TripleMoments finish() {
    const int size = basis_.radial;
    const auto finished = [&](double sum, int sight, int n, int m) {
      return (sum - own(sight, n, m)) * unit_ * unit_ * unit_;
    };
    for (int l = 0; l < basis_.orders; ++l) {
      double* sums = table(l);
      for (int n = 0; n < size; ++n) {
        for (int m = n; m < size; ++m)
          sums[n * size + m] = sums[m * size + n] = finished(sums[n * size + m], 0, n, m);
      }
    }
    int index = basis_.orders;
    for (const Coupling& coupling : settings_.couplings) {
      double* sums = table(index++);
      for (int i = 0; i < size * size; ++i)
        sums[i] = finished(sums[i], coupling.sight, i / size, i % size);
    }
    moments_.coincident_weight *= unit_ * unit_;
    return moments_;
  }

 private:
  struct alignas(64) Group {
    float values[radial_group];
  };

  float scale(const Field& field) const {
    return float(field.factor * field.tree.weight_unit / unit_);
  }
  float* expansion(int centre) { return reinterpret_cast<float*>(&expansions_[centre * groups_]); }
  double* table(int index) { return &moments_.sums[index * basis_.radial * basis_.radial]; }

  // Returns the sum of f_n f_m L_sight(mu) over the products of each neighbour with itself.
  double own(int sight, int n, int m) const {
    const int size = basis_.radial;
    const double* rows = &own_[sight * size];
    if (basis_.edges) return n == m ? rows[n] : 0;
    // T_n T_m = (T_n+m + T_n-m) / 2, so all the products follow from those with m = n and n + 1.
    const auto single = [&](int p) { return 2 * rows[p % 2 * size + p / 2] - rows[p % 2 * size]; };
    return (single(m + n) + single(std::abs(m - n))) / 2;
  }

  void count_block(const Field& own, const Block& block) {
    const int size = int(block.end - block.begin);
    Centre centres[largest_block];
    float weights[largest_block];
    for (int i = 0; i < size; ++i) {
      const Vec3 x = own.tree.position(block.begin + i);
      for (int axis = 0; axis < 3; ++axis)
        centres[i].position[axis] = float(x[axis] - block.origin[axis]);
      const int fixed = settings_.axis;
      const Vec3 along = {double(fixed == 0), double(fixed == 1), double(fixed == 2)};
      if (basis_.sights > 1) set_frame(fixed < 0 ? x : along, centres[i]);
      weights[i] = own.tree.points.w[block.begin + i] * scale(own);
      moments_.coincident_weight -= double(weights[i]) * weights[i];
    }
    moments_.coincident -= size;  // each centre meets itself
    std::fill_n(expansions_.begin(), size * groups_, Group{});

    for (const Field& field : fields_) {
      search_.around(block, field.tree, [&](const Tile& tile) {
        for (int i = 0; i < size; ++i) {
          const Met met = kernel_.expand(centres[i], tile, scale(field), basis_, expansion(i));
          moments_.pairs += met.neighbours - met.coincident;
          moments_.coincident += met.coincident;
          moments_.coincident_weight += double(weights[i]) * met.coincident_weight;
        }
      });
    }
    kernel_.multiply(expansion(0), weights, size, basis_, table(0));
    int index = basis_.orders;
    for (const Coupling& coupling : settings_.couplings)
      kernel_.couple(expansion(0), weights, size, basis_, coupling, table(index++));
    for (int i = 0; i < size; ++i) {
      const float* squares = expansion(i) + basis_.harmonics * basis_.radial;
      for (std::size_t n = 0; n < own_.size(); ++n) own_[n] += double(weights[i]) * squares[n];
    }
  }

  const std::vector<Field>& fields_;
  const TripleSettings& settings_;
  const Kernel& kernel_;
  Search search_;
  const std::vector<float> factors_, edges_;
  const Basis basis_;
  const int groups_;  // the number of Groups in one centre's expansion
  std::vector<Group> expansions_;
  std::vector<double> own_;
  double unit_ = 0;  // the counting kernel sees the weights divided by this
  TripleMoments moments_;
};

}  // namespace

TripleMoments& TripleMoments::operator+=(const TripleMoments& other) {
  sums.resize(other.sums.size());
  for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += other.sums[i];
  pairs += other.pairs;
  coincident += other.coincident;
  coincident_weight += other.coincident_weight;
  return *this;
}

TripleMoments count_triples(const std::vector<Field>& fields, const TripleSettings& settings,
                            Monitor& monitor) {
  settings.check(settings.radius);
  require(
      settings.radial > 0 && settings.radial <= most_radial && settings.radial % radial_group == 0,
      "the radial functions must be a multiple of 16, up to 256");
  require(settings.orders > 0 && settings.orders <= most_triple_orders,
          "there may be 1 to 16 orders");
  require(int(settings.edges.size()) <= settings.radial + 1, "there are too many bins");
  for (const Coupling& x : settings.couplings) {
    require(0 <= x.first && x.first <= x.second && x.second < settings.orders && x.sight > 0 &&
                x.sight % 2 == 0 && x.sight < settings.orders,
            "a coupling needs rising degrees and an even sight, all below the orders");
  }
  require(!fields.empty(), "there is nothing to count");
  const Kernel& kernel = kernel_for(settings.instruction_set);

  std::vector<Task> tasks;
  std::uint64_t centres = 0;
  for (const Field& field : fields) {
    require(std::isnormal(field.factor), "a field's factor must be finite, and not zero");
    for (const Node* node : tasks_of(field.tree, field.centres, settings)) {
      tasks.push_back({&field, node});
      centres += node->size();
    }
  }
  monitor.expect(centres);
  return share_out(tasks, settings, monitor,
                   [&] { return Worker(fields, settings, kernel, monitor); });
}

}  // namespace pairspec
