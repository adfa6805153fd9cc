/* The kernels for any processor. */
#define CW_KERNELS cw_baseline
#include "likelihood.h"
