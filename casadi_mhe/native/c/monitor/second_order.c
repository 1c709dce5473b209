/* The second-order bias of a wide uncertainty. nlp/monitor/second_order.py has the method. */
#include "monitor.h"

/* ---- The two operations ---- */

/* How far the pair of sigma points along column k goes: one std, or as far as the bounds allow. */
static mhe_real mhe_sigma_length(const mhe_real *values, const mhe_real *mean, const mhe_ud *covariance, int k) {
    mhe_real length = mhe_sqrt(covariance->d[k]);
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const mhe_real share = mhe_abs(covariance->u.column[k][mhe_shape.bound[b].index]);
        const mhe_real room = mhe_inside(values, mean, b);
        if (length * share > room) length = room / share;
    }
    return length;
}

/* The bias over so many samples from the one in `slot`. */
static void mhe_bias_by_sigma_points(const mhe_state *s, int slot, int samples, const mhe_real *mean,
                                     const mhe_ud *covariance, mhe_real *bias) {
    mhe_real centre[MHE_NP];
    mhe_point_copy(centre, mean);
    mhe_integrate_samples(s, slot, samples, centre);
    memset(bias, 0, MHE_NZ * sizeof *bias);
    for (int k = 0; k < MHE_NE; ++k) {
        const mhe_real length = mhe_sigma_length(mhe_sample_at(s, slot)->values, mean, covariance, k);
        if (!(length > 0)) continue;
        mhe_real part[MHE_NZ] = {0};
        for (int sign = -1; sign <= 1; sign += 2) {
            mhe_real point[MHE_NP], difference[MHE_NZ];
            mhe_point_copy(point, mean);
            mhe_point_add(point, (mhe_real)sign * length, covariance->u.column[k]);
            mhe_integrate_samples(s, slot, samples, point);
            mhe_point_minus(difference, point, centre);
            mhe_add(part, MHE_REAL(0.5), difference);
        }
        for (int i = 0; i < MHE_N_STATES; ++i) /* neither rounding nor an undefined model is a bias */
            if (isfinite(part[i]) && mhe_abs(part[i]) > 8 * MHE_EPSILON * mhe_abs(centre[i])) bias[i] += part[i];
    }
    mhe_along_equalities(mhe_sample_at(s, mhe_slot(slot, samples)), centre, bias);
}

/* The covariance takes up a noticeable bias. One beyond the error bars is a doubt. */
MHE_RARE static void mhe_inflate(mhe_latched_doubts *latch, mhe_real *bias, mhe_ud *covariance) {
    mhe_real rest[MHE_NZ];
    mhe_real distance_squared = 0; /* b' P^-1 b, by back substitution */
    mhe_copy(rest, bias);
    for (int k = MHE_NE - 1; k >= 0; --k) {
        if (covariance->d[k] > MHE_SMALLEST) distance_squared += rest[k] * rest[k] / covariance->d[k];
        mhe_add(rest, -rest[k], covariance->u.column[k]);
    }
    if (distance_squared < MHE_NOTICEABLE_SECOND_ORDER) return;
    if (mhe_ud_exceeds(bias, MHE_LARGE_SECOND_ORDER, covariance)) {
        mhe_latch_hold(latch, MHE_DOUBT_NONLINEAR, MHE_HORIZON);
    } else {
        mhe_ud_widen(covariance, bias, MHE_INFLATION_WEIGHT);
    }
    memset(bias, 0, MHE_NZ * sizeof *bias);
}

void mhe_second_order_start_afresh(mhe_second_order *bias) {
    memset(bias->in_arrival, 0, sizeof bias->in_arrival);
    bias->needs_sigma_points = 1;
}

void mhe_second_order_after_solve(mhe_second_order *bias) { memset(bias->in_current, 0, sizeof bias->in_current); }

/* ---- In the arrival cost ---- */

