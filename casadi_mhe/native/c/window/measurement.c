/* Turns a node's readings into linearised rows with unit noise. nlp/window/measurement.py has the formulas. */
#include "window.h"

int mhe_predict_outputs(const mhe_sample *sample, const mhe_real *z, const mhe_ud *covariance, mhe_real *outputs,
                        mhe_real *variance) {
    mhe_real present[MHE_N_OUTPUTS], channels[MHE_N_CHANNELS], gradients[MHE_N_CHANNELS * MHE_NZ];
    mhe_presence(sample, present);
    mhe_model_channel_gradients(z, sample->signal, sample->values, present, &sample->interval, channels, gradients);
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        outputs[i] = channels[i];
        variance[i] = covariance ? mhe_ud_variance_along(covariance, &gradients[i * MHE_NZ]) : NAN;
    }
    return mhe_all_finite(outputs, MHE_N_OUTPUTS);
}

/* Multiply the output rows by the inverse Cholesky factor of the correlation of just the outputs that were read. */
static void mhe_decorrelate(const mhe_state *s, mhe_stage *stage, int position, mhe_detail detail) {
    enum { size = MHE_N_WEIGHTS ? MHE_N_OUTPUTS : 1 };
    const mhe_real *correlation = &s->settings.correlation[(MHE_N_WEIGHTS > 1 ? position : 0) * size * size];
    mhe_real root[size][size];
    for (int i = 0; i < size && i < stage->output_rows; ++i) {
        mhe_row *row = &stage->row[i];
        mhe_real variance = correlation[row->channel * size + row->channel];
        for (int j = 0; j < i; ++j) {
            mhe_real entry = correlation[row->channel * size + stage->row[j].channel];
            for (int k = 0; k < j; ++k) entry -= root[i][k] * root[j][k];
            root[i][j] = entry / root[j][j];
            variance -= root[i][j] * root[i][j];
            row->target -= root[i][j] * stage->row[j].target;
            if (detail == MHE_WITH_GRADIENTS) mhe_add(row->gradient, -root[i][j], stage->row[j].gradient);
        }
        root[i][i] = mhe_sqrt(variance);
        row->target /= root[i][i];
        if (detail == MHE_WITH_GRADIENTS)
            for (int k = 0; k < MHE_NZ; ++k) row->gradient[k] /= root[i][i];
    }
}

/* Returns the row's cost. Huber's loss is a reweighting: an outlier counts as a reading with a larger variance. */
static inline mhe_real mhe_apply_loss(mhe_row *row, mhe_real threshold) {
    const mhe_real size = mhe_abs(row->target);
    if (MHE_HAS_HUBER && size > threshold) {
        row->variance = size / threshold;
        return threshold * (2 * size - threshold);
    }
    row->variance = 1;
    return size * size;
}

mhe_real mhe_measure(const mhe_state *s, int j, const mhe_real *z, int position, mhe_detail detail, mhe_stage *stage) {
    const mhe_node *node = mhe_node_at(s, j);
    const mhe_sample *sample = mhe_sample_at(s, node->slot);
    mhe_real present[MHE_N_OUTPUTS], channels[MHE_N_CHANNELS], gradients[MHE_N_CHANNELS * MHE_NZ];
    mhe_presence(sample, present);
    if (detail == MHE_WITH_GRADIENTS) {
        mhe_model_channel_gradients(z, sample->signal, sample->values, present, &sample->interval, channels, gradients);
    } else {
        mhe_real unused[MHE_ROOM(MHE_N_FILTER_STATES)];
        mhe_model_channels(z, sample->signal, sample->values, present, &sample->interval, channels, unused);
    }
    memcpy(stage->outputs, channels, sizeof stage->outputs);

    int rows = 0;
    int output_rows = 0;
    for (int c = 0; c < MHE_N_CHANNELS; ++c) {
        if (isnan(node->target[c])) continue;
        const mhe_real weight = node->weight[c];
        mhe_row *row = &stage->row[rows];
        row->channel = c;
        row->target = weight * (node->target[c] - channels[c]);
        if (detail == MHE_WITH_GRADIENTS) mhe_scale(row->gradient, weight, &gradients[c * MHE_NZ]);
        ++rows;
        if (c < MHE_N_OUTPUTS) ++output_rows;
    }
    stage->output_rows = output_rows;
    stage->channel_rows = rows;
    stage->rows = rows;
    if (MHE_N_WEIGHTS) mhe_decorrelate(s, stage, position, detail);

    mhe_real cost = 0;
    for (int r = 0; r < rows; ++r) {
        if (detail == MHE_WITH_GRADIENTS) stage->row[r].first_target = stage->row[r].target;
        cost += mhe_apply_loss(&stage->row[r], s->settings.huber);
    }
    return cost;
}
