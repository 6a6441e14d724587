// The code that differs between instruction sets. Arithmetic uses the compiler's vector extensions,
// and a "lane" is one element of a vector. Only kernel.cpp includes this, and all of it is local.
#pragma once

#include <cstdint>
#include <cstring>
#include <initializer_list>

#include "kernel.hpp"

#if defined(PAIRSPEC_EMULATE_AVX512)
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#elif PAIRSPEC_LANES > 4
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace pairspec {
namespace {

constexpr int lanes = PAIRSPEC_LANES;
using Floats = float __attribute__((vector_size(4 * lanes)));
using Ints = std::int32_t __attribute__((vector_size(4 * lanes)));
using Doubles = double __attribute__((vector_size(8 * lanes)));
using Quad = float __attribute__((vector_size(16)));

template <class Vector = Floats, class Scalar>
inline Vector load(const Scalar* source) {
  Vector v;
  std::memcpy(&v, source, sizeof v);
  return v;
}

template <class Vector, class Scalar>
inline void store(Scalar* target, Vector v) {
  std::memcpy(target, &v, sizeof v);
}

inline void increase(float* target, Floats v) { store(target, load(target) + v); }

inline void increase(double* target, Floats v) {
  Doubles sum;
  std::memcpy(&sum, target, sizeof sum);
  sum += __builtin_convertvector(v, Doubles);
  std::memcpy(target, &sum, sizeof sum);
}

// Sums the lanes by repeated halving, which the compiler is not allowed to do for a plain loop.
template <class Vector>
inline auto total(Vector v) {
  for (int half = lanes / 2; half > 0; half /= 2) {
    Vector upper = {};
#pragma GCC unroll 8
    for (int i = 0; i < half; ++i) upper[i] = v[i + half];
    v += upper;
  }
  return v[0];
}

// The moment table's rows for a vector of pairs. Their offsets, in bytes, are read two at a time.
class Rows {
  static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

 public:
  Rows(float* table, const std::int32_t* places) : table_(table) {
    std::memcpy(places_, places, sizeof places_);
  }
  float* operator[](int i) const {
    return reinterpret_cast<float*>(reinterpret_cast<char*>(table_) +
                                    std::uint32_t(places_[i / 2] >> i % 2 * 32));
  }

 private:
  float* table_;
  std::uint64_t places_[lanes / 2];
};

inline Floats splat(float x) { return x - Floats{}; }

// v in the lanes where a comparison holds, and 0 in the others.
inline Floats where(Ints holds, Floats v) { return (Floats)(holds & (Ints)v); }
inline Floats abs(Floats v) { return (Floats)((Ints)v & 0x7fffffff); }

// Both give b where a is NaN.
inline Floats min(Floats a, Floats b);
inline Floats max(Floats a, Floats b);

inline Floats sqrt(Floats a);

// float(source[i] - origin) for each lane.
inline Floats offsets(const double* source, double origin) {
  Doubles v;
  std::memcpy(&v, source, sizeof v);
  return __builtin_convertvector(v - origin, Floats);
}

// Selection(a, b) stands for the lanes in which a < b. Its pack() writes those lanes of a vector
// side by side, and may overwrite a whole vector's length.
class Selection;

// For each lane i, adds orders[.][i] to rows[i]'s first half, and u[i] times it to the second half.
inline void deposit(const Floats (&orders)[group_orders], const float* u, const Rows& rows);

// Like the function above, for rows that have only the first half.
inline void deposit(const Floats (&orders)[group_orders], const Rows& rows);

#if PAIRSPEC_LANES == 16  // AVX-512

// These use the masked forms, because GCC 12 warns about an undefined operand in the plain ones.
constexpr std::uint16_t all = 0xffff;
inline Floats min(Floats a, Floats b) { return _mm512_maskz_min_ps(all, a, b); }
inline Floats max(Floats a, Floats b) { return _mm512_maskz_max_ps(all, a, b); }
inline Floats sqrt(Floats a) { return _mm512_mask_sqrt_ps(a, all, a); }

class Selection {
 public:
  Selection(Floats a, Floats b) : mask_(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ)) {}
  int count() const { return __builtin_popcount(mask_); }
  // This goes through a register, because compressing straight to memory is slow on AMD Zen 4.
  template <class Scalar>
  void pack(Scalar* target, Floats v) const {
    store(target, _mm512_mask_compress_ps(v, mask_, v));
  }

 private:
  std::uint16_t mask_;
};

// In the pattern, 0 to 15 select the lanes of a, and 16 to 31 select those of b.
inline Floats mix(Floats a, Floats b, Ints pattern) {
  return _mm512_permutex2var_ps(a, load<__m512i>(&pattern), b);
}

// Transposes each of the four 4 x 4 blocks that lie side by side in four vectors.
inline void transpose(const Floats* in, Floats* out) {
  const auto front = [](Floats a, Floats b) { return _mm512_mask_unpacklo_ps(a, all, a, b); };
  const auto back = [](Floats a, Floats b) { return _mm512_mask_unpackhi_ps(a, all, a, b); };
  const Floats a = front(in[0], in[2]), b = back(in[0], in[2]);
  const Floats c = front(in[1], in[3]), d = back(in[1], in[3]);
  out[0] = front(a, c), out[1] = back(a, c), out[2] = front(b, d), out[3] = back(b, d);
}

// Calls add(i, v) for each lane i, where v holds that lane's eight orders twice.
template <class Add>
[[gnu::always_inline]] inline void for_each_lane(const Floats (&orders)[group_orders], Add add) {
  Floats low[4], high[4];
  transpose(orders, low);
  transpose(orders + 4, high);
  const Ints twice = {0, 1, 2, 3, 16, 17, 18, 19, 0, 1, 2, 3, 16, 17, 18, 19};
#pragma GCC unroll 16
  for (int i = 0; i < lanes; ++i) add(i, mix(low[i % 4], high[i % 4], twice + i / 4 * 4));
}

inline void deposit(const Floats (&orders)[group_orders], const float* u, const Rows& rows) {
  for_each_lane(orders, [&](int i, Floats pair) {
    increase(rows[i], _mm512_mask_mul_ps(pair, 0xff00, pair, splat(u[i])));
  });
}

inline void deposit(const Floats (&orders)[group_orders], const Rows& rows) {
  using Half = float __attribute__((vector_size(32)));
  for_each_lane(
      orders, [&](int i, Floats pair) { store(rows[i], load<Half>(rows[i]) + load<Half>(&pair)); });
}

#elif PAIRSPEC_LANES == 8  // AVX2

inline Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }
inline Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
inline Floats sqrt(Floats a) { return _mm256_sqrt_ps(a); }

