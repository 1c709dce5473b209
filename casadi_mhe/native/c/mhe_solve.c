/* Gauss-Newton on the multiple-shooting window, with a line search on cost + weighted shooting gaps. */
#include "mhe_internal.h"

#define MHE_LEAST_DAMPING MHE_BY_PRECISION(1e-9, 1e-13)
#define MHE_HALVINGS 20
#define MHE_SUFFICIENT_DECREASE MHE_REAL(0.1)
#define MHE_MERIT_ROUNDING MHE_BY_PRECISION(1e-6, 1e-10)
/* Sizes of a step over its variable's scale. Below the first, the merit's change is mostly rounding. Below
 * the second, a last step is taken unchecked, which keeps the real-time iteration at one linearisation. */
#define MHE_UNMEASURABLE_STEP MHE_BY_PRECISION(3e-3, 1e-6)
#define MHE_TRUSTED_STEP MHE_REAL(0.25)
#define MHE_FAR_OFF 4 /* in cost: two std */
#define MHE_VIOLATION_PRICE 100 /* for a constraint that an iterate could not be moved onto */
#define MHE_HEAVY_DAMPING MHE_REAL(1e-5) /* a short step under this says nothing of the gradient */
/* A window with fewer readings than unknowns is held to its start by a prior this many scales wide. */
#define MHE_HOLD_WIDTH 100

/* A build with vector instructions may linearise several intervals at once, and return their number. */
#ifndef MHE_LINEARISE_SEVERAL
#define MHE_LINEARISE_SEVERAL(e, first) 0
#endif

/* Start a node from an estimate, with directly measured states at their readings. */
void mhe_start_node(mhe_state *s, int index, const mhe_real *estimate) {
    mhe_node *node = mhe_node_at(s, index);
    for (int i = 0; i < MHE_N_FILTER_STATES; ++i)
        mhe_point_set(node->z, MHE_NE + i, s->history[node->slot].filter[i]);
    for (int i = 0; i < MHE_NE; ++i) {
        const int output = mhe_shape.measured_by[i];
        mhe_real value = output >= 0 ? node->target[output] : NAN;
        if (output >= 0 && mhe_period(output) > 0) { /* in the turn of the node before */
            const mhe_real near = index > 0 ? mhe_node_at(s, index - 1)->z[i] : estimate[i];
            value = near + mhe_wrapped(output, value - near);
        }
        mhe_point_set(node->z, i, output < 0 || isnan(value) ? estimate[i] : value);
    }
    mhe_confine(mhe_node_sample(s, index), node->z);
    memset(node->pull, 0, sizeof node->pull);
}

static void mhe_hold_if_underdetermined(mhe_estimator *e) {
    mhe_state *s = &e->state;
    int readings = MHE_N_EQUALITIES;
    for (int j = 0; j < s->nodes; ++j) /* at the first node a filtered reading only repeats the reading */
        for (int c = 0; c < (j == 0 ? MHE_N_OUTPUTS : MHE_N_CHANNELS); ++c)
            readings += !isnan(mhe_node_at(s, j)->target[c]);
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) {
        const mhe_real width = MHE_HOLD_WIDTH * mhe_max(mhe_abs(mhe_node_at(s, 0)->z[i]), s->settings.hold_size[i]);
        mhe_point_set(s->arrival, i, mhe_node_at(s, 0)->z[i]);
        e->work.hold[i] = readings < MHE_N_ESTIMATES ? 1 / (width * width) : 0;
    }
}

static mhe_real mhe_hold_cost(const mhe_estimator *e, mhe_real length) {
    mhe_real cost = 0;
    for (int i = 0; i < MHE_N_FREE; ++i) {
        const mhe_real step = length == 0 ? 0 : length * mhe_stage_at(e, 0)->step[i];
        const mhe_real offset = mhe_node_at(&e->state, 0)->z[i] + step - e->state.arrival[i];
        cost += e->work.hold[i] * offset * offset;
    }
    return cost;
}

/* The rows and the cost at the present iterate. */
void mhe_evaluate(mhe_estimator *e, int linearises) {
    const mhe_state *s = &e->state;
    mhe_real cost = mhe_hold_cost(e, 0), disturbance_cost = 0;
    for (int j = 0; j < s->nodes; ++j) {
        mhe_real disturbance[MHE_NZ] = {0};
        cost += mhe_measure_node(e, j, mhe_node_at(s, j)->z, linearises);
        mhe_constrain(mhe_node_sample(s, j), mhe_node_at(s, j)->z, mhe_stage_at(e, j));
        disturbance_cost += mhe_spread_apply(s, j, mhe_node_at(s, j)->pull, disturbance);
    }
    if (linearises) mhe_outdate(e, 0);
    e->work.disturbance_cost = disturbance_cost;
    e->work.cost = cost + disturbance_cost;
}

