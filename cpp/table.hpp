// Moment tables: the radial cells, and sums that start in float32 and end in float64.
#pragma once

#include <cstdint>
#include <vector>

#include "kernel.hpp"

namespace pairspec {

// Sums over ordered pairs.
struct Moments {
  // [cell][n][m]: the sum of w_i w_j u^n T_2m(mu), where n is 0 or 1, u is the separation minus the
  // radial cell's lower edge, and T is the Chebyshev polynomial. For a histogram it is
  // [bin][slice]: the sum of w_i w_j.
  std::vector<double> sums;
  std::uint64_t pairs = 0;       // the number of pairs in the sums
  std::uint64_t coincident = 0;  // pairs at zero separation, which are left out (§2.4)
  double squared_weight = 0;     // the sum of (w_i w_j)^2

  Moments& operator+=(const Moments& other);
};

// Rounding an inverse width up puts a pair that lies exactly on an edge in the cell above.
float round_up(double x);

// Finds the radial cell of a separation. It is faster for equal widths (the last may be shorter).
class CellFinder {
 public:
  explicit CellFinder(const std::vector<double>& edges);
  RadialCells view() const;

 private:
  std::vector<float> edges_;
  std::vector<std::int32_t> guide_;
  float radius2_, inverse_width_;
};

// One thread's moment table. The counting kernel adds in float32. The sums are "flushed" (moved) to
// float64 long before their rounding error comes near the Poisson noise.
//
// Adding the same number many times rounds the same way each time. With few distinct weights that
// bias would exceed the noise, so `dither` gives the weights a new scale after each flush.
class Accumulator {
 public:
  Accumulator(const Kernel& kernel, const Weighing& weighing, const RadialCells& cells, int orders,
              bool dither);

  // Flushes the sums. The rounding of what is added next then depends only on `seed`.
  void restart(std::uint32_t seed);

  // Each pair stands for `multiplicity` ordered pairs.
  void add(Primary primary, const Tile& tile, int multiplicity);
  // Returns the sums. `weight_unit` is the true weight of a pair that was added with weight 1.
  Moments finish(double weight_unit);

 private:
  struct alignas(64) Line {
    float values[16];
  };

  float* rows() { return reinterpret_cast<float*>(lines_.data()); }
  void flush();

  const Kernel& kernel_;
  Weighing weighing_;
  RadialCells cells_;
  int orders_;
  bool dither_;
  std::uint32_t phase_ = 0;
  float scale_ = 1;
  std::vector<Line> lines_;
  std::vector<double> totals_;  // indexed like the float32 rows
  Moments moments_;
  std::uint64_t unflushed_ = 0;
};

}  // namespace pairspec
