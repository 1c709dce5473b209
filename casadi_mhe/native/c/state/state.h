/* What lasts from one sample to the next, and how it is saved. mhe_types.h has the records. */
#ifndef MHE_STATE_H
#define MHE_STATE_H

#include "../window/window.h"

/* The current estimate's covariance, or NULL if there is none. */
#define mhe_current_covariance(s) ((s)->current.has_covariance ? &(s)->current.belief.covariance : NULL)

#define MHE_OLDER_CHECKPOINT (MHE_ADAPTIVE ? 1 : 0) /* only the adaptive policy has room for two */

/* ---- current.c ---- */

/* A directly measured state with no guess of its own has its latest reading as one. */
MHE_PRIVATE void mhe_guess_from_readings(mhe_current_estimate *current, const mhe_settings *settings,
                                         const mhe_real *y);
/* The guess, within the bounds of those values, and the prior's covariance. */
MHE_PRIVATE void mhe_first_belief(const mhe_state *s, const mhe_real *values, mhe_belief *belief);
/* Count one more sample since the newest node and the checkpoints. */
MHE_PRIVATE void mhe_count_sample(mhe_state *s);
/* After a sample at which there was no solve. */
MHE_PRIVATE void mhe_keep_checkpoint(mhe_current_estimate *current);

#endif
