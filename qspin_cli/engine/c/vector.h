/* Vectors of LANES doubles, and the few functions of them that the kernel needs.
 *
 * These are GCC's and Clang's generic vectors, so one source serves every instruction set.
 */

/* Unrolling the loops over a panel's nodes would triple the time to compile, and gain nothing. */
#if !defined(__clang__)
#pragma GCC optimize("no-peel-loops", "no-unswitch-loops", "no-tree-vectorize")
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

/* Two reals: a complex number, or the two populations. */
typedef struct {
    vec x, y;
} pair;

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE(i) for (int i = 0; i < LANES; i++)
#define ZERO ((vec){0})

/* Adding this rounds to a whole number, which then stands in the last bits. */
#define ROUNDER 0x1.8p52

INLINE vec splat(double x) { return x - ZERO; }
INLINE vec choose(bits mask, vec a, vec b) { return (vec)((mask & (bits)a) | (~mask & (bits)b)); }
INLINE vec only(bits mask, vec a) { return (vec)(mask & (bits)a); }
INLINE vec magnitude(vec a) { return (vec)((bits)a & (UINT64_MAX >> 1)); }
INLINE vec larger(vec a, vec b) { return choose((bits)(a > b), a, b); }
INLINE vec smaller(vec a, vec b) { return choose((bits)(a < b), a, b); }

/* Each lane from its own place. */
INLINE vec collect(const double *const from[LANES], int64_t k) {
#define TWO(i) from[i][k], from[i + 1][k]
#if LANES == 8
    return (vec){TWO(0), TWO(2), TWO(4), TWO(6)};
#elif LANES == 4
    return (vec){TWO(0), TWO(2)};
#else
    return (vec){TWO(0)};
#endif
}

INLINE vec loaded(const double *from) {
    vec a;
    memcpy(&a, from, sizeof a);
    return a;
}

INLINE int any(bits mask) {
    uint64_t found = 0;
    EACH_LANE(i) found |= mask[i];
    return found != 0;
}

/* The sum of the lanes. Halves of a vector are added while they are vectors. */
INLINE double total(vec a) {
    typedef double two __attribute__((vector_size(16)));
    two parts[LANES / 2];
    memcpy(parts, &a, sizeof a);
    for (int half = LANES / 4; half; half /= 2)
        for (int i = 0; i < half; i++) parts[i] += parts[i + half];
    return parts[0][0] + parts[0][1];
}

INLINE pair chosen(bits mask, pair a, pair b) {
    return (pair){choose(mask, a.x, b.x), choose(mask, a.y, b.y)};
}
INLINE pair plus(pair a, pair b) { return (pair){a.x + b.x, a.y + b.y}; }
INLINE pair minus(pair a, pair b) { return (pair){a.x - b.x, a.y - b.y}; }
INLINE pair negated(pair a) { return (pair){-a.x, -a.y}; }
INLINE pair scaled(pair a, vec factor) { return (pair){a.x * factor, a.y * factor}; }
INLINE pair conjugate(pair a) { return (pair){a.x, -a.y}; }
INLINE vec squared(pair a) { return a.x * a.x + a.y * a.y; }

/* |a|, or up to 8 % more. */
INLINE vec rough_modulus(pair a) {
    const vec re = magnitude(a.x), im = magnitude(a.y);
    return 0.586 * larger(re, im) + 0.415 * (re + im);
}

