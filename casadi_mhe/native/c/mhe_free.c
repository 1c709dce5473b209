/* With no prior, the first node's estimate is free. The sweep's innovations are linear in its step, which
 * leaves a small least-squares problem (de Jong's diffuse filter), solved here by Givens rotations. */
#include "mhe_internal.h"

#define MHE_NF MHE_N_ESTIMATES /* MHE_N_FREE, where that is not zero */

/* A column that adds less than this share of its square to the ones before it is not determined. */
#define MHE_RANK_TOLERANCE MHE_BY_PRECISION(1e-10, 1e-18)

#define MHE_WIDEST_SCALE MHE_REAL(1e4) /* in std, so that no offset or unit outweighs the other variables */

typedef struct {
    mhe_real row[MHE_NF][MHE_NF + 1]; /* upper triangular, then the right-hand side */
} mhe_triangle;

static void mhe_rotate_in(mhe_triangle *triangle, mhe_real *row) {
    for (int i = 0; i < MHE_NF; ++i) mhe_rotate(triangle->row[i], row, i, MHE_NF + 1);
}

/* posterior += X R^-1 (X R^-1)', for the newest node's response X to the free unknowns. */
static void mhe_widen_posterior(mhe_work *work, const mhe_triangle *triangle) {
    mhe_matrix columns = work->free_response;
    mhe_real weights[MHE_NZ] = {0};
    for (int k = 0; k < MHE_NF; ++k) {
        for (int l = 0; l < k; ++l) mhe_add(columns.column[k], -triangle->row[l][k], columns.column[l]);
        for (int i = 0; i < MHE_NZ; ++i) columns.column[k][i] /= triangle->row[k][k];
        weights[k] = 1;
    }
    for (int k = MHE_NF - 1; MHE_SHARES_NOISE && k >= 0; --k) { /* X (R'R)^-1 takes the place of X */
        mhe_real *column = work->free_response.column[k];
        mhe_copy(column, columns.column[k]);
        for (int l = k + 1; l < MHE_NF; ++l) mhe_add(column, -triangle->row[k][l], work->free_response.column[l]);
        mhe_scale(column, 1 / triangle->row[k][k], column);
    }
    mhe_factor_combine(&work->posterior, &columns, weights, &work->posterior);
}

void mhe_free_solve(mhe_estimator *e, int keep_posterior, mhe_real *step) {
    mhe_work *work = &e->work;
    mhe_triangle triangle;
    mhe_real square[MHE_NF] = {0}, scale[MHE_NF], largest = MHE_SMALLEST;
    memset(&triangle, 0, sizeof triangle);
    for (int j = 0; j < e->state.nodes; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        for (int r = 0; r < stage->rows; ++r) {
            mhe_real row[MHE_NF + 1] = {0};
            const mhe_real weight = mhe_sqrt(stage->row[r].precision);
            for (int k = 0; k < MHE_N_FREE; ++k) row[k] = weight * stage->row[r].sensitivity[k];
            for (int k = 0; r < stage->channel_rows && k < MHE_NF; ++k) square[k] += row[k] * row[k];
            row[MHE_NF] = weight * stage->row[r].innovation;
            mhe_rotate_in(&triangle, row);
        }
    }
    if (keep_posterior) {
        for (int k = 0; k < MHE_NF; ++k)
            work->determined &= triangle.row[k][k] * triangle.row[k][k] > MHE_RANK_TOLERANCE * square[k];
        if (work->determined) mhe_widen_posterior(work, &triangle);
    }

    /* Levenberg-Marquardt damping shortens the step but leaves the optimum. The hold is part of the cost. */
    for (int k = 0; k < MHE_NF; ++k) {
        const mhe_real widest = MHE_WIDEST_SCALE * work->noise / mhe_sqrt(square[k]);
        scale[k] = mhe_max(e->state.settings.typical[k], work->size[k]);
        scale[k] = widest > 0 ? mhe_min(scale[k], widest) : scale[k];
        largest = mhe_max(largest, square[k] * scale[k] * scale[k]);
    }
    for (int k = 0; k < MHE_NF; ++k) {
        mhe_real row[MHE_NF + 1] = {0};
        const mhe_real damping = work->damping * largest / (scale[k] * scale[k]);
        row[k] = mhe_sqrt(mhe_max(damping + work->hold[k], 4 * MHE_SMALLEST));
        row[MHE_NF] = work->hold[k] * (e->state.arrival[k] - mhe_node_at(&e->state, 0)->z[k]) / row[k];
        mhe_rotate_in(&triangle, row);
    }
    for (int i = MHE_NF - 1; i >= 0; --i) {
        mhe_real sum = triangle.row[i][MHE_NF];
        for (int k = i + 1; k < MHE_NF; ++k) sum -= triangle.row[i][k] * step[k];
        step[i] = sum / triangle.row[i][i];
    }
}
