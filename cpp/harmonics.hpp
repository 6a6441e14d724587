// The inner loops of a triple count. Only kernel.cpp includes this, once for each instruction set.
//
// The neighbours of a centre are expanded in radial functions times spherical harmonics. The
// expansion times itself is then added to the triple table. Both steps are small matrix products.
#pragma once

#include "simd.hpp"

namespace pairspec {
namespace {

constexpr int strip = 64;  // neighbours per batch, so that their functions fit in the L1 cache

struct Neighbours {
  alignas(64) float x[tile_capacity], y[tile_capacity], z[tile_capacity], w[tile_capacity];
  int size;
};

void select(const float* centre, const Tile& tile, float radius, Neighbours& near) {
  const float x = centre[0], y = centre[1], z = centre[2];
  int size = 0;
  for (int j = 0, end = tile.size; j < end; j += lanes) {
    const Floats dx = load(tile.x + j) - x, dy = load(tile.y + j) - y, dz = load(tile.z + j) - z;
    const Floats w = load(tile.w + j);
    const Selection inside(dx * dx + dy * dy + dz * dz, splat(radius * radius));
    inside.pack(near.x + size, dx);
    inside.pack(near.y + size, dy);
    inside.pack(near.z + size, dz);
    inside.pack(near.w + size, w);
    size += inside.count();
  }
  for (float* axis : {near.x, near.y, near.z}) store(axis + size, splat(radius / 2));
  store(near.w + size, splat(0));  // fill the unused lanes with neighbours of zero weight
  near.size = size;
}

// Writes the real harmonics of unit vectors. The 2l + 1 harmonics of degree l start at row l^2.
void harmonics_of(Floats x, Floats y, Floats z, const Basis basis, float* rows) {
  const float* factor = basis.recurrence;
  Floats first_cos = splat(1), first_sin = {};
  for (int m = 0; m < basis.orders; ++m) {
    Floats cos = first_cos * *factor, sin = first_sin * *factor, cos_before = {}, sin_before = {};
    first_cos = cos * x - sin * y, first_sin = sin * x + cos * y;
    ++factor;
    for (int l = m;; factor += 2) {
      store(rows + (l * l + l - m) * strip, sin);
      store(rows + (l * l + l + m) * strip, cos);  // the same row where m = 0, which has no sine
      if (++l == basis.orders) break;
      const Floats step = z * factor[0];
      const Floats next_cos = step * cos - factor[1] * cos_before;
      const Floats next_sin = step * sin - factor[1] * sin_before;
      cos_before = cos, sin_before = sin, cos = next_cos, sin = next_sin;
    }
  }
}

// The window W of Eq. 3.1, as in estimators/kernels.py, at x = 2 r / radius - 1.
Floats window(Floats x) {
  const Floats y = min(max(x, splat(0)), splat(1)), rest = 1 - y;
  return y < 0.5f ? 1 - 8 * y * y * y * rest : 8 * rest * rest * rest * y;
}

// Writes a row of w W T_n(x) for each lane. Four values of n are computed and transposed together.
void radial_functions_of(Floats x, Floats w, int radial, float* rows) {
  Floats t[5] = {splat(1), x}, now[4], before[4];
  for (int n = 2; n < 5; ++n) t[n] = 2 * x * t[n - 1] - t[n - 2];
  const Floats weight = w * window(x), step = 2 * t[4];
  for (int i = 0; i < 4; ++i) now[i] = weight * t[i], before[i] = weight * t[4 - i];
  for (int n = 0; n < radial; n += 4) {
    Floats turned[4];
    transpose(now, turned);
#pragma GCC unroll 16
    for (int lane = 0; lane < lanes; ++lane) {
      const Floats v = turned[lane % 4];
      const int at = lane / 4 * 4;
      store(rows + lane * radial + n, Quad{v[at], v[at + 1], v[at + 2], v[at + 3]});
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      const Floats next = step * now[i] - before[i];
      before[i] = now[i], now[i] = next;
    }
  }
}

// Writes a row for each lane, which is w in the bin that holds r and zero elsewhere.
void bins_of(Floats r, Floats w, const Basis basis, float* rows) {
  for (int n = 0; n < basis.radial; n += lanes) {
    const Floats low = load(basis.edges + n), high = load(basis.edges + n + 1);
    for (int lane = 0; lane < lanes; ++lane) {
      const Ints inside = (low <= r[lane]) & (high > r[lane]);
      store(rows + lane * basis.radial + n, where(inside, splat(w[lane])));
    }
  }
}

// Part of a matrix product, `height` rows by radial_group columns, held in registers.
template <int height>
struct Panel {
  static constexpr int width = radial_group / lanes;
  Floats sums[height][width] = {};

  // Adds the outer product of a column, whose entries lie `step` apart, and a row.
  void add(const float* column, int step, const float* row, float scale = 1) {
#pragma GCC unroll 4
    for (int j = 0; j < width; ++j) {
      const Floats values = load(row + j * lanes) * scale;
#pragma GCC unroll 12
      for (int i = 0; i < height; ++i) sums[i][j] += column[i * step] * values;
    }
  }

