/* Fills in what the caller gets. */
#include "mhe_internal.h"

/* As for a sample at which nothing was predicted or solved. */
void mhe_result_clear(mhe_result *result, double t) {
    result->t = t;
    result->solved = result->iterations = result->restarted = 0;
    result->cost = result->richness = result->residual = NAN;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) result->predicted[i] = result->predicted_std[i] = NAN;
#if MHE_N_DERIVED
    for (int i = 0; i < MHE_N_DERIVED; ++i) result->derived[i] = result->derived_std[i] = NAN;
#endif
}

#if MHE_N_DERIVED
/* The algebraic states and derived quantities at z. `spread` is NULL where there is none. */
void mhe_derive(const mhe_sample *sample, const mhe_real *z, const mhe_factor *spread, mhe_real *derived,
                mhe_real *std) {
    mhe_real gradients[MHE_N_DERIVED][MHE_NE];
    mhe_model_derive(z, sample->u, sample->values, derived, (mhe_real *)gradients);
    for (int i = 0; i < MHE_N_DERIVED; ++i) {
        mhe_real gradient[MHE_NZ] = {0}, unused[MHE_NZ] = {0};
        memcpy(gradient, gradients[i], sizeof gradients[i]);
        std[i] = spread ? mhe_sqrt(mhe_factor_apply(spread, gradient, unused)) : NAN;
    }
}
#endif

void mhe_result_expect(mhe_result *result, const mhe_sample *sample) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        const mhe_real std = sample->values[MHE_AT_STD + i];
        result->predicted[i] = sample->predicted[i];
        result->predicted_std[i] = mhe_sqrt(sample->variance[i] + std * std);
    }
}

/* `mean` and `spread` are NULL where there is none. */
mhe_status mhe_result_fill(mhe_result *result, const mhe_state *s, mhe_status status, const mhe_real *mean,
                           const mhe_factor *spread) {
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) result->x[i] = mean ? mean[i] : NAN;
    if (spread) mhe_factor_expand(spread, result->covariance);
    for (int i = 0; !spread && i < MHE_N_ESTIMATES; ++i)
        for (int j = 0; j < MHE_N_ESTIMATES; ++j) result->covariance[i][j] = NAN;
    result->covariance_kind = spread ? (mhe_covariance_kind)MHE_COVARIANCE_KIND : MHE_COVARIANCE_NONE;
    result->misfit = mhe_status_usable(status) ? s->misfit : INFINITY;
    result->doubt = mhe_status_usable(status) ? mhe_doubts(s) : MHE_DOUBT_UNUSABLE;
    if (MHE_COVARIANCE_KIND && !spread && mhe_status_usable(status)) result->doubt |= MHE_DOUBT_UNDETERMINED;
    result->consistent = !result->doubt;
    return result->status = status;
}
