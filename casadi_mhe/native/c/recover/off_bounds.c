/* Tries a bad fit that rests on a bound again, from one std inside. nlp/recover/off_bounds.py says why. */
#include "recover.h"

/* Returns whether the first node is on a bound. `offset` then leads from the arrival cost's mean to inside each. */
static int mhe_one_std_inside(const mhe_state *s, mhe_real *offset) {
    const mhe_node *first = mhe_node_at(s, 0);
    int is_on_bound = 0;
    for (int i = 0; i < MHE_NE; ++i) offset[i] = first->z[i] - s->window.arrival[i];
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const mhe_bound *bound = &mhe_shape.bound[b];
        mhe_real std = s->settings.typical[bound->index];
        if (MHE_HAS_PRIOR) std = mhe_sqrt(mhe_ud_variance(&first->noise, bound->index));
        if (mhe_inside(mhe_node_sample(s, 0)->values, first->z, b) >= MHE_ON_BOUND * std) continue;
        offset[bound->index] += bound->sign * std;
        is_on_bound = 1;
    }
    return is_on_bound;
}

/* With no prior there is no std, and the second try is from the guess. */
mhe_status mhe_solve_again_if_stuck(mhe_estimator *e, mhe_status status) {
    mhe_state *s = &e->state;
    const int max_iterations = s->settings.max_iterations;
    const int has_ended = status == MHE_CONVERGED || status == MHE_STALLED;
    mhe_real offset[MHE_NE];
    if (max_iterations == 1 || !has_ended || !(mhe_misfit(e) > 1) || !mhe_one_std_inside(s, offset)) return status;

    const mhe_real stuck_cost = e->work.cost;
    int has_start = 1;
    mhe_keep_best_nodes(e);
    if (MHE_HAS_PRIOR) has_start = mhe_simulate_from(s, offset, MHE_NE);
    else mhe_start_all_nodes(s, s->current.guess);
    if (has_start && mhe_solve(e, max_iterations) == MHE_CONVERGED && e->work.cost < stuck_cost) return MHE_CONVERGED;
    mhe_restore_best_nodes(e);
    return mhe_solve(e, max_iterations); /* which brings back the stages of that solution */
}

/* A solver that has used up its iterations had none for a second try, so this solve starts from inside. */
void mhe_start_inside_if_stuck(mhe_estimator *e) {
    mhe_state *s = &e->state;
    const int was_cut_short = s->settings.max_iterations == 1 || s->last_solve.status == MHE_ITERATION_LIMIT;
    mhe_real offset[MHE_NE];
    if (!was_cut_short || !mhe_disagreement(s) || !mhe_one_std_inside(s, offset)) return;
    mhe_keep_best_nodes(e);
    if (!mhe_simulate_from(s, offset, MHE_NE)) mhe_restore_best_nodes(e);
}
