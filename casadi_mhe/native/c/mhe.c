/* One sample, from reading to result: the paper's Algorithms 1 to 3. */
#include "mhe_internal.h"

#define MHE_FAILURES_BEFORE_RESET 3
#define MHE_LONG_AGO 1000000000 /* counters stop here */

void mhe_init(mhe_estimator *estimator) {
    mhe_state *s = &estimator->state;
    memset(estimator, 0, sizeof *estimator);
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) s->guess[i] = mhe_config.starts_at_reading[i] ? NAN : mhe_config.guess[i];
    memcpy(s->filter, mhe_config.filter_start, sizeof s->filter);
    s->newest = -1;
    s->patience = MHE_PATIENCE;
}

static mhe_status mhe_vet(const mhe_state *s, double t, const mhe_real *u, const mhe_real *y) {
    if (!y || (MHE_N_INPUTS > 0 && (!u || !mhe_all_finite(u, MHE_N_INPUTS)))) return MHE_BAD_INPUT;
    if (!isfinite(t)) return MHE_BAD_TIME;
    if (s->newest < 0) return MHE_OK;
    const double interval = t - s->history[s->newest].t;
    return interval <= 0 ? MHE_BAD_TIME : interval > MHE_LONGEST_GAP * MHE_DT ? MHE_GAP_TOO_LONG : MHE_OK;
}

/* Add the sample to the history. Returns whether a reading was infinite. */
static int mhe_record(mhe_state *s, double t, const mhe_real *u, const mhe_real *y) {
    double interval = s->newest < 0 ? MHE_DT : t - s->history[s->newest].t;
    if (fabs(interval - MHE_DT) <= 4 * DBL_EPSILON * fabs(t)) interval = MHE_DT; /* only t's rounding differs */
    const double steps = interval / MHE_DT, pieces = MHE_DISCRETE ? floor(steps + 0.5) : ceil(steps - 0.25);
    int infinite = 0;
    s->newest = mhe_slot(s->newest, 1);
    mhe_sample *sample = &s->history[s->newest];
    sample->t = t;
    sample->interval = (mhe_real)interval;
    sample->pieces = pieces < 1 ? 1 : (int32_t)pieces;
    for (int i = 0; i < MHE_N_INPUTS; ++i) sample->u[i] = u[i];
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        infinite |= mhe_is_infinite_reading(y[i]);
        sample->y[i] = mhe_is_infinite_reading(y[i]) ? NAN : y[i];
    }
    for (int i = 0; i < MHE_N_ESTIMATES; ++i)
        if (mhe_config.starts_at_reading[i] && !isnan(sample->y[mhe_config.measured_by[i]]))
            s->guess[i] = sample->y[mhe_config.measured_by[i]];
    s->since_node += s->since_node < MHE_LONG_AGO;
    s->checkpoint_age += s->checkpoint_age < MHE_LONG_AGO;
    return infinite;
}

static void mhe_first_belief(const mhe_state *s, mhe_belief *belief) {
    memset(belief->mean, 0, sizeof belief->mean);
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) belief->mean[i] = isnan(s->guess[i]) ? mhe_config.guess[i] : s->guess[i];
    mhe_clip(belief->mean);
    mhe_factor_diagonal(&belief->spread, mhe_config.prior_variance, 1);
}

/* Bring the estimate to the newest sample. If the model fails, hold it and widen its spread by the prior's. */
static mhe_status mhe_predict(mhe_state *s) {
    if (!s->started) {
        mhe_first_belief(s, &s->live);
        s->started = mhe_all_finite(s->guess, MHE_N_ESTIMATES);
        s->has_covariance = s->started && MHE_HAS_PRIOR;
        return s->started ? MHE_OK : MHE_WAITING;
    }
    mhe_belief before = s->live;
    if (mhe_propagate(s, mhe_slot(s->newest, -1), 1, s->live.mean, s->has_covariance ? &s->live.spread : NULL))
        return MHE_OK;
    mhe_factor_diagonal(&s->live.spread, mhe_config.prior_variance, 1);
    for (int i = MHE_N_STATES; i < MHE_N_ESTIMATES; ++i) s->live.spread.d[i] = 0;
    mhe_factor_combine(&s->live.spread, &before.spread.u, before.spread.d, &s->live.spread);
    mhe_copy(s->live.mean, before.mean);
    s->has_covariance = MHE_HAS_PRIOR;
    return MHE_MODEL_NOT_FINITE;
}

static int mhe_predict_outputs(const mhe_state *s, const mhe_real *mean, mhe_real *outputs) {
    mhe_real channels[MHE_N_CHANNELS];
    mhe_predict_channels(&s->history[s->newest], mean, channels);
    memcpy(outputs, channels, MHE_N_OUTPUTS * sizeof *outputs);
    return mhe_all_finite(outputs, MHE_N_OUTPUTS);
}

