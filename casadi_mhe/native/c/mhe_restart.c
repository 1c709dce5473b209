/* Escapes local minima, by refitting a window that disagrees with the noise from other starts. */
#include "mhe_internal.h"

#define MHE_RESTART_ITERATIONS 30
#define MHE_ON_BOUND MHE_REAL(1e-3) /* of the arrival cost's standard deviation */
#define MHE_LONGEST_WAIT 16 /* between restarts, in units of the patience */

/* Keep the present iterate as the best, or go back to the best. */
static void mhe_exchange_best(mhe_estimator *e, int keep) {
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_node *node = &e->state.node[j];
        mhe_stage *stage = &e->work.stage[j];
        memcpy(keep ? stage->best_z : node->z, keep ? node->z : stage->best_z, sizeof stage->best_z);
        memcpy(keep ? stage->best_pull : node->pull, keep ? node->pull : stage->best_pull, sizeof stage->best_pull);
    }
}

/* Simulate the window from the prior mean plus a draw. Returns whether that stayed finite. */
static int mhe_start_from_draw(mhe_state *s, const mhe_real *draw) {
    mhe_real mean[MHE_NZ] = {0};
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) mean[i] = s->arrival[i] + draw[i];
    for (int j = 0; j < s->nodes; ++j) {
        mhe_node *node = &s->node[j];
        if (j > 0 && !mhe_propagate(s, node[-1].slot, node->samples, mean, NULL)) return 0;
        mhe_start_node(s, j, mean);
        mhe_copy(mean, node->z);
    }
    return 1;
}

/* A model is often flat at a bound, as a rate is at zero concentration, and no gradient then leads away.
 * So a bad fit there is tried again: from one standard deviation inside or, with no prior, from the guess. */
mhe_status mhe_leave_bounds_if_stuck(mhe_estimator *e, mhe_status status) {
    mhe_state *s = &e->state;
    mhe_real draw[MHE_N_ESTIMATES];
    const mhe_real old_cost = e->work.cost;
    int on_bound = 0;
    if ((status != MHE_CONVERGED && status != MHE_STALLED) || !(mhe_misfit(e) > 1)) return status;
    for (int i = 0; i < MHE_N_ESTIMATES; ++i) draw[i] = s->node[0].z[i] - s->arrival[i];
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const mhe_bound *bound = &mhe_shape.bound[b];
        const mhe_real std = MHE_HAS_PRIOR ? mhe_sqrt(mhe_factor_variance(&s->node[0].spread, bound->index))
                                           : s->settings.typical[bound->index];
        if (mhe_inside(mhe_node_values(s, 0), s->node[0].z, b) >= MHE_ON_BOUND * std) continue;
        draw[bound->index] += bound->sign * std;
        on_bound = 1;
    }
    if (!on_bound) return status;
    mhe_exchange_best(e, 1);
    for (int j = 0; !MHE_HAS_PRIOR && j < s->nodes; ++j) mhe_start_node(s, j, s->guess);
    if ((!MHE_HAS_PRIOR || mhe_start_from_draw(s, draw)) && mhe_solve(e, s->settings.max_iterations) == MHE_CONVERGED &&
        e->work.cost < old_cost)
        return MHE_CONVERGED;
    mhe_exchange_best(e, 0);
    return mhe_solve(e, s->settings.max_iterations);
}

/* A new fit must halve the cost or agree with the noise, since it gives up all that the arrival cost knew.
 * The prior is centred first on the guess, then, for a state that has travelled since, on the estimate. */
static mhe_status mhe_restart(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_belief best_prior;
    mhe_real estimate[MHE_NZ], best_cost = e->work.cost;
    const mhe_real old_cost = best_cost;
    int agrees = 0;
    mhe_copy(estimate, s->node[0].z);
    mhe_copy(best_prior.mean, s->arrival);
    best_prior.spread = s->node[0].spread;
    mhe_exchange_best(e, 1);

    mhe_factor_diagonal(&s->node[0].spread, s->settings.prior_variance, 1);
    for (int centre = 0; centre < 2 && !agrees; ++centre) {
        mhe_start_node(s, 0, centre == 0 ? s->guess : estimate);
        mhe_copy(s->arrival, s->node[0].z);
        for (int start = 0; start < MHE_STARTS; ++start) {
            if (!mhe_start_from_draw(s, &s->settings.draw[start * MHE_N_ESTIMATES])) continue;
            if (mhe_solve(e, MHE_RESTART_ITERATIONS) > MHE_ITERATION_LIMIT) continue;
            const int fits = mhe_misfit(e) <= 1;
            if (e->work.cost >= best_cost || !(fits || e->work.cost < old_cost / 2)) continue;
            agrees = fits;
            best_cost = e->work.cost;
            mhe_copy(best_prior.mean, s->arrival);
            best_prior.spread = s->node[0].spread;
            mhe_exchange_best(e, 1);
        }
    }
    mhe_copy(s->arrival, best_prior.mean);
    s->node[0].spread = best_prior.spread;
    mhe_exchange_best(e, 0);
    /* When restarts do not help, the model is at fault, and they are tried less often. */
    if (agrees) s->patience = s->settings.patience;
    else if (s->patience < MHE_LONGEST_WAIT * s->settings.patience) s->patience *= 2;
    return mhe_solve(e, s->settings.max_iterations);
}

/* After a good solve. Returns whether it restarted, and then updates the status. */
int mhe_restart_if_lost(mhe_estimator *e, mhe_status *status) {
    mhe_state *s = &e->state;
    if (mhe_misfit(e) <= 1) {
        s->disagreements = 0;
        s->patience = s->settings.patience;
        return 0;
    }
    if (++s->disagreements < s->patience) return 0;
    s->disagreements = 0;
    *status = mhe_restart(e);
    return 1;
}
