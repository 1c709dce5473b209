/* Turns a node's readings into whitened, linearised rows. */
#include "mhe_internal.h"

/* The outputs, and the variance that `spread` gives them, or NaN. Returns whether the outputs are finite. */
int mhe_predict_outputs(const mhe_sample *sample, const mhe_real *z, const mhe_factor *spread, mhe_real *outputs,
                        mhe_real *variance) {
    mhe_real present[MHE_N_OUTPUTS], channels[MHE_N_CHANNELS], gradients[MHE_N_CHANNELS * MHE_NZ];
    mhe_presence(sample, present);
    mhe_model_sense(z, sample->u, sample->values, present, &sample->interval, channels, gradients);
    memcpy(outputs, channels, MHE_N_OUTPUTS * sizeof *outputs);
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        mhe_real share[MHE_NZ], weighted[MHE_NZ];
        variance[i] = NAN;
        if (!spread) continue;
        mhe_multiply_transposed(share, &spread->u, &gradients[i * MHE_NZ], 1);
        mhe_times(weighted, spread->d, share);
        variance[i] = mhe_dot(weighted, share);
    }
    return mhe_all_finite(outputs, MHE_N_OUTPUTS);
}

/* Run the filters on the sample's readings. `target` receives the readings, then the filtered readings. */
void mhe_filter_readings(const mhe_sample *sample, mhe_real *next_filter, mhe_real *target) {
    memcpy(target, sample->y, sizeof sample->y);
    if (MHE_N_FILTER_STATES == 0) return;
    mhe_real present[MHE_N_OUTPUTS];
    mhe_presence(sample, present);
    mhe_model_filter(sample->filter, sample->y, present, &sample->interval, next_filter, target + MHE_N_OUTPUTS);
    for (int c = MHE_N_OUTPUTS; c < MHE_N_CHANNELS; ++c)
        if (isnan(sample->y[mhe_shape.channel_output[c]])) target[c] = NAN;
}

/* Whiten the output rows by the Cholesky factor of the correlation of just the outputs that were read. */
static void mhe_decorrelate(const mhe_state *s, mhe_stage *stage, int position, int linearises) {
    enum { size = MHE_N_WEIGHTS ? MHE_N_OUTPUTS : 1 };
    const mhe_real *covariance = &s->settings.correlation[(MHE_N_WEIGHTS > 1 ? position : 0) * size * size];
    mhe_real root[size][size];
    for (int i = 0; i < size && i < stage->output_rows; ++i) {
        mhe_row *row = &stage->row[i];
        mhe_real variance = covariance[row->channel * size + row->channel];
        for (int j = 0; j < i; ++j) {
            mhe_real entry = covariance[row->channel * size + stage->row[j].channel];
            for (int k = 0; k < j; ++k) entry -= root[i][k] * root[j][k];
            root[i][j] = entry / root[j][j];
            variance -= root[i][j] * root[i][j];
            row->target -= root[i][j] * stage->row[j].target;
            if (linearises) mhe_add(row->gradient, -root[i][j], stage->row[j].gradient);
        }
        root[i][i] = mhe_sqrt(variance);
        row->target /= root[i][i];
        for (int k = 0; linearises && k < MHE_NZ; ++k) row->gradient[k] /= root[i][i];
    }
}

/* Fill the stage's rows for node `index` at z, which has the weight W_position. Unless it `linearises`, they keep
 * their gradients. Returns their cost. */
mhe_real mhe_measure(const mhe_state *s, int index, const mhe_real *z, int position, int linearises, mhe_stage *stage) {
    const mhe_node *node = mhe_node_at(s, index);
    const mhe_sample *sample = &s->history[node->slot];
    mhe_real present[MHE_N_OUTPUTS], channels[MHE_N_CHANNELS], gradients[MHE_N_CHANNELS * MHE_NZ], cost = 0;
    mhe_real unused[MHE_ROOM(MHE_N_FILTER_STATES)];
    int rows = 0, output_rows = 0;
    mhe_presence(sample, present);
    if (linearises) mhe_model_sense(z, sample->u, sample->values, present, &sample->interval, channels, gradients);
    else mhe_model_channels(z, sample->u, sample->values, present, &sample->interval, channels, unused);
    for (int c = 0; c < MHE_N_CHANNELS; ++c) {
        if (isnan(node->target[c])) continue;
        const mhe_real weight = node->weight[c];
        mhe_row *row = &stage->row[rows];
        row->target = weight * (node->target[c] - channels[c]);
        if (linearises) mhe_scale(row->gradient, weight, &gradients[c * MHE_NZ]);
        row->channel = c;
        ++rows;
        output_rows += c < MHE_N_OUTPUTS;
    }
    memcpy(stage->fitted, channels, sizeof stage->fitted);
    stage->output_rows = output_rows;
    stage->rows = stage->channel_rows = rows;
    if (MHE_N_WEIGHTS) mhe_decorrelate(s, stage, position, linearises);
    for (int r = 0; r < rows; ++r) {
        /* Huber's loss is a reweighting: an outlier counts as a reading with a larger variance. */
        const mhe_real size = mhe_abs(stage->row[r].target), huber = s->settings.huber;
        const int outlier = MHE_HAS_HUBER && size > huber;
        if (linearises) stage->row[r].first_target = stage->row[r].target;
        stage->row[r].variance = outlier ? size / huber : 1;
        cost += outlier ? huber * (2 * size - huber) : size * size;
    }
    return cost;
}

/* Pass the sample in `slot` through the filters. If that is not finite they start afresh, and it returns 0. */
int mhe_advance_filters(mhe_state *s, int slot) {
    mhe_real target[MHE_N_CHANNELS];
    memcpy(s->history[slot].filter, s->filter, sizeof s->filter);
    mhe_filter_readings(&s->history[slot], s->filter, target);
    if (mhe_all_finite(s->filter, MHE_N_FILTER_STATES)) return 1;
    memcpy(s->filter, s->settings.filter_start, sizeof s->filter);
    return 0;
}
