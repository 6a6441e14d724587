// Paints weighted points onto a mesh, and reads a mesh at points.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

#include "threads.hpp"
#include "tree.hpp"

namespace pairspec {

// The shares of the mesh cells at -1, 0, 1 and 2, for a point at t between 0 and 1. Each is a
// polynomial in t. The coefficients are indexed as [power][cell], with the highest power first.
using Shares = std::array<std::array<float, 4>, 6>;

using Four = float __attribute__((vector_size(16)));

// Returns the four shares of a point at t.
inline Four shares_at(const Shares& shares, float t) {
  Four c[std::tuple_size_v<Shares>];
  std::memcpy(c, shares.data(), sizeof c);
  const float square = t * t;
  return ((c[0] * t + c[1]) * square + (c[2] * t + c[3])) * square + (c[4] * t + c[5]);
}

inline double dot(const Vec3& a, const Vec3& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

// Wraps a coordinate into a box, unless its side is 0. Positive numbers are in the same order as
// their bits, and those are quicker to compare.
inline double wrapped(double place, double side) {
  std::uint64_t bits, limit;
  std::memcpy(&bits, &place, sizeof bits), std::memcpy(&limit, &side, sizeof limit);
  if (__builtin_expect(bits <= limit - 1, 1)) return place;
  return place - side * std::floor(place / side);
}

// Bricks (cuboids of mesh cells) of one shape. In a brick, a point x is at cell (axes x - corner).
struct Mesh {
  std::array<Vec3, 3> axes;
  std::vector<Vec3> corners;  // one for each brick
  std::array<int, 3> shape;
  float* values;  // [brick][i][j][k]
  Shares shares;
};

// Adds each point's weight, times the factor, to the 4 x 4 x 4 mesh cells around it. A brick skips
// a point unless it holds all of those cells. Each cell adds the trees in turn, and their
// points in tree order, so the result does not depend on the number of threads.
void paint(const std::vector<Tree>& trees, double factor, const Mesh& mesh, int threads,
           Monitor& monitor);

// Points as the user gave them. In a survey the sides of the box are 0.
struct Unsorted {
  const double *positions, *weights;  // [point][axis] and [point]
  std::size_t size;
  Vec3 box;
};

// The same for unsorted points, which are first wrapped into any box.
void paint(const Unsorted& points, double factor, const Mesh& mesh, int threads, Monitor& monitor);

// Points whose places in a brick are known, in mesh cells. They must be sorted by the whole
// part of their first coordinate.
struct Placed {
  const float *places, *weights;  // [axis][point] and [point]
  std::size_t size;
};

// Paints only some planes of one brick, from the plane `first` on. Their axes are not used.
void paint(const Placed& points, const Mesh& planes, int first);

// Reads a periodic mesh of one brick, whose values are vectors [i][j][k][axis] with a fourth,
// unused number. Each of the `size` points gets the sum of the 4 x 4 x 4 vectors around it, times
// the shares that painting would use.
void read_vectors(const Mesh& mesh, const double* positions, std::size_t size, double* vectors);

}  // namespace pairspec
