/* ln I0 to double precision for every argument: the power series, whose terms are
 * all positive, below 20, and the asymptotic series, whose error is e^(-2x), above.
 * At most 40 terms. */
#ifndef CW_BESSEL_H
#define CW_BESSEL_H

#include <math.h>

static double log_bessel_i0(double x)
{
    double term = 1, sum = 0;
    if (x < 20) {
        for (int k = 1; term > 1e-17 * sum; k++) {
            term *= x * x / (4 * k * k);
            sum += term;
        }
        return log1p(sum);
    }
    for (int k = 1; k < 40 && term > 1e-17; k++) {
        term *= (2 * k - 1) * (2 * k - 1) / (8 * k * x);
        sum += term;
    }
    return x + log((1 + sum) / sqrt(2 * M_PI * x));
}

#endif
