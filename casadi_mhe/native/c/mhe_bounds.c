/* Keeps the step within the bounds. To the sweep, a bound is one more scalar observation. The sides are the
 * bounds on the estimate, then the linearised ones on what is derived.
 *
 * Most steps need nothing. Of the rest, most are settled exactly by a few guesses at the active set. A
 * primal-dual interior point (Mehrotra's) takes what is left. */
#include "mhe_internal.h"

#define MHE_ACTIVE_SET_ROUNDS 6
#define MHE_INTERIOR_ROUNDS 60
#define MHE_PIN MHE_BY_PRECISION(1e-6, 1e-12)        /* an active bound's variance over the variable's */
#define MHE_LAST_BARRIER MHE_BY_PRECISION(1e-6, 1e-14)
#define MHE_TO_BOUNDARY MHE_REAL(0.995)

#define MHE_EACH_SIDE(j, b) \
    for (int j = 0; j < e->state.nodes; ++j) \
        for (int b = 0; b < MHE_N_SIDES; ++b)

/* Side b of node j, or NULL if it bounds the estimate itself. */
static const mhe_row *mhe_linearised(const mhe_estimator *e, int j, int b) {
    const mhe_stage *stage = mhe_stage_at(e, j);
    if (!MHE_N_INEQUALITIES || b < MHE_N_BOUNDS) return NULL;
    return &stage->row[mhe_constraint_row(stage, MHE_N_EQUALITIES + b - MHE_N_BOUNDS)];
}

/* How far inside side b node j is: now, and after the step. */
static void mhe_find_margin(mhe_estimator *e, int j, int b) {
    const mhe_row *row = mhe_linearised(e, j, b);
    mhe_stage_at(e, j)->side[b].margin =
        row ? -row->target : mhe_inside(mhe_node_values(&e->state, j), mhe_node_at(&e->state, j)->z, b);
}

static mhe_real mhe_margin(const mhe_estimator *e, int j, int b) { return mhe_stage_at(e, j)->side[b].margin; }

static mhe_real mhe_margin_after(const mhe_estimator *e, int j, int b) {
    const mhe_row *row = mhe_linearised(e, j, b);
    const mhe_real *step = mhe_stage_at(e, j)->step;
    if (row) return mhe_dot(row->gradient, step) - row->target;
    return mhe_margin(e, j, b) + mhe_shape.bound[b].sign * step[mhe_shape.bound[b].index];
}

static mhe_real mhe_bound_scale(const mhe_estimator *e, int j, int b) {
    const mhe_row *row = mhe_linearised(e, j, b);
    if (!row) return e->work.scale[mhe_shape.bound[b].index];
    mhe_real scale = mhe_sqrt(MHE_SMALLEST);
    for (int i = 0; i < MHE_NE; ++i) scale += mhe_abs(row->gradient[i]) * e->work.scale[i];
    return scale;
}

static mhe_real mhe_pin(const mhe_estimator *e, int j, int b) {
    const mhe_row *row = mhe_linearised(e, j, b);
    mhe_real unused[MHE_NZ] = {0};
    if (row) return MHE_PIN * mhe_factor_apply(&e->work.posterior, row->gradient, unused);
    return MHE_PIN * mhe_factor_variance(&e->work.posterior, mhe_shape.bound[b].index);
}

static int mhe_violates(const mhe_estimator *e, int j, int b, mhe_real tolerance) {
    return !(mhe_margin_after(e, j, b) >= -tolerance * mhe_bound_scale(e, j, b));
}

static int mhe_is_feasible(const mhe_estimator *e, mhe_real tolerance) {
    int violations = 0;
    MHE_EACH_SIDE(j, b) violations += mhe_violates(e, j, b, tolerance);
    return violations == 0;
}

static void mhe_remove_bound_rows(mhe_estimator *e) {
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_stage *stage = mhe_stage_at(e, j);
        if (stage->rows > MHE_FIXED_ROWS(stage)) mhe_outdate_rows(e, j);
        stage->rows = MHE_FIXED_ROWS(stage);
    }
}

/* Observe that the margin after the step is zero. */
static void mhe_add_bound_row(mhe_estimator *e, int j, int b, mhe_real variance) {
    mhe_stage *stage = mhe_stage_at(e, j);
    mhe_row *row = &stage->row[stage->rows++];
    const mhe_row *linearised = mhe_linearised(e, j, b);
    memset(row->gradient, 0, sizeof row->gradient);
    if (linearised) mhe_copy(row->gradient, linearised->gradient);
    else row->gradient[mhe_shape.bound[b].index] = mhe_shape.bound[b].sign;
    row->target = -mhe_margin(e, j, b);
    row->variance = mhe_max(variance, MHE_SMALLEST);
    mhe_outdate_rows(e, j);
}

/* The sides that the nodes rest on, which seldom change from one solve to the next; or else the violated ones. */
static void mhe_guess_active(mhe_estimator *e, mhe_real tolerance) {
    int resting = 0;
    MHE_EACH_SIDE(j, b) {
        mhe_side *side = &mhe_stage_at(e, j)->side[b];
        side->active = mhe_margin(e, j, b) <= tolerance * mhe_bound_scale(e, j, b);
        resting |= side->active;
    }
    if (resting) return;
    MHE_EACH_SIDE(j, b) mhe_stage_at(e, j)->side[b].active = mhe_violates(e, j, b, tolerance);
}

