/* Tests every reading against its prediction, sensor by sensor, and gathers the reasons for doubt. */
#include "mhe_internal.h"

#define MHE_FAR 3                   /* in std of the prediction error; a reading counts for no more than this */
#define MHE_TOO_FAR MHE_REAL(4.5)   /* for one reading */
#define MHE_TOO_ONE_SIDED MHE_REAL(4) /* for the fading sum of a sensor's errors */
#define MHE_FADING (1 - 1 / MHE_REAL(2 * (MHE_HORIZON > 5 ? MHE_HORIZON : 5)))
#define MHE_GROSS_MISFIT 4
#define MHE_LONGEST_DOUBT (10 * MHE_HORIZON) /* nodes */
#define MHE_STEP_READINGS 3 /* outliers in a row, on one side and over a whole window, are a step */
/* Only when every reading goes into a Kalman update are the prediction errors independent. */
#define MHE_ERRORS_ARE_WHITE (MHE_HAS_PRIOR && MHE_STRIDE == 1 && !MHE_ADAPTIVE)

/* Leave the outputs that the live estimate predicts in the newest sample. Returns whether they are finite. */
int mhe_expect(mhe_state *s) {
    mhe_sample *sample = &s->history[s->newest];
    return mhe_predict_outputs(sample, s->live.mean, s->has_covariance ? &s->live.spread : NULL, sample->predicted,
                               sample->variance);
}

/* The sample has a new reading of this output, `age` samples ago. */
void mhe_watch(mhe_state *s, const mhe_sample *sample, int output, int age) {
    mhe_channel *channel = &s->channel[output];
    const mhe_real std = sample->values[MHE_AT_STD + output], variance = sample->variance[output] + std * std;
    const mhe_real error = (sample->y[output] - sample->predicted[output]) / mhe_sqrt(variance);
    channel->silence = age < channel->silence ? age : channel->silence;
    const int is_astray = mhe_abs(sample->y[output] - sample->predicted[output]) > MHE_FAR * std;
    channel->astray = is_astray ? channel->astray + (channel->astray < MHE_LONG_AGO) : 0;
    channel->surprise = isnan(error) ? 0 : error;
    if (isnan(error)) return;
    const mhe_real common = MHE_ERRORS_ARE_WHITE ? 0 : sample->variance[output] / variance;
    channel->sum = MHE_FADING * channel->sum + mhe_max(mhe_min(error, MHE_FAR), -MHE_FAR);
    channel->own_variance = MHE_FADING * MHE_FADING * channel->own_variance + 1 - common;
    channel->common_std = MHE_FADING * channel->common_std + mhe_sqrt(common);

    const int side = (error > MHE_FAR) - (error < -MHE_FAR);
    if (side * channel->run <= 0) channel->run = channel->run_age = 0;
    channel->run += side * channel->run < MHE_LONG_AGO ? side : 0;
}

/* A sample has passed. */
void mhe_watch_newest(mhe_state *s) {
    const mhe_sample *sample = &s->history[s->newest];
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        mhe_channel *channel = &s->channel[i];
        channel->silence += channel->silence < MHE_LONG_AGO;
        channel->run_age += channel->run_age < MHE_LONG_AGO;
        if (!isnan(sample->y[i])) mhe_watch(s, sample, i, 0);
    }
}

/* The output whose outliers have lasted so long that they are a step, or -1. */
int mhe_stepped_output(const mhe_state *s) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        const mhe_channel *channel = &s->channel[i];
        const int readings = channel->run < 0 ? -channel->run : channel->run;
        if (readings >= MHE_STEP_READINGS && channel->run_age >= MHE_SPAN && !isnan(s->history[s->newest].y[i]))
            return i;
    }
    return -1;
}

/* The estimator has given up what it knew, and with it goes the evidence against that. */
void mhe_watch_afresh(mhe_state *s) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) s->channel[i] = (mhe_channel){.silence = s->channel[i].silence};
    memset(s->arrival_bend, 0, sizeof s->arrival_bend);
    s->probes = 1;
    s->awaited = 0;
    mhe_await_support(s, MHE_DOUBT_UNSUPPORTED, MHE_HORIZON);
}

/* The doubt holds until this many nodes, and more than there are unknowns, have had readings that fit. */
void mhe_await_support(mhe_state *s, int doubt, int nodes) {
    nodes = nodes > MHE_N_ESTIMATES ? nodes : MHE_N_ESTIMATES + 1;
    s->awaited = nodes > s->awaited ? nodes : s->awaited;
    s->awaiting |= doubt;
}

/* After a sample that was solved, or that the adaptive policy found no fault with. The arrival cost takes in
 * a gross disagreement and does not show it, so that is held against the estimate for as long again. */
void mhe_count_support(mhe_state *s, const mhe_sample *sample) {
    const int disagreement = mhe_disagreement(s);
    const int is_gross = s->misfit > MHE_GROSS_MISFIT || (disagreement & MHE_DOUBT_BIASED);
    if (!mhe_has_reading(sample)) return;
    if (MHE_HAS_PRIOR && is_gross && s->awaited < MHE_LONGEST_DOUBT)
        mhe_await_support(s, MHE_DOUBT_UNSUPPORTED, s->awaited + 1);
    if (s->awaited == 0 || disagreement) return;
    if (--s->awaited == 0) s->awaiting = 0;
}

/* The doubts that readings have raised. Under Huber's loss one outlier is expected, if the next reading is near. */
int mhe_disagreement(const mhe_state *s) {
    int doubt = s->misfit > 1 ? MHE_DOUBT_MISFIT : 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) {
        const mhe_channel *channel = &s->channel[i];
        const int stands = !MHE_HAS_HUBER || channel->run * (mhe_real)channel->run > 1 || channel->silence > MHE_SPAN;
        const mhe_real variance = channel->own_variance + channel->common_std * channel->common_std;
        if (stands && mhe_abs(channel->surprise) > MHE_TOO_FAR) doubt |= MHE_DOUBT_UNEXPECTED;
        if (channel->sum * channel->sum > MHE_TOO_ONE_SIDED * MHE_TOO_ONE_SIDED * variance) doubt |= MHE_DOUBT_BIASED;
    }
    return doubt;
}

/* Whether a sensor has been far off for as many readings as a window holds, however wide the error bars have grown. */
int mhe_is_astray(const mhe_state *s) {
    int astray = 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) astray |= s->channel[i].astray >= MHE_HORIZON;
    return astray;
}

int mhe_doubts(const mhe_state *s) {
    return mhe_disagreement(s) | s->awaiting | (s->coarse > 0 ? MHE_DOUBT_COARSE_STEP : 0) |
           (s->unconverged ? MHE_DOUBT_UNCONVERGED : 0);
}
