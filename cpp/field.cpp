#include "field.hpp"

#include <algorithm>
#include <cmath>

namespace pairspec {
namespace {

// The loops run over short arrays, so that the compiler can use vector instructions.
constexpr int batch = 128;

// Multiplies `values` by the polynomial in x = cos(theta) that a harmonic has beside sin^m(theta).
[[gnu::always_inline]] inline void times_legendre(const float* x, int size, int ell, int m,
                                                  float* values) {
  float scale = m ? 2 : 1, before[batch];
  for (int i = 1; i <= m; ++i) scale *= float(2 * i - 1) / float(2 * i);
  scale = std::sqrt(scale);
  for (int i = 0; i < size; ++i) values[i] *= scale, before[i] = 0;
  for (int l = m; l < ell; ++l) {
    const float over = 1 / std::sqrt(float((l + 1) * (l + 1) - m * m));
    const float rising = float(2 * l + 1) * over, falling = std::sqrt(float(l * l - m * m)) * over;
    for (int i = 0; i < size; ++i) {
      const float now = values[i];
      values[i] = rising * x[i] * now - falling * before[i], before[i] = now;
    }
  }
}

void weigh_batch(const Source* sources, int size, const Harmonic& harmonic, float variance,
                 float* weights) {
  const auto [ell, m, sine, nearest] = harmonic;
  // A harmonic's Laplacian is -l (l + 1) / d^2 times itself, also if it is divided by d.
  const float curvature = -0.5f * variance * float(ell * (ell + 1));
  float x[batch], y[batch], z[batch], inverse[batch], real[batch], imaginary[batch];
  for (int i = 0; i < size; ++i) {
    const Source s = sources[i];
    const float over = inverse[i] = 1 / std::sqrt(s.x * s.x + s.y * s.y + s.z * s.z + 1e-30f);
    x[i] = s.x * over, y[i] = s.y * over, z[i] = s.z * over;
    real[i] = s.weight * std::max(1 + over * curvature * over, 0.0f), imaginary[i] = 0;
  }
  if (nearest > 0)
    for (int i = 0; i < size; ++i) real[i] *= std::min(inverse[i], 1 / nearest);
  for (int power = 0; power < m; ++power) {  // of y + iz
    for (int i = 0; i < size; ++i) {
      const float was = real[i];
      real[i] = was * y[i] - imaginary[i] * z[i], imaginary[i] = was * z[i] + imaginary[i] * y[i];
    }
  }
  float* wave = sine ? imaginary : real;
  times_legendre(x, size, ell, m, wave);
  std::copy_n(wave, size, weights);
}

}  // namespace

PAIRSPEC_WIDE void weigh(const Source* sources, std::size_t size, const Harmonic& harmonic,
                         float variance, float* weights) {
  for (std::size_t i = 0; i < size; i += batch)
    weigh_batch(sources + i, int(std::min<std::size_t>(batch, size - i)), harmonic, variance,
                weights + i);
}

PAIRSPEC_WIDE void add_modes(const Amplitude* values, const ModeRow& row, const Harmonic& harmonic,
                             Amplitude* sums) {
  const float along = row.k_x * row.k_x + 1e-30f, across = row.k_y * row.k_y;
  for (int begin = 0; begin < row.size; begin += batch) {
    const int size = std::min(batch, row.size - begin);
    const float* k_z = row.k_z + begin;
    float cosine[batch], squared_sine[batch], factor[batch];
    for (int i = 0; i < size; ++i) {
      const float square = across + k_z[i] * k_z[i], over = 1 / std::sqrt(along + square);
      cosine[i] = row.k_x * over, squared_sine[i] = square * over * over, factor[i] = 1;
    }
    if (harmonic.m % 2)
      for (int i = 0; i < size; ++i) factor[i] = std::sqrt(squared_sine[i]);
    for (int power = 2; power <= harmonic.m; power += 2)
      for (int i = 0; i < size; ++i) factor[i] *= squared_sine[i];
    times_legendre(cosine, size, harmonic.ell, harmonic.m, factor);
    for (int i = 0; i < size; ++i) sums[begin + i] += values[begin + i] * factor[i];
  }
}

void add_products(const Amplitude* a, const Amplitude* b, const Shells& modes, bool odd,
                  double* sums) {
  for (std::size_t i = 0; i < modes.size; ++i) {
    const float product = odd ? a[i].imag() * b[i].real() - a[i].real() * b[i].imag()
                              : a[i].real() * b[i].real() + a[i].imag() * b[i].imag();
    sums[modes.shells[i]] += modes.weights ? product * modes.weights[i] : product;
  }
}

void add_to_shells(const Amplitude* products, const BoxRow& row, const BoxShells& shells,
                   double* sums) {
  constexpr double nudge = 1 + 1e-12;
  const double across = row.k_x * row.k_x + row.k_y * row.k_y, per_step = 1 / shells.step;
  double rising[most_ell + 1];
  for (int l = 0; l <= shells.ell_max; ++l) rising[l] = l / (l + 1.0);
  for (int i = across == 0; i < row.size; ++i) {
    const double k_z = row.k_z[i], length = std::sqrt(across + k_z * k_z), k = length * nudge;
    const double mu = (shells.axis == 0 ? row.k_x : shells.axis == 1 ? row.k_y : k_z) / length;
    int shell = shells.starts[int(k * per_step)];
    shell += (shell + 1 < shells.count) & (k >= shells.edges[shell + 1]);  // spares a branch
    while (shell + 1 < shells.count && k >= shells.edges[shell + 1]) ++shell;
    const double copies = i ? 2 : 1, gain = row.gain * row.gain_z[i];
    const double parts[] = {copies * (products[i].real() * gain - shells.shot_noise),
                            copies * products[i].imag() * gain};
    double *own = sums + std::size_t(shell) * shells.width(), before = 0, legendre = 1;
    own[0] += copies, own[1] += copies * k;
    for (int l = 0; l <= shells.ell_max; ++l) {
      own[2 + l] += parts[l % 2] * legendre;
      const double next = mu * legendre + rising[l] * (mu * legendre - before);
      before = legendre, legendre = next;
    }
    if (shells.slices) {
      const int slice = std::min(int(std::abs(mu) * nudge * shells.slices), shells.slices - 1);
      own += 3 + shells.ell_max + 2 * slice;
      own[0] += copies, own[1] += parts[0];
    }
  }
}

}  // namespace pairspec
