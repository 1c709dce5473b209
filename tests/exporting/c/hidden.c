/* The public indices leave out the hidden state of a bias, which is reported among what is derived. */
#include <stdio.h>

#include "mhe.h"

static mhe_estimator estimator;

int main(void) {
    const mhe_real u[] = {1}, y[][1] = {{1.2}, {1.2}, {0.2}, {1.5}};
    mhe_result now;
    mhe_init(&estimator);
    if (MHE_N_STATES != 1 || MHE_N_ESTIMATES != 2 || MHE_N_PARAMETERS != 0) return 1;
    if (mhe_set_process_std(&estimator, MHE_N_ESTIMATES, 1) != MHE_BAD_INPUT) return 1;
    mhe_set_guess(&estimator, MHE_X_OUTFLOW, 0.9);
    mhe_set_process_std(&estimator, MHE_X_OUTFLOW, 0.05);
    mhe_set_bounds(&estimator, MHE_X_OUTFLOW, 0.85, 3);
    for (int k = 0; k < 4; ++k) {
        const int is_gated = mhe_step(&estimator, 0.1 * k, u, y[k], &now) == MHE_GATED_READING;
        printf("%.9g,%.9g,%.9g,%d\n", now.x[MHE_X_OUTFLOW], now.covariance[1][1], now.derived[MHE_D_Y_BIAS], is_gated);
    }
    return 0;
}
