/* Judges the fit: the paper's delta_k and d_V, and whether the residuals agree with the stated noise. */
#include "mhe_internal.h"

#define MHE_NORMAL_QUANTILE MHE_REAL(3.0902) /* 99.9% */
#define MHE_OUTLIER_CAP 3 /* under Huber's loss outliers are expected, so each counts as this many sigma */

/* The squared distance over the outputs that both have. With `values`, each counts in its own std. */
static mhe_real mhe_distance_squared(const mhe_real *a, const mhe_real *b, const mhe_real *values) {
    mhe_real sum = 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        const mhe_real gap = mhe_wrapped(i, a[i] - b[i]), difference = values ? gap / values[MHE_AT_STD + i] : gap;
        if (!isnan(difference)) sum += difference * difference;
    }
    return sum;
}

/* By Wilson and Hilferty's approximation. */
static mhe_real mhe_chi_square_limit(int freedom) {
    const mhe_real count = (mhe_real)(freedom > 1 ? freedom : 1), variance = 2 / (9 * count);
    const mhe_real root = 1 - variance + MHE_NORMAL_QUANTILE * mhe_sqrt(variance);
    return count * root * root * root;
}

/* The solved window's chi-square over its 99.9% limit, or a sensor's own if that is worse: a fast sensor would hide
 * a slow one. Filtered channels repeat the readings' noise, so they are left out, and the fit is then not the
 * best for the readings alone. */
mhe_real mhe_misfit(const mhe_estimator *e) {
    if (!MHE_COVARIANCE_KIND) return NAN;
    const mhe_real cap = MHE_HAS_HUBER ? mhe_max(e->state.settings.huber, MHE_OUTLIER_CAP) : INFINITY;
    mhe_real own[MHE_N_OUTPUTS] = {0}, chi_square = e->work.disturbance_cost, misfit = 0;
    int readings[MHE_N_OUTPUTS] = {0}, freedom = (MHE_N_FILTER_STATES ? MHE_N_ESTIMATES : 0) - MHE_N_FREE;
    freedom += MHE_N_EQUALITIES * e->state.nodes;
    for (int j = 0; j < e->state.nodes; ++j)
        for (int r = 0; r < mhe_stage_at(e, j)->output_rows; ++r) {
            const mhe_row *row = &mhe_stage_at(e, j)->row[r];
            const int output = MHE_N_OUTPUTS > 1 ? row->channel : 0;
            own[output] += mhe_min(row->target * row->target, cap * cap);
            ++readings[output];
        }
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        chi_square += own[i];
        freedom += readings[i];
        if (MHE_N_OUTPUTS > 1) misfit = mhe_max(misfit, own[i] / mhe_chi_square_limit(readings[i]));
    }
    return mhe_max(misfit, chi_square / mhe_chi_square_limit(freedom));
}

/* The buffer's share of delta_k and of d_V squared. */
static inline void mhe_assess_buffer(const mhe_estimator *e, int whitened, mhe_real *richness, mhe_real *squares) {
    const mhe_state *s = &e->state;
    mhe_real changes = 0, errors = 0;
    for (int j = 0; j < s->nodes; ++j) {
        const mhe_real *values = whitened ? mhe_node_values(s, j) : NULL;
        errors += mhe_distance_squared(mhe_node_at(s, j)->target, mhe_stage_at(e, j)->fitted, values);
        if (j > 0)
            changes += mhe_sqrt(mhe_distance_squared(mhe_node_at(s, j)->target, mhe_node_at(s, j - 1)->target, values));
    }
    *richness = changes;
    *squares = errors;
}

/* The verdicts on a solved window, which hold until the next solve. */
void mhe_assess(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_assess_buffer(e, 0, &s->buffer_richness, &s->buffer_squares);
    if (MHE_ADAPTIVE) mhe_assess_buffer(e, 1, &s->whitened_richness, &s->whitened_squares);
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) s->channel[i].astray = 0;
    s->misfit = mhe_misfit(e);
    s->trust += s->misfit <= 1 && s->trust < MHE_MOST_TRUST;
}

/* delta_k and d_V with the newest sample as the candidate. */
void mhe_assess_candidate(const mhe_state *s, mhe_result *result) {
    const mhe_real *y = s->history[s->newest].y;
    const mhe_real error = mhe_distance_squared(y, result->predicted, NULL);
    result->richness =
        s->nodes ? s->buffer_richness + mhe_sqrt(mhe_distance_squared(y, mhe_node_at(s, 0)->target, NULL)) : 0;
    result->residual = mhe_sqrt(s->nodes ? s->buffer_squares + error : error);
}

/* Algorithm 3's conditions AC1 and AC2, once the buffer is full. A disagreement overrules a default threshold. */
int mhe_is_informative(const mhe_state *s, const mhe_result *result) {
    if (!MHE_ADAPTIVE || s->nodes < MHE_HORIZON) return 1;
    const mhe_sample *sample = &s->history[s->newest];
    mhe_real richness = result->richness, residual = result->residual;
    const mhe_real forced = mhe_disagreement(s) || mhe_is_astray(s) ? INFINITY : 0;
    if (s->settings.richness_is_default)
        richness = forced + s->whitened_richness +
                   mhe_sqrt(mhe_distance_squared(sample->y, mhe_node_at(s, 0)->target, sample->values));
    if (s->settings.residual_is_default)
        residual = forced +
                   mhe_sqrt(s->whitened_squares + mhe_distance_squared(sample->y, result->predicted, sample->values));
    return mhe_has_reading(sample) && richness >= s->settings.min_richness && residual >= s->settings.min_residual;
}
