// The loops around the Fourier transform of a mesh: spherical harmonics, and sums over modes.
#pragma once

#include <complex>
#include <cstddef>
#include <cstdint>

// Compiles a function a second time with wider vectors, and lets the loader choose between them.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define PAIRSPEC_WIDE __attribute__((target_clones("fma", "default"), flatten))
#else
#define PAIRSPEC_WIDE
#endif

namespace pairspec {

using Amplitude = std::complex<float>;

// A real spherical harmonic, whose polar axis is x. It has Schmidt's normalisation, so L_l(a.b) is
// the sum of Y(a) Y(b) over the 2l + 1 harmonics Y.
struct Harmonic {
  int ell, m;
  bool sine;      // whether its azimuth is in a sine or a cosine
  float nearest;  // if positive, it is divided by the distance, which is never taken below this
};

// A weight, and its position as seen from the observer.
struct Source {
  float weight, x, y, z;
};

// Gives the weight of each source times the harmonic. If a source is the centroid of some points,
// `variance` is theirs along one axis. The result is then right to second order.
void weigh(const Source* sources, std::size_t size, const Harmonic& harmonic, float variance,
           float* weights);

// A row of Fourier modes that differ only in k_z.
struct ModeRow {
  float k_x, k_y;
  const float* k_z;
  int size;
};

// Adds `values`, times the part of the harmonic that depends on a mode's angle to x, to `sums`.
void add_modes(const Amplitude* values, const ModeRow& row, const Harmonic& harmonic,
               Amplitude* sums);

// Modes that are grouped into shells. Without `weights`, each has the weight 1.
struct Shells {
  const std::int32_t* shells;
  const float* weights;
  std::size_t size;
};

// Adds the weighted Re[a* b] of each mode, or with `odd` Re[i a* b], to the sum of its shell.
void add_products(const Amplitude* a, const Amplitude* b, const Shells& modes, bool odd,
                  double* sums);

constexpr int most_ell = 16;

// How the modes of a periodic box are summed in shells of k, and perhaps in slices of |mu|.
struct BoxShells {
  const double* edges;
  const std::int32_t* starts;  // the shell that holds each multiple of `step`
  double step;
  int count, axis, ell_max, slices;
  double shot_noise;  // is subtracted from each product

  // The sums of one shell: the modes, their k, each l from 0, and each slice's modes and power.
  int width() const { return 3 + ell_max + 2 * slices; }
};

// A row of a box's modes that differ only in k_z, with the gain of each axis.
struct BoxRow {
  double k_x, k_y, gain;
  const double *k_z, *gain_z;
  int size;
};

// Adds the power of each mode, times L_l(mu), to the sums of its shell. An odd l takes the
// imaginary part. A mode with k_z > 0 also stands for -k, and one on an edge is above that edge.
void add_to_shells(const Amplitude* products, const BoxRow& row, const BoxShells& shells,
                   double* sums);

}  // namespace pairspec