static void mhe_set_first_origin(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_real *origin = mhe_stage_at(e, 0)->origin;
    mhe_point_copy(origin, MHE_N_FREE ? mhe_node_at(s, 0)->z : s->arrival);
    for (int i = MHE_N_ESTIMATES; i < MHE_NZ; ++i) mhe_point_set(origin, i, s->arrival[i]);
}

/* Every stage, at the present iterate. */
void mhe_linearise(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_forget(e);
    e->work.refines = 0;
    mhe_set_first_origin(e);
    for (int j = 0; j + 1 < MHE_HORIZON && j + 1 < s->nodes;) {
        const int taken = MHE_LINEARISE_SEVERAL(e, j);
        mhe_real *end = mhe_stage_at(e, j + 1)->origin;
        if (!taken) mhe_interval_linearise(s, j, mhe_node_at(s, j)->z, end, &mhe_stage_at(e, j)->transition);
        j += taken ? taken : 1;
    }
    mhe_evaluate(e, 1);
}

static void mhe_remember_iterate(mhe_estimator *e) {
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_point_copy(mhe_stage_at(e, j)->old_z, mhe_node_at(&e->state, j)->z);
        mhe_copy(mhe_stage_at(e, j)->old_pull, mhe_node_at(&e->state, j)->pull);
    }
}

/* Go `length` of the way along the step, from the remembered iterate. */
static void mhe_move(mhe_estimator *e, mhe_real length) {
    for (int j = 0; j < e->state.nodes; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        mhe_node *node = mhe_node_at(&e->state, j);
        mhe_point_copy(node->z, stage->old_z);
        mhe_point_add(node->z, length, stage->step);
        for (int i = 0; i < MHE_NZ; ++i)
            node->pull[i] = (1 - length) * stage->old_pull[i] + length * stage->new_pull[i];
        mhe_confine(mhe_node_sample(&e->state, j), node->z);
    }
}

static inline void mhe_gap(const mhe_estimator *e, int j, mhe_real *gap) {
    const mhe_node *node = mhe_node_at(&e->state, j);
    mhe_point_minus(gap, mhe_stage_at(e, j)->origin, node->z);
    mhe_spread_apply(&e->state, j, node->pull, gap);
    for (int i = 0; i < MHE_NZ; ++i) /* less its rounding, and a NaN stays */
        gap[i] = mhe_max(0, mhe_abs(gap[i]) - 2 * MHE_EPSILON * mhe_abs(node->z[i]));
}

/* Where the readings alone fix the nodes, a gap has no multiplier, and so no price, however wide it is. */
static int mhe_has_wide_gap(const mhe_estimator *e) {
    mhe_real variance[MHE_NZ], gap[MHE_NZ];
    int is_wide = 0;
    mhe_factor_variances(&e->work.posterior, variance);
    for (int j = 1; e->work.determined && j < e->state.nodes; ++j) {
        mhe_gap(e, j, gap);
        for (int i = 0; i < MHE_N_STATES; ++i)
            is_wide |= variance[i] > 0 && gap[i] * gap[i] > MHE_FAR_OFF * variance[i];
    }
    return is_wide;
}

/* Each gap is priced above its multiplier, so that the step descends, and at least so that a gap of the
 * variable's whole scale costs `stake`, which holds back wild steps where the multipliers vanish. */
static mhe_real mhe_gap_penalty(const mhe_estimator *e, mhe_real stake) {
    mhe_real penalty = 0, least[MHE_NZ];
    for (int i = 0; i < MHE_NZ; ++i) least[i] = stake / e->work.scale[i];
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_real gap[MHE_NZ];
        mhe_gap(e, j, gap);
        for (int i = 0; i < MHE_NZ; ++i) penalty += (3 * mhe_abs(mhe_stage_at(e, j)->new_pull[i]) + least[i]) * gap[i];
    }
    return MHE_N_CONSTRAINTS ? penalty + MHE_VIOLATION_PRICE * (1 + stake) * mhe_violation(e) : penalty;
}

/* By how much the linearised window says that the whole step lowers the cost. */
static mhe_real mhe_promised_decrease(const mhe_estimator *e) {
    mhe_real decrease = mhe_hold_cost(e, 0) - mhe_hold_cost(e, 1);
    for (int j = 0; j < e->state.nodes; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        const mhe_node *node = mhe_node_at(&e->state, j);
        mhe_real unused[MHE_NZ] = {0};
        decrease += mhe_spread_apply(&e->state, j, node->pull, unused);
        decrease -= mhe_spread_apply(&e->state, j, stage->new_pull, unused);
        for (int r = 0; r < stage->channel_rows; ++r) {
            const mhe_real change = mhe_dot(stage->row[r].gradient, stage->step);
            decrease += change * (2 * stage->row[r].target - change) / stage->row[r].variance;
        }
    }
    return decrease;
}