// For each mask, the indices of the lanes whose bit is set, one in each byte.
struct Permutations {
  std::uint64_t of[256] = {};
  constexpr Permutations() {
    for (int mask = 0; mask < 256; ++mask)
      for (int lane = lanes - 1; lane >= 0; --lane)
        if (mask >> lane & 1) of[mask] = of[mask] << 8 | std::uint64_t(lane);
  }
};
constexpr Permutations permutations;

class Selection {
 public:
  Selection(Floats a, Floats b)
      : mask_(_mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ))),
        order_(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(std::int64_t(permutations.of[mask_])))) {}
  int count() const { return __builtin_popcount(mask_); }
  template <class Scalar>
  void pack(Scalar* target, Floats v) const {
    store(target, _mm256_permutevar8x32_ps(v, order_));
  }

 private:
  unsigned mask_;
  __m256i order_;
};

// Transposes each of the two 4 x 4 blocks that lie side by side in four vectors.
inline void transpose(const Floats* in, Floats* out) {
  const Floats a = _mm256_unpacklo_ps(in[0], in[2]), b = _mm256_unpackhi_ps(in[0], in[2]);
  const Floats c = _mm256_unpacklo_ps(in[1], in[3]), d = _mm256_unpackhi_ps(in[1], in[3]);
  out[0] = _mm256_unpacklo_ps(a, c), out[1] = _mm256_unpackhi_ps(a, c);
  out[2] = _mm256_unpacklo_ps(b, d), out[3] = _mm256_unpackhi_ps(b, d);
}

inline void deposit(const Floats (&orders)[group_orders], const float* u, const Rows& rows) {
  Floats low[4], high[4];
  transpose(orders, low);
  transpose(orders + 4, high);
  const auto add = [&](int i, Floats pair) {
    float* target = rows[i];
    increase(target, pair);
    increase(target + 8, pair * u[i]);
  };
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) {
    add(i, _mm256_permute2f128_ps(low[i], high[i], 0x20));
    add(i + 4, _mm256_permute2f128_ps(low[i], high[i], 0x31));
  }
}

