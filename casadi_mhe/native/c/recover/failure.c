/* Goes on after a failed solve, or a model that gave NaN. nlp/recover/failure.py has the rules. */
#include "recover.h"

static int mhe_model_works_at(const mhe_state *s, const mhe_real *mean) {
    mhe_real point[MHE_NP], outputs[MHE_N_OUTPUTS], unused[MHE_N_OUTPUTS];
    mhe_point_copy(point, mean);
    if (!mhe_predict_outputs(mhe_newest_sample(s), point, NULL, outputs, unused)) return 0;
    return mhe_propagate(s, mhe_slot_of_age(s, 1), 1, point, NULL);
}

/* A model may be undefined on a bound, as a logarithm is at zero. */
static void mhe_move_off_undefined_bounds(const mhe_state *s, mhe_real *mean) {
    const mhe_real *values = mhe_newest_sample(s)->values;
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const mhe_bound *bound = &mhe_shape.bound[b];
        if (mhe_inside(values, mean, b) > 0 || mhe_model_works_at(s, mean)) continue;
        mhe_point_add_one(mean, bound->index, bound->sign * MHE_OFF_BOUND * s->settings.typical[bound->index]);
    }
    mhe_clip(values, mean);
}

static void mhe_go_back_to_guess(mhe_state *s) {
    mhe_current_estimate *current = &s->current;
    mhe_belief guess;
    mhe_first_belief(s, mhe_newest_sample(s)->values, &guess);
    if (!mhe_model_works_at(s, guess.mean)) return;

    mhe_real with_parameters[MHE_NP];
    mhe_point_copy(with_parameters, guess.mean);
    for (int i = MHE_NX; i < MHE_NE; ++i) with_parameters[i] = current->belief.mean[i];
    const int are_trusted = MHE_HAS_PARAMETERS && MHE_HAS_PRIOR && mhe_trust_is_high(&s->recovery);
    if (are_trusted && mhe_model_works_at(s, with_parameters)) {
        mhe_point_copy(current->belief.mean, with_parameters);
        mhe_ud_forget_states(&current->belief.covariance, s->settings.prior_variance);
        current->has_started = 1;
    } else {
        current->has_started = 0;
    }
    s->recovery.failures_in_a_row = 0;
    s->recovery.trust = 0;
}

void mhe_recovery_after_solve(mhe_recovery *recovery, mhe_real misfit) {
    recovery->failures_in_a_row = 0;
    mhe_earn_trust(recovery, misfit);
}

MHE_RARE void mhe_recovery_after_failure(mhe_state *s) {
    mhe_count_up(&s->recovery.failures_in_a_row);
    mhe_move_off_undefined_bounds(s, s->current.belief.mean);
    if (s->recovery.failures_in_a_row >= MHE_FAILURES_BEFORE_RESET) mhe_go_back_to_guess(s);
}
