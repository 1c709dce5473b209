/* Firmware that reports a coarse step, and then prints the sentence of each doubt. */
#include <stdio.h>

#include "mhe.h"

static mhe_estimator estimator;

int main(void) {
    const mhe_real u[] = {0, 1, 1}, y[] = {0, 0, 0.06};
    mhe_result now;
    int states[MHE_N_STATES];
    mhe_init(&estimator);
    for (int k = 0; k < 3; ++k) mhe_step(&estimator, k * MHE_DT, &u[k], &y[k], &now);
    if (!(now.doubt & MHE_DOUBT_COARSE_STEP) || now.consistent) return 1;
    const int substeps = mhe_substeps_needed(&estimator, states);
    for (int i = 0; i < MHE_N_STATES; ++i)
        if (states[i]) printf("%s%s", i ? ", " : "", mhe_estimate_names[i]);
    printf(". Set substeps=%d.\n", substeps);
    for (int doubt = MHE_DOUBT_UNUSABLE; doubt <= MHE_DOUBT_NONLINEAR; doubt *= 2) puts(mhe_doubt_message(doubt));
    return 0;
}
