/* Gives a sample the Gaussian readings that stand for those of its sensors: see core/dynamics/readings.py. The sensors'
 * own readings stay in the signal. */
#include "window.h"

#if MHE_N_INTERPRETED

void mhe_interpret(mhe_sample *sample, const mhe_real *open_sides, const mhe_real *late) {
    mhe_real *signal = sample->signal;
    for (int i = 0; late && i < MHE_N_OUTPUTS; ++i)
        if (!isnan(late[i])) signal[MHE_AT_RAW_Y + i] = late[i];

    mhe_real y[MHE_N_OUTPUTS], std[MHE_N_OUTPUTS], spread[MHE_N_OUTPUTS], gated[MHE_N_OUTPUTS];
    mhe_model_readings(signal + MHE_AT_RAW_Y, signal + MHE_AT_RAW_STD, sample->predicted, sample->predicted_variance,
                       open_sides, sample->values, y, std, spread, gated);
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        if (late && isnan(late[i])) continue;
        sample->y[i] = y[i];
        if (!isnan(std[i])) sample->values[MHE_AT_STD + i] = std[i];
        signal[MHE_AT_SPREAD + i] = spread[i];
        signal[MHE_AT_GATED + i] = gated[i];
    }
}

#endif
