// Paints weighted points onto a mesh, with cubic B-splines.
#pragma once

#include <array>
#include <vector>

#include "threads.hpp"
#include "tree.hpp"

namespace pairspec {

// Bricks (cuboids of mesh cells) of one shape. In a brick, a point x is at cell (axes x - corner).
struct Mesh {
  std::array<Vec3, 3> axes;
  std::vector<Vec3> corners;  // one for each brick
  std::array<int, 3> shape;
  float* values;  // [brick][i][j][k]
};

// Adds each point's weight, times the factor, to the 4 x 4 x 4 mesh cells around it. A brick skips
// a point unless it holds all of those cells. Each cell adds its points in tree order, so the
// result does not depend on the number of threads.
void paint(const Tree& points, double factor, const Mesh& mesh, int threads, Monitor& monitor);

}  // namespace pairspec
