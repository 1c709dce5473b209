/* Escapes local minima, by refitting a window that disagrees with the noise from other starts. */
#include "mhe_internal.h"

#define MHE_RESTART_ITERATIONS 30
#define MHE_ON_BOUND MHE_REAL(1e-3) /* of the arrival cost's standard deviation */
#define MHE_CLEARLY_BETTER 4 /* in cost */
#define MHE_MILD_MISFIT 2
#define MHE_LONGEST_WAIT 16 /* between restarts, in units of the patience */

/* Keep the present iterate as the best, or go back to the best. */
static void mhe_exchange_best(mhe_estimator *e, int keep) {
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_node *node = mhe_node_at(&e->state, j);
        mhe_stage *stage = mhe_stage_at(e, j);
        memcpy(keep ? stage->best_z : node->z, keep ? node->z : stage->best_z, sizeof stage->best_z);
        memcpy(keep ? stage->best_pull : node->pull, keep ? node->pull : stage->best_pull, sizeof stage->best_pull);
    }
}

/* Simulate the window from the prior mean plus a draw's first entries. Returns whether that stayed finite. */
MHE_RARE static int mhe_start_from_draw(mhe_state *s, const mhe_real *draw, int count) {
    mhe_real mean[MHE_NP] = {0};
    for (int i = 0; i < MHE_NE; ++i) mean[i] = s->arrival[i] + (i < count ? draw[i] : 0);
    for (int j = 0; j < s->nodes; ++j) {
        mhe_node *node = mhe_node_at(s, j);
        if (j > 0 && !mhe_propagate(s, mhe_node_at(s, j - 1)->slot, node->samples, mean, NULL)) return 0;
        mhe_start_node(s, j, mean);
        mhe_point_copy(mean, node->z);
    }
    return 1;
}

/* The draw that puts the first node one standard deviation inside each bound that it is on. Returns whether it is. */
static int mhe_draw_off_bounds(const mhe_state *s, mhe_real *draw) {
    int on_bound = 0;
    for (int i = 0; i < MHE_NE; ++i) draw[i] = mhe_node_at(s, 0)->z[i] - s->arrival[i];
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const mhe_bound *bound = &mhe_shape.bound[b];
        const mhe_real std = MHE_HAS_PRIOR ? mhe_sqrt(mhe_factor_variance(&mhe_node_at(s, 0)->spread, bound->index))
                                           : s->settings.typical[bound->index];
        if (mhe_inside(mhe_node_values(s, 0), mhe_node_at(s, 0)->z, b) >= MHE_ON_BOUND * std) continue;
        draw[bound->index] += bound->sign * std;
        on_bound = 1;
    }
    return on_bound;
}

/* A model is often flat at a bound, as a rate is at zero concentration, and no gradient then leads away.
 * So a bad fit there is tried again: from one standard deviation inside or, with no prior, from the guess. */
mhe_status mhe_leave_bounds_if_stuck(mhe_estimator *e, mhe_status status) {
    mhe_state *s = &e->state;
    mhe_real draw[MHE_NE];
    const mhe_real old_cost = e->work.cost;
    if ((status != MHE_CONVERGED && status != MHE_STALLED) || !(mhe_misfit(e) > 1) || !mhe_draw_off_bounds(s, draw))
        return status;
    mhe_exchange_best(e, 1);
    for (int j = 0; !MHE_HAS_PRIOR && j < s->nodes; ++j) mhe_start_node(s, j, s->guess);
    const int started = !MHE_HAS_PRIOR || mhe_start_from_draw(s, draw, MHE_NE);
    if (started && mhe_solve(e, s->settings.max_iterations) == MHE_CONVERGED && e->work.cost < old_cost)
        return MHE_CONVERGED;
    mhe_exchange_best(e, 0);
    return mhe_solve(e, s->settings.max_iterations);
}

/* A solver that has used up its iterations has none for a second try. Its next solve starts from inside instead. */
void mhe_start_inside_if_stuck(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_real draw[MHE_NE];
    const int was_cut_short = s->status == MHE_ITERATION_LIMIT || s->settings.max_iterations == 1;
    if (!was_cut_short || !mhe_disagreement(s) || !mhe_draw_off_bounds(s, draw)) return;
    mhe_exchange_best(e, 1);
    if (!mhe_start_from_draw(s, draw, MHE_NE)) mhe_exchange_best(e, 0);
}

/* Pay for a restart. Returns whether the parameters may be given up. */
static int mhe_spend_trust(mhe_state *s) {
    const int is_spent = s->trust < MHE_TRUST_SPENT;
    s->trust = is_spent ? 0 : s->trust - MHE_TRUST_SPENT;
    return is_spent;
}

