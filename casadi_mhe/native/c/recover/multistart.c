/* Escapes a local minimum, by solving the window again from other starts. nlp/recover/multistart.py has the rules. */
#include "recover.h"

/* One restart, and its best window so far. The stages keep that window's nodes. */
typedef struct {
    mhe_real old_arrival[MHE_NP];
    mhe_real old_first_node[MHE_NP];
    mhe_belief arrival;
    mhe_real cost;
    int fits; /* one start has led to a window with no misfit */
} mhe_search;

static void mhe_try_start(mhe_estimator *e, mhe_search *search, const mhe_real *draw, int forgotten) {
    mhe_state *s = &e->state;
    if (!mhe_simulate_from(s, draw, forgotten)) return;
    if (!mhe_status_usable(mhe_solve_from_afar(e))) return;
    if (!(mhe_misfit(e) <= 1 && e->work.cost < search->cost)) return;
    mhe_keep_best_nodes(e);
    mhe_point_copy(search->arrival.mean, s->window.arrival);
    search->arrival.covariance = mhe_node_at(s, 0)->noise;
    search->cost = e->work.cost;
    search->fits = 1;
}

/* The first `forgotten` entries of the estimate get the prior's std again. That is centred first on the guess, and
 * then, for a state that has travelled since the start, on the estimate. */
static void mhe_search_starts(mhe_estimator *e, mhe_search *search, int forgotten) {
    mhe_state *s = &e->state;
    mhe_node *first = mhe_node_at(s, 0);
    if (forgotten > MHE_NX) mhe_ud_diagonal(&first->noise, s->settings.prior_variance, 1);
    else mhe_ud_forget_states(&first->noise, s->settings.prior_variance);
    const mhe_real *const centres[] = {s->current.guess, search->old_first_node};
    for (int centre = 0; centre < 2; ++centre) {
        mhe_start_node(s, 0, centres[centre]);
        mhe_point_copy(s->window.arrival, first->z);
        for (int i = forgotten; i < MHE_NE; ++i) mhe_point_set(s->window.arrival, i, search->old_arrival[i]);
        for (int start = 0; start < MHE_STARTS; ++start)
            mhe_try_start(e, search, &s->settings.draw[start * MHE_NE], forgotten);
        if (search->fits) return;
    }
}

/* When restarts do not help, the model is at fault, and they are tried less often. */
static void mhe_set_patience(mhe_state *s, int has_helped) {
    const int most = MHE_LONGEST_WAIT * s->settings.patience;
    if (has_helped) s->recovery.patience = s->settings.patience;
    else s->recovery.patience = mhe_smaller(2 * s->recovery.patience, most);
}

/* First with what is known of the parameters, and then, if they have lost their trust, without. */
MHE_RARE static mhe_status mhe_restart(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_node *first = mhe_node_at(s, 0);
    const int is_paid_for = mhe_pay_for_restart(&s->recovery);
    mhe_search search = {.cost = e->work.cost, .arrival.covariance = first->noise};
    mhe_point_copy(search.old_arrival, s->window.arrival);
    mhe_point_copy(search.old_first_node, first->z);
    mhe_point_copy(search.arrival.mean, s->window.arrival);
    mhe_keep_best_nodes(e);

    mhe_search_starts(e, &search, MHE_NX);
    if (MHE_HAS_PARAMETERS && !is_paid_for) mhe_search_starts(e, &search, MHE_NN);

    mhe_restore_best_nodes(e);
    mhe_point_copy(s->window.arrival, search.arrival.mean);
    first->noise = search.arrival.covariance;
    mhe_invalidate_from(e, 0);
    if (search.fits) mhe_monitor_after_restart(s);
    mhe_set_patience(s, search.fits);
    return mhe_solve(e, s->settings.max_iterations);
}

int mhe_restart_if_lost(mhe_estimator *e, mhe_status *status) {
    mhe_recovery *recovery = &e->state.recovery;
    const mhe_real misfit = mhe_misfit(e);
    if (misfit <= 1) {
        recovery->misfits_in_a_row = 0;
        recovery->patience = e->state.settings.patience;
        return 0;
    }
    ++recovery->misfits_in_a_row;
    int patience = recovery->patience;
    if (misfit <= MHE_MILD_MISFIT && mhe_can_pay_for_restart(recovery)) /* wait out a burst of noise */
        patience += MHE_RESTART_PRICE;
    if (recovery->misfits_in_a_row < patience) return 0;
    recovery->misfits_in_a_row = 0;
    *status = mhe_restart(e);
    return 1;
}
