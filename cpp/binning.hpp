// The steps of the counting kernel that fill a histogram in (s, mu) or in (r_p, pi). Only
// kernel.cpp includes this, and all of it is local.
//
// After the first step, `r2` of the pairs holds s^2 or r_p^2, and `row` holds the slice.
#pragma once

#include "weighing.hpp"

namespace pairspec {
namespace {

inline Ints slice_of(Floats x, const Bins& bins) {
  const float half = float(bins.slices) / 2;
  const Floats scaled = x * (half / bins.limit) + half;
  return __builtin_convertvector(min(max(scaled, splat(0)), splat(float(bins.slices - 1))), Ints);
}

// Finds each pair's slice. A pair outside the bins gets the weight zero.
template <bool projected>
Tally find_slices(const Primary& primary, const Bins bins, Pairs& pairs) {
  const Sight sight(primary);
  const float last2 = bins.edges2[bins.count];
  Ints coincident = {}, outside = {};
  for (int j = 0, end = pairs.size; j < end; j += lanes) {
    const Floats r2 = load(pairs.r2 + j), along = load(pairs.along + j), w = load(pairs.w + j);
    Ints inside = r2 > 0;
    coincident -= ~inside;
    if constexpr (projected) {
      const auto [dot, norm2] = sight(r2, along);
      // A line of sight of zero length defines no r_p. It gives NaN, which is in no bin.
      const Floats inverse = 1 / sqrt(norm2), pi = dot * inverse;
      const Floats rp2 = load(pairs.across2 + j) * inverse * inverse;
      const Ints within = (rp2 < last2) & (abs(pi) < bins.limit);
      outside -= ~within & inside & (lane_numbers() < end - j);
      inside &= within;
      store(pairs.r2 + j, rp2);
      store(pairs.row + j, slice_of(pi, bins));
    } else {
      store(pairs.row + j, slice_of(sight.mu(r2, along), bins));
    }
    store(pairs.w + j, where(inside, w));
  }
  return {std::uint64_t(pairs.size - total(outside)), std::uint64_t(total(coincident)), 0};
}

// In a box, r_p and pi come straight from the axes.
class AlongAxis {
 public:
  struct Measured {
    Floats rp2, pi;
  };

  AlongAxis(const Primary& primary, const Tile& tile, int axis) {
    const float* axes[] = {tile.x, tile.y, tile.z};
    for (int i = 0; i < 3; ++i) {
      points_[i] = axes[(axis + 1 + i) % 3];
      own_[i] = splat(primary.position[(axis + 1 + i) % 3]);
    }
  }

  Measured operator()(int j) const {
    const Floats a = load(points_[0] + j) - own_[0], b = load(points_[1] + j) - own_[1];
    return {a * a + b * b, load(points_[2] + j) - own_[2]};
  }

