// Paints weighted points onto a mesh, with cubic B-splines.
#pragma once

#include <array>
#include <vector>

#include "threads.hpp"
#include "tree.hpp"

namespace pairspec {

// Bricks of one shape. A point x lies at (axes x - corner) in a brick, in units of cells.
struct Mesh {
  std::array<Vec3, 3> axes;
  std::vector<Vec3> corners;  // of each brick
  std::array<int, 3> shape;
  float* values;  // [brick][i][j][k]
};

// Adds each point's weight, times the factor, to the 4 x 4 x 4 cells around it. A brick leaves out
// a point unless it holds all of those cells. Each cell takes its points in the tree's order, so
// the number of threads changes nothing.
void paint(const Tree& points, double factor, const Mesh& mesh, int threads, Monitor& monitor);

}  // namespace pairspec
