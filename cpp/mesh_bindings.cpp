// Gives Python the painting of meshes, and the loops around their transforms.
#include <algorithm>
#include <numeric>

#include "bindings.hpp"
#include "centroids.hpp"
#include "field.hpp"
#include "paint.hpp"

namespace pairspec {
namespace {

constexpr std::size_t brief = 1 << 20;  // this many points are painted before Ctrl-C is missed

// Adds to `values`, which must therefore be the caller's own array and never a converted copy.
using Values = py::array_t<float, py::array::c_style>;
using Placement = std::tuple<std::array<Vec3, 3>, std::vector<Vec3>, Shares>;

Mesh mesh_of(Values& values, const Placement& placement) {
  const auto& [axes, corners, shares] = placement;
  if (values.ndim() != 4 || std::size_t(values.shape(0)) != corners.size())
    throw std::invalid_argument("expected a mesh of three dimensions for each corner");
  const std::array shape{int(values.shape(1)), int(values.shape(2)), int(values.shape(3))};
  return {axes, corners, shape, values.mutable_data(), shares};
}

void paint_trees(Values values, const Placement& placement, const std::vector<py::object>& trees,
                 double factor, int threads, const py::object& progress) {
  const Mesh mesh = mesh_of(values, placement);
  std::vector<Tree> points;
  for (const py::object& tree : trees) points.push_back(view(tree));
  run([&](Monitor& monitor) { paint(points, factor, mesh, threads, monitor); }, progress);
}

void paint_unsorted(Values values, const Placement& placement, const Array& positions,
                    const Array& weights, const Vec3& box, double factor, int threads) {
  if (positions.size() != 3 * weights.size())
    throw std::invalid_argument("expected three coordinates for each weight");
  const Mesh mesh = mesh_of(values, placement);
  const Unsorted points{positions.data(), weights.data(), std::size_t(weights.size()), box};
  const auto work = [&](Monitor& monitor) { paint(points, factor, mesh, threads, monitor); };
  if (points.size > brief) return run(work, py::none());
  Monitor unused;
  without_gil([&] { work(unused); });
}

// Returns the rows whose coordinate is at least `low` and below `high`, after it is wrapped.
auto rows_in_slab(const py::array_t<double>& coordinates, double side, double low, double high) {
  const auto x = coordinates.unchecked<1>();
  std::vector<py::ssize_t> rows;
  without_gil([&, x, side, low, high] {
    for (py::ssize_t i = 0; i < x.shape(0); ++i)
      if (const double place = wrapped(x(i), side); (place >= low) & (place < high))
        rows.push_back(i);
  });
  return py::array(py::ssize_t(rows.size()), rows.data());
}

void paint_placed(Values values, const Shares& shares, const Singles& places,
                  const Singles& weights, int first) {
  if (values.ndim() != 3 || places.size() != 3 * weights.size())
    throw std::invalid_argument("expected one brick, and three coordinates for each weight");
  const std::array shape{int(values.shape(0)), int(values.shape(1)), int(values.shape(2))};
  const Mesh mesh{{}, {Vec3{}}, shape, values.mutable_data(), shares};
  const Placed points{places.data(), weights.data(), std::size_t(weights.size())};
  py::gil_scoped_release released;
  paint(points, mesh, first);
}

Array vectors_at(Values values, const Placement& placement, const Array& positions) {
  const auto& [axes, corners, shares] = placement;
  if (values.ndim() != 4 || values.shape(3) != 4 || !values.size() || corners.size() != 1 ||
      positions.ndim() != 2 || positions.shape(1) != 3)
    throw std::invalid_argument("expected one brick of vectors, and positions of shape (N, 3)");
  const std::array shape{int(values.shape(0)), int(values.shape(1)), int(values.shape(2))};
  const Mesh mesh{axes, corners, shape, values.mutable_data(), shares};
  Array vectors({positions.shape(0), py::ssize_t(3)});
  double* to = vectors.mutable_data();
  without_gil([&] { read_vectors(mesh, positions.data(), positions.shape(0), to); });
  return vectors;
}

// An array [..., 4] of float32, whose last axis holds the fields of a Source.
const Source* sources_of(const Values& array) {
  if (array.ndim() < 2 || array.shape(array.ndim() - 1) != 4)
    throw std::invalid_argument("expected a weight and three coordinates for each source");
  return reinterpret_cast<const Source*>(array.data());
}

// The fields of a Frame, without its shape and its shares.
using FrameParts = std::tuple<std::array<Vec3, 3>, Vec3, Vec3, std::array<int, 3>, int, double>;

auto centroids(Values cells, const FrameParts& parts, const Shares& shares,
               const py::array_t<double>& positions, const Singles& weights, double factor,
               int threads, const py::object& progress) {
  if (cells.ndim() != 4) throw std::invalid_argument("expected the sources of one brick");
  const auto points = strided(positions, weights);
  const auto& [axes, widths, corner, sides, width, nearest] = parts;
  const std::array shape{int(cells.shape(0)), int(cells.shape(1)), int(cells.shape(2))};
  const Frame frame{axes, widths, corner, sides, shape, width, nearest, shares};
  Source* values = const_cast<Source*>(sources_of(cells));
  const auto work = [&](Monitor& monitor) {
    return paint_centroids(points, frame, float(factor), values, threads, monitor);
  };
  const auto* filled = new std::vector<std::int64_t>(run(work, progress));
  const py::capsule owner(filled, [](void* held) { delete static_cast<decltype(filled)>(held); });
  return py::array(py::ssize_t(filled->size()), filled->data(), owner);
}

using HarmonicParts = std::tuple<int, int, bool, float>;
using Amplitudes = py::array_t<Amplitude, 0>;
using Indices = py::array_t<std::int32_t, py::array::c_style>;

Harmonic harmonic_of(const HarmonicParts& parts) {
  return std::apply([](auto... fields) { return Harmonic{fields...}; }, parts);
}

Values weighed(const Values& sources, const HarmonicParts& parts, float variance) {
  Values weights(sources.size() / 4);
  const Source* from = sources_of(sources);
  float* to = weights.mutable_data();
  without_gil([&] { weigh(from, weights.size(), harmonic_of(parts), variance, to); });
  return weights;
}

// Adds the weights to these cells of a mesh, of which `values` holds the part from `first` on.
void add_at(Values values, const py::array_t<std::int64_t, py::array::c_style>& cells,
            std::int64_t first, const Singles& weights) {
  if (cells.size() != weights.size())
    throw std::invalid_argument("expected a weight for each cell");
  const auto [to, size, at, from] =
      std::tuple{values.mutable_data(), values.size(), cells.data(), weights.data()};
  py::gil_scoped_release released;
  for (py::ssize_t i = 0, count = cells.size(); i < count; ++i) {
    if (at[i] < first || at[i] - first >= size) throw std::invalid_argument("no such cell");
    to[at[i] - first] += from[i];
  }
}

// Both are [brick, ...], and their last axis has no gaps.
void check_bricks(const Amplitudes& a, const Amplitudes& b) {
  for (const Amplitudes* each : {&a, &b})
    if (each->ndim() < 2 || each->shape(0) != a.shape(0) ||
        (each->shape(each->ndim() - 1) > 1 && each->strides(each->ndim() - 1) != sizeof(Amplitude)))
      throw std::invalid_argument("expected amplitudes without gaps, for the same bricks");
}

// Adds the first `lengths` [x, y] modes of each row of `values` [brick, x, y, z] to `sums`.
void modes(Amplitudes sums, const Amplitudes& values, const Indices& lengths,
           const std::array<Singles, 3>& k, const HarmonicParts& parts) {
  check_bricks(sums, values);
  const auto from = values.unchecked<4>();
  const auto length = lengths.unchecked<2>();
  const std::int32_t *first = lengths.data(), *last = first + lengths.size();
  if (std::accumulate(first, last, py::ssize_t(0)) != sums.shape(1) ||
      *std::max_element(first, last) > std::min(from.shape(3), k[2].size()) ||
      length.shape(0) != from.shape(1) || length.shape(1) != from.shape(2) ||
      k[0].size() != from.shape(1) || k[1].size() != from.shape(2))
    throw std::invalid_argument("the modes do not fit their lattice");
  auto to = sums.mutable_unchecked<2>();
  const float *k_x = k[0].data(), *k_y = k[1].data(), *k_z = k[2].data();
  py::gil_scoped_release released;
  for (py::ssize_t brick = 0; brick < from.shape(0); ++brick) {
    Amplitude* next = &to(brick, 0);
    for (py::ssize_t x = 0; x < from.shape(1); ++x)
      for (py::ssize_t y = 0; y < from.shape(2); next += length(x, y++))
        add_modes(&from(brick, x, y, 0), {k_x[x], k_y[y], k_z, length(x, y)}, harmonic_of(parts),
                  next);
  }
}

// Returns the sums over the bricks, and over the modes of each of `count` shells.
Array products(const Amplitudes& a, const Amplitudes& b, const Indices& shells,
               const std::optional<Singles>& weights, bool odd, int count) {
  check_bricks(a, b);
  const Shells grouped{shells.data(), weights ? weights->data() : nullptr,
                       std::size_t(shells.size())};
  if (a.shape(1) != shells.size() || b.shape(1) != shells.size() ||
      (weights && weights->size() != shells.size()))
    throw std::invalid_argument("expected a shell and a weight for each mode");
  const auto first = a.unchecked<2>(), second = b.unchecked<2>();
  std::vector<double> sums(count);
  {
    py::gil_scoped_release released;
    if (!std::all_of(grouped.shells, grouped.shells + grouped.size,
                     [&](std::int32_t shell) { return std::uint32_t(shell) < sums.size(); }))
      throw std::invalid_argument("a mode lies beyond the last shell");
    for (py::ssize_t brick = 0; brick < first.shape(0); ++brick)
      add_products(&first(brick, 0), &second(brick, 0), grouped, odd, sums.data());
  }
  return Array(count, sums.data());
}

// Returns the sums [shell, width] of the first `lengths` [x, y] modes of each row of a box.
Array box_sums(const py::array_t<Amplitude, py::array::c_style>& products, const Indices& lengths,
               const std::array<Array, 3>& k, const std::array<Array, 3>& gains, const Array& edges,
               int axis, int ell_max, int slices, double shot_noise) {
  const auto length = lengths.unchecked<2>();
  const std::int32_t *first = lengths.data(), *last = first + lengths.size();
  const std::array<py::ssize_t, 3> shape{length.shape(0), length.shape(1),
                                         *std::max_element(first, last)};
  bool fits = std::accumulate(first, last, py::ssize_t(0)) == products.size() && edges.size() > 1;
  fits &= ell_max >= 0 && ell_max <= most_ell && slices >= 0;
  double squared = 0;
  for (int i = 0; i < 3 && fits; ++i) {
    fits = k[i].size() >= shape[i] && gains[i].size() >= shape[i];
    const auto [low, high] = std::minmax_element(k[i].data(), k[i].data() + k[i].size());
    squared += fits ? std::max(*low * *low, *high * *high) : 0;
  }
  if (!fits) throw std::invalid_argument("the modes do not fit their lattice");

  const int count = int(edges.size()) - 1;
  const double *edge = edges.data(), step = edge[count] / count;
  std::vector<std::int32_t> starts(std::size_t(std::sqrt(squared) / step) + 2);
  for (std::size_t i = 0, shell = 0; i < starts.size(); starts[i++] = std::int32_t(shell))
    while (int(shell) + 1 < count && edge[shell + 1] < i * step * (1 - 1e-9)) ++shell;
  const BoxShells shells{edge, starts.data(), step, count, axis, ell_max, slices, shot_noise};
  Array sums({count, shells.width()});
  double* to = sums.mutable_data();
  const Amplitude* next = products.data();
  const double *k_x = k[0].data(), *k_y = k[1].data(), *k_z = k[2].data();
  const double *gain_x = gains[0].data(), *gain_y = gains[1].data(), *gain_z = gains[2].data();
  without_gil([&] {
    std::fill_n(to, std::size_t(count) * shells.width(), 0);
    for (py::ssize_t x = 0; x < shape[0]; ++x)
      for (py::ssize_t y = 0; y < shape[1]; next += length(x, y++))
        add_to_shells(next, {k_x[x], k_y[y], gain_x[x] * gain_y[y], k_z, gain_z, length(x, y)},
                      shells, to);
  });
  return sums;
}

}  // namespace

void bind_meshes(py::module_& module) {
  module.def("paint", &paint_trees, "values"_a.noconvert(), "placement"_a, "trees"_a, "factor"_a,
             "threads"_a, "progress"_a);
  module.def("paint_unsorted", &paint_unsorted, "values"_a.noconvert(), "placement"_a,
             "positions"_a, "weights"_a, "box"_a, "factor"_a, "threads"_a);
  module.def("paint_placed", &paint_placed, "values"_a.noconvert(), "shares"_a, "places"_a,
             "weights"_a, "first"_a);
  module.def("paint_centroids", &centroids, "cells"_a.noconvert(), "frame"_a, "shares"_a,
             "positions"_a, "weights"_a, "factor"_a, "threads"_a, "progress"_a);
  module.def("vectors_at", &vectors_at, "values"_a.noconvert(), "placement"_a, "positions"_a);
  module.def("rows_in_slab", &rows_in_slab);
  module.def("weigh", &weighed);
  module.def("add_at", &add_at, "values"_a.noconvert(), "cells"_a, "first"_a, "weights"_a);
  module.def("add_modes", &modes, "sums"_a.noconvert(), "values"_a, "lengths"_a, "k"_a,
             "harmonic"_a);
  module.def("shell_sums", &products);
  module.def("box_sums", &box_sums);
}

}  // namespace pairspec
