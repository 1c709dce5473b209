/* The adaptive policy of Algorithm 3: whether a sample is worth a solve. nlp/policy.py has the formulas. */
#include "algorithm.h"

/* Over the outputs that both have. With a sample's `values`, each output counts in its own std. */
static mhe_real mhe_distance_squared(const mhe_real *a, const mhe_real *b, const mhe_real *values) {
    mhe_real sum = 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        mhe_real difference = mhe_wrapped(i, a[i] - b[i]);
        if (values) difference /= values[MHE_AT_STD + i];
        if (!isnan(difference)) sum += difference * difference;
    }
    return sum;
}

static inline mhe_indices mhe_find_indices(const mhe_state *s, const mhe_sample *candidate, int is_whitened) {
    const mhe_buffer_sums *sums = &s->buffer_sums;
    const mhe_real *values = is_whitened ? candidate->values : NULL;
    const mhe_real error_squared = mhe_distance_squared(candidate->y, candidate->predicted, values);
    if (s->window.count == 0) return (mhe_indices){0, mhe_sqrt(error_squared)};
    const mhe_real from_oldest = mhe_sqrt(mhe_distance_squared(candidate->y, mhe_node_at(s, 0)->target, values));
    const mhe_real richness = is_whitened ? sums->whitened_richness : sums->richness;
    const mhe_real squares = is_whitened ? sums->whitened_squares : sums->squares;
    return (mhe_indices){richness + from_oldest, mhe_sqrt(squares + error_squared)};
}

mhe_indices mhe_policy_indices(const mhe_state *s, const mhe_sample *candidate) {
    return mhe_find_indices(s, candidate, 0);
}

int mhe_is_informative(const mhe_state *s, const mhe_sample *candidate, mhe_indices indices) {
    if (!MHE_ADAPTIVE || s->window.count < MHE_HORIZON) return 1;
    const mhe_settings *settings = &s->settings;
    mhe_indices for_defaults = {INFINITY, INFINITY};
    const int has_strayed = mhe_has_been_far_off(s->sensor) || mhe_calls_for_correction(s->sensor);
    if (!mhe_disagreement(s) && !has_strayed) for_defaults = mhe_find_indices(s, candidate, 1);
    const mhe_real richness = settings->richness_is_default ? for_defaults.richness : indices.richness;
    const mhe_real residual = settings->residual_is_default ? for_defaults.residual : indices.residual;
    return mhe_has_reading(candidate) && richness >= settings->min_richness && residual >= settings->min_residual;
}

static inline void mhe_sum_buffer(const mhe_estimator *e, int is_whitened, mhe_real *richness, mhe_real *squares) {
    const mhe_state *s = &e->state;
    mhe_real changes = 0;
    mhe_real errors = 0;
    for (int j = 0; j < s->window.count; ++j) {
        const mhe_real *values = is_whitened ? mhe_node_sample(s, j)->values : NULL;
        const mhe_real *y = mhe_node_at(s, j)->target;
        errors += mhe_distance_squared(y, mhe_stage_at(e, j)->outputs, values);
        if (j > 0) changes += mhe_sqrt(mhe_distance_squared(y, mhe_node_at(s, j - 1)->target, values));
    }
    *richness = changes;
    *squares = errors;
}

/* Find the buffer's share of both indices, which holds until the next solve. */
void mhe_policy_after_solve(mhe_estimator *e) {
    mhe_buffer_sums *sums = &e->state.buffer_sums;
    mhe_sum_buffer(e, 0, &sums->richness, &sums->squares);
    if (MHE_ADAPTIVE) mhe_sum_buffer(e, 1, &sums->whitened_richness, &sums->whitened_squares);
}
