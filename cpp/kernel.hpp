// The interface of the counting kernel. The two points of a pair are its "primary" and "secondary".
//
// kernel.cpp is compiled once per instruction set, so this header must have no inline functions.
// The linker would keep only one copy of each, perhaps one that this processor cannot run.
#pragma once

#include <cstddef>
#include <cstdint>

namespace pairspec {

constexpr int max_lanes = 16;  // floats in the widest vector
// A tile is a batch of secondaries. A large one needs fewer calls of the kernel, so counts use it.
// Tests also use a small one, with which a small catalogue fills several tiles.
constexpr int small_tile = 512, large_tile = 2048;
constexpr int tile_capacity = large_tile + 4 * max_lanes;  // the loops read ahead

// A row of the moment table is one cache line: `group_orders` angular orders, then the same times
// the offset into the radial cell. A radial cell has one row for each group of orders. A box has no
// Phi, so it often needs only `fewest_orders`, and is then faster.
constexpr int group_orders = 8, fewest_orders = 4;

struct Points {
  const double *x, *y, *z;
  const float* w;
};

// A cylinder about the line through `centre` along the unit vector `axis`.
struct Tube {
  float centre[3], axis[3];
  float radius2, half_length;
};

// The space around a block of primaries. Separations are computed in float32, but from an origin
// inside the block, so their precision does not depend on the size of the survey.
struct Neighbourhood {
  double origin[3];
  float low[3], high[3];  // the block's bounds, relative to the origin
  float reach2;           // a point is kept if its squared distance from the bounds is less
  const Tube* tube;       // if there is one, a point must also lie inside it
  // In a box, with an axis of 0 to 2: the reach holds only across it, and `depth` holds along it.
  int axis;
  float depth;
  bool numbered;  // whether the tile needs each point's index
};

constexpr float far = 1e18f;  // beyond any radius, with a finite square

struct Tile {
  alignas(64) float x[tile_capacity], y[tile_capacity], z[tile_capacity], w[tile_capacity];
  alignas(64) std::uint32_t index[tile_capacity];  // in the tree; filled only for PIP weights
  int size, full;                                  // points are added until `size` reaches `full`
};

// For a pair with separation vector d, the line of sight is `sight + lean * d`, where |sight| <= 1.
// This one formula can give a fixed axis, either end of the pair, or its mid-point.
struct Primary {
  float position[3], weight;
  float sight[3], lean;
  float distance;             // from the observer
  float across2, along;       // a partner lies within these limits, across and along `sight`
  const std::uint64_t* bits;  // for PIP weights; null if all its pairs have the factor 1
  const float* by_kind;       // for PIP weights: a factor for each kind of secondary
};

// The bits of a tree's points. Points of one "kind" have the same number of set bits.
struct Bits {
  const std::uint64_t* words;  // [point][word]
  const std::uint32_t* kinds;
  int width;  // words for each point
};

// One straight piece of a function of the versine, 1 - cos(theta). It ends where the next starts.
struct Segment {
  float start, value, slope;
};

constexpr int guide_shift = 20;  // a versine's bits, shifted by this, index `Weighing::guide`

// The factors on a pair's weight that are not a product of one factor for each point.
struct Weighing {
  bool in_tube;  // whether to apply the primary's limits. Any use of theta needs this too.

  const float* by_shared;  // the PIP weight for each number of shared bits, or null
  Bits bits;               // of the secondaries

  bool angular;               // whether the next four are used
  float cut;                  // pairs with a smaller versine get the factor 0
  const Segment* segments;    // the factor of the others, or null for 1
  const std::int32_t* guide;  // the first segment that can hold a versine
  float offset;               // is subtracted from the factor

