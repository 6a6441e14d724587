// Tests the counting kernel of each instruction set against a float64 double loop. It needs no
// Python, so it also runs under sanitizers, and under emulators of other processors.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <random>
#include <utility>

#include "centroids.hpp"
#include "count.hpp"
#include "dispatch.hpp"
#include "omega.hpp"
#include "paint.hpp"
#include "places.hpp"
#include "sort.hpp"
#include "triples.hpp"

using namespace pairspec;

namespace {

constexpr double radius = 30, side = 60, tolerance = 5e-3;

struct Catalog {
  std::vector<double> positions, weights;

  // A quarter of the weights are negative, and the last point repeats the first.
  Catalog(std::size_t size, double distance, unsigned seed) {
    std::mt19937_64 engine(seed);
    const auto uniform = [&] { return double(engine() >> 11) * 0x1p-53; };
    for (std::size_t i = 0; i < size; ++i) {
      for (int axis = 0; axis < 3; ++axis) positions.push_back(distance + side * uniform());
      weights.push_back(4 * uniform() - 1);
    }
    if (size > 1) std::copy_n(positions.begin(), 3, positions.end() - 3);
  }
  Sorted sorted(const Run& settings) const {
    const CatalogView view{positions.data(), weights.data(), weights.size()};
    return sort(view, settings.box, settings.threads, Monitor());
  }
};

// Radial test functions cos(wavenumber r) times T_2m(mu), for each order m.
constexpr double wavenumber = 1;

struct Sums {
  std::vector<double> values;
  double squared_weight = 0;
  std::uint64_t pairs = 0, coincident = 0;
};

Sums direct_sum(const Catalog& a, const Catalog& b, const Settings& settings) {
  Sums sums{std::vector<double>(settings.orders)};
  for (std::size_t i = 0; i < a.weights.size(); ++i) {
    for (std::size_t j = 0; j < b.weights.size(); ++j) {
      if (&a == &b && i == j) continue;
      double r2 = 0, dot = 0, norm2 = 0;
      for (int axis = 0; axis < 3; ++axis) {
        const double x = a.positions[3 * i + axis];
        double d = b.positions[3 * j + axis] - x;
        if (settings.box) d -= side * std::round(d / side);
        const double sight = settings.box                                      ? axis == 1
                             : settings.line_of_sight == LineOfSight::midpoint ? x + d / 2
                                                                               : x;
        r2 += d * d, dot += d * sight, norm2 += sight * sight;
      }
      sums.coincident += r2 == 0;
      if (r2 == 0 || r2 >= radius * radius) continue;
      const double w = a.weights[i] * b.weights[j], r = std::sqrt(r2);
      const double x = 2 * dot * dot / (r2 * norm2) - 1;
      double term = w * std::cos(wavenumber * r) * (1 - r / radius), before = term * x;
      for (double& value : sums.values) {
        value += term;
        before = std::exchange(term, 2 * x * term - before);
      }
      sums.squared_weight += w * w;
      ++sums.pairs;
    }
  }
  return sums;
}

// Returns the worst order's error, in units of the Poisson scatter, or infinity if a tally differs.
double error(const Moments& moments, const Sums& direct, const Settings& settings) {
  const auto f = [](double r) { return std::cos(wavenumber * r) * (1 - r / radius); };
  double worst = 0;
  for (int m = 0; m < settings.orders; ++m) {
    double sum = 0;
    for (std::size_t cell = 0; cell + 1 < settings.edges.size(); ++cell) {
      // The line through the cell's two Gauss points is the least-squares one.
      const double low = settings.edges[cell], width = settings.edges[cell + 1] - low;
      const double u0 = 0.21132486540518713 * width, u1 = width - u0;
      const double slope = (f(low + u1) - f(low + u0)) / (u1 - u0);
      const double* row = &moments.sums[2 * cell * settings.orders + m];
      sum += (f(low + u0) - slope * u0) * row[0] + slope * row[settings.orders];
    }
    // The test functions have a mean square of about 1/40 over the sphere.
    const double sigmas = std::abs(sum - direct.values[m]) / std::sqrt(direct.squared_weight / 40);
    if (!(sigmas <= worst)) worst = sigmas;
    if (std::isnan(worst)) break;
  }
  const bool tallies_agree = moments.coincident == direct.coincident &&
                             std::abs(double(moments.pairs) - double(direct.pairs)) <= 2 &&
                             std::abs(moments.squared_weight / direct.squared_weight - 1) < 1e-4;
  return tallies_agree ? worst : INFINITY;
}

// Counts catalogues with extreme shapes, in ranges and shares. Every pair must be counted once, and
// `neighbours` must not read outside their arrays.
bool parts_add_up(const std::string& instruction_set, int shape, std::size_t size) {
  Catalog catalog(size, 0, 3);
  for (std::size_t i = 0; i < catalog.positions.size(); ++i) {
    double& x = catalog.positions[i];
    x = shape == 0 || (shape == 1 && i % 3 == 2) ? 0 : x / side;  // a point, a plane, or a cube
  }
  const bool outlier = shape == 2 && size > 2;
  if (outlier) catalog.positions[3] = 1e30;
  Settings settings;
  settings.edges = {0, 1, 2};
  settings.instruction_set = instruction_set;
  settings.threads = 2;
  settings.shares = 3;
  const Sorted sorted = catalog.sorted(settings);
  std::uint64_t met = 0;
  for (std::uint32_t begin = 0; begin < size; begin += 3000) {
    settings.range = {begin, begin + 3000};
    for (settings.share = 0; settings.share < settings.shares; ++settings.share) {
      Monitor monitor;
      const Moments part = count_pairs(sorted.tree(), std::nullopt, settings, monitor);
      met += part.pairs + part.coincident;
    }
  }
  const std::uint64_t near = size - outlier;
  const auto found = neighbours(sorted.tree(), 2, std::nullopt, 5);
  return met == near * (near - 1) && found[2][0] == double(near - 1);
}

// A histogram with every kind of pair weight. All bits are set, and the upweights are constant, so
// each pair has a known factor. The largest edges hold all pairs that are not coincident.
bool histograms_add_up(const std::string& instruction_set, bool projected, bool in_box,
                       bool equal) {
  const std::size_t size = large_tile + 300;
  const Catalog catalog(size, in_box ? 0 : 1000, 5);
  Settings settings;
  settings.instruction_set = instruction_set;
  settings.threads = 2;
  for (int edge = 0; edge <= 14; ++edge)
    settings.edges.push_back(2 * side * std::pow(edge / 14.0, equal ? 1 : 3));
  if (in_box)
    settings.line_of_sight = LineOfSight::x, settings.box = Vec3{9 * side, 9 * side, 9 * side};
  const Sorted sorted = catalog.sorted(settings);
  Tree tree = sorted.tree();
  const std::vector<std::uint64_t> words(3 * size, ~std::uint64_t(0));
  const std::vector<std::uint32_t> kinds(size);
  if (!in_box) {
    tree.bits = {words.data(), kinds.data(), 3};
    settings.weights.pip = {std::vector<float>(193, 2), {3}, 1};
    settings.weights.angular = {0, {0, 1e-3, 3}, {5, 5, 5}};
  }
  const Slices slices{in_box ? 1 : 7, projected ? std::optional(2 * side) : std::nullopt};
  Monitor monitor;
  const Moments counted = count_in_bins(tree, std::nullopt, settings, slices, monitor);
  double sum = 0, expected = 0, weight = 0;
  for (const double value : counted.sums) sum += value;
  const auto& w = catalog.weights;
  for (const double value : w) weight += value, expected -= value * value;
  expected += weight * weight - 2 * w[0] * w[size - 1];  // the last point repeats the first
  return counted.coincident == 2 && std::abs(sum / expected / (in_box ? 1 : 30) - 1) < 1e-5;
}

// If every point is drawn, the bin kernel is flat and xi = 1, the three-point sum must be Σ w_j
// w_k² w_l over distinct points.
bool cycles_add_up(bool periodic) {
  const Catalog catalog(40, 0, 4);
  Settings settings;
  if (periodic) settings.box = Vec3{side, side, side};
  const Sorted sorted = catalog.sorted(settings);
  const Sorted twin = catalog.sorted(settings);  // no point is then in both clouds
  const double ones[] = {1, 1, 1, 1};
  const Surface flat{ones, 2, 2, 200}, all{ones, 2, 1, 200};
  const Tree tree = sorted.tree();
  const Cycle cycle{
      tree,     tree, all,         {twin.tree(), flat, flat, all}, {tree, flat, flat, all},
      {0, 200}, 5,    settings.box};
  const double sum = sample_cycle(cycle, 40, 1).i_is_k[0] * 40 * std::pow(sorted.weight_unit, 4);
  double direct = 0;
  const auto apart = [](int a, int b) { return a % 39 != b % 39; };  // the last repeats the first
  const auto& w = catalog.weights;
  for (int j = 0; j < 40; ++j)
    for (int k = 0; k < 40; ++k)
      for (int l = 0; l < 40; ++l)
        direct += apart(j, k) && apart(k, l) && apart(l, j) ? w[j] * w[k] * w[k] * w[l] : 0;
  Cycle shared = cycle;
  shared.i.points = tree;
  return std::abs(sum / direct - 1) < 1e-5 && std::isfinite(sample_cycle(shared, 7, 2).left[0]);
}

// Compares the triple table's last entry (highest orders) with a loop over the triples of D - R.
// If `sharp`, it is instead that of the last of some bins, and of L_2 of the second side's mu.
bool triples_agree(const std::string& instruction_set, int radial, int orders, bool sharp) {
  const Catalog a(60, 0, 5), b(90, 0, 6);
  TripleSettings settings{{std::nullopt, instruction_set, 2}, side, radial, orders};
  if (sharp) {
    for (int n = 0; n < radial; ++n) settings.edges.push_back(side / 2 * n / (radial - 1));
    settings.edges.push_back(side);
    settings.couplings = {{0, 2, 2, {1}}};
    settings.axis = 0;
  }
  const Sorted first = a.sorted(settings), second = b.sorted(settings);
  Monitor monitor;
  const auto sums =
      count_triples({{first.tree(), 1, {}}, {second.tree(), -0.5, {}}}, settings, monitor).sums;

  std::vector<double> x = a.positions, w = a.weights;
  x.insert(x.end(), b.positions.begin(), b.positions.end());
  for (const double weight : b.weights) w.push_back(-0.5 * weight);
  double direct = 0, squares = 0;
  for (std::size_t i = 0; i < w.size(); ++i) {
    std::vector<std::pair<Vec3, double>> near;
    for (std::size_t j = 0; j < w.size(); ++j) {
      const Vec3 d = {x[3 * j] - x[3 * i], x[3 * j + 1] - x[3 * i + 1],
                      x[3 * j + 2] - x[3 * i + 2]};
      const double r = std::hypot(d[0], d[1], d[2]), t = 2 * r / side - 1, y = std::max(t, 0.0);
      if (r == 0 || r >= side) continue;
      const double window = y < 0.5 ? 1 - 8 * y * y * y * (1 - y) : 8 * std::pow(1 - y, 3) * y;
      const double f = sharp ? t >= 0 : window * std::cos((radial - 1) * std::acos(t));
      near.push_back({{d[0] / r, d[1] / r, d[2] / r}, w[j] * f});
    }
    for (const auto& [u, f] : near) {
      for (const auto& [v, g] : near) {
        if (&u == &v) continue;
        const double cosine = u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
        double term = w[i] * f * g, before = 0;
        if (sharp) term *= 1.5 * v[0] * v[0] - 0.5;
        for (int l = 1; l < orders && !sharp; ++l)
          before = std::exchange(term, ((2 * l - 1) * cosine * term - (l - 1) * before) / l);
        direct += term, squares += term * term;
      }
    }
  }
  return std::abs(sums.back() - direct) < tolerance * std::sqrt(squares);
}

// Linear shares keep a point's weight and its mean position. The second brick is too small for
// the catalogue, and must leave out the points that it cannot hold whole.
bool painting_keeps_moments(int threads) {
  const Catalog catalog(9000, 0, 7);
  constexpr int cells = 36;
  Shares linear{};  // the two nearest cells get 1 - t and t
  linear[4] = {0, -1, 1, 0}, linear[5] = {0, 1, 0, 0};
  std::vector<float> values(2 * cells * cells * cells);
  const Mesh mesh{{Vec3{0.5, 0, 0}, Vec3{0, 0.5, 0}, Vec3{0, 0, 0.5}},
                  {Vec3{-2.5, -2.5, -2.5}, Vec3{11, -17, 5}},
                  {cells, cells, cells},
                  values.data(),
                  linear};
  Monitor monitor;
  const Sorted sorted = catalog.sorted(Run{});
  const Unsorted unsorted{
      catalog.positions.data(), catalog.weights.data(), catalog.weights.size(), {side, side, side}};
  paint(std::vector{sorted.tree()}, 0.25, mesh, threads, monitor);
  paint(unsorted, 0.75, mesh, threads, monitor);

  double painted[2] = {}, direct[2] = {};
  for (std::size_t at = 0; at < values.size(); ++at)
    painted[at / (values.size() / 2)] += values[at] * double(at / cells % cells);
  for (int brick = 0; brick < 2; ++brick) {
    for (std::size_t i = 0; i < catalog.weights.size(); ++i) {
      const auto place = [&](int axis) {
        return catalog.positions[3 * i + axis] / 2 - mesh.corners[brick][axis];
      };
      const auto held = [&](int axis) { return place(axis) >= 1 && place(axis) < cells - 2; };
      if (held(0) && held(1) && held(2)) direct[brick] += catalog.weights[i] * place(1);
    }
  }
  return std::abs(painted[0] / direct[0] - 1) < 1e-5 && std::abs(painted[1] / direct[1] - 1) < 1e-5;
}

// One point between the planes 2 and 3 reaches the planes 1 to 4, however they are grouped.
bool planes_are_painted_apart() {
  Shares constant{};
  constant[5] = {1, 2, 3, 4};
  const float places[] = {2.5, 1, 1}, weight = 1;
  for (int first = 0; first < 6; ++first) {
    std::vector<float> values(4 * 4);
    paint(Placed{places, &weight, 1}, Mesh{{}, {Vec3{}}, {1, 4, 4}, values.data(), constant},
          first);
    if (values.back() != float(first < 5 ? 16 * first : 0)) return false;
  }
  return true;
}

// Linear shares keep the weight and the mean position of the points, also on a folded mesh. The
// harmonic of l = 1 with a sine is the z of a centroid's direction.
bool centroids_keep_moments(int threads) {
  const Catalog catalog(20000, 100, 3);
  std::vector<float> weights;
  for (const double weight : catalog.weights) weights.push_back(float(std::abs(weight)));
  Frame frame{{Vec3{1, 0, 0}, Vec3{0, 1, 0}, Vec3{0, 0, 1}},
              {2, 2, 2},
              {48, 48, 48},
              {40, 16, 40},
              {36, 20, 36},
              40,
              0,
              {}};
  frame.shares[4] = {0, -1, 1, 0}, frame.shares[5] = {0, 1, 0, 0};
  std::vector<Source> cells(36 * 20 * 36);
  Monitor monitor;
  const StridedPoints<float> points{catalog.positions.data(), 3, 1, weights.data(), weights.size()};
  const auto filled = paint_centroids(points, frame, 2, cells.data(), threads, monitor);

  double painted = 0, direct = 0, along_z = 0, weighed = 0;
  for (std::size_t i = 0; i < weights.size(); ++i)
    direct += 2 * weights[i] * catalog.positions[3 * i + 1];
  std::vector<float> values(filled.size());
  weigh(cells.data(), filled.size(), {1, 1, true, 0}, 0, values.data());
  for (std::size_t i = 0; i < filled.size(); ++i) {
    const auto [weight, x, y, z] = cells[i];
    painted += weight * y, along_z += weight * z / std::hypot(x, y, z), weighed += values[i];
  }
  return std::is_sorted(filled.begin(), filled.end()) && std::abs(painted / direct - 1) < 1e-5 &&
         std::abs(weighed / along_z - 1) < 1e-5;
}

// The keys must rise, keep their weights, and be equal only for the one repeated point.
bool places_are_listed(std::size_t size, int threads) {
  const Catalog catalog(size, -side / 2, 5);
  std::vector<float> rows(size), weights(size);
  std::iota(rows.begin(), rows.end(), 0.0f);
  std::vector<std::uint64_t> keys(size);
  list_places({catalog.positions.data(), 3, 1, rows.data(), size}, Vec3{side, side, side}, threads,
              keys.data(), weights.data());
  const auto twin = std::adjacent_find(keys.begin(), keys.end()) - keys.begin();
  const bool found =
      std::size_t(twin) < size && weights[twin] == 0 && weights[twin + 1] == size - 1;
  std::sort(weights.begin(), weights.end());
  return found && weights == rows && std::is_sorted(keys.begin(), keys.end()) &&
         std::unique(keys.begin(), keys.end()) == keys.end() - 1;
}

}  // namespace

