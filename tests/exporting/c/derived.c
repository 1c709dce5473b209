/* Prints the derived quantities of the exported `attitude`, before and after its noise and its equality change. */
#include <math.h>
#include <stdio.h>

#include "mhe.h"

static mhe_estimator estimator;

int main(void) {
    const mhe_real u[] = {0.1, 0.2, 0.3}, y[] = {0, 0, 9.81, 370};
    mhe_result now;
    mhe_init(&estimator);
    if (mhe_set_derived_bounds(&estimator, MHE_D_NORM, 0.9, 1.1) != MHE_BAD_INPUT) return 1;
    if (mhe_set_derived_bounds(&estimator, MHE_N_DERIVED, 1, 1) != MHE_BAD_INPUT) return 2;
    if (mhe_set_input_std(&estimator, MHE_N_INPUTS, 1) != MHE_BAD_INPUT) return 3;
    if (mhe_set_input_std(&estimator, MHE_U_GYRO_0, -1) != MHE_BAD_INPUT) return 4;
    for (int k = 0; k < 6; ++k) {
        if (k == 2 && mhe_set_input_std(&estimator, MHE_U_GYRO_2, 0.5) != MHE_OK) return 5;
        if (k == 4 && mhe_set_derived_bounds(&estimator, MHE_D_NORM, 1.001, 1.001) != MHE_OK) return 6;
        mhe_step(&estimator, k * MHE_DT, u, y, &now);
        printf("%.17g,%.17g,%.17g\n", now.derived[MHE_D_NORM], now.x[MHE_X_Q_3], sqrt(now.covariance[3][3]));
    }
    return mhe_derived_names[MHE_D_NORM][0] != 'n';
}
