/* The chi-square test of a solved window. nlp/monitor/misfit.py has the formulas. */
#include "monitor.h"

static mhe_real mhe_chi_square_limit(int freedom) {
    const mhe_real count = (mhe_real)mhe_larger(freedom, 1);
    const mhe_real variance = 2 / (9 * count);
    const mhe_real root = 1 - variance + MHE_MISFIT_QUANTILE * mhe_sqrt(variance);
    return count * root * root * root;
}

mhe_real mhe_misfit(const mhe_estimator *e) {
    if (!MHE_NOISE_IS_STATED) return NAN;
    const int nodes = e->state.window.count;
    const mhe_real cap = MHE_HAS_HUBER ? mhe_max(e->state.settings.huber, MHE_FAR_INNOVATION) : INFINITY;
    mhe_real costs[MHE_N_OUTPUTS] = {0};
    int readings[MHE_N_OUTPUTS] = {0};
    for (int j = 0; j < nodes; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        for (int r = 0; r < stage->output_rows; ++r) {
            const mhe_row *row = &stage->row[r];
            const int output = MHE_N_OUTPUTS > 1 ? row->channel : 0;
            costs[output] += mhe_min(row->target * row->target, cap * cap);
            ++readings[output];
        }
    }

    mhe_real chi_square = e->work.disturbance_cost;
    mhe_real worst_sensor = 0;
    int freedom = MHE_N_EQUALITIES * nodes - MHE_N_DIFFUSE;
    if (MHE_N_FILTER_STATES) freedom += MHE_NN;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        chi_square += costs[i];
        freedom += readings[i];
        if (MHE_N_OUTPUTS > 1) worst_sensor = mhe_max(worst_sensor, costs[i] / mhe_chi_square_limit(readings[i]));
    }
    return mhe_max(worst_sensor, chi_square / mhe_chi_square_limit(freedom));
}
