/* Whether the RK4 step is fine enough. nlp/monitor/integration_error.py has the formulas. */
#include "monitor.h"

void mhe_integration_error_after_prediction(mhe_integration_error *error, const mhe_real *before,
                                            const mhe_real *after) {
    for (int i = 0; i < MHE_NX; ++i)
        error->peak_change[i] = mhe_max(MHE_PEAK_FADING * error->peak_change[i], mhe_abs(after[i] - before[i]));
}

/* A refill takes in many readings at once. For them all, I - K H is P P0^-1, with P0 the covariance before. */
MHE_RARE void mhe_integration_error_after_refill(mhe_integration_error *error, const mhe_ud *before,
                                                 const mhe_ud *after) {
    mhe_real weighted[MHE_NZ]; /* P0^-1 bias, by substitution with U, D and U' */
    mhe_copy(weighted, error->bias);
    for (int k = MHE_NZ - 1; k >= 0; --k) {
        const mhe_real share = weighted[k];
        for (int i = 0; i < k; ++i) weighted[i] -= share * before->u.column[k][i];
        weighted[k] = before->d[k] > MHE_SMALLEST ? share / before->d[k] : 0;
    }
    for (int k = 0; k < MHE_NZ; ++k)
        for (int i = 0; i < k; ++i) weighted[k] -= before->u.column[k][i] * weighted[i];

    mhe_real left[MHE_NZ] = {0};
    const int has_shrunk = mhe_ud_multiply(after, weighted, left) <= mhe_dot(weighted, error->bias);
    if (has_shrunk) mhe_copy(error->bias, left);
}

/* The newest node's readings have corrected the estimate, by the gain K = P H' / R. */
void mhe_integration_error_after_solve(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_real *bias = s->integration_error.bias;
    if (!MHE_HAS_PRIOR) { /* the window forgets, so the bias is that of about half its intervals */
        const int samples = mhe_newest_node(s)->samples;
        if (samples > 0 && 2 * samples < MHE_SPAN) mhe_scale(bias, MHE_SPAN / (mhe_real)(2 * samples), bias);
        return;
    }
    const mhe_stage *stage = mhe_stage_at(e, s->window.count - 1);
    mhe_real weighted[MHE_NZ] = {0}; /* -H' R^-1 H bias */
    for (int r = 0; r < stage->output_rows; ++r) {
        const mhe_row *row = &stage->row[r];
        mhe_add(weighted, -mhe_dot(row->gradient, bias) / row->variance, row->gradient);
    }
    mhe_ud_multiply(&s->current.belief.covariance, weighted, bias);
}

/* An unstable step widens the std along with the bias, so the latest error counts too. */
static int mhe_step_is_fine(const mhe_integration_error *error, const mhe_current_estimate *current) {
    for (int i = 0; i < MHE_NE; ++i) {
        const mhe_real rounding = 16 * MHE_EPSILON * mhe_abs(current->belief.mean[i]);
        const mhe_real bias = mhe_abs(error->bias[i]);
        const mhe_real latest = mhe_abs(error->latest[i]);
        const int is_negligible = bias <= MHE_NEGLIGIBLE_RK4_BIAS * error->peak_change[i] + rounding;
        const int may_be_biased = current->has_covariance && !is_negligible;
        const int may_be_gross = !(latest <= MHE_GROSS_RK4_ERROR * error->peak_change[i] + rounding);
        if (!may_be_biased && !may_be_gross) continue;
        const mhe_real std = current->has_covariance ? mhe_sqrt(mhe_ud_variance(&current->belief.covariance, i)) : 0;
        if (may_be_biased && !(bias <= std)) return 0;
        if (may_be_gross && !(latest <= MHE_GROSS_RK4_ERROR_IN_STD * std)) return 0;
    }
    return 1;
}

/* The doubt lasts a window. */
void mhe_judge_integration_error(mhe_state *s) {
    mhe_integration_error *error = &s->integration_error;
    const mhe_current_estimate *current = &s->current;
    mhe_along_equalities(mhe_newest_sample(s), current->belief.mean, error->bias);
    mhe_along_equalities(mhe_newest_sample(s), current->belief.mean, error->latest);

    /* With no prior, the first windows and those that determine nothing may be anywhere. */
    const int is_undetermined = MHE_NOISE_IS_STATED && !current->has_covariance;
    const int may_be_anywhere = !MHE_HAS_PRIOR && (s->window.count < MHE_HORIZON || is_undetermined);
    if (may_be_anywhere || mhe_step_is_fine(error, current))
        error->samples_in_doubt = mhe_larger(error->samples_in_doubt - 1, 0);
    else error->samples_in_doubt = MHE_SPAN + MHE_STRIDE;

    memset(error->latest, 0, sizeof error->latest);
    const int is_forgotten = !MHE_HAS_PRIOR && s->window.samples_since_node == 0;
    if (is_forgotten || !current->has_covariance || !mhe_all_finite(error->bias, MHE_NZ))
        memset(error->bias, 0, sizeof error->bias);
}

/* ---- Advice. core/substeps.py gives the same in Python. ---- */

/* Returns whether any state's error over the next sample is too large with this many substeps. Unless it is NULL,
 * `states` gets 1 for each of those. */
static int mhe_is_too_coarse(const mhe_state *s, int substeps, int *states) {
    const mhe_belief *belief = &s->current.belief;
    const mhe_sample *sample = mhe_newest_sample(s);
    mhe_sample next = *sample;
    next.interval = (mhe_real)s->settings.dt;
    memcpy(next.values, s->history.next_values, sizeof next.values);

    mhe_real coarse[MHE_NP], fine[MHE_NP], error[MHE_NZ], change[MHE_NZ];
    mhe_point_copy(coarse, belief->mean);
    mhe_point_copy(fine, belief->mean);
    mhe_integrate(coarse, sample, &next, 0, next.interval, substeps);
    mhe_integrate(fine, sample, &next, 0, next.interval, 2 * substeps);
    mhe_point_minus(error, fine, coarse);
    mhe_point_minus(change, fine, belief->mean);

    int any = 0;
    for (int i = 0; i < MHE_N_STATES; ++i) {
        const mhe_real std = s->current.has_covariance ? mhe_sqrt(mhe_ud_variance(&belief->covariance, i)) : INFINITY;
        const mhe_real size = mhe_max(mhe_min(std, mhe_abs(change[i])), MHE_NEGLIGIBLE_RK4_BIAS * mhe_abs(change[i]));
        const mhe_real rounding = 16 * MHE_EPSILON * mhe_abs(fine[i]);
        const int is_coarse = !(mhe_abs(error[i]) <= MHE_ADVISED_RK4_ERROR * size + rounding);
        if (states) states[i] = is_coarse;
        if (is_coarse) any = 1;
    }
    return any;
}

MHE_RARE int mhe_substeps_needed(const mhe_estimator *estimator, int *states) {
    const mhe_state *s = &estimator->state;
    if (states) memset(states, 0, MHE_N_STATES * sizeof *states);
    if (!MHE_FIXED_STEPS || !s->current.has_started) return MHE_SUBSTEPS;
    int substeps = MHE_SUBSTEPS;
    while (substeps < MHE_MOST_SUBSTEPS && mhe_is_too_coarse(s, substeps, substeps == MHE_SUBSTEPS ? states : NULL))
        substeps *= 2;
    if (substeps == MHE_SUBSTEPS && s->integration_error.samples_in_doubt > 0) substeps *= 2;
    return mhe_smaller(substeps, MHE_MOST_SUBSTEPS);
}
