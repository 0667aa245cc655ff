/* The kernel for any processor: SSE2 on x86-64, and NEON on ARM. */
#include <math.h>
#include <string.h>

#include "call.h"

#ifndef LANES /* the tests also build it with eight, for machines that cannot run AVX-512 */
#define LANES 2
#endif
#define SWEEP sweep_baseline
#include "sweep.h"
