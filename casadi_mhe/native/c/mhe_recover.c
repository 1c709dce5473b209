/* Goes on after a failed solve, or a model that gave NaN. */
#include "mhe_internal.h"

#define MHE_FAILURES_BEFORE_RESET 3
#define MHE_OFF_BOUND MHE_REAL(1e-3) /* of a variable's typical size */

static int mhe_model_works_at(const mhe_state *s, const mhe_real *mean) {
    mhe_real point[MHE_NP], outputs[MHE_N_OUTPUTS], unused[MHE_N_OUTPUTS];
    mhe_point_copy(point, mean);
    return mhe_predict_outputs(&s->history[s->newest], point, NULL, outputs, unused) &&
           mhe_propagate(s, mhe_slot(s->newest, -1), 1, point, NULL);
}

/* A model may be undefined on a bound, as a logarithm is at zero. */
static void mhe_step_off_bounds(const mhe_state *s, mhe_real *mean) {
    const mhe_real *values = s->history[s->newest].values;
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const mhe_bound *bound = &mhe_shape.bound[b];
        if (mhe_inside(values, mean, b) > 0 || mhe_model_works_at(s, mean)) continue;
        mhe_point_add_one(mean, bound->index, bound->sign * MHE_OFF_BOUND * s->settings.typical[bound->index]);
    }
    mhe_clip(values, mean);
}

/* Give up the window; the next sample opens a new one from the prediction. If failures go on and the first guess
 * would do better, the estimate itself is the cause. Then the states go back to the guess. Parameters that have
 * earned trust are kept, once: they may be the cause too. */
MHE_RARE void mhe_recover(mhe_state *s) {
    s->nodes = 0;
    s->failures += s->failures < MHE_LONG_AGO;
    mhe_await_support(s, MHE_DOUBT_UNSUPPORTED, 0);
    memset(&s->step_error, 0, sizeof s->step_error);
    mhe_step_off_bounds(s, s->live.mean);
    if (s->failures < MHE_FAILURES_BEFORE_RESET) return;
    mhe_belief fresh;
    mhe_real kept[MHE_NP];
    mhe_first_belief(s, s->history[s->newest].values, &fresh);
    if (!mhe_model_works_at(s, fresh.mean)) return;
    mhe_point_copy(kept, fresh.mean);
    for (int i = MHE_N_STATES; i < MHE_NE; ++i) kept[i] = s->live.mean[i];
    const int is_trusted = MHE_N_ESTIMATES > MHE_N_STATES && MHE_HAS_PRIOR && s->trust >= MHE_MOST_TRUST / 2;
    s->started = is_trusted && mhe_model_works_at(s, kept);
    s->failures = s->trust = 0;
    if (!s->started) return;
    mhe_point_copy(s->live.mean, kept);
    mhe_factor_forget_states(&s->live.spread, s->settings.prior_variance);
}
