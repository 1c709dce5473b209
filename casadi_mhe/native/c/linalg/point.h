/* A point is a value of z. In single precision, an increment that is small beside the state would be rounded away
 * at every step, so a point has a second half that carries what the first could not hold. Reading a point's first
 * half is always right; changing one, or subtracting two, goes through these. */
#ifndef MHE_POINT_H
#define MHE_POINT_H

#include "vector.h"

MHE_INLINE void mhe_point_copy(mhe_real *to, const mhe_real *from) {
    mhe_copy(to, from);
    for (int i = MHE_NZ; i < MHE_NP; ++i) to[i] = from[i];
}

MHE_INLINE void mhe_point_set(mhe_real *point, int i, mhe_real value) {
    point[MHE_NP - MHE_NZ + i] = 0;
    point[i] = value;
}

/* Compensated summation: the second half gets exactly what the addition rounded away. */
MHE_INLINE void mhe_point_add_one(mhe_real *point, int i, mhe_real increment) {
#if MHE_SINGLE_PRECISION
    const mhe_real term = increment + point[MHE_NZ + i];
    const mhe_real sum = point[i] + term;
    const mhe_real taken = sum - point[i];
    point[MHE_NZ + i] = (point[i] - (sum - taken)) + (term - taken);
    point[i] = sum;
#else
    point[i] += increment;
#endif
}

/* point += scale * vector */
MHE_INLINE void mhe_point_add(mhe_real *point, mhe_real scale, const mhe_real *vector) {
#if MHE_SINGLE_PRECISION
    for (int i = 0; i < MHE_NZ; ++i) mhe_point_add_one(point, i, scale * vector[i]);
#else
    mhe_add(point, scale, vector);
#endif
}

/* The vector out = a - b. */
MHE_INLINE void mhe_point_minus(mhe_real *out, const mhe_real *a, const mhe_real *b) {
    mhe_copy(out, a);
    mhe_add(out, -1, b);
    for (int i = MHE_NZ; i < MHE_NP; ++i) out[i - MHE_NZ] += a[i] - b[i];
}

/* Take up what a flow kernel returned: the states or, in single precision, their increments. */
MHE_INLINE void mhe_point_flow(mhe_real *point, const mhe_real *result) {
#if MHE_SINGLE_PRECISION
    for (int i = 0; i < MHE_NX; ++i) mhe_point_add_one(point, i, result[i]);
#else
    memcpy(point, result, MHE_NX * sizeof *point);
#endif
}

MHE_INLINE int mhe_point_is_same(const mhe_real *a, const mhe_real *b) { return !memcmp(a, b, MHE_NP * sizeof *a); }

#endif
