/* The last iterations of a large model's converged solve keep the factors of the one before. The error that its
 * Jacobians leave in the gradient becomes a force on each node, so that the optimum is exactly the same. */
#include "mhe_internal.h"

#if MHE_REFINES
#define MHE_SHORT_STEP MHE_REAL(3e-3) /* over its scale; the covariance changes by less than this */
#define MHE_CONTRACTION MHE_REAL(0.3)

/* Carry `vector` back over the interval after node j, whose own end it leaves in the next stage's origin. */
static void mhe_pull_back(mhe_estimator *e, int j, mhe_real *vector) {
    const mhe_sample *from = mhe_node_sample(&e->state, j), *to = mhe_node_sample(&e->state, j + 1);
    const mhe_real step = to->interval / MHE_SUBSTEPS;
    mhe_real z[MHE_NZ], states[MHE_N_STATES], later[MHE_NZ], *end = mhe_stage_at(e, j + 1)->origin;
    mhe_copy(end, mhe_node_at(&e->state, j)->z);
    for (int done = MHE_SUBSTEPS - 1; done >= 0; --done) {
        mhe_drive drive;
        mhe_copy(z, mhe_node_at(&e->state, j)->z);
        if (done) mhe_integrate(z, from, to, 0, done * step, done);
        mhe_copy(later, vector);
        mhe_model_adjoint(z, mhe_drive_at(&drive, from, to, done * step), to->values, &step, later, states, vector);
        if (done == MHE_SUBSTEPS - 1) mhe_point_flow(end, states);
    }
}

static void mhe_find_force(mhe_estimator *e, int j) {
    mhe_stage *stage = mhe_stage_at(e, j);
    const mhe_sample *sample = mhe_node_sample(&e->state, j);
    mhe_real kept[MHE_NZ], present[MHE_N_OUTPUTS], channels[MHE_N_CHANNELS], gradients[MHE_N_CHANNELS][MHE_NZ];
    memset(stage->force, 0, sizeof stage->force);
    if (j + 1 < e->state.nodes) {
        mhe_copy(stage->force, mhe_node_at(&e->state, j + 1)->pull);
        mhe_multiply_transposed(kept, &stage->transition, stage->force, 0);
        mhe_pull_back(e, j, stage->force);
        mhe_add(stage->force, -1, kept);
    }
    if (MHE_LINEAR_CHANNELS) return;
    mhe_presence(sample, present);
    mhe_model_sense(mhe_node_at(&e->state, j)->z, sample->u, sample->values, present, &sample->interval, channels,
                    (mhe_real *)gradients);
    for (int r = 0; r < stage->channel_rows; ++r) {
        const mhe_row *row = &stage->row[r];
        mhe_add(stage->force, row->target * mhe_node_at(&e->state, j)->weight[row->channel], gradients[row->channel]);
        mhe_add(stage->force, -row->target, row->gradient);
    }
}

/* Whether the step just found is short enough to go on from. */
int mhe_may_refine(const mhe_estimator *e, mhe_real size, mhe_real previous_size) {
    int may = e->state.settings.relinearise > 0 && size <= MHE_SHORT_STEP && size <= MHE_CONTRACTION * previous_size;
    for (int j = 1; j < e->state.nodes; ++j)
        may &= mhe_node_at(&e->state, j)->samples == 1 && mhe_node_sample(&e->state, j)->pieces == 1;
    return may;
}

/* As mhe_linearise, for a window whose factors are those of a nearby iterate. */
void mhe_refine(mhe_estimator *e) {
    mhe_evaluate(e, 0);
    for (int j = 0; j < e->state.nodes; ++j) mhe_find_force(e, j);
    e->work.refines = 1;
    e->work.unconverged = 0;
}
#endif
