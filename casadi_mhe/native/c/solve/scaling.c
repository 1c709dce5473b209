/* What counts as a large or a negligible step in each variable, whatever its unit and its offset.
 *
 *     scale = max(typical size, largest |z| over the window),  but at most  max(range of z, SCALE_IN_STD stds)
 *
 * Gauss-Newton's step does not depend on the units, so only the tests of convergence, the line search and the bounds
 * use this. The rule is our own, for the cases that nlp/solve/scaling.py names. */
#include "solve.h"

/* The largest range of one output's readings over the window. */
static mhe_real mhe_range_of_readings(const mhe_state *s) {
    mhe_real range = 0;
    for (int c = 0; c < MHE_N_OUTPUTS; ++c) {
        mhe_real least = INFINITY;
        mhe_real most = -INFINITY;
        for (int j = 0; j < s->window.count; ++j) {
            least = mhe_min(mhe_node_at(s, j)->target[c], least);
            most = mhe_max(mhe_node_at(s, j)->target[c], most);
        }
        range = mhe_max(range, most - least);
    }
    return range;
}

void mhe_scale_by_size(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_scales *scales = &e->work.scales;
    mhe_real low[MHE_NZ], high[MHE_NZ];
    mhe_copy(low, mhe_node_at(s, 0)->z);
    mhe_copy(high, low);
    for (int j = 1; j < s->window.count; ++j)
        for (int i = 0; i < MHE_NZ; ++i) {
            low[i] = mhe_min(low[i], mhe_node_at(s, j)->z[i]);
            high[i] = mhe_max(high[i], mhe_node_at(s, j)->z[i]);
        }
    for (int i = 0; i < MHE_NZ; ++i) {
        scales->size[i] = mhe_max(high[i], -low[i]);
        scales->range[i] = high[i] - low[i];
        scales->scale[i] = mhe_max(s->settings.typical[i], scales->size[i]);
    }
    scales->noise = MHE_NOISE_IS_STATED ? 1 : MHE_UNSTATED_NOISE * mhe_range_of_readings(s);
}

mhe_real mhe_row_rounding(const mhe_estimator *e) {
    mhe_real largest = 0;
    for (int j = 0; j < e->state.window.count; ++j) {
        const mhe_node *node = mhe_node_at(&e->state, j);
        const mhe_stage *stage = mhe_stage_at(e, j);
        for (int r = 0; r < stage->output_rows; ++r) {
            const mhe_row *row = &stage->row[r];
            mhe_real terms = mhe_abs(node->target[row->channel]) * node->weight[row->channel];
            for (int i = 0; i < MHE_NE; ++i) terms += mhe_abs(row->gradient[i]) * e->work.scales.size[i];
            largest = mhe_max(largest, terms / row->variance);
        }
    }
    return MHE_EPSILON * largest;
}

void mhe_scale_by_std(mhe_estimator *e) {
    mhe_scales *scales = &e->work.scales;
    mhe_real variance[MHE_NZ];
    mhe_ud_variances(&e->work.posterior, variance);
    for (int i = 0; i < MHE_NZ; ++i) {
        const mhe_real std = e->work.is_determined ? mhe_sqrt(variance[i]) : 0;
        const mhe_real rounding = 4 * MHE_EPSILON * scales->size[i];
        const mhe_real most = mhe_max(scales->range[i], MHE_SCALE_IN_STD * scales->noise * std);
        scales->rounding_step[i] = rounding + 8 * scales->row_rounding * std;
        if (scales->noise * std > 0)
            scales->scale[i] = mhe_min(scales->scale[i], mhe_max(most, MHE_LEAST_SCALE * rounding));
    }
#if MHE_N_EQUALITIES /* a variable that they all but fix must still be able to follow the others */
    const mhe_real *typical = e->state.settings.typical;
    mhe_real share = 0;
    for (int i = 0; i < MHE_NZ; ++i)
        if (mhe_shape.in_equality[i]) share = mhe_max(share, scales->scale[i] / typical[i]);
    for (int i = 0; i < MHE_NZ; ++i)
        if (mhe_shape.in_equality[i]) scales->scale[i] = mhe_max(scales->scale[i], mhe_min(share, 1) * typical[i]);
#endif
}

mhe_real mhe_step_size(const mhe_estimator *e) {
    const mhe_scales *scales = &e->work.scales;
    mhe_real largest[MHE_NZ] = {0};
    mhe_real sum[MHE_NZ] = {0}; /* which is finite only if every step is */
    for (int j = 0; j < e->state.window.count; ++j)
        for (int i = 0; i < MHE_NZ; ++i) {
            largest[i] = mhe_max(largest[i], mhe_abs(mhe_stage_at(e, j)->step[i]));
            sum[i] += mhe_stage_at(e, j)->step[i];
        }
    mhe_real size = 0;
    for (int i = 0; i < MHE_NZ; ++i) size = mhe_max(size, (largest[i] - scales->rounding_step[i]) / scales->scale[i]);
    return mhe_all_finite(sum, MHE_NZ) ? size : NAN;
}

mhe_real mhe_violation(const mhe_estimator *e) {
    const mhe_scales *scales = &e->work.scales;
    mhe_real worst = 0;
    for (int c = 0; c < MHE_N_CONSTRAINTS; ++c)
        for (int j = 0; j < e->state.window.count; ++j) {
            const mhe_stage *stage = mhe_stage_at(e, j);
            const mhe_row *row = &stage->row[mhe_row_of_constraint(stage, c)];
            mhe_real scale = MHE_SMALLEST;
            mhe_real excess = c < MHE_N_EQUALITIES ? mhe_abs(row->target) : row->target;
            for (int i = 0; i < MHE_NE; ++i) {
                const mhe_real slope = mhe_abs(row->gradient[i]);
                scale += slope * scales->scale[i];
                excess -= 32 * MHE_EPSILON * slope * mhe_max(scales->size[i], e->state.settings.typical[i]);
            }
            if (isnan(excess)) return NAN;
            worst = mhe_max(worst, excess / scale);
        }
    return worst;
}
