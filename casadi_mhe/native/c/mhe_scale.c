/* What counts as a large or a negligible step in each variable, whatever its unit and its offset. */
#include "mhe_internal.h"

#define MHE_SCALE_IN_STD 100
#define MHE_UNSTATED_NOISE MHE_REAL(0.01) /* of the readings' range */

/* Each variable's magnitude, and the sensors' noise in the unit of the rows; 0 where that cannot be told. */
void mhe_scale_by_size(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_real low[MHE_NZ], high[MHE_NZ], range = 0;
    mhe_copy(low, mhe_node_at(s, 0)->z);
    mhe_copy(high, low);
    for (int j = 1; j < s->nodes; ++j)
        for (int i = 0; i < MHE_NZ; ++i) {
            low[i] = mhe_min(low[i], mhe_node_at(s, j)->z[i]);
            high[i] = mhe_max(high[i], mhe_node_at(s, j)->z[i]);
        }
    for (int i = 0; i < MHE_NZ; ++i) {
        e->work.size[i] = mhe_max(high[i], -low[i]);
        e->work.range[i] = high[i] - low[i];
        e->work.scale[i] = mhe_max(s->settings.typical[i], e->work.size[i]);
    }
    for (int c = 0; !MHE_COVARIANCE_KIND && c < MHE_N_OUTPUTS; ++c) {
        mhe_real least = INFINITY, most = -INFINITY;
        for (int j = 0; j < s->nodes; ++j) {
            least = mhe_min(mhe_node_at(s, j)->target[c], least);
            most = mhe_max(mhe_node_at(s, j)->target[c], most);
        }
        range = mhe_max(range, most - least);
    }
    e->work.noise = MHE_COVARIANCE_KIND ? 1 : MHE_UNSTATED_NOISE * range;
}

/* The rounding in a row's target, at most. */
mhe_real mhe_row_rounding(const mhe_estimator *e) {
    mhe_real largest = 0;
    for (int j = 0; j < e->state.nodes; ++j) {
        const mhe_node *node = mhe_node_at(&e->state, j);
        const mhe_stage *stage = mhe_stage_at(e, j);
        for (int r = 0; r < stage->output_rows; ++r) {
            const mhe_row *row = &stage->row[r];
            mhe_real sum = mhe_abs(node->target[row->channel]) * node->weight[row->channel];
            for (int i = 0; i < MHE_NE; ++i) sum += mhe_abs(row->gradient[i]) * e->work.size[i];
            largest = mhe_max(largest, sum / row->variance);
        }
    }
    return MHE_EPSILON * largest;
}

/* Once the sweep has the covariance: a magnitude that is mostly offset gives way to the variable's range or its
 * uncertainty, and `grain` is the step that rounding alone can cause. */
void mhe_scale_by_spread(mhe_estimator *e) {
    mhe_work *work = &e->work;
    mhe_real variance[MHE_NZ];
    mhe_factor_variances(&work->posterior, variance);
    for (int i = 0; i < MHE_NZ; ++i) {
        const mhe_real std = work->determined ? mhe_sqrt(variance[i]) : 0;
        const mhe_real cap = mhe_max(work->range[i], MHE_SCALE_IN_STD * work->noise * std);
        const mhe_real grain = 4 * MHE_EPSILON * work->size[i];
        work->grain[i] = grain + 8 * work->rounding * std;
        if (work->noise * std > 0) work->scale[i] = mhe_min(work->scale[i], mhe_max(cap, 1000 * grain));
    }
#if MHE_N_EQUALITIES /* a variable that they all but fix must still be able to follow the others */
    const mhe_real *typical = e->state.settings.typical;
    mhe_real share = 0;
    for (int i = 0; i < MHE_NZ; ++i)
        share = mhe_max(share, (mhe_real)mhe_shape.in_equality[i] * work->scale[i] / typical[i]);
    for (int i = 0; i < MHE_NZ; ++i)
        if (mhe_shape.in_equality[i]) work->scale[i] = mhe_max(work->scale[i], mhe_min(share, 1) * typical[i]);
#endif
}

/* The largest step over its variable's scale; not finite if any step is not. */
mhe_real mhe_step_size(const mhe_estimator *e) {
    mhe_real largest[MHE_NZ] = {0}, sum[MHE_NZ] = {0}, size = 0;
    for (int j = 0; j < e->state.nodes; ++j)
        for (int i = 0; i < MHE_NZ; ++i) {
            largest[i] = mhe_max(largest[i], mhe_abs(mhe_stage_at(e, j)->step[i]));
            sum[i] += mhe_stage_at(e, j)->step[i];
        }
    for (int i = 0; i < MHE_NZ; ++i) size = mhe_max(size, (largest[i] - e->work.grain[i]) / e->work.scale[i]);
    return mhe_all_finite(sum, MHE_NZ) ? size : NAN;
}
