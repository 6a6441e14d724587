// Gives Python the counts, and all else but the meshes.
#include "bindings.hpp"

#include <map>

#include "coordinates.hpp"
#include "count.hpp"
#include "dispatch.hpp"
#include "omega.hpp"
#include "places.hpp"
#include "sky.hpp"
#include "sort.hpp"
#include "subsets.hpp"
#include "triples.hpp"
#include "wrapping.hpp"

namespace pairspec {
namespace {

LineOfSight line_of_sight(const std::string& name) {
  const std::map<std::string, LineOfSight> choices = {{"x", LineOfSight::x},
                                                      {"y", LineOfSight::y},
                                                      {"z", LineOfSight::z},
                                                      {"midpoint", LineOfSight::midpoint},
                                                      {"firstpoint", LineOfSight::primary},
                                                      {"secondpoint", LineOfSight::secondary}};
  return choices.at(name);
}

py::dict sort_points(const Array& positions, const Array& weights, const std::optional<Vec3>& box,
                     int threads, bool with_rows) {
  if (positions.ndim() != 2 || positions.shape(1) != 3 || weights.size() != positions.shape(0))
    throw std::invalid_argument("expected positions of shape (N, 3) and N weights");
  const CatalogView catalog{positions.data(), weights.data(), std::size_t(weights.size())};
  const auto work = [&](Monitor& monitor) {
    return sort(catalog, box, threads, monitor, with_rows);
  };
  const Sorted* sorted = new Sorted(run(work, py::none()));
  const py::capsule owner(sorted, [](void* held) { delete static_cast<Sorted*>(held); });
  const py::ssize_t padded = sorted->padded_size, nodes = sorted->nodes.size();
  const auto* words = reinterpret_cast<const std::uint64_t*>(sorted->nodes.data());
  return py::dict("axes"_a = py::array({py::ssize_t(3), padded}, sorted->axes.get(), owner),
                  "weights"_a = py::array(padded, sorted->weights.get(), owner),
                  "rows"_a = with_rows ? py::array(weights.size(), sorted->rows.get(), owner)
                                       : py::object(py::none()),
                  "nodes"_a = py::array({nodes, node_words}, words, owner),
                  "weight_unit"_a = sorted->weight_unit, "equal_weights"_a = sorted->equal_weights);
}

Array interpolated(const Array& values, double step, const Array& x) {
  if (values.size() < 2) throw std::invalid_argument("a table needs at least two values");
  Array results(std::vector(x.shape(), x.shape() + x.ndim()));
  const EvenTable table{values.data(), std::size_t(values.size()), step};
  double* output = results.mutable_data();
  without_gil([&] { interpolate(table, x.data(), x.size(), output); });
  return results;
}

Array from_tangents(const Array& ra, const Array& dec, const Array& distances) {
  if (dec.size() != ra.size() || distances.size() != ra.size())
    throw std::invalid_argument("expected two tangents for each distance");
  Array positions({ra.size(), py::ssize_t(3)});
  double* output = positions.mutable_data();
  without_gil([&] { cartesian(ra.data(), dec.data(), distances.data(), ra.size(), output); });
  return positions;
}

template <class T>
using Exact = py::array_t<T, py::array::c_style>;

template <class Label>
Exact<std::int64_t> labelled_rows(const Exact<Label>& labels, Label first, Label last) {
  const std::unique_ptr<std::int64_t[]> rows(new std::int64_t[labels.size()]);
  const auto list = [&] {
    return rows_between(labels.data(), labels.size(), first, last, rows.get());
  };
  return Exact<std::int64_t>(without_gil(list), rows.get());
}

void take(const Array& positions, const Array& weights, const Exact<std::int64_t>& rows,
          Exact<double> new_positions, Exact<double> new_weights) {
  if (positions.size() != 3 * weights.size() || new_positions.size() != 3 * rows.size() ||
      new_weights.size() != rows.size())
    throw std::invalid_argument("expected three coordinates and a weight for each row");
  const CatalogView catalog{positions.data(), weights.data(), std::size_t(weights.size())};
  const auto outputs = std::pair{new_positions.mutable_data(), new_weights.mutable_data()};
  without_gil([&] { take_rows(catalog, rows.data(), rows.size(), outputs.first, outputs.second); });
}

auto wrapped_pairs(const Exact<float>& axes, const std::array<float, 3>& sides, float reach,
                   double most) {
  if (axes.ndim() != 2 || axes.shape(0) != 3) throw std::invalid_argument("expected three axes");
  return true_and_false_pairs(axes.data(), axes.shape(1), sides, reach, most);
}

auto probe(const py::object& tree, double radius, const std::optional<Vec3>& box, int probes) {
  const Tree viewed = view(tree);
  py::gil_scoped_release released;
  return neighbours(viewed, radius, box, probes);
}

// The fields of `Pip`, where the factors by kinds are one matrix.
using PipParts = std::optional<std::tuple<std::vector<float>, Array, std::optional<std::uint32_t>>>;
// Primaries, secondaries or None, the line of sight, the range of the primaries, and PIP weights.
using Part =
    std::tuple<py::object, py::object, std::string, std::uint32_t, std::uint32_t, PipParts>;
// The fields of `Angular`.
using AngularParts = std::tuple<double, std::vector<double>, std::vector<double>, bool>;

// Returns the sum over the parts of `counter`, which is one of the functions of count.hpp.
template <class Counter>
py::tuple count_parts(const std::vector<Part>& parts, Settings settings,
                      const AngularParts& angular, const Counter& counter,
                      const std::vector<py::ssize_t>& shape, const py::object& progress) {
  settings.weights.angular = std::apply([](auto... fields) { return Angular{fields...}; }, angular);
  std::vector<std::tuple<Tree, std::optional<Tree>, Settings>> jobs;
  for (const auto& [primaries, secondaries, los, begin, end, pip] : parts) {
    settings.line_of_sight = line_of_sight(los);
    settings.range = {begin, end};
    settings.weights.pip = {};
    if (pip) {
      const auto& [by_shared, factors, plain_kind] = *pip;
      settings.weights.pip = {by_shared,
                              {factors.data(), factors.data() + factors.size()},
                              std::size_t(factors.shape(1)),
                              plain_kind};
    }
    jobs.emplace_back(view(primaries),
                      secondaries.is_none() ? std::nullopt : std::optional(view(secondaries)),
                      settings);
  }
  if (jobs.empty()) throw std::invalid_argument("there is nothing to count");
  const auto work = [&](Monitor& monitor) {
    Moments total;
    for (const auto& [primaries, secondaries, each] : jobs)
      total += counter(primaries, secondaries, each, monitor);
    return total;
  };
  const Moments moments = run(work, progress);
  return py::make_tuple(Array(shape, moments.sums.data()), moments.pairs, moments.coincident,
                        moments.squared_weight);
}

py::tuple count(const std::vector<Part>& parts, const AngularParts& angular,
                const std::vector<double>& edges, int orders, bool odd, std::optional<double> tube,
                const Run& how, const py::object& progress) {
  Settings settings{how, edges, orders, {}, {}};
  settings.weights.odd = odd;
  settings.tube = tube;
  const std::vector<py::ssize_t> shape = {py::ssize_t(edges.size()) - 1, 2, orders};
  return count_parts(parts, settings, angular, count_pairs, shape, progress);
}

py::tuple histogram(const std::vector<Part>& parts, const AngularParts& angular,
                    const std::vector<double>& edges, int slices, std::optional<double> pi_max,
                    const Run& how, const py::object& progress) {
  const Slices sliced{slices, pi_max};
  const auto counter = [&](const auto& first, const auto& second, const auto& settings,
                           auto& monitor) {
    return count_in_bins(first, second, settings, sliced, monitor);
  };
  const std::vector<py::ssize_t> shape = {py::ssize_t(edges.size()) - 1, slices};
  return count_parts(parts, {how, edges, 0, {}, {}}, angular, counter, shape, progress);
}

using Words = py::array_t<std::uint32_t, py::array::c_style>;

// The C++ types of a `Sky` each take four words of its arrays.
Sky sky_of(const py::array& points, const py::array& strips, const py::array& starts) {
  if (points.ndim() != 2 || points.shape(1) != 4 || strips.ndim() != 3 ||
      strips.size() != 24 * strips.shape(1) ||
      std::size_t(starts.size()) != starts_needed(points.shape(0), int(strips.shape(1))))
    throw std::invalid_argument("the arrays of a sky do not belong together");
  const auto data = [](const py::array& array) { return const_cast<void*>(array.data()); };
  return {static_cast<SkyPoint*>(data(points)), static_cast<Strip*>(data(strips)),
          static_cast<std::uint32_t*>(data(starts)), int(strips.shape(1))};
}

template <class Weight>
py::tuple sort_sky(const py::array_t<double>& positions,
                   const py::array_t<Weight, py::array::c_style>& weights, double unit,
                   int per_face, int threads) {
  const py::ssize_t size = weights.size();
  const auto catalog = strided(positions, weights);
  Words starts(py::ssize_t(starts_needed(size, per_face))), strips({6, per_face, 4});
  std::fill_n(starts.mutable_data(), starts.size(), 0);  // some entries stay unused
  const py::array_t<float> points({size, py::ssize_t(4)});
  const Sky sky = sky_of(points, strips, starts);
  run([&](Monitor& monitor) { sort_on_sky(catalog, unit, sky, threads, monitor); }, py::none());
  return py::make_tuple(points, strips, starts);
}

// The fields of `Ring`.
using RingParts =
    std::tuple<double, double, std::uint32_t, std::array<float, 2>, double, int, int, bool>;

Array count_sky(const py::object& first, const py::object& second, const AngularParts& angular,
                const RingParts& parts, const Run& how, const py::object& progress) {
  const auto viewed = [](const py::object& sky) {
    return sky_of(field<float>(sky, "points"), field<std::uint32_t>(sky, "strips"),
                  field<std::uint32_t>(sky, "starts"));
  };
  const Sky primaries = viewed(first);
  const auto secondaries = second.is_none() ? std::nullopt : std::optional(viewed(second));
  const Angular factor = std::apply([](auto... fields) { return Angular{fields...}; }, angular);
  const Ring ring = std::apply([](auto... fields) { return Ring{fields...}; }, parts);
  const auto work = [&](Monitor& monitor) {
    return count_on_sky(primaries, secondaries, factor, ring, how, monitor);
  };
  return Array({ring.separations, ring.powers}, run(work, progress).sums.data());
}

// A tree, the factor on its weights, and the range of the centres to count.
using FieldParts = std::tuple<py::object, double, std::uint32_t, std::uint32_t>;
// The three degrees of a coupling, and its factors.
using CouplingParts = std::tuple<int, int, int, std::vector<float>>;

py::tuple triples(const std::vector<FieldParts>& parts, double radius, int radial, int orders,
                  const std::vector<double>& edges, const std::vector<CouplingParts>& couplings,
                  int axis, const Run& how, const py::object& progress) {
  std::vector<Field> fields;
  for (const auto& [tree, factor, begin, end] : parts)
    fields.push_back({view(tree), factor, {begin, end}});
  TripleSettings settings{how, radius, radial, orders, edges, {}, axis};
  for (const auto& [first, second, sight, factors] : couplings) {
    require(factors.size() <= most_triple_orders, "a coupling has too many factors");
    settings.couplings.push_back({first, second, sight, {}});
    std::copy(factors.begin(), factors.end(), settings.couplings.back().factors);
  }
  const auto work = [&](Monitor& monitor) { return count_triples(fields, settings, monitor); };
  const TripleMoments moments = run(work, progress);
  const int tables = orders + int(couplings.size());
  return py::make_tuple(Array({tables, radial, radial}, moments.sums.data()), moments.pairs,
                        moments.coincident, moments.coincident_weight);
}

py::tuple places(const py::array_t<double>& positions, const Singles& weights,
                 const std::optional<Vec3>& box, int threads) {
  const auto points = strided(positions, weights);
  if (threads < 1) throw std::invalid_argument("there must be at least one thread");
  py::array_t<std::uint64_t> keys(weights.size());
  py::array_t<float> ordered(weights.size());
  const auto outputs = std::pair{keys.mutable_data(), ordered.mutable_data()};
  {
    py::gil_scoped_release released;
    list_places(points, box, threads, outputs.first, outputs.second);
  }
  return py::make_tuple(keys, ordered);
}

using pairspec::view;
using Tabulated = std::pair<Array, double>;  // a Surface's values, and its largest r
using LegParts = std::tuple<py::object, Tabulated, Tabulated, Tabulated>;

Surface view(const Tabulated& table) {
  const Array& values = table.first;
  if (values.ndim() != 2 || values.shape(0) < 2 || values.shape(1) < 1)
    throw std::invalid_argument("a surface needs at least two radii");
  return {values.data(), int(values.shape(0)), int(values.shape(1)), table.second};
}

Leg view(const LegParts& leg) {
  const auto& [points, xi, inverse_density, rate] = leg;
  return {view(points), view(xi), view(inverse_density), view(rate)};
}

py::tuple sample(const py::object& j, const py::object& k, const Tabulated& rate, const LegParts& i,
                 const LegParts& l, const std::vector<double>& edges, int orders,
                 const std::optional<Vec3>& box, int centres, std::uint64_t seed) {
  const Cycle cycle{view(j), view(k), view(rate), view(i), view(l), edges, orders, box};
  CycleSums* sums;
  {
    py::gil_scoped_release released;
    sums = new CycleSums(sample_cycle(cycle, centres, seed));
  }
  const py::capsule owner(sums, [](void* held) { delete static_cast<CycleSums*>(held); });
  const auto matrix = [&](const auto& values) {
    const py::ssize_t columns = cycle.size(), rows = py::ssize_t(values.size()) / columns;
    return py::array({rows, columns}, values.data(), owner);
  };
  return py::make_tuple(matrix(sums->left), matrix(sums->right), matrix(sums->i_is_k),
                        matrix(sums->l_is_j));
}

}  // namespace
}  // namespace pairspec