  template <class Scalar>
  void add_to(Scalar* target, int step) const {
#pragma GCC unroll 12
    for (int i = 0; i < height * width; ++i)
      increase(target + i / width * step + i % width * lanes, sums[i / width][i % width]);
  }
};

// `rows` is a multiple of 4. Twelve sums hide the latency of a multiply-add and fit in registers.
template <class Fill>
void for_each_panel(int rows, const Fill& fill) {
  constexpr int tall = 3 * lanes / 4, low = lanes / 4;
  int row = 0;
  for (; row + tall <= rows; row += tall) fill(row, Panel<tall>{});
  for (; row < rows; row += low) fill(row, Panel<low>{});
}

Met expand(const Centre& centre, const Tile& tile, float scale, const Basis& given,
           float* expansion) {
  const Basis basis = given;  // a local copy, which the compiler can keep in registers
  const int radial = basis.radial;
  Neighbours near;
  select(centre.position, tile, basis.radius, near);

  alignas(64) float harmonics[most_triple_orders * most_triple_orders * strip];
  alignas(64) float functions[strip * most_radial + max_lanes];
  for (int i = basis.orders * basis.orders * strip; i < basis.harmonics * strip; i += lanes)
    store(harmonics + i, splat(0));
  Ints coincident = {};
  Floats coincident_weight = {};

  for (int start = 0; start < near.size; start += strip) {
    const int size = near.size - start < strip ? near.size - start : strip;
    for (int j = 0; j < size; j += lanes) {
      const Floats x = load(near.x + start + j), y = load(near.y + start + j);
      const Floats z = load(near.z + start + j), w = load(near.w + start + j) * scale;
      const Floats r = sqrt(x * x + y * y + z * z), none = {};
      const Ints zero = r == 0;
      coincident -= zero;
      coincident_weight += zero ? w : none;
      const Floats inverse = zero ? none : 1 / r;
      Floats unit[3] = {x, y, z};
      for (int axis = 0; axis < 3 && basis.sights > 1; ++axis) {
        const float* along = centre.frame[axis];
        unit[axis] = x * along[0] + y * along[1] + z * along[2];
      }
      harmonics_of(unit[0] * inverse, unit[1] * inverse, unit[2] * inverse, basis, harmonics + j);
      float* rows = functions + j * radial;
      if (basis.edges)
        bins_of(r, zero ? none : w, basis, rows);
      else
        radial_functions_of(2 * r / basis.radius - 1, zero ? none : w, radial, rows);
    }
    functions[size * radial] = 0;  // read below, but only for a product that is never used

    for (int n = 0; n < radial; n += radial_group) {
      for_each_panel(basis.harmonics, [&](int row, auto panel) {
        for (int j = 0; j < size; ++j)
          panel.add(harmonics + row * strip + j, strip, functions + j * radial + n);
        panel.add_to(expansion + row * radial + n, radial);
      });
    }
    for (int l = 0; l < 2 * basis.sights; l += 2) {
      const float* legendre = harmonics + (l * l + l) * strip;
      for (int n = 0; n < radial; n += lanes) {
        Floats same = {}, next = {};
        for (int j = 0; j < size; ++j) {
          const float* f = functions + j * radial + n;
          const Floats weighted = load(f) * legendre[j];
          same += weighted * load(f), next += weighted * load(f + 1);
        }
        increase(expansion + (basis.harmonics + l) * radial + n, same);
        increase(expansion + (basis.harmonics + l + 1) * radial + n, next);
      }
    }
  }
  Met met{std::uint64_t(near.size), 0, 0};
  for (int i = 0; i < lanes; ++i) {
    met.coincident += std::uint64_t(coincident[i]);
    met.coincident_weight += coincident_weight[i];
  }
  return met;
}

void multiply(const float* expansions, const float* weights, int centres, const Basis& basis,
              double* table) {
  const int radial = basis.radial, stride = (basis.harmonics + 2 * basis.sights) * radial;
  for (int l = 0; l < basis.orders; ++l) {
    for (int m = 0; m < radial; m += radial_group) {
      for_each_panel(m + radial_group, [&](int n, auto panel) {
        for (int i = 0; i < centres; ++i) {
          const float* row = expansions + i * stride + l * l * radial;
          for (const float* end = row + (2 * l + 1) * radial; row < end; row += radial)
            panel.add(row + n, 1, row + m, weights[i]);
        }
        panel.add_to(table + (l * radial + n) * radial + m, radial);
      });
    }
  }
}

void couple(const float* expansions, const float* weights, int centres, const Basis& basis,
            const Coupling& coupling, double* table) {
  const int radial = basis.radial, stride = (basis.harmonics + 2 * basis.sights) * radial;
  const int l1 = coupling.first, l2 = coupling.second;
  for (int column = 0; column < radial; column += radial_group) {
    for_each_panel(radial, [&](int n, auto panel) {
      for (int i = 0; i < centres; ++i) {
        const float* first = expansions + i * stride + (l1 * l1 + l1) * radial + n;
        const float* second = expansions + i * stride + (l2 * l2 + l2) * radial + column;
        for (int m = -l1; m <= l1; ++m) {
          const float factor = weights[i] * coupling.factors[m < 0 ? -m : m];
          panel.add(first + m * radial, 1, second + m * radial, factor);
        }
      }
      panel.add_to(table + n * radial + column, radial);
    });
  }
}

}  // namespace
}  // namespace pairspec
