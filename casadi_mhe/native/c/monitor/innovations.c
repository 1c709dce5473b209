/* Tests every reading against its prediction, sensor by sensor. nlp/monitor/innovations.py has the tests. */
#include "monitor.h"

#define MHE_INNOVATIONS_ARE_INDEPENDENT (MHE_HAS_PRIOR && MHE_STRIDE == 1 && !MHE_ADAPTIVE)

static int mhe_outliers_in_a_row(const mhe_sensor_record *sensor) {
    return sensor->outliers_in_a_row < 0 ? -sensor->outliers_in_a_row : sensor->outliers_in_a_row;
}

static void mhe_count_outlier(mhe_sensor_record *sensor, mhe_real normalised, mhe_real limit) {
    int side = 0;
    if (mhe_abs(normalised) > limit) side = normalised > 0 ? 1 : -1;
    const int continues_run = side * sensor->outliers_in_a_row > 0;
    if (!continues_run) {
        sensor->outliers_in_a_row = 0;
        sensor->samples_since_first_outlier = 0;
    }
    if (mhe_outliers_in_a_row(sensor) < MHE_LARGEST_COUNT) sensor->outliers_in_a_row += side;
}

static void mhe_after_gated(mhe_sensor_record *sensor, mhe_real normalised) {
    mhe_count_outlier(sensor, normalised, 0);
    sensor->latest = mhe_outliers_in_a_row(sensor) > 1 ? normalised : 0;
}

void mhe_test_reading(mhe_sensor_record *sensors, const mhe_sample *sample, int output, int age) {
    mhe_sensor_record *sensor = &sensors[output];
    if (isnan(sample->y[output])) {
        const mhe_real gated = mhe_interpreted(sample, MHE_AT_GATED, output);
        if (gated != 0) mhe_after_gated(sensor, gated);
        return;
    }
    const mhe_real sensor_std = sample->values[MHE_AT_STD + output];
    const mhe_real innovation = sample->y[output] - sample->predicted[output];
    const mhe_real variance = sample->predicted_variance[output] + sensor_std * sensor_std;
    const mhe_real normalised = innovation / mhe_sqrt(variance);

    const int spacing = mhe_larger(sensor->samples_since_reading - age, 1); /* since this sensor's reading before */
    sensor->samples_since_reading = mhe_smaller(age, sensor->samples_since_reading);
    if (mhe_abs(innovation) > MHE_FAR_INNOVATION * sensor_std) mhe_count_up(&sensor->far_in_a_row);
    else sensor->far_in_a_row = 0;
    if (MHE_ADAPTIVE && isfinite(innovation))
        sensor->correction += sensor->gain * (innovation / sensor_std - sensor->correction);
    if (isnan(normalised)) { /* there was no covariance */
        sensor->latest = 0;
        return;
    }

    const mhe_real fading = 1 - 1 / MHE_REAL(MHE_BIAS_MEMORY * mhe_larger(MHE_HORIZON, MHE_SHORTEST_BIAS_WINDOW));
    const mhe_real clipped = mhe_max(mhe_min(normalised, MHE_FAR_INNOVATION), -MHE_FAR_INNOVATION);
    const mhe_real of_estimate = sample->predicted_variance[output] / variance;
    const mhe_real shared = MHE_INNOVATIONS_ARE_INDEPENDENT ? 0 : of_estimate;
    const int on_their_way = MHE_INNOVATIONS_ARE_INDEPENDENT ? age / spacing : 0;
    sensor->latest = normalised;
    sensor->fading_sum = fading * sensor->fading_sum + clipped;
    sensor->independent_variance = fading * fading * sensor->independent_variance + 1 - shared;
    sensor->independent_variance += MHE_REAL(2 * on_their_way) * of_estimate;
    sensor->correlated_std = fading * sensor->correlated_std + mhe_sqrt(shared);
    mhe_count_outlier(sensor, normalised, MHE_FAR_INNOVATION);
}

void mhe_test_newest(mhe_sensor_record *sensors, const mhe_sample *sample) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        mhe_count_up(&sensors[i].samples_since_reading);
        mhe_count_up(&sensors[i].samples_since_first_outlier);
        mhe_test_reading(sensors, sample, i, 0);
    }
}

