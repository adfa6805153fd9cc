/* The kernels for AVX-512. setup.py gives this file alone the flags for it. */
#if defined(__x86_64__)
#define CW_KERNELS cw_avx512
#include "likelihood.h"
#endif