INLINE pair product(pair a, pair b) { return (pair){a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }

INLINE pair plus_scaled(pair sum, pair a, vec factor) {
    return (pair){sum.x + a.x * factor, sum.y + a.y * factor};
}

/* exp(i·angle), by Taylor's series within π/4 of a multiple of π/2. For |angle| below 1e15. */
INLINE pair phasor(vec angle) {
    vec rounded = angle * 0x1.45f306dc9c883p-1 + ROUNDER, quarters = rounded - ROUNDER;
    /* π/2 in two parts. The first has 33 bits, so that its product is exact. */
    vec r = (angle - quarters * 0x1.921fb544p0) - quarters * 0x1.0b4611a626331p-34, u = r * r;
    vec s = u * (-1.0 / 1307674368000) + 1.0 / 6227020800;
    vec c = u * (1.0 / 20922789888000) - 1.0 / 87178291200;
    s = s * u - 1.0 / 39916800, c = c * u + 1.0 / 479001600;
    s = s * u + 1.0 / 362880, c = c * u - 1.0 / 3628800;
    s = s * u - 1.0 / 5040, c = c * u + 1.0 / 40320;
    s = s * u + 1.0 / 120, c = c * u - 1.0 / 720;
    s = s * u - 1.0 / 6, c = c * u + 1.0 / 24;
    s = r + r * u * s, c = 1.0 + u * (c * u - 0.5);
    bits quadrant = (bits)rounded, swap = -(quadrant & 1) & ((bits)s ^ (bits)c);
    return (pair){
        (vec)((bits)c ^ swap ^ ((quadrant + 1) >> 1 << 63)),
        (vec)((bits)s ^ swap ^ (quadrant >> 1 << 63)),
    };
}

/* The first 26 bits. The product of two such numbers is exact. */
INLINE vec head(vec a) { return (vec)((bits)a & (UINT64_MAX << 27)); }

/* frequency·time less a multiple of 2π, to 2^-75 of the product. Past 1e18 that is 0. */
INLINE vec reduced_product(vec frequency, vec time) {
    vec f = head(frequency), t = head(time), exact = f * t;
    vec rest = f * (time - t) + (frequency - f) * time;
    vec turns = ((exact + rest) * 0x1.45f306dc9c883p-3 + ROUNDER) - ROUNDER, k = head(turns);
    const double tau_head = 0x1.921fb5p2, tau_rest = 0x1.110b4611a6263p-24;
    vec angle = (exact - k * tau_head) + (rest - ((turns - k) * tau_head + turns * tau_rest));
    return only(~(bits)(magnitude(angle) > 1e3), angle);
}

INLINE vec reduced(vec angle) { return reduced_product(splat(1), angle); }

/* exp(x) = power·(1 + excess). It is 0 below x = −700, and stops growing at 300. */
INLINE vec exponential_parts(vec x, vec *power) {
    bits underflows = (bits)(x < -700);
    x = smaller(splat(300), larger(splat(-700), x));
    vec rounded = x * 0x1.71547652b82fep0 + ROUNDER, k = rounded - ROUNDER;
    vec r = (x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33, u = r * r;
    vec odd = u * (1.0 / 6227020800) + 1.0 / 39916800, even = u * (1.0 / 479001600) + 1.0 / 3628800;
    odd = odd * u + 1.0 / 362880, even = even * u + 1.0 / 40320;
    odd = odd * u + 1.0 / 5040, even = even * u + 1.0 / 720;
    odd = odd * u + 1.0 / 120, even = even * u + 1.0 / 24;
    odd = odd * u + 1.0 / 6, even = even * u + 0.5;
    *power = only(~underflows, (vec)(((bits)rounded + 1023) << 52));
    return r + u * (even + r * odd);
}

INLINE vec exponential(vec x) {
    vec power, excess = exponential_parts(x, &power);
    return power + power * excess;
}

INLINE vec exponential_minus_one(vec x) {
    vec power, excess = exponential_parts(x, &power);
    return (power - 1.0) + power * excess;
}

/* (exp(x) − 1)/x, for |x| up to GENTLE. */
#define GENTLE 0.0625
INLINE vec gentle_growth(vec x) {
    vec u = x * x, odd = u * (1.0 / 362880) + 1.0 / 5040, even = u * (1.0 / 40320) + 1.0 / 720;
    odd = odd * u + 1.0 / 120, even = even * u + 1.0 / 24;
    odd = odd * u + 1.0 / 6, even = even * u + 0.5;
    return 1.0 + x * (even + x * odd);
}