/* Huber's loss would reject a lasting step for ever. So widen the arrival cost until it can hold the step. */
void mhe_follow_step(mhe_estimator *e) {
    mhe_state *s = &e->state;
    const int output = mhe_stepped_output(s);
    if (output < 0) return;
    const mhe_sample *sample = &s->history[s->newest];
    mhe_real outputs[MHE_N_OUTPUTS], variance[MHE_N_OUTPUTS];
    mhe_factor wide;
    mhe_factor_diagonal(&wide, s->settings.prior_variance, 1);
    for (int i = mhe_spend_trust(s) ? MHE_N_ESTIMATES : MHE_N_STATES; i < MHE_NE; ++i) wide.d[i] = 0;
    mhe_predict_outputs(sample, s->live.mean, &wide, outputs, variance);
    const mhe_real step = sample->y[output] - outputs[output];
    if (variance[output] > 0) mhe_scale(wide.d, mhe_max(step * step / variance[output], 1), wide.d);
    mhe_factor_combine(&mhe_node_at(s, 0)->spread, &wide.u, wide.d, &mhe_node_at(s, 0)->spread);
    memset(mhe_node_at(s, 0)->pull, 0, sizeof mhe_node_at(s, 0)->pull);
    mhe_outdate(e, 0);
    mhe_watch_afresh(s);
}

typedef struct {
    mhe_belief prior;
    mhe_real cost;
    int agrees, is_new;
} mhe_best;

/* Fit from each draw about the arrival mean, in its first `count` entries. A new fit must halve the old cost or
 * agree with the noise, since it gives up what the arrival cost knew. */
static void mhe_try_draws(mhe_estimator *e, int count, mhe_real old_cost, mhe_real ceiling, mhe_best *best) {
    mhe_state *s = &e->state;
    for (int start = 0; start < MHE_STARTS; ++start) {
        if (!mhe_start_from_draw(s, &s->settings.draw[start * MHE_NE], count)) continue;
        if (mhe_solve(e, MHE_RESTART_ITERATIONS) > MHE_STALLED) continue;
        const int fits = mhe_misfit(e) <= 1;
        if (e->work.cost >= mhe_min(best->cost, ceiling) || !(fits || e->work.cost < old_cost / 2)) continue;
        *best =
            (mhe_best){.prior.spread = mhe_node_at(s, 0)->spread, .cost = e->work.cost, .agrees = fits, .is_new = 1};
        mhe_point_copy(best->prior.mean, s->arrival);
        mhe_exchange_best(e, 1);
    }
}

/* First with what is known of the parameters, and then, if they have lost their trust, without. The states' prior is
 * centred first on the guess, then, for a state that has travelled since, on the estimate. */
MHE_RARE static mhe_status mhe_restart(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_best best = {.prior.spread = mhe_node_at(s, 0)->spread, .cost = e->work.cost};
    mhe_real estimate[MHE_NP], arrival[MHE_NP];
    const mhe_real old_cost = best.cost;
    const int may_forget = mhe_spend_trust(s) && MHE_N_ESTIMATES > MHE_N_STATES;
    mhe_point_copy(estimate, mhe_node_at(s, 0)->z);
    mhe_point_copy(arrival, s->arrival);
    mhe_point_copy(best.prior.mean, s->arrival);
    mhe_exchange_best(e, 1);

    for (int forgets = 0; forgets <= may_forget; ++forgets) {
        const mhe_real ceiling = best.cost - (mhe_real)(forgets * MHE_CLEARLY_BETTER);
        const int fresh = forgets ? MHE_N_ESTIMATES : MHE_N_STATES;
        if (forgets) mhe_factor_diagonal(&mhe_node_at(s, 0)->spread, s->settings.prior_variance, 1);
        else mhe_factor_forget_states(&mhe_node_at(s, 0)->spread, s->settings.prior_variance);
        for (int centre = 0; centre < 2 && !(centre && best.agrees); ++centre) {
            mhe_start_node(s, 0, centre == 0 ? s->guess : estimate);
            mhe_point_copy(s->arrival, mhe_node_at(s, 0)->z);
            for (int i = fresh; i < MHE_NE; ++i) mhe_point_set(s->arrival, i, arrival[i]);
            mhe_try_draws(e, fresh, old_cost, ceiling, &best);
        }
    }
    mhe_point_copy(s->arrival, best.prior.mean);
    mhe_node_at(s, 0)->spread = best.prior.spread;
    mhe_exchange_best(e, 0);
    mhe_outdate(e, 0);
    if (best.is_new) mhe_watch_afresh(s);
    /* When restarts do not help, the model is at fault, and they are tried less often. That is not known while
     * the parameters have been kept. */
    const int longest = MHE_N_ESTIMATES > MHE_N_STATES && !may_forget ? 2 : MHE_LONGEST_WAIT;
    if (best.agrees) s->patience = s->settings.patience;
    else s->patience = s->patience < longest * s->settings.patience ? 2 * s->patience : longest * s->settings.patience;
    return mhe_solve(e, s->settings.max_iterations);
}

/* After a good solve. Returns whether it restarted, and then updates the status. */
int mhe_restart_if_lost(mhe_estimator *e, mhe_status *status) {
    mhe_state *s = &e->state;
    const mhe_real misfit = mhe_misfit(e);
    if (misfit <= 1) {
        s->disagreements = 0;
        s->patience = s->settings.patience;
        return 0;
    }
    /* Real noise has bursts. An estimator that has long fitted waits them out. */
    const int is_mild = misfit <= MHE_MILD_MISFIT && s->trust >= MHE_TRUST_SPENT;
    if (++s->disagreements < s->patience + is_mild * MHE_TRUST_SPENT) return 0;
    s->disagreements = 0;
    *status = mhe_restart(e);
    return 1;
}
