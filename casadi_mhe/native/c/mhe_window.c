/* The buffer of nodes and its arrival cost. */
#include "mhe_internal.h"

#define MHE_CHECKPOINT_PERIOD MHE_ROOM(MHE_SPAN)

/* Filter states start from the filter on the readings, which on exact data are the true ones. */
static void mhe_set_filters(const mhe_state *s, int slot, mhe_real *z) {
    for (int i = 0; i < MHE_N_FILTER_STATES; ++i) mhe_point_set(z, MHE_NE + i, s->history[slot].filter[i]);
}

static mhe_node *mhe_new_node(mhe_state *s, int slot, int samples, const mhe_real *mean) {
    mhe_node *node = mhe_node_at(s, s->nodes);
    ++s->nodes;
    mhe_real unused[MHE_ROOM(MHE_N_FILTER_STATES)];
    const mhe_real *std = &s->history[slot].values[MHE_AT_STD];
    node->t = s->history[slot].t;
    node->slot = slot;
    node->samples = samples;
    mhe_point_copy(node->z, mean);
    mhe_set_filters(s, slot, node->z);
    mhe_point_copy(node->expected, node->z);
    mhe_point_copy(node->first, node->z);
    mhe_point_copy(node->linear_at, node->z);
    mhe_point_copy(node->sensed_at, node->z);
    memset(node->pull, 0, sizeof node->pull);
    mhe_filter_readings(&s->history[slot], unused, node->target);
    for (int c = 0; c < MHE_N_CHANNELS; ++c) {
        const mhe_real passed_on = s->settings.channel_gain[c] * std[mhe_shape.channel_output[c]];
        node->weight[c] = 1 / (passed_on + s->settings.channel_own_std[c]);
    }
    return node;
}

/* Samples from the first node to the newest sample. After a long wait the history no longer holds them all. */
int mhe_window_reach(const mhe_state *s) {
    int reach = s->since_node;
    for (int j = 1; j < s->nodes; ++j) reach += mhe_node_at(s, j)->samples;
    return reach;
}

/* Begin a window of one node, given the belief there before its readings. */
void mhe_window_open(mhe_estimator *e, int slot, const mhe_belief *prior) {
    mhe_state *s = &e->state;
    mhe_forget(e);
    s->nodes = s->retired = 0;
    mhe_node *node = mhe_new_node(s, slot, 0, prior->mean);
    mhe_point_copy(s->arrival, node->z);
    memset(s->arrival_bend, 0, sizeof s->arrival_bend);
    s->probes = 1;
    s->kept = 0;
    if (MHE_N_CONSTRAINTS) {
        mhe_confine(&s->history[slot], node->z);
        mhe_point_copy(node->expected, node->z);
        mhe_point_copy(node->sensed_at, node->z);
    }
    if (MHE_HAS_PRIOR) node->spread = prior->spread;
    else mhe_factor_diagonal(&node->spread, s->settings.prior_variance, MHE_N_NOISE > 0);
    if (MHE_HAS_PRIOR) mhe_give_slack(&s->history[slot], node->z, s->settings.prior_variance, 0, &node->spread);
}

void mhe_window_append(mhe_state *s, int samples, const mhe_real *mean) {
    mhe_new_node(s, mhe_slot(mhe_node_at(s, s->nodes - 1)->slot, samples), samples, mean);
    mhe_interval_noise(s, s->nodes - 1);
}

void mhe_window_drop(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_work *work = &e->work;
    if (!MHE_HAS_PRIOR) mhe_node_at(s, 1)->spread = mhe_node_at(s, 0)->spread;
    if (!MHE_HAS_PRIOR || !mhe_update_arrival(e)) mhe_outdate(e, 0);
    --s->nodes;
    s->first_node = mhe_around(s->first_node + 1, MHE_HORIZON + 1);
    work->first_stage = mhe_around(work->first_stage + 1, MHE_STAGES);
    work->linearised -= work->linearised > 0;
    work->sensed -= work->sensed > 0;
    work->factorised -= work->factorised > 0;
    mhe_set_filters(s, mhe_node_at(s, 0)->slot, s->arrival);
}

