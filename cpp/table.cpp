#include "table.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace pairspec {
namespace {

constexpr int guide_steps_per_cell = 4;
constexpr int pairs_per_cell_between_flushes = 256;

bool is_uniform(const std::vector<double>& edges) {
  const double width = edges[1], slack = 1e-12 * edges.back();
  const std::size_t cells = edges.size() - 1;
  for (std::size_t cell = 0; cell < cells; ++cell)
    if (std::abs(edges[cell] - double(cell) * width) > slack) return false;
  return edges.back() <= double(cells) * width + slack;
}

}  // namespace

float round_up(double x) {
  const float nearest = static_cast<float>(x);
  return nearest < x * (1 - 1e-12) ? std::nextafter(nearest, 2 * nearest) : nearest;
}

Moments& Moments::operator+=(const Moments& other) {
  sums.resize(other.sums.size());
  for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += other.sums[i];
  pairs += other.pairs;
  coincident += other.coincident;
  squared_weight += other.squared_weight;
  return *this;
}

CellFinder::CellFinder(const std::vector<double>& edges)
    : edges_(edges.begin(), edges.end()),
      radius2_(static_cast<float>(edges.back() * edges.back())),
      inverse_width_(round_up(1 / edges[1])) {
  if (is_uniform(edges)) return;
  const std::size_t steps = guide_steps_per_cell * edges.size();
  inverse_width_ = static_cast<float>(double(steps) / edges.back());
  edges_.back() = std::numeric_limits<float>::infinity();
  for (std::size_t step = 0; step <= steps; ++step) {
    // Look just below the step's start, because the counting kernel finds it with a rounding error.
    const double start = double(step) / inverse_width_ * (1 - 1e-6);
    const auto above = std::upper_bound(edges_.begin(), edges_.end(), start);
    guide_.push_back(static_cast<std::int32_t>(above - edges_.begin() - 1));
  }
}

RadialCells CellFinder::view() const {
  return {static_cast<int>(edges_.size() - 1), radius2_, inverse_width_,
          guide_.empty() ? nullptr : guide_.data(), edges_.data()};
}

Accumulator::Accumulator(const Kernel& kernel, const Weighing& weighing, const RadialCells& cells,
                         int orders, bool dither)
    : kernel_(kernel),
      weighing_(weighing),
      cells_(cells),
      orders_(orders),
      dither_(dither),
      lines_((std::size_t(cells.count) * 2 * orders + 15) / 16),
      totals_(std::size_t(cells.count) * 2 * orders) {}

void Accumulator::restart(std::uint32_t seed) {
  flush();
  phase_ = seed * 0x9e3779b9u + 0x7f4a7c15u;
  if (dither_) scale_ = 1 + float(phase_) * 0x1p-32f;
}

void Accumulator::add(Primary primary, const Tile& tile, int multiplicity) {
  primary.weight *= float(multiplicity) * scale_;
  const Tally tally = kernel_.accumulate(primary, tile, weighing_, cells_, {rows(), orders_});
  moments_.pairs += multiplicity * (tally.pairs - tally.coincident);
  moments_.coincident += multiplicity * tally.coincident;
  moments_.squared_weight += tally.squared_weight / (double(scale_) * scale_ * multiplicity);
  unflushed_ += tally.pairs;
  if (unflushed_ > std::uint64_t(cells_.count) * pairs_per_cell_between_flushes) restart(phase_);
}

void Accumulator::flush() {
  if (unflushed_ == 0) return;
  kernel_.flush(rows(), totals_.size(), 1.0 / scale_, totals_.data());
  unflushed_ = 0;
}

Moments Accumulator::finish(double weight_unit) {
  flush();
  Moments moments = moments_;
  moments.squared_weight *= weight_unit * weight_unit;
  moments.sums.resize(totals_.size());
  const int group = std::min(orders_, group_orders);
  double* sum = moments.sums.data();
  for (int cell = 0; cell < cells_.count; ++cell) {
    for (int n = 0; n < 2; ++n) {
      const double unit = n == 0 ? weight_unit : weight_unit / cells_.inverse_width;
      for (int first = 0; first < orders_; first += group) {
        const double* half_row = &totals_[2 * (cell * orders_ + first) + n * group];
        for (int m = 0; m < group; ++m) *sum++ = unit * half_row[m];
      }
    }
  }
  return moments;
}

}  // namespace pairspec
