/* Vectors as wide as the instruction set that this file is compiled for, with
 * the few elementary functions that the kernels need. Lanes never mix, so a
 * value does not depend on its neighbours in a batch. */
#ifndef CW_SIMD_H
#define CW_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#ifndef LANES /* -DLANES=8 tests AVX-512's layout on a processor without it */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#endif
#define PAD (2 * LANES) /* floats in a vector; every work array has this much slack */

#define INLINE static inline __attribute__((always_inline))

typedef double vd __attribute__((vector_size(8 * LANES)));
typedef int64_t vl __attribute__((vector_size(8 * LANES)));
typedef uint64_t vu __attribute__((vector_size(8 * LANES)));
typedef float vf __attribute__((vector_size(8 * LANES)));
typedef int32_t vi __attribute__((vector_size(8 * LANES)));
typedef uint32_t vw __attribute__((vector_size(8 * LANES)));
typedef float vh __attribute__((vector_size(4 * LANES)));
typedef double v2 __attribute__((vector_size(16)));
typedef double v4 __attribute__((vector_size(32)));

INLINE vd load(const double *p) { vd v; memcpy(&v, p, sizeof v); return v; }
INLINE vf loadf(const float *p) { vf v; memcpy(&v, p, sizeof v); return v; }
INLINE v4 load4(const double *p) { v4 v; memcpy(&v, p, sizeof v); return v; }
INLINE void store(double *p, vd v) { memcpy(p, &v, sizeof v); }
INLINE void store4(double *p, v4 v) { memcpy(p, &v, sizeof v); }
INLINE void storef(float *p, vf v) { memcpy(p, &v, sizeof v); }
INLINE vd widen(const float *p) { vh v; memcpy(&v, p, sizeof v); return __builtin_convertvector(v, vd); }
INLINE void narrow(float *p, vd x) { vh v = __builtin_convertvector(x, vh); memcpy(p, &v, sizeof v); }
INLINE vd splat(double x) { return x - (vd){0}; }
INLINE vd pick(vl mask, vd yes, vd no) { return (vd)((mask & (vl)yes) | (~mask & (vl)no)); }
INLINE vd vabs(vd x) { return (vd)((vl)x & INT64_MAX); }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

#if LANES == 8 && defined(__AVX512F__)
#define NATIVE(name) _mm512_##name
#elif LANES == 4 && defined(__AVX2__)
#define NATIVE(name) _mm256_##name
#elif LANES == 2 && defined(__SSE2__)
#define NATIVE(name) _mm_##name
#elif LANES == 2 && defined(__aarch64__)
#define NEON /* the vector types do the rest */
#endif

#ifdef NATIVE
INLINE vd vmax(vd a, vd b) { return NATIVE(max_pd)(a, b); }
INLINE vd vmin(vd a, vd b) { return NATIVE(min_pd)(a, b); }
INLINE vf vmaxf(vf a, vf b) { return NATIVE(max_ps)(a, b); }
#elif defined(NEON)
INLINE vd vmax(vd a, vd b) { return (vd)vmaxnmq_f64((float64x2_t)a, (float64x2_t)b); }
INLINE vd vmin(vd a, vd b) { return (vd)vminnmq_f64((float64x2_t)a, (float64x2_t)b); }
INLINE vf vmaxf(vf a, vf b) { return (vf)vmaxnmq_f32((float32x4_t)a, (float32x4_t)b); }
#else
INLINE vd vmax(vd a, vd b) { return pick((vl)(a > b), a, b); }
INLINE vd vmin(vd a, vd b) { return pick((vl)(a < b), a, b); }
INLINE vf vmaxf(vf a, vf b) { return (vf)(((a > b) & (vi)a) | (~(a > b) & (vi)b)); }
#endif

#if LANES == 8 && defined(NATIVE)
/* Dividers are not as wide as these vectors. A 14-bit estimate and a series give the same
 * 53 bits four times sooner. */
