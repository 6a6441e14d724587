// The interface of the counting kernel. The two points of a pair are its "primary" and "secondary".
//
// kernel.cpp is compiled once per instruction set, so this header must have no inline functions.
// The linker would keep only one copy of each, perhaps one that this processor cannot run.
#pragma once

#include <cstddef>
#include <cstdint>

namespace pairspec {

constexpr int max_lanes = 16;    // floats in the widest vector
constexpr int tile_size = 1024;  // secondaries in a tile, a batch that fits in the L1 cache
constexpr int tile_capacity = tile_size + 2 * max_lanes;

// A row of the moment table is one cache line: `group_orders` angular orders, then the same times
// the offset into the radial cell. A radial cell has one row for each group of orders. A box has no
// Phi, so it often needs only `fewest_orders`, and is then faster.
constexpr int group_orders = 8, fewest_orders = 4;

struct Points {
  const double *x, *y, *z;
  const float* w;
};

// The space around a block of primaries. Separations are computed in float32, but from an origin
// inside the block, so their precision does not depend on the size of the survey.
struct Neighbourhood {
  double origin[3];
  float low[3], high[3];  // the block's bounds, relative to the origin
  float reach2;           // a point is kept if its squared distance from the bounds is less
};

constexpr float far = 1e18f;  // beyond any radius, with a finite square

struct Tile {
  alignas(64) float x[tile_capacity], y[tile_capacity], z[tile_capacity], w[tile_capacity];
  int size;
};

// For a pair with separation vector d, the line of sight is `sight + lean * d`, where |sight| <= 1.
// This one formula can give a fixed axis, either end of the pair, or its mid-point.
struct Primary {
  float position[3], weight;
  float sight[3], lean;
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

struct Tally {
  std::uint64_t pairs;       // inside the radius, coincident ones included
  std::uint64_t coincident;  // at zero separation, and left out of the sums (§2.4)
  double squared_weight;
};

constexpr int radial_group = 16, most_radial = 256, most_triple_orders = 16;

// The functions in which a triple count expands the neighbours of a centre. An expansion has a row
// of `radial` sums for each harmonic, and two more rows for the neighbours' products with
// themselves: f_n f_n and f_n f_n+1.
struct Basis {
  float radius;
  int radial, orders;
  int harmonics;  // orders^2, rounded up to a multiple of four
  const float* recurrence;
};

struct Met {
  std::uint64_t neighbours, coincident;  // like `pairs` and `coincident` in a Tally
  float coincident_weight;
};

struct Kernel {
  // Appends the points of [begin, end) that are within reach, until the tile is full.
  // Returns the first point that it has not looked at.
  std::size_t (*gather)(const Points&, std::size_t begin, std::size_t end, const Neighbourhood&,
                        Tile&);
  // Adds the pairs of one primary with a tile to the moment table.
  Tally (*accumulate)(const Primary&, const Tile&, const RadialCells&, const FloatTable&);
  // Adds the rows, times a factor, to the totals, and sets the rows to zero.
  void (*flush)(float* rows, std::size_t size, double factor, double* totals);
  // Adds a tile, with its weights scaled, to the expansion about one centre.
  Met (*expand)(const float* centre, const Tile&, float scale, const Basis&, float* expansion);
  // Adds weight * expansion^2 of each centre to table[l][n][m]. Only n <= m is sure to be filled.
  void (*multiply)(const float* expansions, const float* weights, int centres, const Basis&,
                   double* table);
};

extern const Kernel baseline_kernel, avx2_kernel, avx512_kernel;

}  // namespace pairspec
