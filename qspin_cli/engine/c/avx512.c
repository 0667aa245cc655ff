/* The kernel for x86-64 with AVX-512. module.c runs it only where the processor has that. */
#include <math.h>
#include <string.h>

#include "call.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma"))),        \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512vl,avx2,fma")
#endif

#define LANES 8
#define SWEEP sweep_avx512
#include "sweep.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