/* Algorithm 3's conditions AC1 and AC2, once the buffer is full. */
static int mhe_is_informative(const mhe_state *s, const mhe_result *result) {
    int readings = 0;
    if (!MHE_ADAPTIVE || s->nodes < MHE_HORIZON) return 1;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) readings += !isnan(s->history[s->newest].y[i]);
    return readings > 0 && result->richness >= MHE_MIN_RICHNESS && result->residual >= MHE_MIN_RESIDUAL;
}

static void mhe_update_buffer(mhe_estimator *e) {
    mhe_state *s = &e->state;
    if (s->nodes == 0) {
        mhe_window_open(s, s->newest, &s->live);
    } else if (MHE_ADAPTIVE && s->nodes == MHE_HORIZON && s->since_node >= MHE_MAX_GAP) {
        mhe_window_refill(e);
    } else {
        mhe_window_append(s, s->since_node, s->live.mean);
        if (s->nodes > MHE_HORIZON) mhe_window_drop(e);
    }
}

static mhe_status mhe_estimate(mhe_estimator *e, mhe_result *result) {
    mhe_state *s = &e->state;
    if (s->nodes > 0 && (s->since_node < MHE_STRIDE || !mhe_is_informative(s, result))) {
        mhe_window_checkpoint(s);
        return s->since_node < MHE_STRIDE ? MHE_PROPAGATED : MHE_SKIPPED;
    }
    mhe_update_buffer(e);
    for (int j = 0; !MHE_WARM_START && j < s->nodes; ++j) mhe_start_node(s, j, s->guess);
    e->work.iterations = 0;
    mhe_status status = mhe_solve(e, MHE_MAX_ITERATIONS);
    if (MHE_N_BOUNDS && MHE_MAX_ITERATIONS > 1) status = mhe_leave_bounds_if_stuck(e, status);
    if (MHE_STARTS && mhe_status_usable(status)) result->restarted = mhe_restart_if_lost(e, &status);
    result->solved = 1;
    result->iterations = e->work.iterations;
    if (mhe_status_usable(status)) {
        mhe_window_adopt(e);
        result->cost = e->work.cost;
    }
    return status;
}

/* Give up the window; the next sample opens a new one from the prediction. If failures go on and the first
 * guess would do better, the estimate itself is the cause, and the next sample starts from the guess. */
static void mhe_recover(mhe_state *s) {
    s->nodes = 0;
    s->misfit = INFINITY;
    s->failures += s->failures < MHE_LONG_AGO;
    if (s->failures < MHE_FAILURES_BEFORE_RESET) return;
    mhe_belief fresh;
    mhe_real outputs[MHE_N_OUTPUTS];
    mhe_first_belief(s, &fresh);
    if (mhe_predict_outputs(s, fresh.mean, outputs) && mhe_propagate(s, mhe_slot(s->newest, -1), 1, fresh.mean, NULL))
        s->started = s->failures = 0;
}

static mhe_status mhe_report(const mhe_state *s, mhe_status status, mhe_result *result) {
    const int refused = status >= MHE_BAD_INPUT;
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) result->x[i] = refused ? NAN : s->live.mean[i];
    if (s->has_covariance && !refused) {
        mhe_factor_expand(&s->live.spread, result->covariance);
        result->covariance_kind = (mhe_covariance_kind)MHE_COVARIANCE_KIND;
    } else {
        for (int i = 0; i < MHE_N_ESTIMATES; ++i)
            for (int j = 0; j < MHE_N_ESTIMATES; ++j) result->covariance[i][j] = NAN;
        result->covariance_kind = MHE_COVARIANCE_NONE;
    }
    result->misfit = mhe_status_usable(status) ? s->misfit : INFINITY;
    result->consistent = !(result->misfit > 1);
    return result->status = status;
}

mhe_status mhe_step(mhe_estimator *estimator, double t, const mhe_real *u, const mhe_real *y, mhe_result *result) {
    mhe_state *s = &estimator->state;
    result->solved = result->iterations = result->restarted = 0;
    result->cost = result->richness = result->residual = NAN;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) result->predicted[i] = NAN;
    mhe_status status = mhe_vet(s, t, u, y);
    if (status != MHE_OK) return mhe_report(s, status, result);

    const int infinite = mhe_record(s, t, u, y), filtered = mhe_advance_filters(s, s->newest);
    status = mhe_predict(s);
    if (status == MHE_OK && !(mhe_predict_outputs(s, s->live.mean, result->predicted) && filtered))
        status = MHE_MODEL_NOT_FINITE;
    if (status == MHE_OK) {
        mhe_assess_candidate(s, result);
        status = mhe_estimate(estimator, result);
    }
    if (status > MHE_WAITING) mhe_recover(s);
    return mhe_report(s, infinite && mhe_status_usable(status) ? MHE_INFINITE_READING : status, result);
}
