/* The model across the error bars, and not at one point. nlp/window/sigma_points.py has the formulas. */
#include "window.h"

void mhe_integrate_over(const mhe_state *s, mhe_interval interval, mhe_real *z) {
    if (interval.piece == MHE_EVERY_PIECE) mhe_integrate_samples(s, interval.slot, interval.samples, z);
    else mhe_integrate_piece(mhe_sample_at(s, interval.slot), mhe_newest_sample(s), interval.piece, z);
}

/* How far the pair of sigma points along column k of U goes: h stds, or as far as the bounds allow. */
static mhe_real mhe_sigma_length(const mhe_real *values, const mhe_real *mean, const mhe_ud *covariance, int k) {
    mhe_real length = mhe_sqrt(MHE_H_SQUARED * covariance->d[k]);
    for (int b = 0; b < MHE_N_BOUNDS; ++b) {
        const int index = mhe_shape.bound[b].index;
        const mhe_real share = mhe_abs(covariance->u.column[k][index]);
        mhe_real room = mhe_max(mhe_inside(values, mean, b), 0);
        if (length * share <= room) continue;
        room += MHE_ON_BOUND * mhe_sqrt(mhe_ud_variance(covariance, index)); /* or rounding would decide */
        if (length * share > room) length = room / share;
    }
    return length;
}

/* Neither rounding nor an undefined model counts, nor what the equalities would take away. */
static void mhe_keep_of_states(const mhe_sample *target, const mhe_real *centre, mhe_real *difference) {
    for (int i = 0; i < MHE_NZ; ++i) {
        const int counts = isfinite(difference[i]) && mhe_abs(difference[i]) > 8 * MHE_EPSILON * mhe_abs(centre[i]);
        if (!counts || i >= MHE_NX) difference[i] = 0;
    }
    mhe_along_equalities(target, centre, difference);
    (void)target;
}

/* Half the sum and half the difference of F(mean + step) - centre and F(mean - step) - centre. */
static void mhe_sigma_pair(const mhe_state *s, mhe_interval interval, const mhe_real *mean, const mhe_real *step,
                           const mhe_real *centre, mhe_real *even, mhe_real *odd) {
    for (int sign = -1; sign <= 1; sign += 2) {
        mhe_real point[MHE_NP], difference[MHE_NZ];
        mhe_point_copy(point, mean);
        mhe_point_add(point, (mhe_real)sign, step);
        mhe_integrate_over(s, interval, point);
        mhe_point_minus(difference, point, centre);
        mhe_add(even, MHE_REAL(0.5), difference);
        mhe_add(odd, MHE_REAL(0.5) * (mhe_real)sign, difference);
    }
}

void mhe_find_curvature(const mhe_state *s, mhe_interval interval, const mhe_real *mean, const mhe_ud *covariance,
                        const mhe_matrix *jacobian, mhe_curvature *found) {
    const mhe_sample *target = mhe_sample_at(s, mhe_slot(interval.slot, interval.samples));
    mhe_real centre[MHE_NP];
    mhe_point_copy(centre, mean);
    mhe_integrate_over(s, interval, centre);
    memset(found, 0, sizeof *found);
    for (int k = 0; k < MHE_NE; ++k) {
        if (!(covariance->d[k] > MHE_SMALLEST)) continue; /* the later variables determine this one */
        const mhe_real length = mhe_sigma_length(mhe_sample_at(s, interval.slot)->values, mean, covariance, k);
        mhe_real *bend = found->bends.column[k];
        mhe_real *change = found->jacobian_change.column[k];
        mhe_real step[MHE_NZ], even[MHE_NZ] = {0}, odd[MHE_NZ] = {0};
        mhe_scale(step, length, covariance->u.column[k]);
        mhe_sigma_pair(s, interval, mean, step, centre, even, odd);
        mhe_keep_of_states(target, centre, even);
        mhe_scale(bend, MHE_REAL(1) / MHE_H_SQUARED, even);
        mhe_add(found->bias, 1, bend);
        if (!jacobian) continue;

        mhe_multiply(step, jacobian, step);
        mhe_add(odd, -1, step);
        mhe_keep_of_states(target, centre, odd);
        const mhe_real std = mhe_sqrt(covariance->d[k]);
        mhe_scale(change, 1 / (mhe_sqrt(MHE_H_SQUARED) * std), odd);
        for (int i = 0; i < MHE_NX; ++i) {
            found->secant_miss[i] = mhe_max(found->secant_miss[i], std * mhe_abs(change[i]));
            found->largest[i] = mhe_max(found->largest[i], mhe_max(mhe_abs(bend[i]), found->secant_miss[i]));
        }
        /* U is triangular, so the earlier columns of the change are known. */
        for (int j = 0; j < k; ++j) mhe_add(change, -covariance->u.column[k][j], found->jacobian_change.column[j]);
    }
}