  bool odd;  // whether to multiply by mu, which gives the odd multipoles
};

struct RadialCells {
  int count;
  float radius2;
  float inverse_width;  // 1 / the width of a uniform cell, or of a step of `guide`
  // Null for uniform cells. Otherwise r is cut into equal steps, and this is each one's first cell.
  const std::int32_t* guide;
  const float* edges;  // used only with `guide`; the last edge is infinite
};

// Sums of w T_2m(mu) and w u T_2m(mu), where u is the offset into the cell times inverse_width. The
// Chebyshev polynomials T cost the same as powers of mu, and lose less precision in float32.
struct FloatTable {
  float* rows;  // [cell][group][0 or 1][order], aligned to 64 bytes
  int orders;
};

constexpr int edge_group = 6;  // a pair is compared with this many edges of a histogram at once

// A histogram's bins: in s and mu, or if `projected` in r_p and pi. A "slice" is a bin in mu or pi.
struct Bins {
  bool projected;
  int axis;  // the line of sight of a box, or -1
  float radius2;
  int count, slices;
  float limit;  // the slices have equal widths, from -limit to limit
  // The squared edges in s or r_p. The first edge is repeated `edge_group` times before them.
  const float* edges2;
  float first, inverse_width;  // of bins with equal widths; otherwise inverse_width is 0
  double* sums;                // [bin][slice], with `edge_group` spare bins before the first
};

struct Tally {
  std::uint64_t pairs;       // inside the radius, coincident ones included
  std::uint64_t coincident;  // at zero separation, and left out of the sums (§2.4)
  double squared_weight;
};

constexpr int radial_group = 16, most_radial = 256, most_triple_orders = 16;

// The functions in which a triple count expands the neighbours of a centre. An expansion has a row
// of `radial` sums for each harmonic. Then it has two rows for each L = 0, 2, ... of the `sights`,
// with the neighbours' products with themselves: f_n f_n L_L(mu) and f_n f_n+1 L_L(mu).
struct Basis {
  float radius;
  int radial, orders;
  int harmonics;  // orders^2, rounded up to a multiple of four
  int sights;
  const float* recurrence;
  const float* edges;  // of `radial` sharp bins; null for the window times Chebyshev polynomials
};

struct Centre {
  float position[3];
  float frame[3][3];  // three unit vectors; the last is the line of sight. Unused if `sights` is 1.
};

// A multipole about the line of sight. With that as the polar axis, it is a sum over the orders m
// of a factor times two harmonics, whose degrees are first <= second.
struct Coupling {
  int first, second, sight;
  float factors[most_triple_orders];  // for each |m|
};

struct Met {
  std::uint64_t neighbours, coincident;  // like `pairs` and `coincident` in a Tally
  float coincident_weight;
};

// A point on one face of the cube of sky.hpp. u and v are the two components of its direction that
// lie in the face. Two directions never differ more in them than in space.
struct SkyPoint {
  float u, v, distance, weight;
};

// Points of one strip on the sky, and the primary that they may be partners of.
struct Stretch {
  const SkyPoint* points;
  std::uint32_t size;  // the number of points, which lie a stride apart
  float u, v, height;  // the primary's direction, on the axes of their face
  float distance, weight;
};

// The fields of sky.hpp's `Ring`, where the angles are versines, and its sums.
struct SkyTable {
  float inner, outer;
  std::uint32_t stride;
  float sights[2], inverse_step;
  int separations, powers;
  bool odd;
  double* sums;
};

struct Kernel {
  // Appends the points of [begin, end) that are within reach, until the tile is full.
  // Returns the first point that it has not looked at.
  std::size_t (*gather)(const Points&, std::size_t begin, std::size_t end, const Neighbourhood&,
                        Tile&);
  // Adds the pairs of one primary with a tile to the moment table.
  Tally (*accumulate)(const Primary&, const Tile&, const Weighing&, const RadialCells&,
                      const FloatTable&);
  // Adds the pairs of one primary with a tile to a histogram.
  Tally (*bin)(const Primary&, const Tile&, const Weighing&, const Bins&);
  // Adds the rows, times a factor, to the totals, and sets the rows to zero.
  void (*flush)(float* rows, std::size_t size, double factor, double* totals);
  // Adds a tile, with its weights scaled, to the expansion about one centre.
  Met (*expand)(const Centre&, const Tile&, float scale, const Basis&, float* expansion);
  // Adds weight * expansion^2 of each centre to table[l][n][m]. Only n <= m is sure to be filled.
  void (*multiply)(const float* expansions, const float* weights, int centres, const Basis&,
                   double* table);
  // Does the same for one multipole about the line of sight, and fills all of table[n][m].
  void (*couple)(const float* expansions, const float* weights, int centres, const Basis&,
                 const Coupling&, double* table);
  // Adds the pairs of `count` stretches to the table.
  void (*sum_on_sky)(const Stretch*, int count, const Weighing&, const SkyTable&);
};

extern const Kernel baseline_kernel, avx2_kernel, avx512_kernel;

}  // namespace pairspec