static void mhe_append_predicted(mhe_state *s, int samples) {
    mhe_real mean[MHE_NP];
    mhe_point_copy(mean, mhe_node_at(s, s->nodes - 1)->z);
    mhe_propagate(s, mhe_node_at(s, s->nodes - 1)->slot, samples, mean, NULL);
    mhe_window_append(s, samples, mean);
}

/* Algorithm 3's re-initialisation: nodes at the regular stride, ending at the newest sample. Old nodes from
 * before the new first node go into the arrival cost, and the others are forgotten. */
void mhe_window_refill(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_forget(e);
    if (s->since_node > MHE_SPAN) {
        const int older = MHE_ADAPTIVE && s->checkpoint_age < MHE_SPAN;
        const int age = s->checkpoint_age + older * s->checkpoint_gap;
        const int span = age < MHE_SPAN ? age - age % MHE_STRIDE : MHE_SPAN; /* less only for a late reading */
        mhe_belief *prior = &s->checkpoint[older];
        mhe_propagate(s, mhe_slot(s->newest, -age), age - span, prior->mean, MHE_HAS_PRIOR ? &prior->spread : NULL);
        mhe_window_open(e, mhe_slot(s->newest, -span), prior);
        if (MHE_HAS_PRIOR)
            mhe_give_slack(mhe_node_sample(s, 0), mhe_node_at(s, 0)->z, NULL, 1, &mhe_node_at(s, 0)->spread);
    } else {
        while (s->nodes > 1 && mhe_age(s, mhe_node_at(s, 1)->slot) >= MHE_SPAN) mhe_window_drop(e);
        s->nodes = 1;
        if (mhe_age(s, mhe_node_at(s, 0)->slot) > MHE_SPAN) {
            mhe_append_predicted(s, mhe_age(s, mhe_node_at(s, 0)->slot) - MHE_SPAN);
            mhe_window_drop(e);
        }
    }
    while (mhe_node_at(s, s->nodes - 1)->slot != s->newest) mhe_append_predicted(s, MHE_STRIDE);
}

/* Take the solved window's newest node as the estimate. */
void mhe_window_adopt(mhe_estimator *e, mhe_status status) {
    mhe_state *s = &e->state;
    s->status = status;
    s->unconverged = e->work.unconverged;
    mhe_point_copy(s->live.mean, mhe_node_at(s, s->nodes - 1)->z);
    mhe_point_copy(mhe_node_at(s, s->nodes - 1)->first, s->live.mean);
    mhe_point_copy(mhe_node_at(s, s->nodes - 1)->linear_at, s->live.mean);
    for (int i = MHE_NE; i < MHE_NZ; ++i) mhe_point_set(s->live.mean, i, 0);
    memset(s->live_bend, 0, sizeof s->live_bend);
    s->has_covariance = MHE_COVARIANCE_KIND && e->work.determined;
    s->live.spread = e->work.posterior;
    if (!(MHE_SHARES_NOISE && s->has_covariance && mhe_spread_with_shared_noise(e, &s->live.spread)))
        mhe_factor_drop_filters(&s->live.spread);
    if (MHE_ADAPTIVE) s->checkpoint[0] = s->live;
    s->since_node = s->checkpoint_age = s->checkpoint_gap = s->failures = 0;
    mhe_assess(e);
}

/* After a sample with no solve. Two checkpoints a window apart always leave one to refill from, however long
 * the wait, so the history can be short. */
void mhe_window_checkpoint(mhe_state *s) {
    if (!MHE_ADAPTIVE || s->checkpoint_age < MHE_CHECKPOINT_PERIOD) return;
    s->checkpoint[MHE_ADAPTIVE] = s->checkpoint[0];
    s->checkpoint[0] = s->live;
    s->checkpoint_gap = s->checkpoint_age;
    s->checkpoint_age = 0;
}