INLINE vd vrecip(vd x)
{
    vd r = _mm512_rcp14_pd(x), e = 1 - x * r;
    return r + r * e * (1 + e * (1 + e));
}
INLINE vf vrecipf(vf x)
{
    vf r = _mm512_rcp14_ps(x);
    return r + r * (1.0f - x * r);
}
INLINE vd vsqrt(vd x)
{
    x = vmax(x, splat(1e-280));
    vd r = _mm512_rsqrt14_pd(x), root = x * r, e = 1 - root * r;
    return root + root * e * (0.5 + e * (0.375 + e * 0.3125));
}
INLINE int any(vl mask) { return _mm512_movepi64_mask((__m512i)mask) != 0; }
#else
INLINE vd vrecip(vd x) { return 1 / x; }
INLINE vf vrecipf(vf x) { return 1.0f / x; }
#ifdef NATIVE
INLINE vd vsqrt(vd x) { return NATIVE(sqrt_pd)(vmax(x, splat(0))); }
INLINE int any(vl mask) { return NATIVE(movemask_pd)((vd)mask) != 0; }
#elif defined(NEON)
INLINE vd vsqrt(vd x) { return (vd)vsqrtq_f64((float64x2_t)vmax(x, splat(0))); }
INLINE int any(vl mask) { return vmaxvq_u32((uint32x4_t)mask) != 0; }
#else
INLINE vd vsqrt(vd x)
{
    for (int i = 0; i < LANES; i++) x[i] = sqrt(larger(x[i], 0));
    return x;
}
INLINE int any(vl mask)
{
    int64_t bits = 0;
    for (int i = 0; i < LANES; i++) bits |= mask[i];
    return bits != 0;
}
#endif
#endif

INLINE vd eighth_root(vd x) { return vsqrt(vsqrt(vsqrt(x))); }
INLINE vd vround(vd x) { return (x + 6755399441055744.0) - 6755399441055744.0; }