 private:
  const float* points_[3];
  Floats own_[3];
};

// Does the work of `select` and `find_slices` in a box.
Tally select_along_axis(const Primary& primary, const Tile& tile, const Bins bins, Pairs& pairs) {
  const AlongAxis measure(primary, tile, bins.axis);
  const Floats last2 = splat(bins.edges2[bins.count]);
  int size = 0;
  Ints coincident = {};
  auto next = measure(0);
  for (int j = 0, end = tile.size; j < end; j += lanes) {
    const auto now = next;
    next = measure(j + lanes);
    const Floats w = load(tile.w + j), depth = abs(now.pi);
    const Ints zero = now.rp2 + depth == 0;
    coincident -= zero;
    const Selection inside(now.rp2, where((depth < bins.limit) & ~zero, last2));
    inside.pack(pairs.r2 + size, now.rp2);
    inside.pack(pairs.w + size, w);
    inside.pack(pairs.along + size, now.pi);
    size += inside.count();
  }
  pairs.close(size, bins.radius2);
  for (int j = 0; j < size; j += lanes) store(pairs.row + j, slice_of(load(pairs.along + j), bins));
  const int zeros = total(coincident);
  return {std::uint64_t(size + zeros), std::uint64_t(zeros), 0};
}

constexpr int outer_bins = 5;

// For w_p in a box, which has one slice. Nearly all pairs lie in the `outer_bins` largest bins,
// whose sums can stay in registers. Only the few pairs below them are kept, for later passes.
Tally add_outer_bins(const Primary& primary, const Tile& tile, const Bins bins, Pairs& pairs) {
  const AlongAxis measure(primary, tile, bins.axis);
  const int first = bins.count - outer_bins;
  Floats edges2[outer_bins + 1], sums[outer_bins + 1];  // sums are of the pairs below each edge
#pragma GCC unroll 8
  for (int k = 0; k <= outer_bins; ++k)
    edges2[k] = splat(bins.edges2[first + k]), sums[k] = splat(0);
  int size = 0, zeros = 0;
  Ints counted = {};
  for (int j = 0, end = tile.size; j < end; j += lanes) {
    const auto [across2, pi] = measure(j);
    const Floats rp2 = (Floats)((Ints)across2 | (abs(pi) >= bins.limit));  // NaN is in no bin
    const Floats w = load(tile.w + j);
    counted -= rp2 < edges2[outer_bins];
#pragma GCC unroll 8
    for (int k = 1; k <= outer_bins; ++k) sums[k] += where(rp2 < edges2[k], w);
    if (const int inner = Selection(rp2, edges2[0]).count(); __builtin_expect(inner, 0)) {
      sums[0] += where(rp2 < edges2[0], w);
      const Selection distinct(rp2, where(rp2 + abs(pi) > 0, edges2[0]));
      distinct.pack(pairs.r2 + size, rp2);
      distinct.pack(pairs.w + size, w);
      size += distinct.count();
      zeros += inner - distinct.count();
    }
  }
#pragma GCC unroll 8
  for (int k = 0; k < outer_bins; ++k)
    bins.sums[first + k] += double(primary.weight) * total(sums[k + 1] - sums[k]);
  pairs.size = size;
  for (int j = 0; j < size; j += lanes) store(pairs.row + j, Ints{});
  store(pairs.r2 + size, splat(0));
  return {std::uint64_t(total(counted)), std::uint64_t(zeros), 0};
}

void scatter(const std::int32_t* places, const float* w, int size, double weight, double* sums) {
#pragma GCC unroll 4
  for (int j = 0; j < size; ++j) sums[places[j]] += weight * w[j];
}

void add_to_equal_bins(const Bins bins, float weight, Pairs& pairs) {
  for (int j = 0, end = pairs.size; j < end; j += lanes) {
    const Floats r2 = load(pairs.r2 + j), scaled = (sqrt(r2) - bins.first) * bins.inverse_width;
    const Floats clipped = min(max(scaled, splat(0)), splat(float(bins.count - 1)));
    const Ints bin = __builtin_convertvector(clipped, Ints) + (r2 < bins.edges2[0]);
    store(pairs.row + j, bin * bins.slices + load<Ints>(pairs.row + j));
  }
  scatter(pairs.row, pairs.w, pairs.size, weight, bins.sums);
}

// Most pairs lie in the few largest bins. So each pass compares the pairs with one group of edges,
// from the largest down, and leaves those below that group to the next pass.
void add_to_unequal_bins(const Bins bins, float weight, Pairs& pairs) {
  alignas(64) std::int32_t places[tile_capacity];
  alignas(64) float weights[tile_capacity];
  for (int top = bins.count, size = pairs.size; top > 0 && size > 0; top -= edge_group) {
    Floats edges2[edge_group];
#pragma GCC unroll 8
    for (int k = 0; k < edge_group; ++k) edges2[k] = splat(bins.edges2[top - edge_group + k]);
    store(pairs.r2 + size, splat(far * far));
    int rest = 0;
    for (int j = 0; j < size; j += lanes) {
      const Floats r2 = load(pairs.r2 + j), w = load(pairs.w + j);
      const Ints slice = load<Ints>(pairs.row + j);
      Ints bin = Ints{} + (top - 1);
      for (int k = 1; k < edge_group; ++k) bin += r2 < edges2[k];
      store(places + j, bin * bins.slices + slice);
      store(weights + j, where(r2 >= edges2[0], w));
      const Selection below(r2, edges2[0]);
      if (!below.count()) continue;
      below.pack(pairs.r2 + rest, r2);
      below.pack(pairs.w + rest, w);
      below.pack(pairs.row + rest, (Floats)slice);
      rest += below.count();
    }
    scatter(places, weights, size, weight, bins.sums);
    size = rest;
  }
}

Tally bin(const Primary& primary, const Tile& tile, const Weighing& weighing, const Bins& bins) {
  Pairs pairs;
  Tally tally;
  Bins rest = bins;
  if (!bins.projected || bins.axis < 0 || primary.bits) {
    select_and_weigh(primary, tile, bins.radius2, weighing, pairs);
    tally = (bins.projected ? find_slices<true> : find_slices<false>)(primary, bins, pairs);
  } else if (bins.slices == 1 && bins.count > outer_bins) {
    tally = add_outer_bins(primary, tile, bins, pairs);
    rest.count -= outer_bins;
  } else {
    tally = select_along_axis(primary, tile, bins, pairs);
  }
  (bins.inverse_width > 0 ? add_to_equal_bins : add_to_unequal_bins)(rest, primary.weight, pairs);
  return tally;
}

}  // namespace
}  // namespace pairspec
