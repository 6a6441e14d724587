#include "count.hpp"

#include <cmath>

#include "dispatch.hpp"

namespace pairspec {
namespace {

constexpr std::uint32_t largest_block = 128;
static_assert(largest_block <= tile_size);

struct Job {
  const Tree& primaries;
  const Tree& secondaries;
  const Settings& settings;
  bool symmetric;  // (i, j) and (j, i) add the same values, so one visit counts both
  const Kernel& kernel;
  RadialCells cells;
  Monitor& monitor;
};

class Worker {
 public:
  explicit Worker(const Job& job)
      : job_(job),
        radius_(job.settings.edges.back()),
        search_(job.kernel, radius_, job.settings, job.monitor),
        table_(job.kernel, job.cells, job.settings.orders,
               !(job.primaries.equal_weights && job.secondaries.equal_weights)) {}

  void count(const Node* task) {
    table_.restart(task->begin);  // so that rounding does not depend on which thread took the task
    search_.for_each_block(job_.primaries, *task, largest_block, [&](const Block& block) {
      primaries_.clear();
      for (std::uint32_t i = block.begin; i < block.end; ++i)
        primaries_.push_back(primary(i, block.origin));
      if (job_.symmetric) return pair_forwards(block);
      search_.around(block, job_.secondaries, [this](Tile& tile) {
        for (const Primary& p : primaries_) table_.add(p, tile, 1);
      });
    });
  }

  Moments finish() {
    return table_.finish(job_.primaries.weight_unit * job_.secondaries.weight_unit);
  }

 private:
  Primary primary(std::uint32_t i, const Vec3& origin) const {
    const Vec3 x = job_.primaries.position(i);
    Primary p{{}, job_.primaries.points.w[i], {}, 0};
    for (int axis = 0; axis < 3; ++axis) p.position[axis] = float(x[axis] - origin[axis]);

    const LineOfSight choice = job_.settings.line_of_sight;
    if (choice <= LineOfSight::z) {
      p.sight[static_cast<int>(choice)] = 1;
      return p;
    }
    // The line of sight is x + fraction * separation. Only its direction matters, so scale it.
    const double fraction =
        choice == LineOfSight::midpoint ? 0.5 : choice == LineOfSight::secondary;
    const double distance = std::sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2]);
    const double scale = 1 / std::max(distance, 1e-6 * radius_);
    for (int axis = 0; axis < 3; ++axis) p.sight[axis] = float(x[axis] * scale);
    p.lean = float(fraction * scale);
    return p;
  }

  // The first tile starts with the block's points. Moving each far away in turn counts a pair once.
  void pair_forwards(const Block& block) {
    bool first = true;
    search_.forwards(block, job_.primaries, [this, &first](Tile& tile) {
      for (std::size_t i = 0; i < primaries_.size(); ++i) {
        if (first) tile.x[i] = far;
        table_.add(primaries_[i], tile, 2);
      }
      first = false;
    });
  }

  const Job& job_;
  const double radius_;
  Search search_;
  Accumulator table_;
  std::vector<Primary> primaries_;
};

void check(const Settings& settings) {
  const auto& edges = settings.edges;
  const auto rises = [](double low, double high) { return low < high; };
  require(edges.size() >= 2 && edges[0] == 0 &&
              std::equal(edges.begin(), edges.end() - 1, edges.begin() + 1, rises),
          "cell edges must rise from zero");
  require(settings.orders == fewest_orders ||
              (settings.orders > 0 && settings.orders % group_orders == 0),
          "the number of orders must be 4, or a multiple of 8");
  require(edges.size() * std::size_t(settings.orders) <= 1u << 26, "the table is too large");
  settings.check(edges.back());
}

}  // namespace

Moments count_pairs(const Tree& primaries, const std::optional<Tree>& secondaries,
                    const Settings& settings, Monitor& monitor) {
  check(settings);
  const Kernel& kernel = kernel_for(settings.instruction_set);
  const CellFinder cells(settings.edges);
  const bool symmetric = !secondaries && settings.line_of_sight <= LineOfSight::midpoint;
  const Tree& others = secondaries ? *secondaries : primaries;
  const Job job{primaries, others, settings, symmetric, kernel, cells.view(), monitor};

  const std::vector<const Node*> tasks = tasks_of(primaries, settings.range, settings);
  std::uint64_t points = 0;
  for (const Node* task : tasks) points += task->size();
  monitor.expect(points);

  Moments total = share_out(tasks, settings, monitor, [&] { return Worker(job); });
  if (!secondaries && !symmetric) total.coincident -= points;  // self-counts (§2.4)
  return total;
}

}  // namespace pairspec
