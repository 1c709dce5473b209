/* Sines and cosines of several angles at once, to two units in the last place. libm takes them one at a time,
 * which is most of the time of a mechanical model's kernel. Only the local build has this. */
#ifndef HOST_TRIG_H
#define HOST_TRIG_H

#include "host.h"

#define HOST_LARGEST_ANGLE 1e6 /* the quarter turns must fit in 20 bits */

typedef struct {
    mhe_pack sin, cos;
} host_angle;

static __attribute__((noinline)) host_angle host_sincos_of_any(mhe_pack x) {
    host_angle angle;
    for (int lane = 0; lane < MHE_LANES; ++lane) {
        angle.sin[lane] = sin(x[lane]);
        angle.cos[lane] = cos(x[lane]);
    }
    return angle;
}

static inline host_angle host_sincos(mhe_pack x) {
    typedef unsigned long long bits __attribute__((vector_size(8 * MHE_LANES)));
    const bits small = (bits)(x * x < HOST_LARGEST_ANGLE * HOST_LARGEST_ANGLE);
    if (!(small[0] & small[1] & small[MHE_LANES - 2] & small[MHE_LANES - 1])) return host_sincos_of_any(x);

    /* x = r + turns * pi / 2. Adding 1.5 * 2^52 rounds to a whole number, and leaves it in the low bits.
     * pi / 2 is in three parts, of which the first two have 33 bits, so that their products are exact. */
    const mhe_pack shifted = x * 0x1.45f306dc9c883p-1 + 0x1.8p52;
    const mhe_pack turns = shifted - 0x1.8p52;
    const mhe_pack r = ((x - turns * 0x1.921fb544p0) - turns * 0x1.0b4611a6p-34) - turns * 0x1.3198a2e037073p-69;

    /* Taylor's series, with the terms paired so that they need not wait for each other. */
    const mhe_pack r2 = r * r;
    const mhe_pack r4 = r2 * r2;
    const mhe_pack r8 = r4 * r4;
    const mhe_pack odd = (r2 * (1. / 120) - 1. / 6) + r4 * (r2 * (1. / 362880) - 1. / 5040) +
                         r8 * ((r2 * (1. / 6227020800) - 1. / 39916800) +
                               r4 * (r2 * (1. / 355687428096000) - 1. / 1307674368000));
    const mhe_pack even = (r2 * (1. / 24) - 1. / 2) + r4 * (r2 * (1. / 40320) - 1. / 720) +
                          r8 * ((r2 * (1. / 479001600) - 1. / 3628800) +
                                r4 * (r2 * (1. / 20922789888000) - 1. / 87178291200));
    const bits sine = (bits)(r + r * r2 * odd);
    const bits cosine = (bits)(1 + r2 * even);

    /* An odd quadrant swaps the two. Bit 1 of the quadrant, moved to the top, is the sign. */
    const bits quadrant = (bits)shifted;
    const bits swap = (sine ^ cosine) & -(quadrant & 1);
    return (host_angle){(mhe_pack)(sine ^ swap ^ (quadrant >> 1 << 63)),
                        (mhe_pack)(cosine ^ swap ^ ((quadrant + 1) >> 1 << 63))};
}

#endif