/* Under Huber's loss one outlier is expected, unless no reading has followed it for a whole window. */
static int mhe_is_excused(const mhe_state *s, int output) {
    const mhe_sensor_record *sensor = &s->sensor[output];
    if (!MHE_HAS_HUBER || mhe_outliers_in_a_row(sensor) > 1 || sensor->samples_since_reading > MHE_SPAN) return 0;
    const mhe_sample *sample = mhe_sample_at(s, mhe_slot_of_age(s, sensor->samples_since_reading));
    const mhe_real sensor_std = sample->values[MHE_AT_STD + output];
    const mhe_real largest_move = s->settings.huber * mhe_sqrt(sample->predicted_variance[output]) / sensor_std;
    return largest_move <= MHE_FAR_INNOVATION;
}

int mhe_innovation_doubts(const mhe_state *s) {
    int doubts = 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        const mhe_sensor_record *sensor = &s->sensor[i];
        const int is_unexpected = mhe_abs(sensor->latest) > MHE_UNEXPECTED_INNOVATION;
        if (is_unexpected && !mhe_is_excused(s, i)) doubts |= MHE_DOUBT_UNEXPECTED;
        const mhe_real variance_of_sum = sensor->independent_variance + sensor->correlated_std * sensor->correlated_std;
        if (sensor->fading_sum * sensor->fading_sum > MHE_BIAS_LIMIT * MHE_BIAS_LIMIT * variance_of_sum)
            doubts |= MHE_DOUBT_BIASED;
    }
    return doubts;
}

static int mhe_is_step(const mhe_sensor_record *sensor) {
    return mhe_outliers_in_a_row(sensor) > 1 && sensor->samples_since_first_outlier >= MHE_SPAN;
}

void mhe_open_sides(const mhe_sensor_record *sensors, mhe_real *sides) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        sides[i] = 0;
        if (mhe_is_step(&sensors[i])) sides[i] = sensors[i].outliers_in_a_row > 0 ? 1 : -1;
    }
}

int mhe_stepped_output(const mhe_sensor_record *sensors, const mhe_sample *sample) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
#if MHE_HAS_GATES
        if (!MHE_HAS_HUBER && !mhe_shape.has_gate[i]) continue;
#endif
        if (mhe_is_step(&sensors[i]) && !isnan(sample->y[i])) return i;
    }
    return -1;
}

int mhe_has_drop_out(const mhe_sensor_record *sensors) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i)
        if (sensors[i].samples_since_reading > MHE_SPAN + MHE_STRIDE) return 1;
    return 0;
}

int mhe_has_been_far_off(const mhe_sensor_record *sensors) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i)
        if (sensors[i].far_in_a_row >= MHE_HORIZON) return 1;
    return 0;
}

int mhe_calls_for_correction(const mhe_sensor_record *sensors) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i)
        if (mhe_abs(sensors[i].correction) > MHE_LARGE_CORRECTION * mhe_sqrt(sensors[i].gain)) return 1;
    return 0;
}

void mhe_innovations_after_solve(mhe_state *s) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) s->sensor[i].far_in_a_row = 0;
    if (!MHE_ADAPTIVE || !MHE_IS_DISTURBED) return;
    mhe_sample sample = *mhe_node_sample(s, s->window.count - 1);
    mhe_signal_clear_lines(&sample);
    mhe_real unused[MHE_N_OUTPUTS], variance[MHE_N_OUTPUTS];
    mhe_predict_outputs(&sample, s->current.belief.mean, mhe_current_covariance(s), unused, variance);
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        const mhe_real sensor_std = sample.values[MHE_AT_STD + i];
        s->sensor[i].gain = isnan(variance[i]) ? 0 : mhe_min(variance[i] / (sensor_std * sensor_std), 1);
        s->sensor[i].correction = 0;
    }
}

void mhe_innovations_start_afresh(mhe_sensor_record *sensors) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i)
        sensors[i] = (mhe_sensor_record){.samples_since_reading = sensors[i].samples_since_reading};
}
