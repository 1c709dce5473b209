/* A window with no prior, by the diffuse Kalman filter. nlp/solve/diffuse.py has the formulas.
 *
 * The filter's innovations are linear in the step d of the first node. That leaves a small least-squares problem,
 * which Givens rotations turn into the triangular system R d = b. Levenberg-Marquardt damping adds rows to it, which
 * shorten the step but leave the optimum. */
#include "solve.h"

#define MHE_ND MHE_NN /* MHE_N_DIFFUSE, where that is not zero */

typedef struct {
    mhe_real row[MHE_ND][MHE_ND + 1]; /* R, then b */
    mhe_real squares[MHE_ND];         /* of each column, over the readings alone */
} mhe_diffuse_system;

void mhe_set_weak_prior(mhe_estimator *e) {
    mhe_state *s = &e->state;
    int readings = MHE_N_EQUALITIES;
    for (int j = 0; j < s->window.count; ++j) {
        /* At the first node a filtered reading only repeats the reading. */
        const int channels = j == 0 ? MHE_N_OUTPUTS : MHE_N_CHANNELS;
        for (int c = 0; c < channels; ++c)
            if (!isnan(mhe_node_at(s, j)->target[c])) ++readings;
    }
    const mhe_real *first = mhe_node_at(s, 0)->z;
    for (int i = 0; i < MHE_ND; ++i) {
        const mhe_real width = MHE_WEAK_PRIOR_WIDTH * mhe_max(mhe_abs(first[i]), s->settings.diffuse_size[i]);
        mhe_point_set(s->window.arrival, i, first[i]);
        e->work.weak_prior[i] = readings < MHE_ND ? 1 / (width * width) : 0;
    }
}

mhe_real mhe_weak_prior_cost(const mhe_estimator *e, mhe_real length) {
    mhe_real cost = 0;
    for (int i = 0; i < MHE_N_DIFFUSE; ++i) {
        const mhe_real step = length == 0 ? 0 : length * mhe_stage_at(e, 0)->step[i];
        const mhe_real offset = mhe_node_at(&e->state, 0)->z[i] + step - e->state.window.arrival[i];
        cost += e->work.weak_prior[i] * offset * offset;
    }
    return cost;
}

static void mhe_rotate_in(mhe_diffuse_system *system, mhe_real *row) {
    for (int i = 0; i < MHE_ND; ++i) mhe_rotate(system->row[i], row, i, MHE_ND + 1);
}

static void mhe_gather_innovations(const mhe_estimator *e, mhe_diffuse_system *system) {
    memset(system, 0, sizeof *system);
    for (int j = 0; j < e->state.window.count; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        for (int r = 0; r < stage->rows; ++r) {
            const mhe_real weight = mhe_sqrt(stage->row[r].precision);
            mhe_real row[MHE_ND + 1] = {0};
            for (int k = 0; k < MHE_N_DIFFUSE; ++k) row[k] = weight * stage->row[r].sensitivity[k];
            row[MHE_ND] = weight * stage->row[r].innovation;
            if (r < stage->channel_rows)
                for (int k = 0; k < MHE_ND; ++k) system->squares[k] += row[k] * row[k];
            mhe_rotate_in(system, row);
        }
    }
}

static int mhe_has_full_rank(const mhe_diffuse_system *system) {
    for (int k = 0; k < MHE_ND; ++k)
        if (!(system->row[k][k] * system->row[k][k] > MHE_RANK_TOLERANCE * system->squares[k])) return 0;
    return 1;
}

/* posterior += X R^-1 (X R^-1)', for the newest node's response X to the first. */
static void mhe_widen_posterior(mhe_work *work, const mhe_diffuse_system *system) {
    mhe_matrix columns = work->diffuse_response;
    mhe_real weights[MHE_NZ] = {0};
    for (int k = 0; k < MHE_ND; ++k) {
        for (int l = 0; l < k; ++l) mhe_add(columns.column[k], -system->row[l][k], columns.column[l]);
        for (int i = 0; i < MHE_NZ; ++i) columns.column[k][i] /= system->row[k][k];
        weights[k] = 1;
    }
    if (MHE_HAS_CORRELATED_NOISE) /* X (R'R)^-1 takes the place of X, for output/correlated_noise.c */
        for (int k = MHE_ND - 1; k >= 0; --k) {
            mhe_real *column = work->diffuse_response.column[k];
            mhe_copy(column, columns.column[k]);
            for (int l = k + 1; l < MHE_ND; ++l) mhe_add(column, -system->row[k][l], work->diffuse_response.column[l]);
            mhe_scale(column, 1 / system->row[k][k], column);
        }
    mhe_ud_sum(&work->posterior, &columns, weights, &work->posterior);
}

static void mhe_add_damping_and_weak_prior(const mhe_estimator *e, mhe_diffuse_system *system) {
    const mhe_work *work = &e->work;
    mhe_real scale[MHE_ND];
    mhe_real largest_curvature = MHE_SMALLEST;
    for (int k = 0; k < MHE_ND; ++k) {
        const mhe_real widest = MHE_WIDEST_DAMPED_SCALE * work->scales.noise / mhe_sqrt(system->squares[k]);
        scale[k] = mhe_max(e->state.settings.typical[k], work->scales.size[k]);
        if (widest > 0) scale[k] = mhe_min(scale[k], widest);
        largest_curvature = mhe_max(largest_curvature, system->squares[k] * scale[k] * scale[k]);
    }
    for (int k = 0; k < MHE_ND; ++k) {
        const mhe_real damping = work->damping * largest_curvature / (scale[k] * scale[k]);
        const mhe_real offset = e->state.window.arrival[k] - mhe_node_at(&e->state, 0)->z[k];
        mhe_real row[MHE_ND + 1] = {0};
        row[k] = mhe_sqrt(mhe_max(damping + work->weak_prior[k], 4 * MHE_SMALLEST));
        row[MHE_ND] = work->weak_prior[k] * offset / row[k];
        mhe_rotate_in(system, row);
    }
}

void mhe_solve_diffuse(mhe_estimator *e, mhe_wanted wanted, mhe_real *step) {
    mhe_diffuse_system system;
    mhe_gather_innovations(e, &system);
    if (wanted == MHE_WITH_POSTERIOR) {
        e->work.is_determined = mhe_has_full_rank(&system);
        if (e->work.is_determined) mhe_widen_posterior(&e->work, &system);
    }
    mhe_add_damping_and_weak_prior(e, &system);
    for (int i = MHE_ND - 1; i >= 0; --i) {
        mhe_real rest = system.row[i][MHE_ND];
        for (int k = i + 1; k < MHE_ND; ++k) rest -= system.row[i][k] * step[k];
        step[i] = rest / system.row[i][i];
    }
}
