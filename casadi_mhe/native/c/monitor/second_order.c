/* The second-order bias of a wide uncertainty. nlp/monitor/second_order.py has the method. */
#include "monitor.h"

/* The covariance takes up a noticeable bias. With one beyond the error bars, the states are lost. Returns whether it
 * was either. */
MHE_RARE static int mhe_inflate(mhe_state *s, mhe_real *bias, mhe_ud *covariance) {
    if (s->latch.doubts & MHE_DOUBT_NONLINEAR && mhe_has_drop_out(s->sensor)) /* no other sensor can clear it */
        mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, 0);
    mhe_real rest[MHE_NZ];
    mhe_real distance_squared = 0; /* b' P^-1 b, by back substitution */
    mhe_copy(rest, bias);
    for (int k = MHE_NE - 1; k >= 0; --k) {
        if (covariance->d[k] > MHE_SMALLEST) distance_squared += rest[k] * rest[k] / covariance->d[k];
        mhe_add(rest, -rest[k], covariance->u.column[k]);
    }
    if (distance_squared < MHE_NOTICEABLE_SECOND_ORDER) return 0;
    if (mhe_ud_exceeds(bias, MHE_LARGE_SECOND_ORDER, covariance)) {
        if (MHE_HAS_PRIOR) mhe_ud_forget_states(covariance, s->settings.prior_variance);
        mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, MHE_HORIZON);
    } else {
        mhe_ud_widen(covariance, bias, MHE_INFLATION_WEIGHT);
    }
    memset(bias, 0, MHE_NZ * sizeof *bias);
    return 1;
}

void mhe_second_order_start_afresh(mhe_second_order *bias) {
    memset(bias->in_arrival, 0, sizeof bias->in_arrival);
    bias->needs_sigma_points = 1;
}

void mhe_second_order_after_solve(mhe_second_order *bias) { memset(bias->in_current, 0, sizeof bias->in_current); }

/* ---- In the arrival cost ---- */

int mhe_second_order_is_due(mhe_state *s) {
    mhe_second_order *state = &s->second_order;
    state->inflations_left = mhe_has_drop_out(s->sensor) ? MHE_HORIZON : mhe_larger(state->inflations_left - 1, 0);
    ++state->nodes_unchecked;
    const int has_waited = state->nodes_unchecked >= MHE_SIGMA_POINT_SPACING * MHE_NE;
    if (!state->inflations_left && !state->needs_sigma_points && !has_waited) return 0;
    state->nodes_unchecked = 0;
    return 1;
}

void mhe_second_order_after_arrival_update(mhe_state *s, const mhe_real *bias, const mhe_real *secant_miss,
                                           mhe_ud *arrival) {
    mhe_second_order *state = &s->second_order;
    if (state->inflations_left) {
        mhe_add(state->in_arrival, 1, bias);
        mhe_inflate(s, state->in_arrival, arrival);
    } else {
        const int is_strong = bias && mhe_ud_exceeds(bias, MHE_STRONG_SECOND_ORDER, arrival);
        if (is_strong && mhe_ud_exceeds(secant_miss, MHE_STRONG_THIRD_ORDER, arrival))
            mhe_add(state->in_arrival, 1, bias);
        const int is_in_doubt = s->latch.doubts & MHE_DOUBT_NONLINEAR;
        if (is_strong || (is_in_doubt && mhe_ud_exceeds(state->in_arrival, MHE_STILL_LINEAR, arrival)))
            mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, 0);
    }
    const int has_ended = state->inflations_left == 1 || !mhe_all_finite(state->in_arrival, MHE_NZ);
    if (has_ended) memset(state->in_arrival, 0, sizeof state->in_arrival);
}

/* ---- In the current estimate, for what no arrival cost sees ---- */

MHE_RARE static void mhe_find_bias(const mhe_state *s, mhe_interval interval, const mhe_belief *start, mhe_real *bias) {
    mhe_curvature curvature;
    mhe_find_curvature(s, interval, start->mean, &start->covariance, NULL, &curvature);
    mhe_copy(bias, curvature.bias);
}

