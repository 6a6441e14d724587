// The counting kernel. The build sets PAIRSPEC_KERNEL and PAIRSPEC_LANES for each instruction set.
//
// A primary is paired with a tile in three passes, over buffers that stay in the L1 cache: keep the
// pairs inside the radius; find their radial cells and angles; add them to the moment table. The
// last pass is the slowest, because every pair reads and writes its own cache line.
//
// The loops load the next values before they store. This is because, where speculative store bypass
// is off (as on many cloud hosts), a load waits for the address of every earlier store.
#include "kernel.hpp"

#include "harmonics.hpp"
#include "simd.hpp"

namespace pairspec {
namespace {

// The pairs of one primary. The names describe the first pass; the second overwrites the values.
struct Pairs {
  alignas(64) float r2[tile_capacity];     // r^2; later the offset into the radial cell
  alignas(64) float along[tile_capacity];  // separation along `sight`; later T_2(mu)
  alignas(64) float w[tile_capacity];
  alignas(64) std::int32_t row[tile_capacity];  // place in the moment table, in bytes
  int size;
};

Floats lane_numbers() {
  Floats numbers;
  for (int i = 0; i < lanes; ++i) numbers[i] = float(i);
  return numbers;
}

std::size_t gather(const Points& points, std::size_t begin, std::size_t end,
                   const Neighbourhood& around, Tile& tile) {
  const Neighbourhood near = around;  // a local copy, which the compiler can keep in registers
  const auto gap = [&](Floats x, int axis) {
    return x - min(max(x, splat(near.low[axis])), splat(near.high[axis]));
  };
  int size = tile.size;
  for (; begin < end && size < tile_size; begin += lanes) {
    const Floats x = offsets(points.x + begin, near.origin[0]);
    const Floats y = offsets(points.y + begin, near.origin[1]);
    const Floats z = offsets(points.z + begin, near.origin[2]);
    const Floats dx = gap(x, 0), dy = gap(y, 1), dz = gap(z, 2);
    const Floats reach2 = lane_numbers() < float(int(end - begin)) ? splat(near.reach2) : splat(0);
    const Selection within(dx * dx + dy * dy + dz * dz, reach2);
    within.pack(tile.x + size, x);
    within.pack(tile.y + size, y);
    within.pack(tile.z + size, z);
    within.pack(tile.w + size, load(points.w + begin));
    size += within.count();
  }
  store(tile.x + size, splat(far));  // so that the unused lanes make no pairs
  tile.size = size;
  return begin;
}

void select(const Primary primary, const Tile& tile, float radius2, Pairs& pairs) {
  struct Measured {
    Floats r2, along;
  };
  const auto measure = [&](int j) {
    const Floats dx = load(tile.x + j) - primary.position[0];
    const Floats dy = load(tile.y + j) - primary.position[1];
    const Floats dz = load(tile.z + j) - primary.position[2];
    return Measured{dx * dx + dy * dy + dz * dz,
                    dx * primary.sight[0] + dy * primary.sight[1] + dz * primary.sight[2]};
  };
  int size = 0;
  Measured next = measure(0);
  for (int j = 0, end = tile.size; j < end; j += lanes) {
    const Measured now = next;
    next = measure(j + lanes);
    const Floats w = load(tile.w + j);
    const Selection inside(now.r2, splat(radius2));
    inside.pack(pairs.r2 + size, now.r2);
    inside.pack(pairs.along + size, now.along);
    inside.pack(pairs.w + size, w);
    size += inside.count();
  }
  store(pairs.r2 + size, splat(radius2 / 4));  // fill the unused lanes with pairs of zero weight
  store(pairs.along + size, splat(0));
  store(pairs.w + size, splat(0));
  pairs.size = size;
}

// Finds each pair's mu and radial cell. If the cells are not uniform, it leaves r for search_cells.
template <bool uniform>
Tally locate(const Primary primary, const RadialCells cells, int stride, Pairs& pairs) {
  const float sight2 = primary.sight[0] * primary.sight[0] + primary.sight[1] * primary.sight[1] +
                       primary.sight[2] * primary.sight[2];
  const Floats last_cell = splat(float(cells.count - 1));
  Ints coincident = {};
  Floats squares = {};
  for (int j = 0, end = pairs.size; j < end; j += lanes) {
    const Floats r2 = load(pairs.r2 + j), along = load(pairs.along + j);
    const Floats dot = along + primary.lean * r2;
    const Floats norm2 = sight2 + primary.lean * (along + dot);
    // A line of sight of zero length gives 0 / 0, and counts as mu = 0.
    const Floats mu2 = min(max(dot * dot / (r2 * norm2), splat(0)), splat(1));
    store(pairs.along + j, 2 * mu2 - 1);

    const Ints zero = r2 == 0;
    const Floats w = (Floats)((Ints)(load(pairs.w + j) * primary.weight) & ~zero);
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

Tally accumulate(const Primary& primary, const Tile& tile, const RadialCells& cells,
                 const FloatTable& table) {
  Pairs pairs;
  select(primary, tile, cells.radius2, pairs);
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

const Kernel PAIRSPEC_KERNEL = {gather, accumulate, flush, expand, multiply};

}  // namespace pairspec
