// The first steps of the counting kernel: gather a tile, and select one primary's pairs from it.
// Only kernel.cpp includes this, and all of it is local.
#pragma once

#include "simd.hpp"

namespace pairspec {
namespace {

// The pairs of one primary. The names describe the first pass; later ones overwrite the values.
struct Pairs {
  alignas(64) float r2[tile_capacity];     // r^2; later the offset into the radial cell
  alignas(64) float along[tile_capacity];  // separation along `sight`; later T_2(mu)
  alignas(64) float w[tile_capacity];
  // The secondary's index, for PIP weights; later the place in the moment table, in bytes.
  alignas(64) std::int32_t row[tile_capacity];
  alignas(64) float across2[tile_capacity];  // squared separation across `sight`, in a tube
  int size;

  // Ends the pairs, and fills the unused lanes with harmless pairs of zero weight.
  void close(int count, float radius2) {
    store(r2 + count, splat(radius2 / 4));
    store(along + count, splat(0));
    store(w + count, splat(0));
    store(across2 + count, splat(radius2 / 4));
    size = count;
  }
};

// Each pair's own line of sight, from the primary's `sight` and `lean`.
class Sight {
 public:
  struct Products {
    Floats dot, norm2;  // of the line of sight with the separation, and with itself
  };

  explicit Sight(const Primary& p)
      : sight2_(p.sight[0] * p.sight[0] + p.sight[1] * p.sight[1] + p.sight[2] * p.sight[2]),
        lean_(p.lean) {}

  Products operator()(Floats r2, Floats along) const {
    const Floats dot = along + lean_ * r2;
    return {dot, sight2_ + lean_ * (along + dot)};
  }

  // A line of sight of zero length gives mu = 0.
  Floats mu(Floats r2, Floats along) const {
    const auto [dot, norm2] = (*this)(r2, along);
    const Floats length2 = r2 * norm2;
    return where(length2 > 0, min(max(dot / sqrt(length2), splat(-1)), splat(1)));
  }

 private:
  float sight2_, lean_;
};

inline Ints lane_numbers() {
  Ints numbers;
  for (int i = 0; i < lanes; ++i) numbers[i] = i;
  return numbers;
}

// The squared length of d across the unit vector `axis`. Unlike r^2 - along^2, this stays accurate
// for a pair that lies almost along the axis.
inline Floats squared_cross(Floats dx, Floats dy, Floats dz, const float* axis) {
  const Floats x = dy * axis[2] - dz * axis[1], y = dz * axis[0] - dx * axis[2];
  const Floats z = dx * axis[1] - dy * axis[0];
  return x * x + y * y + z * z;
}

enum class Shape { ball, tube, cylinder };

template <Shape shape, bool numbered>
std::size_t gather_points(const Points& points, std::size_t begin, std::size_t end,
                          const Neighbourhood& around, Tile& tile) {
  const Neighbourhood near = around;  // a local copy, which the compiler can keep in registers
  const Tube tube = shape == Shape::tube ? *near.tube : Tube{};
  const auto gap = [&](Floats x, int axis) {
    return x - min(max(x, splat(near.low[axis])), splat(near.high[axis]));
  };
  int size = tile.size;
  for (const int full = tile.full; begin < end && size < full; begin += lanes) {
    const Floats x = offsets(points.x + begin, near.origin[0]);
    const Floats y = offsets(points.y + begin, near.origin[1]);
    const Floats z = offsets(points.z + begin, near.origin[2]);
    const Floats dx = gap(x, 0), dy = gap(y, 1), dz = gap(z, 2);
    Floats gap2 = dx * dx + dy * dy + dz * dz;
    Ints wanted = lane_numbers() < int(end - begin);
    if constexpr (shape == Shape::cylinder) {
      const Floats along = near.axis == 2 ? dz : near.axis == 1 ? dy : dx;
      wanted &= abs(along) < near.depth;
      gap2 -= along * along;
    } else if constexpr (shape == Shape::tube) {
      const Floats a = x - tube.centre[0], b = y - tube.centre[1], c = z - tube.centre[2];
      const Floats along = a * tube.axis[0] + b * tube.axis[1] + c * tube.axis[2];
      wanted &= abs(along) < tube.half_length;
      wanted &= a * a + b * b + c * c - along * along < tube.radius2;
    }
    const Selection within(gap2, wanted ? splat(near.reach2) : splat(-far));
    within.pack(tile.x + size, x);
    within.pack(tile.y + size, y);
    within.pack(tile.z + size, z);
    within.pack(tile.w + size, load(points.w + begin));
    if constexpr (numbered) {
      using Indices = std::uint32_t __attribute__((vector_size(4 * lanes)));
      within.pack(tile.index + size, (Floats)((Indices)lane_numbers() + std::uint32_t(begin)));
    }
    size += within.count();
  }
  store(tile.x + size, splat(far));  // so that the unused lanes make no pairs
  tile.size = size;
  return begin;
}

template <bool numbered>
auto gatherer(const Neighbourhood& near) {
  if (near.axis >= 0) return gather_points<Shape::cylinder, numbered>;
  return near.tube ? gather_points<Shape::tube, numbered> : gather_points<Shape::ball, numbered>;
}

std::size_t gather(const Points& points, std::size_t begin, std::size_t end,
                   const Neighbourhood& near, Tile& tile) {
  return (near.numbered ? gatherer<true>(near) : gatherer<false>(near))(points, begin, end, near,
                                                                        tile);
}

// Keeps the pairs inside the radius, and if `in_tube` also inside the primary's own limits.
template <bool in_tube, bool numbered>
void select(const Primary primary, const Tile& tile, float radius2, Pairs& pairs) {
  struct Measured {
    Floats r2, along, across2;
  };
  const auto measure = [&](int j) {
    const Floats dx = load(tile.x + j) - primary.position[0];
    const Floats dy = load(tile.y + j) - primary.position[1];
    const Floats dz = load(tile.z + j) - primary.position[2];
    return Measured{dx * dx + dy * dy + dz * dz,
                    dx * primary.sight[0] + dy * primary.sight[1] + dz * primary.sight[2],
                    in_tube ? squared_cross(dx, dy, dz, primary.sight) : Floats{}};
  };
  int size = 0;
  Measured next = measure(0), after = measure(lanes);
  for (int j = 0, end = tile.size; j < end; j += lanes) {
    const Measured now = next;
    next = after;
    after = measure(j + 2 * lanes);
    const Floats w = load(tile.w + j), index = numbered ? load(tile.index + j) : Floats{};
    Floats limit = splat(radius2);
    if constexpr (in_tube)
      limit = where((now.across2 < primary.across2) & (abs(now.along) < primary.along), limit);
    const Selection inside(now.r2, limit);
    inside.pack(pairs.r2 + size, now.r2);
    inside.pack(pairs.along + size, now.along);
    inside.pack(pairs.w + size, w);
    if constexpr (in_tube) inside.pack(pairs.across2 + size, now.across2);
    if constexpr (numbered) inside.pack(pairs.row + size, index);
    size += inside.count();
  }
  pairs.close(size, radius2);
}

}  // namespace
}  // namespace pairspec
