/* A sample's signal is its inputs, and whatever else the model takes from it: the std of the noisy inputs, the time,
 * the readings that wrap, and where Newton's method starts for the algebraic states. For most models none of this does
 * anything. mhe_internal.h includes it. */
#ifndef MHE_SIGNAL_H
#define MHE_SIGNAL_H

#define MHE_NO_READING MHE_REAL(2e30)

/* The signals on both sides of an interval, the time since the first, and the time between them. */
typedef struct {
    mhe_real entry[MHE_SPANS ? 2 * MHE_N_SIGNALS + 2 : 1];
} mhe_drive;

/* What drives the model `elapsed` into the interval. */
static inline const mhe_real *mhe_drive_at(mhe_drive *drive, const mhe_sample *from, const mhe_sample *to,
                                           mhe_real elapsed) {
    enum { count = MHE_SPANS * MHE_N_SIGNALS };
    if (!MHE_SPANS) return from->u;
    for (int i = 0; i < count; ++i) {
        drive->entry[i] = from->u[i];
        drive->entry[count + i] = to->u[i];
    }
    drive->entry[2 * count] = elapsed;
    drive->entry[2 * count + MHE_SPANS] = to->interval;
    return drive->entry;
}

static inline void mhe_signal_readings(mhe_sample *sample) {
    for (int i = 0, next = MHE_AT_READING; MHE_N_WRAPPED && i < MHE_N_OUTPUTS; ++i)
        if (mhe_period(i) > 0) sample->u[next++] = isnan(sample->y[i]) ? MHE_NO_READING : sample->y[i];
}

/* Fill in all but the inputs, from the sample's time, readings and values. `before` is NULL for the first. */
static inline void mhe_signal_fill(mhe_sample *sample, const mhe_sample *before) {
    double rest = sample->t;
    for (int i = 0; i < MHE_N_NOISY_INPUTS; ++i) sample->u[MHE_N_INPUTS + i] = sample->values[MHE_AT_INPUT_STD + i];
    for (int i = MHE_AT_TIME; i < MHE_AT_READING; ++i) { /* in parts, which single precision can hold */
        sample->u[i] = (mhe_real)rest;
        rest -= (double)sample->u[i];
    }
    mhe_signal_readings(sample);
    for (int i = 0; i < MHE_N_ALGEBRAICS; ++i)
        sample->u[MHE_AT_START + i] = before ? before->u[MHE_AT_START + i] : sample->values[MHE_AT_GUESS + i];
}

/* The algebraic states go on from those of the sample's result. */
static inline void mhe_signal_follow(mhe_sample *sample, const mhe_result *result) {
#if MHE_N_ALGEBRAICS
    if (mhe_all_finite(result->derived, MHE_N_ALGEBRAICS))
        memcpy(&sample->u[MHE_AT_START], result->derived, MHE_N_ALGEBRAICS * sizeof *sample->u);
#else
    (void)sample, (void)result;
#endif
}

/* A difference between two values of an output, within half its period of zero. */
static inline mhe_real mhe_wrapped(int output, mhe_real difference) {
    const mhe_real period = mhe_period(output);
    return period > 0 ? difference - period * mhe_floor(difference / period + MHE_REAL(0.5)) : difference;
}

#endif