int main() {
  int passed = 0, failed = 0;
  const Catalog a(500, 1000, 1), b(700, 1000, 2);
  for (const auto los : {LineOfSight::midpoint, LineOfSight::primary, LineOfSight::y}) {
    for (const bool cross : {false, true}) {
      for (const bool plain : {true, false}) {
        Settings settings;
        settings.line_of_sight = los;
        if (los == LineOfSight::y) settings.box = Vec3{side, side, side};
        settings.orders = !plain ? 24 : settings.box ? 4 : 8;
        for (int cell = 0; cell <= 400; ++cell)
          settings.edges.push_back(radius * std::pow(cell / 400.0, plain ? 1 : 1.2));
        const Sums direct = direct_sum(a, cross ? b : a, settings);

        for (const auto& name : instruction_sets()) {
          for (const int threads : {1, 2}) {
            settings.instruction_set = name;
            settings.threads = threads;
            settings.tile_size = threads == 1 ? small_tile : large_tile;
            Monitor monitor;
            const Sorted first = a.sorted(settings), other = b.sorted(settings);
            const auto second = cross ? std::optional(other.tree()) : std::nullopt;
            const double sigmas =
                error(count_pairs(first.tree(), second, settings, monitor), direct, settings);
            ++(sigmas < tolerance ? passed : failed);
            if (!(sigmas < tolerance))
              std::printf("FAILED %s, line of sight %d, cross %d, plain %d, threads %d: %g sigma\n",
                          name.c_str(), int(los), cross, plain, threads, sigmas);
          }
        }
      }
    }
  }
  for (const auto& name : instruction_sets()) {
    for (const int shape : {0, 1, 2}) {
      for (const std::size_t size : {1, 2, 17, 8200}) {
        const bool sound = parts_add_up(name, shape, size);
        ++(sound ? passed : failed);
        if (!sound) std::printf("FAILED %s, shape %d, size %zu\n", name.c_str(), shape, size);
      }
    }
    for (const auto& [radial, orders] :
         {std::pair{16, 1}, {48, 5}, {most_radial, most_triple_orders}}) {
      const bool sound = triples_agree(name, radial, orders, false) &&
                         triples_agree(name, radial, std::max(orders, 3), true);
      ++(sound ? passed : failed);
      if (!sound) std::printf("FAILED %s, triples of %d orders\n", name.c_str(), orders);
    }
    for (int choice = 0; choice < 8; ++choice) {
      const bool sound = histograms_add_up(name, choice & 1, choice & 2, choice & 4);
      ++(sound ? passed : failed);
      if (!sound) std::printf("FAILED %s, histogram %d\n", name.c_str(), choice);
    }
    std::printf("tested %s\n", name.c_str());
  }
  for (const bool periodic : {false, true}) {
    const bool sound = cycles_add_up(periodic);
    ++(sound ? passed : failed);
    if (!sound) std::printf("FAILED the cycles, periodic %d\n", periodic);
  }
  for (const int threads : {1, 3}) {
    const bool sound = painting_keeps_moments(threads) && centroids_keep_moments(threads) &&
                       planes_are_painted_apart();
    ++(sound ? passed : failed);
    if (!sound) std::printf("FAILED the painting, threads %d\n", threads);
    const bool listed = places_are_listed(2, threads) && places_are_listed(20000, threads);
    ++(listed ? passed : failed);
    if (!listed) std::printf("FAILED the places, threads %d\n", threads);
  }
  std::printf("core: %d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
