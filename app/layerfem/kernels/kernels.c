/* All kernels as one unit, in the order in which they build on each other. */

#include <fenv.h>
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || FLT_EVAL_METHOD > 0
#error "outward rounding needs plain IEEE doubles"
#endif

/* Wider vectors where the processor has them. The operations, and so the results, are the same. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

#include "kernels.h"

#include "intervals.h"
#include "tape.c"
#include "enclosures.c"

#include "fields.c"
#include "layers.c"
#include "factors.c"
#include "galerkin.c"

#include "bound.h"
#include "residual.c"
#include "operator.c"
#include "barrier.c"
#include "shapes.c"
#include "assessment.c"
