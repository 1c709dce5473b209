/* One sample, from reading to result: the paper's Algorithms 1 to 3. */
#include "mhe_internal.h"

MHE_RARE void mhe_start(mhe_estimator *e, const mhe_settings *settings) {
    mhe_state *s = &e->state;
    memset(e, 0, sizeof *e);
    s->settings = *settings;
    for (int i = 0; i < MHE_NE; ++i) s->guess[i] = settings->starts_at_reading[i] ? NAN : settings->guess[i];
    memcpy(s->values, settings->values, sizeof s->values);
    memcpy(s->filter, settings->filter_start, sizeof s->filter);
    s->latest = NAN;
    s->newest = -1;
    s->patience = settings->patience;
}

void mhe_init(mhe_estimator *estimator) { mhe_start(estimator, &mhe_config); }

static mhe_status mhe_vet(const mhe_state *s, double t, const mhe_real *u, const mhe_real *y, const mhe_real *std) {
    if (!y || (MHE_N_INPUTS > 0 && (!u || !mhe_all_finite(u, MHE_N_INPUTS)))) return MHE_BAD_INPUT;
    for (int i = 0; std && i < MHE_N_OUTPUTS; ++i) { /* a missing reading may have any std */
        const int is_read = !isnan(y[i]) && !mhe_is_infinite_reading(y[i]);
        if (!MHE_COVARIANCE_KIND || (is_read && !isnan(std[i]) && !mhe_is_std(std[i]))) return MHE_BAD_INPUT;
    }
    if (!isfinite(t)) return MHE_BAD_TIME;
    if (s->newest < 0) return MHE_OK;
    const double interval = t - s->latest;
    return interval <= 0 ? MHE_BAD_TIME : interval > MHE_LONGEST_GAP * s->settings.dt ? MHE_GAP_TOO_LONG : MHE_OK;
}

/* Add the sample to the history. Returns whether a reading was infinite. */
static int mhe_record(mhe_state *s, double t, const mhe_real *u, const mhe_real *y, const mhe_real *std) {
    const double dt = s->settings.dt;
    double interval = s->newest < 0 ? dt : t - s->latest;
    if (fabs(interval - dt) <= 4 * DBL_EPSILON * fabs(t)) interval = dt; /* only t's rounding differs */
    const double steps = interval / dt, pieces = MHE_DISCRETE ? floor(steps + 0.5) : ceil(steps - 0.25);
    int infinite = 0;
    const mhe_sample *before = s->newest < 0 ? NULL : &s->history[s->newest];
    s->newest = mhe_slot(s->newest, 1);
    mhe_sample *sample = &s->history[s->newest];
    sample->t = s->latest = t;
    sample->interval = (mhe_real)interval;
    sample->pieces = pieces < 1 ? 1 : (int32_t)pieces;
    memcpy(sample->values, s->values, sizeof sample->values);
    for (int i = 0; i < MHE_N_INPUTS; ++i) sample->u[i] = u[i];
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        infinite |= mhe_is_infinite_reading(y[i]);
        sample->y[i] = mhe_is_infinite_reading(y[i]) ? NAN : y[i];
        sample->predicted[i] = sample->variance[i] = NAN;
        if (std && mhe_is_std(std[i])) sample->values[MHE_AT_STD + i] = std[i];
    }
    mhe_signal_fill(sample, before);
    for (int i = 0; i < MHE_NE; ++i)
        if (s->settings.starts_at_reading[i] && !isnan(sample->y[mhe_shape.measured_by[i]]))
            s->guess[i] = sample->y[mhe_shape.measured_by[i]];
    s->since_node += s->since_node < MHE_LONG_AGO;
    s->checkpoint_age += s->checkpoint_age < MHE_LONG_AGO;
    return infinite;
}

void mhe_first_belief(const mhe_state *s, const mhe_real *values, mhe_belief *belief) {
    memset(belief->mean, 0, sizeof belief->mean);
    for (int i = 0; i < MHE_NE; ++i) belief->mean[i] = isnan(s->guess[i]) ? s->settings.guess[i] : s->guess[i];
    mhe_clip(values, belief->mean);
    mhe_factor_diagonal(&belief->spread, s->settings.prior_variance, 1);
}

/* Bring the estimate to the newest sample. If the model fails, hold it and widen its spread by the prior's. */
mhe_status mhe_predict(mhe_state *s, mhe_step_error *errors, mhe_stage *leaving) {
    if (!s->started) {
        mhe_first_belief(s, s->history[s->newest].values, &s->live);
        s->started = mhe_all_finite(s->guess, MHE_NE);
        s->has_covariance = s->started && MHE_HAS_PRIOR;
        return s->started ? MHE_OK : MHE_WAITING;
    }
    mhe_belief before = s->live;
    const int slot = mhe_slot(s->newest, -1);
    mhe_factor *spread = s->has_covariance ? &s->live.spread : NULL;
    if (mhe_advance(s, &s->history[slot], &s->history[s->newest], s->live.mean, spread, errors, leaving)) {
        if (errors) mhe_accuracy_predicted(s, before.mean);
        if (spread) mhe_bend_live(s, &before);
        return MHE_OK;
    }
    mhe_factor_diagonal(&s->live.spread, s->settings.prior_variance, 1);
    for (int i = MHE_N_STATES; i < MHE_NE; ++i) s->live.spread.d[i] = 0;
    mhe_factor_combine(&s->live.spread, &before.spread.u, before.spread.d, &s->live.spread);
    mhe_point_copy(s->live.mean, before.mean);
    s->has_covariance = MHE_HAS_PRIOR;
    return mhe_cause(&s->history[slot], &s->history[s->newest], before.mean);
}

