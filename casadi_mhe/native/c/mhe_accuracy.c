/* Whether the RK4 step is fine enough. Each prediction is also made with half steps. The differences are summed as
 * the model carries them and as readings correct them, which gives the bias that RK4 has left in the estimate. */
#include "mhe_internal.h"

#define MHE_NEGLIGIBLE MHE_REAL(3e-3) /* of a state's usual largest change over a sample, however small its std */
#define MHE_GROSS MHE_REAL(0.05)      /* the same for one interval's error, as when RK4 is unstable */
#define MHE_GROSS_IN_STD MHE_REAL(0.3)
#define MHE_PEAK_FADING MHE_REAL(0.999)
#define MHE_ENOUGH MHE_REAL(0.02) /* error over one sample, in std, that the advice aims for */
#define MHE_MOST_SUBSTEPS 1000

/* The estimate has just been predicted from `before`. */
void mhe_accuracy_predicted(mhe_state *s, const mhe_real *before) {
    for (int i = 0; i < MHE_N_STATES; ++i)
        s->peak_change[i] = mhe_max(MHE_PEAK_FADING * s->peak_change[i], mhe_abs(s->live.mean[i] - before[i]));
}

/* A refill takes in many readings at once. They leave P P0^-1 of the bias, where P0 was the covariance before. */
MHE_RARE void mhe_accuracy_refilled(mhe_state *s, const mhe_factor *before) {
    mhe_real *bias = s->step_error.bias, pull[MHE_NZ], left[MHE_NZ] = {0};
    mhe_copy(pull, bias);
    for (int k = MHE_NZ - 1; k >= 0; --k) {
        const mhe_real share = pull[k];
        for (int i = 0; i < k; ++i) pull[i] -= share * before->u.column[k][i];
        pull[k] = before->d[k] > MHE_SMALLEST ? share / before->d[k] : 0;
    }
    for (int k = 0; k < MHE_NZ; ++k)
        for (int i = 0; i < k; ++i) pull[k] -= before->u.column[k][i] * pull[i];
    if (mhe_factor_apply(&s->live.spread, pull, left) <= mhe_dot(pull, bias)) mhe_copy(bias, left);
}

/* The newest node's readings have corrected the estimate, by the gain P H' / R. */
void mhe_accuracy_corrected(mhe_estimator *e) {
    mhe_state *s = &e->state;
    const mhe_stage *stage = mhe_stage_at(e, s->nodes - 1);
    mhe_real pull[MHE_NZ] = {0}, *bias = s->step_error.bias;
    if (!MHE_HAS_PRIOR) { /* the window forgets, so the bias is that of about half its intervals */
        const int samples = mhe_node_at(s, s->nodes - 1)->samples;
        if (samples > 0 && 2 * samples < MHE_SPAN) mhe_scale(bias, MHE_SPAN / (mhe_real)(2 * samples), bias);
        return;
    }
    for (int r = 0; r < stage->output_rows; ++r)
        mhe_add(pull, -mhe_dot(stage->row[r].gradient, bias) / stage->row[r].variance, stage->row[r].gradient);
    mhe_factor_apply(&s->live.spread, pull, bias);
}

/* At the end of a sample. An unstable step widens the std along with the bias, so the latest error counts too. The
 * doubt lasts a window. */
void mhe_accuracy_judge(mhe_state *s) {
    mhe_step_error *errors = &s->step_error;
    /* With no prior, the first windows and those that determine nothing may be anywhere. */
    const int is_adrift = !MHE_HAS_PRIOR && (s->nodes < MHE_HORIZON || (MHE_COVARIANCE_KIND && !s->has_covariance));
    int coarse = 0;
    mhe_along_equalities(&s->history[s->newest], s->live.mean, errors->bias);
    mhe_along_equalities(&s->history[s->newest], s->live.mean, errors->latest);
    for (int i = 0; !is_adrift && i < MHE_NE; ++i) {
        const mhe_real rounding = 16 * MHE_EPSILON * mhe_abs(s->live.mean[i]);
        const mhe_real bias = mhe_abs(errors->bias[i]), latest = mhe_abs(errors->latest[i]);
        const int may_be_biased = s->has_covariance && !(bias <= MHE_NEGLIGIBLE * s->peak_change[i] + rounding);
        const int may_be_gross = !(latest <= MHE_GROSS * s->peak_change[i] + rounding);
        if (!may_be_biased && !may_be_gross) continue;
        const mhe_real std = s->has_covariance ? mhe_sqrt(mhe_factor_variance(&s->live.spread, i)) : 0;
        coarse |= (may_be_biased && !(bias <= std)) || (may_be_gross && !(latest <= MHE_GROSS_IN_STD * std));
    }
    s->coarse = coarse ? MHE_SPAN + MHE_STRIDE : s->coarse - (s->coarse > 0);
    memset(errors->latest, 0, sizeof errors->latest);
    if (!s->has_covariance || (!MHE_HAS_PRIOR && s->since_node == 0) || !mhe_all_finite(errors->bias, MHE_NZ))
        memset(errors->bias, 0, sizeof errors->bias);
}

/* Mark each state whose error over the next sample is too large with this many substeps. Returns whether any is. */
static int mhe_is_coarse(const mhe_state *s, int substeps, int *states) {
    const mhe_sample *sample = &s->history[s->newest];
    mhe_sample next = *sample;
    mhe_real coarse[MHE_NP], fine[MHE_NP], error[MHE_NZ], change[MHE_NZ];
    int any = 0;
    mhe_point_copy(coarse, s->live.mean);
    mhe_point_copy(fine, s->live.mean);
    next.interval = (mhe_real)s->settings.dt;
    memcpy(next.values, s->values, sizeof next.values);
    mhe_integrate(coarse, sample, &next, 0, next.interval, substeps);
    mhe_integrate(fine, sample, &next, 0, next.interval, 2 * substeps);
    mhe_point_minus(error, fine, coarse);
    mhe_point_minus(change, fine, s->live.mean);
    for (int i = 0; i < MHE_N_STATES; ++i) {
        const mhe_real std = s->has_covariance ? mhe_sqrt(mhe_factor_variance(&s->live.spread, i)) : INFINITY;
        const mhe_real allowed =
            MHE_ENOUGH * mhe_max(mhe_min(std, mhe_abs(change[i])), MHE_NEGLIGIBLE * mhe_abs(change[i]));
        const int is_coarse = !(mhe_abs(error[i]) <= allowed + 16 * MHE_EPSILON * mhe_abs(fine[i]));
        if (states) states[i] = is_coarse;
        any |= is_coarse;
    }
    return any;
}

MHE_RARE int mhe_substeps_needed(const mhe_estimator *estimator, int *states) {
    const mhe_state *s = &estimator->state;
    int substeps = MHE_SUBSTEPS;
    for (int i = 0; states && i < MHE_N_STATES; ++i) states[i] = 0;
    if (!MHE_FIXED_STEPS || !s->started) return substeps;
    while (substeps < MHE_MOST_SUBSTEPS && mhe_is_coarse(s, substeps, substeps == MHE_SUBSTEPS ? states : NULL))
        substeps *= 2;
    substeps = s->coarse > 0 && substeps == MHE_SUBSTEPS ? 2 * substeps : substeps;
    return substeps < MHE_MOST_SUBSTEPS ? substeps : MHE_MOST_SUBSTEPS;
}