/* Carry `in_current` over the interval, and add that interval's own bias. */
static void mhe_add_current_bias(mhe_state *s, mhe_interval interval, const mhe_belief *before) {
    mhe_real *sum = s->second_order.in_current;
    int is_zero = 1;
    for (int i = 0; i < MHE_NZ; ++i) is_zero &= sum[i] == 0;
    if (!is_zero) {
        mhe_real centre[MHE_NP], point[MHE_NP];
        mhe_point_copy(centre, before->mean);
        mhe_point_copy(point, centre);
        mhe_point_add(point, 1, sum);
        mhe_integrate_over(s, interval, centre);
        mhe_integrate_over(s, interval, point);
        mhe_point_minus(sum, point, centre);
    }
    mhe_real bias[MHE_NZ];
    mhe_find_bias(s, interval, before, bias);
    mhe_add(sum, 1, bias);
}

/* Predict again from `before`, which this uses up, as if each piece had ended at a sample with no readings. */
MHE_RARE static void mhe_cross_gap(mhe_state *s, mhe_interval interval, mhe_belief *before) {
    const mhe_sample *to = mhe_newest_sample(s);
    int is_curved = 0;
    for (interval.piece = 0; interval.piece < to->pieces; ++interval.piece) {
        mhe_add_current_bias(s, interval, before);
        mhe_advance_piece(s, mhe_sample_at(s, interval.slot), to, interval.piece, before);
        is_curved |= mhe_inflate(s, s->second_order.in_current, &before->covariance);
    }
    if (!is_curved || !mhe_all_finite(before->mean, MHE_NE) || !mhe_all_finite(before->covariance.d, MHE_NZ)) return;
    s->current.belief = *before;
    s->window.count = 0;
}

void mhe_second_order_after_prediction(mhe_state *s, mhe_belief *before) {
    mhe_second_order *state = &s->second_order;
    mhe_ud *after = &s->current.belief.covariance;
    const mhe_interval interval = {mhe_slot_of_age(s, 1), 1, MHE_EVERY_PIECE};
    const int waited = s->window.samples_since_node;
    if (s->window.count == 0) return;

    const int pieces = mhe_newest_sample(s)->pieces;
    const int is_gap = pieces > (long long)(MHE_SPAN + MHE_STRIDE) * mhe_sample_at(s, interval.slot)->pieces;
    if (is_gap && s->window.count > 1) {
        mhe_cross_gap(s, interval, before);
    } else if (MHE_ADAPTIVE && waited > MHE_STRIDE && mhe_has_drop_out(s->sensor)) {
        /* The adaptive policy moves no node during a drop-out. */
        mhe_add_current_bias(s, interval, before);
        mhe_inflate(s, state->in_current, after);
    } else if (MHE_HAS_PRIOR && s->window.count < MHE_HORIZON) {
        /* No node has left a growing window yet. This interval's bias stands for each of its intervals. */
        const mhe_real intervals = (mhe_real)mhe_larger(mhe_window_reach(s), 1);
        mhe_real bias[MHE_NZ];
        mhe_find_bias(s, interval, before, bias);
        if (mhe_ud_exceeds(bias, MHE_LARGE_SECOND_ORDER / intervals, after)) {
            const int settled_count = mhe_smaller(MHE_SETTLING_GROWTH * s->window.count, MHE_HORIZON);
            mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, settled_count - s->window.count + 1);
        }
    } else if (!MHE_HAS_PRIOR && waited <= MHE_STRIDE && (waited == 1 || state->needs_sigma_points)) {
        /* With no prior, the bias is summed over the stride after each solve. */
        mhe_add_current_bias(s, interval, before);
        if (mhe_ud_exceeds(state->in_current, MHE_LARGE_SECOND_ORDER, after))
            mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, 0);
        state->needs_sigma_points =
            waited < MHE_STRIDE && mhe_ud_exceeds(state->in_current, MHE_SLIGHT_SECOND_ORDER, after);
        if (!state->needs_sigma_points) memset(state->in_current, 0, sizeof state->in_current);
    }
}