INLINE vd lane_index(void)
{
    static const double index[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(index);
}

INLINE vd reversed(vd x)
{
    vd v;
    for (int i = 0; i < LANES; i++) v[i] = x[LANES - 1 - i];
    return v;
}

INLINE vd gather(const double *list, const int *index)
{
    vd v;
    for (int i = 0; i < LANES; i++) v[i] = list[index[i]];
    return v;
}

/* Writes first + lane for each lane that is set, and returns how many. It may write more. */
INLINE int append_lanes(int *list, int first, vl mask)
{
#if LANES == 8 && defined(NATIVE)
    __mmask16 bits = _mm512_movepi64_mask((__m512i)mask);
    __m512i index = (__m512i)((vi){0, 1, 2, 3, 4, 5, 6, 7} + first);
    index = _mm512_mask_compress_epi32(index, bits, index);
    _mm256_storeu_si256((__m256i *)list, _mm512_castsi512_si256(index));
    return __builtin_popcount(bits);
#elif LANES == 4 && defined(NATIVE)
    static const int lanes[16][4] = {{0}, {0},    {1},    {0, 1},    {2},    {0, 2},    {1, 2},    {0, 1, 2},
                                     {3}, {0, 3}, {1, 3}, {0, 1, 3}, {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3}};
    int bits = _mm256_movemask_pd((vd)mask);
    __m128i index = _mm_loadu_si128((const __m128i *)lanes[bits]);
    _mm_storeu_si128((__m128i *)list, _mm_add_epi32(index, _mm_set1_epi32(first)));
    return __builtin_popcount(bits);
#else
    int count = 0;
    for (int i = 0; i < LANES; i++) list[count] = first + i, count -= (int)mask[i];
    return count;
#endif
}

/* The sums of the lanes of a and of b. */
INLINE v2 sum_pair(vd a, vd b)
{
#if LANES == 8 && defined(NATIVE)
    vd pairs = _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
    __m256d half = _mm512_castpd512_pd256(pairs) + _mm512_extractf64x4_pd(pairs, 1);
    return _mm256_castpd256_pd128(half) + _mm256_extractf128_pd(half, 1);
#elif LANES == 4 && defined(NATIVE)
    vd half = _mm256_unpacklo_pd(a, b) + _mm256_unpackhi_pd(a, b);
    return _mm256_castpd256_pd128(half) + _mm256_extractf128_pd(half, 1);
#else
    v2 sum = {0};
    for (int i = 0; i < LANES; i++) sum += (v2){a[i], b[i]};
    return sum;
#endif
}

/* Lane i is the sum of the lanes of v[i]. */
INLINE vd sum_each(const vd *v)
{
#if LANES == 8 && defined(NATIVE)
    vd pairs[4], fours[2];
    for (int i = 0; i < 4; i++)
        pairs[i] = _mm512_unpacklo_pd(v[2 * i], v[2 * i + 1]) + _mm512_unpackhi_pd(v[2 * i], v[2 * i + 1]);
#define HALVES(a, b) (_mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd))
    for (int i = 0; i < 2; i++) fours[i] = HALVES(pairs[2 * i], pairs[2 * i + 1]);
    return HALVES(fours[0], fours[1]);
#undef HALVES
#elif LANES == 4 && defined(NATIVE)
    vd a = _mm256_unpacklo_pd(v[0], v[1]) + _mm256_unpackhi_pd(v[0], v[1]);
    vd b = _mm256_unpacklo_pd(v[2], v[3]) + _mm256_unpackhi_pd(v[2], v[3]);
    return _mm256_blend_pd(a, b, 12) + _mm256_permute2f128_pd(a, b, 0x21);
#else
    vd sums;
    for (int i = 0; i < LANES; i += 2) {
        v2 pair = sum_pair(v[i], v[i + 1]);
        sums[i] = pair[0], sums[i + 1] = pair[1];
    }
    return sums;
#endif
}

INLINE double lane_max(vd x)
{
    double top = x[0];
    for (int i = 1; i < LANES; i++) top = larger(top, x[i]);
    return top;
}

/* 2^x for x < 120, to 3e-6. The floor keeps products of results clear of denormals. */
INLINE vf exp2_single(vf x)
{
    x = vmaxf(x, -60.0f - (vf){0});
    vf shifted = x + 12582912.0f; /* 1.5 * 2^23 leaves round(x) in the low bits */
    vf r = x - (shifted - 12582912.0f);
    vf p = 1.0f + r * (0.6931242f + r * (0.2402410f + r * (0.05590642f + r * 0.009582853f)));
    return (vf)((vw)p + ((vw)shifted << 23));
}

/* e^x for x < 700, to 1e-8. */
INLINE vd vexp(vd x)
{
    x = vmax(x, splat(-300));
    vd shifted = x * M_LOG2E + 6755399441055744.0; /* 1.5 * 2^52 */
    vd r = x - (shifted - 6755399441055744.0) * M_LN2, r2 = r * r;
    vd even = 1 + r2 * (1. / 2 + r2 * (1. / 24 + r2 * (1. / 720)));
    vd odd = 1 + r2 * (1. / 6 + r2 * (1. / 120 + r2 * (1. / 5040)));
    return (vd)((vu)(even + r * odd) + ((vu)shifted << 52));
}

/* sin x and cos x, to 1e-9. */
INLINE void vsincos(vd x, vd *sine, vd *cosine)
{
    vd h = (x - 2 * M_PI * vround(x * (0.5 * M_1_PI))) / 4, h2 = h * h;
    vd s = h * (1 - h2 * (1. / 6 - h2 * (1. / 120 - h2 * (1. / 5040 - h2 * (1. / 362880 - h2 * (1. / 39916800))))));
    vd c = 1 - h2 * (1. / 2 - h2 * (1. / 24 - h2 * (1. / 720 - h2 * (1. / 40320 - h2 * (1. / 3628800)))));
    vd s2 = 2 * s * c, c2 = 1 - 2 * s * s;
    *sine = 2 * s2 * c2, *cosine = 1 - 2 * s2 * s2;
}

/* The same to rounding, at twice the cost. */
INLINE void vsincos_exact(vd x, vd *sine, vd *cosine)
{
    vd turns = vround(x * (0.5 * M_1_PI));
    vd h = ((x - 6.28125 * turns) - 1.9353071795864769253e-3 * turns) / 4, h2 = h * h, s = splat(1), c = s;
#pragma GCC unroll 8
    for (int k = 8; k > 0; k--) {
        s = 1 - h2 * (1. / (2 * k * (2 * k + 1))) * s;
        c = 1 - h2 * (1. / (2 * k * (2 * k - 1))) * c;
    }
    vd s2 = 2 * h * s * c, c2 = 1 - 2 * h2 * s * s;
    *sine = 2 * s2 * c2, *cosine = 1 - 2 * s2 * s2;
}

/* ln x for positive normal x, to 1e-9, and exactly 0 at 1. */
INLINE vd vlog(vd x)
{
    vu biased = ((vu)x + 0x00095f6200000000) >> 52; /* splits the mantissa at sqrt 2 */
    vd m = (vd)((vu)x - ((biased - 1023) << 52));
    vd exponent = (vd)(biased | 0x4330000000000000) - (4503599627370496.0 + 1023);
    vd s = (m - 1) * vrecip(m + 1), s2 = s * s;
    vd series = 2 + s2 * (2. / 3 + s2 * (2. / 5 + s2 * (2. / 7 + s2 * (2. / 9))));
    return exponent * M_LN2 + s * series;
}

#endif