inline void deposit(const Floats (&orders)[group_orders], const Rows& rows) {
  Floats low[4], high[4];
  transpose(orders, low);
  transpose(orders + 4, high);
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) {
    increase(rows[i], _mm256_permute2f128_ps(low[i], high[i], 0x20));
    increase(rows[i + 4], _mm256_permute2f128_ps(low[i], high[i], 0x31));
  }
}

#else  // the baseline: NEON on 64-bit ARM, and elsewhere whatever the compiler chooses

#if defined(__aarch64__)

inline Floats min(Floats a, Floats b) { return vminnmq_f32(a, b); }
inline Floats max(Floats a, Floats b) { return vmaxnmq_f32(a, b); }
inline Floats sqrt(Floats a) { return vsqrtq_f32(a); }

// For each mask, the bytes of the lanes whose bit is set, and the number of those lanes.
struct Shuffles {
  alignas(16) std::uint8_t of[16][16] = {};
  int count[16] = {};
  constexpr Shuffles() {
    for (int mask = 0; mask < 16; ++mask)
      for (int lane = 0; lane < lanes; ++lane) {
        if (!(mask >> lane & 1)) continue;
        for (int i = 0; i < 4; ++i) of[mask][4 * count[mask] + i] = std::uint8_t(4 * lane + i);
        ++count[mask];
      }
  }
};
constexpr Shuffles shuffles;

// One table lookup packs a vector, where the portable form below needs a store for each lane.
class Selection {
 public:
  Selection(Floats a, Floats b)
      : mask_(vaddvq_u32(vcltq_f32(a, b) & uint32x4_t{1, 2, 4, 8})),
        order_(vld1q_u8(shuffles.of[mask_])) {}
  int count() const { return shuffles.count[mask_]; }
  template <class Scalar>
  void pack(Scalar* target, Floats v) const {
    store(target, vqtbl1q_u8(vreinterpretq_u8_f32(v), order_));
  }

 private:
  unsigned mask_;
  uint8x16_t order_;
};

#else

inline Floats min(Floats a, Floats b) { return a < b ? a : b; }
inline Floats max(Floats a, Floats b) { return a > b ? a : b; }
inline Floats sqrt(Floats a) {
  for (int i = 0; i < lanes; ++i) a[i] = __builtin_sqrtf(a[i]);
  return a;
}

class Selection {
 public:
  Selection(Floats a, Floats b) {
    const Ints chosen = a < b;  // -1 or 0
    for (int i = 0; i < lanes; ++i) place_[i + 1] = place_[i] - chosen[i];
  }
  int count() const { return place_[lanes]; }
  template <class Scalar>
  void pack(Scalar* target, Floats v) const {
    for (int i = 0; i < lanes; ++i) store(target + place_[i], v[i]);
  }

 private:
  int place_[lanes + 1] = {};
};

#endif

inline void transpose(const Floats* in, Floats* out) {
  const auto front = [](Floats a, Floats b) { return Floats{a[0], b[0], a[1], b[1]}; };
  const auto back = [](Floats a, Floats b) { return Floats{a[2], b[2], a[3], b[3]}; };
  const Floats a = front(in[0], in[2]), b = back(in[0], in[2]);
  const Floats c = front(in[1], in[3]), d = back(in[1], in[3]);
  out[0] = front(a, c), out[1] = back(a, c), out[2] = front(b, d), out[3] = back(b, d);
}

inline void deposit(const Floats (&orders)[group_orders], const float* u, const Rows& rows) {
  Floats low[4], high[4];
  transpose(orders, low);
  transpose(orders + 4, high);
  for (int i = 0; i < lanes; ++i) {
    float* target = rows[i];
    const Floats factor = splat(u[i]);
    store(target, load(target) + low[i]);
    store(target + 4, load(target + 4) + high[i]);
    store(target + 8, load(target + 8) + low[i] * factor);
    store(target + 12, load(target + 12) + high[i] * factor);
  }
}

inline void deposit(const Floats (&orders)[group_orders], const Rows& rows) {
  Floats low[4], high[4];
  transpose(orders, low);
  transpose(orders + 4, high);
  for (int i = 0; i < lanes; ++i) increase(rows[i], low[i]), increase(rows[i] + 4, high[i]);
}

#endif

}  // namespace
}  // namespace pairspec
