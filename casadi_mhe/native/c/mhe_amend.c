/* Late readings. */
#include "mhe_internal.h"

#define MHE_TIME_MATCH 1e-3 /* of dt */

/* The age of the sample nearest to t, or -1 if none matches. */
static int mhe_find(const mhe_state *s, double t, int oldest) {
    double nearest = MHE_TIME_MATCH * s->settings.dt + 4 * DBL_EPSILON * fabs(t);
    int found = -1;
    for (int age = 0; age <= oldest; ++age) {
        const double distance = fabs(s->history[mhe_slot(s->newest, -age)].t - t);
        if (distance <= nearest) {
            nearest = distance;
            found = age;
        }
    }
    return found;
}

/* Solve the window with its new readings, and carry the result over the samples since its newest node. */
static mhe_status mhe_solve_again(mhe_estimator *e) {
    mhe_state *s = &e->state;
    const int waited = s->since_node;
    for (int j = 0; j < s->nodes; ++j) {
        mhe_real unused[MHE_ROOM(MHE_N_FILTER_STATES)];
        mhe_filter_readings(&s->history[mhe_node_at(s, j)->slot], unused, mhe_node_at(s, j)->target);
        if (MHE_N_FILTER_STATES && j > 0) mhe_interval_noise(s, j);
    }
    const mhe_status status = mhe_solve(e, s->settings.max_iterations);
    if (!mhe_status_usable(status)) return status;
    const mhe_belief before = s->live;
    const int had_covariance = s->has_covariance;
    mhe_window_adopt(e, status);
    for (int age = waited; age > 0; --age) {
        if (!mhe_propagate(s, mhe_slot(s->newest, -age), 1, s->live.mean, s->has_covariance ? &s->live.spread : NULL)) {
            s->live = before;
            s->has_covariance = had_covariance;
            return MHE_MODEL_NOT_FINITE;
        }
        ++s->since_node;
        ++s->checkpoint_age;
        mhe_window_checkpoint(s);
    }
    return status;
}

/* The adaptive policy passed over a sample before it had its reading. Go back to that sample, and decide again from
 * there. The history's later samples stay where they are meanwhile. */
static mhe_status mhe_decide_again(mhe_estimator *e, int age) {
    mhe_state *s = &e->state;
    const int newest = s->newest, waited = s->since_node - age, older = s->checkpoint_age < age;
    const int back = s->checkpoint_age + older * s->checkpoint_gap;
    mhe_result result;
    if (waited < MHE_STRIDE || back < age || (s->retired && (waited < MHE_MAX_GAP || waited <= MHE_SPAN)))
        return MHE_PROPAGATED;
    s->newest = mhe_slot(newest, -age);
    mhe_result_expect(&result, &s->history[s->newest]);
    mhe_assess_candidate(s, &result);
    if (!mhe_is_informative(s, &result)) {
        s->newest = newest;
        return MHE_PROPAGATED;
    }
    if (older) { /* the newer checkpoint lies ahead */
        s->checkpoint[0] = s->checkpoint[MHE_ADAPTIVE];
        s->checkpoint_gap = 0;
    }
    s->live = s->checkpoint[0];
    s->since_node = waited;
    s->checkpoint_age = back - age;
    mhe_propagate(s, mhe_slot(newest, -back), back - age, s->live.mean, s->has_covariance ? &s->live.spread : NULL);
    const mhe_status status = mhe_decide(e, 0, &result);
    mhe_status later = status;
    while (s->newest != newest && mhe_status_usable(later)) {
        s->newest = mhe_slot(s->newest, 1);
        ++s->since_node;
        ++s->checkpoint_age;
        later =
            mhe_predict(s, NULL, NULL) == MHE_OK && mhe_expect(s) ? mhe_decide(e, 0, &result) : MHE_MODEL_NOT_FINITE;
    }
    while (s->newest != newest) { /* after a failure, only the prediction goes on */
        s->newest = mhe_slot(s->newest, 1);
        mhe_predict(s, NULL, NULL);
    }
    return mhe_status_usable(later) ? status : later;
}

MHE_RARE mhe_status mhe_amend(mhe_estimator *estimator, double t, const mhe_real *y) {
    mhe_state *s = &estimator->state;
    if (!y) return MHE_BAD_INPUT;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i)
        if (mhe_is_infinite_reading(y[i])) return MHE_BAD_INPUT;
    if (s->newest < 0 || !isfinite(t)) return MHE_NO_SUCH_SAMPLE;
    const int reach = mhe_window_reach(s), waited = s->since_node < MHE_HISTORY ? s->since_node : MHE_HISTORY;
    const int oldest = s->nodes == 0 ? -1 : reach < MHE_HISTORY ? reach : waited - 1;
    const int age = mhe_find(s, t, oldest);
    if (age < 0) return oldest < 0 || t < s->history[mhe_slot(s->newest, -oldest)].t ? MHE_TOO_OLD : MHE_NO_SUCH_SAMPLE;

    mhe_sample *sample = &s->history[mhe_slot(s->newest, -age)];
    const int had_reading = mhe_has_reading(sample);
    int filtered = 1;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        if (isnan(y[i])) continue;
        sample->y[i] = y[i];
        if (mhe_period(i) > 0) sample->predicted[i] = y[i] - mhe_wrapped(i, y[i] - sample->predicted[i]);
        mhe_watch(s, sample, i, age);
    }
    mhe_signal_readings(sample);
    mhe_forget(estimator);
    memcpy(s->filter, sample->filter, sizeof s->filter);
    for (int later = age; later >= 0; --later) filtered &= mhe_advance_filters(s, mhe_slot(s->newest, -later));
    mhe_status status = filtered ? MHE_PROPAGATED : MHE_MODEL_NOT_FINITE;
    if (filtered && age >= s->since_node) status = mhe_solve_again(estimator);
    else if (filtered && MHE_ADAPTIVE) status = mhe_decide_again(estimator, age);
    if (!mhe_status_usable(status)) mhe_recover(s);
    else if (!had_reading) mhe_count_support(s, sample);
    return status;
}