PYBIND11_MODULE(_core, module) {
  module.attr("__version__") = PAIRSPEC_VERSION;
  module.def("instruction_sets", &pairspec::instruction_sets);
  module.def("sort", &pairspec::sort_points);
  module.def("interpolated", &pairspec::interpolated);
  module.def("cartesian", &pairspec::from_tangents);
  module.def("rows_between", &pairspec::labelled_rows<std::uint8_t>);
  module.def("rows_between", &pairspec::labelled_rows<std::uint16_t>);
  module.def("take_rows", &pairspec::take, "positions"_a, "weights"_a, "rows"_a,
             "new_positions"_a.noconvert(), "new_weights"_a.noconvert());
  module.def("true_and_false_pairs", &pairspec::wrapped_pairs);
  module.def("places", &pairspec::places);
  module.def("sample_cycle", &pairspec::sample);
  module.def("neighbours", &pairspec::probe);
  module.def("count", &pairspec::count);
  module.def("histogram", &pairspec::histogram);
  module.def("sort_on_sky", &pairspec::sort_sky<double>);
  module.def("sort_on_sky", &pairspec::sort_sky<float>);
  module.def("count_on_sky", &pairspec::count_sky);
  module.def("count_triples", &pairspec::triples);
  pairspec::bind_meshes(module);
  py::class_<pairspec::Run>(module, "Run")
      .def(py::init<std::optional<pairspec::Vec3>, std::string, int, int, int>());
}
