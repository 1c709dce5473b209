/* The next samples, by the model alone. */
#include "mhe_internal.h"

MHE_RARE mhe_status mhe_forecast(const mhe_estimator *estimator, int count, const mhe_real *u, mhe_result *results) {
    const mhe_state *s = &estimator->state;
    if (count < 0 || (MHE_N_INPUTS > 0 && !u && s->newest < 0)) return MHE_BAD_INPUT;
    for (int k = 0; u && k < count; ++k)
        if (!mhe_all_finite(u + (size_t)k * MHE_N_INPUTS, MHE_N_INPUTS)) return MHE_BAD_INPUT;

    mhe_sample from = s->history[s->newest < 0 ? 0 : s->newest], to = from;
    mhe_belief belief = s->live;
    const int has_covariance = s->started ? s->has_covariance : MHE_HAS_PRIOR;
    mhe_status status = mhe_all_finite(s->guess, MHE_NE) ? MHE_PROPAGATED : MHE_WAITING;
    to.interval = (mhe_real)s->settings.dt;
    to.pieces = 1;
    memcpy(to.values, s->values, sizeof to.values);
    for (int i = 0; MHE_N_WRAPPED && i < MHE_N_OUTPUTS; ++i) to.y[i] = NAN;
    for (int k = 0; k < count; ++k, from = to) {
        mhe_result *result = &results[k];
        mhe_result_clear(result, s->newest < 0 ? k * s->settings.dt : s->latest + (k + 1) * s->settings.dt);
        for (int i = 0; u && i < MHE_N_INPUTS; ++i) to.u[i] = u[(size_t)k * MHE_N_INPUTS + (size_t)i];
        to.t = result->t;
        mhe_signal_fill(&to, k == 0 && s->newest < 0 ? NULL : &from);
        mhe_belief next = belief;
        mhe_factor *spread = has_covariance ? &next.spread : NULL;
        if (k == 0 && !s->started) mhe_first_belief(s, to.values, &next);
        else if (status == MHE_PROPAGATED && !mhe_advance(s, &from, &to, next.mean, spread, NULL, NULL))
            status = mhe_cause(&from, &to, belief.mean);
        if (status <= MHE_WAITING) belief = next;
        if (status == MHE_PROPAGATED) {
            if (!mhe_predict_outputs(&to, belief.mean, spread, to.predicted, to.variance))
                status = MHE_MODEL_NOT_FINITE;
            mhe_result_expect(result, &to);
        }
        if (status != MHE_PROPAGATED) spread = NULL;
        mhe_derive(&to, belief.mean, spread, result->derived, result->derived_std);
        mhe_signal_follow(&to, result);
        mhe_result_fill(result, s, status, belief.mean, spread);
    }
    return status;
}