static int mhe_refills(const mhe_state *s) {
    return MHE_ADAPTIVE && s->nodes == MHE_HORIZON && s->since_node >= MHE_MAX_GAP;
}

static void mhe_update_buffer(mhe_estimator *e, int ahead) {
    mhe_state *s = &e->state;
    if (s->nodes == 0) {
        mhe_window_open(e, s->newest, &s->live);
        if (MHE_HAS_PRIOR && s->failures)
            mhe_give_slack(mhe_node_sample(s, 0), mhe_node_at(s, 0)->z, NULL, 1, &mhe_node_at(s, 0)->spread);
    } else if (mhe_refills(s)) {
        mhe_window_refill(e);
    } else {
        mhe_window_append(s, s->since_node, s->live.mean);
        mhe_keep_appended(e, ahead);
        if (s->nodes > MHE_HORIZON) mhe_window_drop(e);
        if (e->work.has_predicted && e->work.factorised == s->nodes - 1)
            mhe_stage_at(e, s->nodes - 1)->predicted = s->live.spread;
    }
}

static mhe_status mhe_estimate(mhe_estimator *e, int ahead, mhe_result *result) {
    mhe_state *s = &e->state;
    if (s->nodes > 0 && (s->since_node < MHE_STRIDE || !mhe_is_informative(s, result))) {
        mhe_window_checkpoint(s);
        return s->since_node < MHE_STRIDE ? MHE_PROPAGATED : MHE_SKIPPED;
    }
    const int weighs_bias = MHE_FIXED_STEPS && MHE_HAS_PRIOR && mhe_refills(s);
    mhe_update_buffer(e, ahead);
    if (MHE_HAS_HUBER && MHE_HAS_PRIOR) mhe_follow_step(e);
    if (MHE_N_BOUNDS && MHE_HAS_PRIOR) mhe_start_inside_if_stuck(e);
    for (int j = 0; !s->settings.warm_start && j < s->nodes; ++j) mhe_start_node(s, j, s->guess);
    e->work.iterations = 0;
    mhe_status status = mhe_solve(e, s->settings.max_iterations);
    if (MHE_N_BOUNDS && s->settings.max_iterations > 1) status = mhe_leave_bounds_if_stuck(e, status);
    if (MHE_STARTS && mhe_status_usable(status)) result->restarted = mhe_restart_if_lost(e, &status);
    result->solved = 1;
    result->iterations = e->work.iterations;
    if (mhe_status_usable(status)) {
        mhe_factor before;
        if (weighs_bias) before = s->live.spread;
        mhe_window_adopt(e, status);
        if (weighs_bias) mhe_accuracy_refilled(s, &before);
        result->cost = e->work.cost;
    }
    return status;
}

/* With the live estimate predicted for the newest sample: solve, or pass over it. */
mhe_status mhe_decide(mhe_estimator *e, int ahead, mhe_result *result) {
    mhe_result_expect(result, &e->state.history[e->state.newest]);
    mhe_assess_candidate(&e->state, result);
    return mhe_estimate(e, ahead, result);
}

mhe_status mhe_step_with_std(mhe_estimator *estimator, double t, const mhe_real *u, const mhe_real *y,
                             const mhe_real *std, mhe_result *result) {
    mhe_state *s = &estimator->state;
    mhe_result_clear(result, t);
    mhe_status status = mhe_vet(s, t, u, y, std);
    if (status != MHE_OK) return mhe_result_fill(result, s, status, NULL, NULL);

    if (MHE_ADAPTIVE && s->nodes && s->since_node < MHE_HISTORY && mhe_window_reach(s) == MHE_HISTORY - 1)
        mhe_window_retire(estimator);
    const int infinite = mhe_record(s, t, u, y, std), filtered = mhe_advance_filters(s, s->newest);
    mhe_stage *leaving = mhe_stage_ahead(estimator);
    status = mhe_predict(s, MHE_FIXED_STEPS ? &s->step_error : NULL, leaving);
    if (status == MHE_OK && !(mhe_expect(s) && filtered)) status = MHE_MODEL_NOT_FINITE;
    if (status == MHE_OK) {
        mhe_watch_newest(s);
        status = mhe_decide(estimator, leaving != NULL, result);
    }
    if (status > MHE_WAITING) mhe_recover(s);
    else if (status != MHE_PROPAGATED) mhe_count_support(s, &s->history[s->newest]);
    if (MHE_FIXED_STEPS && mhe_status_usable(status)) {
        if (result->solved) mhe_accuracy_corrected(estimator);
        mhe_accuracy_judge(s);
    }
    if (infinite && mhe_status_usable(status)) status = MHE_INFINITE_READING;
    const mhe_factor *spread = s->has_covariance ? &s->live.spread : NULL;
    mhe_derive(&s->history[s->newest], s->live.mean, spread, result->derived, result->derived_std);
    mhe_signal_follow(&s->history[s->newest], result);
    return mhe_result_fill(result, s, status, s->live.mean, spread);
}

mhe_status mhe_step(mhe_estimator *estimator, double t, const mhe_real *u, const mhe_real *y, mhe_result *result) {
    return mhe_step_with_std(estimator, t, u, y, NULL, result);
}