/* Move along the step, and leave the window linearised there. Returns the length, or 0 if none helps. */
static mhe_real mhe_line_search(mhe_estimator *e, int is_last) {
    const mhe_real stake = e->work.cost, penalty = mhe_gap_penalty(e, stake);
    const mhe_real rounding = 8 * e->work.rounding * mhe_sqrt((mhe_real)e->state.nodes * stake);
    const mhe_real limit = (stake + penalty) * (1 + MHE_MERIT_ROUNDING) + rounding;
    const mhe_real decrease = mhe_promised_decrease(e), promised = mhe_max(decrease + penalty, 0);
    mhe_real length = 1;
    for (int halving = 0; halving <= MHE_HALVINGS + 1; ++halving) {
        if (halving > MHE_HALVINGS) length = 0;
        mhe_move(e, length);
        if (MHE_KEEPS(e)) {
            mhe_land(e);
            mhe_evaluate(e, 0);
        } else {
            mhe_linearise(e);
        }
        if (e->work.cost + mhe_gap_penalty(e, stake) <= limit - MHE_SUFFICIENT_DECREASE * length * promised) break;
        length /= 2;
    }
    /* How far this point falls short of the linearised window's optimum. */
    e->work.unconverged =
        MHE_COVARIANCE_KIND && !(e->work.cost + mhe_gap_penalty(e, 0) - (stake - decrease) <= MHE_FAR_OFF);
    if (MHE_COVARIANCE_KIND && (is_last || length == 0)) e->work.unconverged |= mhe_has_wide_gap(e);
    return length;
}

static mhe_status mhe_iterate(mhe_estimator *e, int max_iterations) {
    mhe_work *work = &e->work;
    mhe_real previous_size = INFINITY;
    for (int iteration = 1, linearised = 0; iteration <= max_iterations; ++iteration) {
        if (MHE_KEEPS(e)) {
            mhe_set_first_origin(e);
            mhe_linearise_as_needed(e);
        } else if (!linearised) {
            mhe_linearise(e);
        }
        ++work->iterations;
        mhe_scale_by_size(e);
        if (iteration == 1) work->rounding = max_iterations > 1 ? mhe_row_rounding(e) : 0;
        mhe_sweep_factorise(e);
        mhe_sweep_solve(e, 1);
        mhe_scale_by_spread(e);
        if (MHE_N_SIDES && (isnan(mhe_step_size(e)) || !mhe_bounds_enforce(e))) return MHE_SOLVER_FAILED;
        const mhe_real size = mhe_step_size(e);
        if (!isfinite(size)) return MHE_SOLVER_FAILED;

        mhe_remember_iterate(e);
        const int converged = size <= MHE_STEP_TOLERANCE(&e->state);
        if (converged || (iteration == max_iterations && size <= MHE_TRUSTED_STEP)) {
            mhe_move(e, 1);
            mhe_evaluate(e, !converged && !MHE_KEEPS(e));
            const int is_damped = MHE_N_FREE && work->damping > MHE_HEAVY_DAMPING;
            work->unconverged &= is_damped;
            return !converged ? MHE_ITERATION_LIMIT : is_damped ? MHE_STALLED : MHE_CONVERGED;
        }
        linearised = size > MHE_UNMEASURABLE_STEP || iteration == max_iterations;
        if (mhe_may_refine(e, size, previous_size)) {
            mhe_move(e, 1);
            mhe_refine(e);
            linearised = 1;
        } else if (MHE_REFINES && work->refines) { /* the old factors have stopped helping */
            linearised = 0;
            continue;
        } else if (linearised) {
            const mhe_real length = mhe_line_search(e, iteration == max_iterations);
            if (length == 0 && (!MHE_N_FREE || work->damping >= 1)) return MHE_STALLED;
            work->damping = length < MHE_REAL(0.2) ? mhe_min(mhe_max(100 * work->damping, MHE_REAL(1e-8)), 1)
                            : length < 1           ? work->damping
                                                   : mhe_max(work->damping / 100, MHE_LEAST_DAMPING);
        } else {
            mhe_move(e, size < MHE_REAL(0.9) * previous_size ? 1 : MHE_REAL(0.5));
        }
        previous_size = size;
    }
    return MHE_ITERATION_LIMIT;
}

/* Solve the window from its nodes' present values, and leave its rows evaluated at the solution. */
mhe_status mhe_solve(mhe_estimator *e, int max_iterations) {
    if (MHE_N_FREE) mhe_hold_if_underdetermined(e);
    e->work.damping = MHE_LEAST_DAMPING;
    e->work.unconverged = e->work.refines = 0;
    e->work.keeps = MHE_HAS_PRIOR && max_iterations == 1 && e->state.settings.relinearise > 0;
    const mhe_status status = mhe_iterate(e, max_iterations);
    if (!(mhe_violation(e) <= MHE_INFEASIBLE)) return MHE_SOLVER_FAILED;
    return isfinite(e->work.cost) && mhe_all_finite(e->work.posterior.d, MHE_NZ) ? status : MHE_SOLVER_FAILED;
}
