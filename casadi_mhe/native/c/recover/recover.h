/* Failures and restarts. The twin of each file, in nlp/recover/, explains its rule. */
#ifndef MHE_RECOVER_H
#define MHE_RECOVER_H

#include "../output/output.h"

#define MHE_HAS_PARAMETERS (MHE_NN > MHE_NX)

/* Keep the nodes while other starts are tried, and go back to them. */
static inline void mhe_keep_best_nodes(mhe_estimator *e) {
    for (int j = 0; j < e->state.window.count; ++j) {
        mhe_stage *stage = mhe_stage_at(e, j);
        memcpy(stage->best_z, mhe_node_at(&e->state, j)->z, sizeof stage->best_z);
        memcpy(stage->best_costate, mhe_node_at(&e->state, j)->costate, sizeof stage->best_costate);
    }
}

static inline void mhe_restore_best_nodes(mhe_estimator *e) {
    for (int j = 0; j < e->state.window.count; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        memcpy(mhe_node_at(&e->state, j)->z, stage->best_z, sizeof stage->best_z);
        memcpy(mhe_node_at(&e->state, j)->costate, stage->best_costate, sizeof stage->best_costate);
    }
}

/* ---- trust.c ---- */

#define MHE_RESTART_PRICE (MHE_TRUST_PER_RESTART * MHE_HORIZON)

MHE_PRIVATE void mhe_earn_trust(mhe_recovery *recovery, mhe_real misfit);
MHE_PRIVATE int mhe_can_pay_for_restart(const mhe_recovery *recovery);
MHE_PRIVATE int mhe_trust_is_high(const mhe_recovery *recovery);
/* Returns whether there was enough, so that the parameters are kept. */
MHE_PRIVATE int mhe_pay_for_restart(mhe_recovery *recovery);

/* ---- failure.c ---- */

MHE_PRIVATE void mhe_recovery_after_solve(mhe_recovery *recovery, mhe_real misfit);
MHE_PRIVATE void mhe_recovery_after_failure(mhe_state *s);

/* ---- off_bounds.c ---- */

/* After a solve that ended with this status. Returns that of the better solution. */
MHE_PRIVATE mhe_status mhe_solve_again_if_stuck(mhe_estimator *e, mhe_status status);
/* Before a solve. */
MHE_PRIVATE void mhe_start_inside_if_stuck(mhe_estimator *e);

/* ---- lasting_step.c ---- */

MHE_PRIVATE void mhe_follow_lasting_step(mhe_estimator *e);

/* ---- first_window.c ---- */

/* After a usable solve. Returns the status of the best solution. */
MHE_PRIVATE mhe_status mhe_search_if_unsure(mhe_estimator *e, mhe_status status);

/* ---- multistart.c ---- */

/* After a usable solve. Returns whether it restarted, and then updates the status. */
MHE_PRIVATE int mhe_restart_if_lost(mhe_estimator *e, mhe_status *status);

#endif