void mhe_second_order_after_arrival_update(mhe_state *s, const mhe_real *point) {
    mhe_second_order *state = &s->second_order;
    const mhe_ud *current = &s->current.belief.covariance;
    const mhe_node *leaving = mhe_node_at(s, 0);
    mhe_node *next = mhe_node_at(s, 1);
    const int has_drop_out = mhe_has_drop_out(s->sensor);
    state->inflations_left = has_drop_out ? MHE_HORIZON : mhe_larger(state->inflations_left - 1, 0);
    if (state->inflations_left || state->needs_sigma_points) {
        /* Later readings have narrowed how far the truth may be from the leaving node's point. */
        const mhe_ud *covariance = has_drop_out ? &leaving->noise : current;
        mhe_real bias[MHE_NZ];
        mhe_bias_by_sigma_points(s, leaving->slot, next->samples, point, covariance, bias);
        mhe_add(state->in_arrival, 1, bias);
        state->needs_sigma_points = mhe_ud_exceeds(bias, MHE_SLIGHT_SECOND_ORDER, current);
    }

    const int is_in_doubt = s->latch.doubts & MHE_DOUBT_NONLINEAR;
    const mhe_real limit = is_in_doubt ? MHE_FADED_SECOND_ORDER : MHE_LARGE_SECOND_ORDER;
    if (state->inflations_left) mhe_inflate(&s->latch, state->in_arrival, &next->noise);
    else if (mhe_ud_exceeds(state->in_arrival, limit, &next->noise)) mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, 0);
    if (!mhe_all_finite(state->in_arrival, MHE_NZ)) memset(state->in_arrival, 0, sizeof state->in_arrival);
}

/* ---- In the current estimate, for what no arrival cost sees ---- */

/* Carry `in_current` over the interval after the sample in `slot`, and add that interval's own bias. */
static void mhe_add_current_bias(mhe_state *s, int slot, const mhe_belief *before) {
    mhe_real *sum = s->second_order.in_current;
    int is_zero = 1;
    for (int i = 0; i < MHE_NZ; ++i) is_zero &= sum[i] == 0;
    if (!is_zero) {
        mhe_real centre[MHE_NP], point[MHE_NP];
        mhe_point_copy(centre, before->mean);
        mhe_point_copy(point, centre);
        mhe_point_add(point, 1, sum);
        mhe_integrate_samples(s, slot, 1, centre);
        mhe_integrate_samples(s, slot, 1, point);
        mhe_point_minus(sum, point, centre);
    }
    mhe_real bias[MHE_NZ];
    mhe_bias_by_sigma_points(s, slot, 1, before->mean, &before->covariance, bias);
    mhe_add(sum, 1, bias);
}

void mhe_second_order_after_prediction(mhe_state *s, const mhe_belief *before) {
    mhe_second_order *state = &s->second_order;
    mhe_ud *after = &s->current.belief.covariance;
    const int slot = mhe_slot_of_age(s, 1);
    const int waited = s->window.samples_since_node;
    if (s->window.count == 0) return;

    if (MHE_ADAPTIVE && waited > MHE_STRIDE && mhe_has_drop_out(s->sensor)) {
        /* The adaptive policy moves no node during a drop-out. */
        mhe_add_current_bias(s, slot, before);
        mhe_inflate(&s->latch, state->in_current, after);
    } else if (MHE_HAS_PRIOR && s->window.count < MHE_HORIZON) {
        /* No node has left a growing window yet. This interval's bias stands for each of its intervals. */
        const mhe_real intervals = (mhe_real)mhe_larger(mhe_window_reach(s), 1);
        mhe_real bias[MHE_NZ];
        mhe_bias_by_sigma_points(s, slot, 1, before->mean, &before->covariance, bias);
        if (mhe_ud_exceeds(bias, MHE_LARGE_SECOND_ORDER / intervals, after))
            mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, 0);
    } else if (!MHE_HAS_PRIOR && waited <= MHE_STRIDE && (waited == 1 || state->needs_sigma_points)) {
        /* With no prior, the bias is summed over the stride after each solve. */
        mhe_add_current_bias(s, slot, before);
        if (mhe_ud_exceeds(state->in_current, MHE_LARGE_SECOND_ORDER, after))
            mhe_latch_hold(&s->latch, MHE_DOUBT_NONLINEAR, 0);
        state->needs_sigma_points =
            waited < MHE_STRIDE && mhe_ud_exceeds(state->in_current, MHE_SLIGHT_SECOND_ORDER, after);
        if (!state->needs_sigma_points) memset(state->in_current, 0, sizeof state->in_current);
    }
}
