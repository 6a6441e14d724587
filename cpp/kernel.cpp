// The counting kernel. The build sets PAIRSPEC_KERNEL and PAIRSPEC_LANES for each instruction set.
//
// A primary is paired with a tile in three passes, over buffers that stay in the L1 cache: keep the
// pairs inside the radius; find their radial cells and angles; add them to the moment table. The
// last pass is the slowest, because every pair reads and writes its own cache line.
//
// The loops load the next values before they store. This is because, where speculative store bypass
// is off (as on many cloud hosts), a load waits for the address of every earlier store.
#include "kernel.hpp"

#include "binning.hpp"
#include "harmonics.hpp"
#include "pairs.hpp"
#include "sky_pairs.hpp"
#include "weighing.hpp"

namespace pairspec {
namespace {

// Finds each pair's mu and radial cell. If the cells are not uniform, it leaves r for search_cells.
template <bool uniform>
Tally locate(const Primary primary, const RadialCells cells, int stride, Pairs& pairs) {
  const Sight sight(primary);
  const Floats last_cell = splat(float(cells.count - 1));
  Ints coincident = {};
  Floats squares = {};
  for (int j = 0, end = pairs.size; j < end; j += lanes) {
    const Floats r2 = load(pairs.r2 + j), along = load(pairs.along + j);
    const auto [dot, norm2] = sight(r2, along);
    // A line of sight of zero length gives 0 / 0, and counts as mu = 0.
    const Floats mu2 = min(max(dot * dot / (r2 * norm2), splat(0)), splat(1));
    store(pairs.along + j, 2 * mu2 - 1);

    const Ints zero = r2 == 0;
    const Floats w = where(~zero, load(pairs.w + j) * primary.weight);
    store(pairs.w + j, w);
    coincident -= zero;
    squares += w * w;

    const Floats r = sqrt(r2);
    if constexpr (uniform) {
      const Floats scaled = r * cells.inverse_width;
      const Ints cell = __builtin_convertvector(min(scaled, last_cell), Ints);
      store(pairs.r2 + j, scaled - __builtin_convertvector(cell, Floats));
      store(pairs.row + j, cell * stride);
    } else {
      store(pairs.r2 + j, r);
    }
  }
  return {std::uint64_t(pairs.size), std::uint64_t(total(coincident)), total(squares)};
}

void search_cells(const RadialCells cells, int stride, Pairs& pairs) {
  for (int j = 0, end = (pairs.size + lanes - 1) / lanes * lanes; j < end; ++j) {
    const float r = pairs.r2[j];
    std::int32_t cell = cells.guide[int(r * cells.inverse_width)];
    cell += r >= cells.edges[cell + 1];  // one step is nearly always enough, and has no branch
    while (r >= cells.edges[cell + 1]) ++cell;
    pairs.r2[j] = (r - cells.edges[cell]) * cells.inverse_width;
    pairs.row[j] = cell * stride;
  }
}

// `count` is a constant in the common cases, so that the recurrence stays in registers.
template <class Count>
[[gnu::noinline]] void add_to_table(const Pairs& pairs, float* rows, Count count) {
  for (int j = 0, end = pairs.size; j < end; j += lanes) {
    // Even and odd orders have separate recurrences, which halves the chain of dependent steps.
    const Floats x = load(pairs.along + j), step = 4 * x * x - 2;
    Floats orders[group_orders];
    orders[0] = load(pairs.w + j);
    orders[1] = orders[0] * x;
    orders[2] = 2 * x * orders[1] - orders[0];
    orders[3] = step * orders[1] - orders[1];
    if (count == fewest_orders) {
      for (int m = 0; m < fewest_orders; ++m)
        orders[fewest_orders + m] = orders[m] * load(pairs.r2 + j);
      deposit(orders, Rows(rows, pairs.row + j));
      continue;
    }
    for (int first = 0; first < count; first += group_orders) {
      for (int m = first ? 0 : 4; m < group_orders; ++m)
        orders[m] = step * orders[(m + 6) % group_orders] - orders[(m + 4) % group_orders];
      deposit(orders, pairs.r2 + j, Rows(rows + 2 * first, pairs.row + j));
    }
  }
}

template <int value>
struct Constant {
  constexpr operator int() const { return value; }
};

Tally accumulate(const Primary& primary, const Tile& tile, const Weighing& weighing,
                 const RadialCells& cells, const FloatTable& table) {
  Pairs pairs;
  select_and_weigh(primary, tile, cells.radius2, weighing, pairs);
  const int stride = 2 * table.orders * int(sizeof(float));
  const Tally tally = cells.guide ? locate<false>(primary, cells, stride, pairs)
                                  : locate<true>(primary, cells, stride, pairs);
  if (cells.guide) search_cells(cells, stride, pairs);
  if (table.orders == fewest_orders)
    add_to_table(pairs, table.rows, Constant<fewest_orders>{});
  else if (table.orders == group_orders)
    add_to_table(pairs, table.rows, Constant<group_orders>{});
  else
    add_to_table(pairs, table.rows, table.orders);
  return tally;
}

void flush(float* rows, std::size_t size, double factor, double* totals) {
  for (std::size_t i = 0; i < size; ++i) totals[i] += rows[i] * factor, rows[i] = 0;
}

}  // namespace

const Kernel PAIRSPEC_KERNEL = {gather, accumulate, bin,    flush,
                                expand, multiply,   couple, sum_on_sky};

}  // namespace pairspec
