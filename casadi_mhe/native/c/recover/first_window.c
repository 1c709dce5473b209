/* Looks for the best minimum of a window that is still growing. nlp/recover/first_window.py has the rule. */
#include "recover.h"

MHE_RARE mhe_status mhe_search_if_unsure(mhe_estimator *e, mhe_status status) {
    mhe_state *s = &e->state;
    if (s->window.count == MHE_HORIZON || !(s->latch.doubts & MHE_DOUBT_NONLINEAR)) return status;
    mhe_real least_cost = e->work.cost;
    mhe_keep_best_nodes(e);
    for (int start = 0; start < MHE_STARTS; ++start) {
        if (!mhe_simulate_from(s, &s->settings.draw[start * MHE_NE], MHE_NE)) continue;
        if (mhe_status_usable(mhe_solve_from_afar(e)) && !e->work.is_unconverged && e->work.cost < least_cost) {
            mhe_keep_best_nodes(e);
            least_cost = e->work.cost;
        }
    }
    mhe_restore_best_nodes(e);
    return mhe_solve(e, s->settings.max_iterations);
}
