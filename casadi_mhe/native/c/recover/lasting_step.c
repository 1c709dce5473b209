/* Follows a lasting step in a reading under Huber's loss or a gate. nlp/recover/lasting_step.py has the rule. */
#include "recover.h"

void mhe_follow_lasting_step(mhe_estimator *e) {
    mhe_state *s = &e->state;
    const mhe_sample *sample = mhe_newest_sample(s);
    const int output = mhe_stepped_output(s->sensor, sample);
    if (output < 0) return;

    const int keeps_parameters = mhe_pay_for_restart(&s->recovery);
    mhe_ud inflation;
    mhe_ud_diagonal(&inflation, s->settings.prior_variance, 1);
    for (int i = keeps_parameters ? MHE_NX : MHE_NN; i < MHE_NE; ++i) inflation.d[i] = 0;

    mhe_real predicted[MHE_N_OUTPUTS], variance[MHE_N_OUTPUTS];
    mhe_predict_outputs(sample, s->current.belief.mean, &inflation, predicted, variance);
    const mhe_real step = sample->y[output] - predicted[output];
    if (variance[output] > 0) mhe_scale(inflation.d, mhe_max(step * step / variance[output], 1), inflation.d);

    mhe_node *first = mhe_node_at(s, 0);
    mhe_ud_sum(&first->noise, &inflation.u, inflation.d, &first->noise);
    memset(first->costate, 0, sizeof first->costate);
    mhe_invalidate_from(e, 0);
    mhe_monitor_after_restart(s);
}
