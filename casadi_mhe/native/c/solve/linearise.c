/* Evaluates and linearises the window at the present iterate. nlp/solve/transcription.py states the problem. */
#include "solve.h"

/* A build with vector instructions may take several intervals at once, and return their number. */
#ifndef MHE_INTEGRATE_SEVERAL
#define MHE_INTEGRATE_SEVERAL(e, first) 0
#endif
#ifndef MHE_LINEARISE_SEVERAL
#define MHE_LINEARISE_SEVERAL(e, first) 0
#endif

void mhe_evaluate(mhe_estimator *e, mhe_detail detail) {
    const mhe_state *s = &e->state;
    mhe_real cost = mhe_weak_prior_cost(e, 0);
    mhe_real disturbance_cost = 0;
    for (int j = 0; j < s->window.count; ++j) {
        const mhe_node *node = mhe_node_at(s, j);
        mhe_real unused[MHE_NZ] = {0};
        cost += mhe_measure_node(e, j, node->z, detail);
        mhe_constraint_rows(mhe_node_sample(s, j), node->z, mhe_stage_at(e, j));
        disturbance_cost += mhe_node_disturbance(s, j, node->costate, unused);
    }
    if (detail == MHE_WITH_GRADIENTS) mhe_invalidate_from(e, 0);
    e->work.disturbance_cost = disturbance_cost;
    e->work.cost = cost + disturbance_cost;
}

/* It is the arrival cost's mean. What has no prior is its own origin, and has no gap. */
void mhe_set_first_origin(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_real *origin = mhe_stage_at(e, 0)->origin;
    mhe_point_copy(origin, MHE_N_DIFFUSE ? mhe_node_at(s, 0)->z : s->window.arrival);
    for (int i = MHE_NN; i < MHE_NZ; ++i) mhe_point_set(origin, i, s->window.arrival[i]);
}

void mhe_integrate_nodes(mhe_estimator *e) {
    int j = 0;
    while (j + 1 < e->state.window.count) {
        int taken = MHE_INTEGRATE_SEVERAL(e, j);
        if (!taken) {
            mhe_integrate_node(&e->state, j, mhe_stage_at(e, j + 1)->origin);
            taken = 1;
        }
        j += taken;
    }
}

void mhe_linearise(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_invalidate_all(e);
    e->work.is_refining = 0;
    mhe_set_first_origin(e);
    int j = 0;
    while (j + 1 < MHE_HORIZON && j + 1 < s->window.count) {
        int taken = MHE_LINEARISE_SEVERAL(e, j);
        if (!taken) {
            mhe_real *end = mhe_stage_at(e, j + 1)->origin;
            mhe_linearise_path(s, j, mhe_node_at(s, j)->z, end, &mhe_stage_at(e, j)->transition);
            taken = 1;
        }
        j += taken;
    }
    mhe_evaluate(e, MHE_WITH_GRADIENTS);
}
