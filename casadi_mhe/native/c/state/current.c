/* Where the current estimate starts, and its checkpoints. */
#include "state.h"

void mhe_guess_from_readings(mhe_current_estimate *current, const mhe_settings *settings, const mhe_real *y) {
    for (int i = 0; i < MHE_NE; ++i) {
        const int output = mhe_shape.measured_by[i];
        if (output >= 0 && settings->starts_at_reading[i] && !isnan(y[output])) current->guess[i] = y[output];
    }
}

void mhe_first_belief(const mhe_state *s, const mhe_real *values, mhe_belief *belief) {
    const mhe_real *guess = s->current.guess;
    memset(belief->mean, 0, sizeof belief->mean);
    for (int i = 0; i < MHE_NE; ++i) belief->mean[i] = isnan(guess[i]) ? s->settings.guess[i] : guess[i];
    mhe_clip(values, belief->mean);
    mhe_ud_diagonal(&belief->covariance, s->settings.prior_variance, MHE_CORRELATED_PRIOR ? 0 : 1);
    if (MHE_CORRELATED_PRIOR) mhe_ud_add_columns(&belief->covariance, s->settings.prior_root, MHE_NE);
}

void mhe_count_sample(mhe_state *s) {
    mhe_count_up(&s->window.samples_since_node);
    mhe_count_up(&s->current.checkpoint_age);
}

/* Two checkpoints a window apart always leave one to refill from, however long the wait. So the history is short. */
void mhe_keep_checkpoint(mhe_current_estimate *current) {
#if MHE_ADAPTIVE
    if (current->checkpoint_age < mhe_larger(MHE_SPAN, 1)) return;
    current->checkpoint[1] = current->checkpoint[0];
    current->checkpoint[0] = current->belief;
    current->checkpoint_gap = current->checkpoint_age;
    current->checkpoint_age = 0;
#endif
    (void)current;
}