/* Pin what is violated and free what pulls the wrong way. Returns whether that reached the optimum. */
static int mhe_active_set(mhe_estimator *e, mhe_real tolerance) {
    mhe_guess_active(e, tolerance);
    for (int round = 0; round < MHE_ACTIVE_SET_ROUNDS; ++round) {
        int changes = 0;
        mhe_remove_bound_rows(e);
        MHE_EACH_SIDE(j, b) if (mhe_stage_at(e, j)->side[b].active) mhe_add_bound_row(e, j, b, mhe_pin(e, j, b));
        mhe_sweep_factorise(e);
        mhe_sweep_solve(e, 0);
        for (int j = 0; j < e->state.nodes; ++j) {
            mhe_stage *stage = mhe_stage_at(e, j);
            for (int b = 0, r = MHE_FIXED_ROWS(stage); b < MHE_N_SIDES; ++b) {
                const int was = stage->side[b].active;
                stage->side[b].active = was ? stage->row[r++].dual >= 0 : mhe_violates(e, j, b, tolerance);
                changes += stage->side[b].active != was;
            }
        }
        if (changes == 0) return mhe_is_feasible(e, tolerance);
    }
    return 0;
}

/* Newton's step towards slack * dual = centring. Returns the longest length, up to 1, that keeps both >= 0. */
static mhe_real mhe_interior_direction(mhe_estimator *e) {
    mhe_real length = 1;
    MHE_EACH_SIDE(j, b) {
        mhe_stage *stage = mhe_stage_at(e, j);
        const mhe_side *side = &stage->side[b];
        stage->row[MHE_FIXED_ROWS(stage) + b].target = side->slack + side->centring / side->dual - mhe_margin(e, j, b);
    }
    mhe_sweep_solve(e, 0);
    MHE_EACH_SIDE(j, b) {
        mhe_stage *stage = mhe_stage_at(e, j);
        mhe_side *side = &stage->side[b];
        const mhe_row *row = &stage->row[MHE_FIXED_ROWS(stage) + b];
        side->dual_step = row->dual - side->dual;
        /* A tiny slack would drown in the rounding of the margin, so it follows from the dual. */
        side->slack_step = side->centring / side->dual - row->variance * row->dual;
        if (side->slack + length * side->slack_step < 0) length = -side->slack / side->slack_step;
        if (side->dual + length * side->dual_step < 0) length = -side->dual / side->dual_step;
    }
    return length;
}

static mhe_real mhe_complementarity(const mhe_estimator *e, mhe_real length) {
    mhe_real sum = 0;
    MHE_EACH_SIDE(j, b) {
        const mhe_side *side = &mhe_stage_at(e, j)->side[b];
        sum += (side->slack + length * side->slack_step) * (side->dual + length * side->dual_step);
    }
    return sum / (mhe_real)(e->state.nodes * MHE_ROOM(MHE_N_SIDES));
}

MHE_RARE static int mhe_interior_point(mhe_estimator *e, mhe_real tolerance) {
    mhe_real barrier = mhe_max(e->work.cost, 1);
    MHE_EACH_SIDE(j, b) {
        mhe_side *side = &mhe_stage_at(e, j)->side[b];
        side->slack = (MHE_N_INEQUALITIES ? mhe_abs(mhe_margin(e, j, b)) : mhe_margin(e, j, b)) +
                      MHE_REAL(0.1) * mhe_bound_scale(e, j, b);
        side->dual = barrier / side->slack;
    }
    for (int round = 0; round < MHE_INTERIOR_ROUNDS; ++round) {
        mhe_remove_bound_rows(e);
        MHE_EACH_SIDE(j, b) {
            mhe_side *side = &mhe_stage_at(e, j)->side[b];
            side->centring = 0;
            mhe_add_bound_row(e, j, b, side->slack / side->dual);
        }
        mhe_sweep_factorise(e);
        const mhe_real reach = mhe_interior_direction(e), progress = mhe_complementarity(e, reach) / barrier;
        if (barrier < MHE_LAST_BARRIER && mhe_is_feasible(e, tolerance)) return 1;
        MHE_EACH_SIDE(j, b) {
            mhe_side *side = &mhe_stage_at(e, j)->side[b];
            side->centring = progress * progress * progress * barrier - reach * side->slack_step * side->dual_step;
        }
        const mhe_real length = MHE_TO_BOUNDARY * mhe_interior_direction(e);
        barrier = mhe_complementarity(e, length);
        if (!(barrier > MHE_LAST_BARRIER * MHE_LAST_BARRIER)) break;
        MHE_EACH_SIDE(j, b) {
            mhe_side *side = &mhe_stage_at(e, j)->side[b];
            side->slack += length * side->slack_step;
            side->dual += length * side->dual_step;
        }
    }
    return mhe_is_feasible(e, MHE_INFEASIBLE);
}

/* Replace the free step by the best one within the bounds. Returns whether there is one. */
int mhe_bounds_enforce(mhe_estimator *e) {
    const mhe_real tolerance = mhe_min(MHE_REAL(0.01) * MHE_STEP_TOLERANCE(&e->state), MHE_INFEASIBLE);
    MHE_EACH_SIDE(j, b) mhe_find_margin(e, j, b);
    if (mhe_is_feasible(e, tolerance)) return 1;
    const int is_met = (e->work.determined && mhe_active_set(e, tolerance)) || mhe_interior_point(e, tolerance);
    mhe_remove_bound_rows(e);
    return is_met;
}
