/* The least firmware that runs the estimator. Its size includes what that takes from libm and libc. */
#include "mhe.h"

static mhe_estimator estimator;
static mhe_result now;
volatile mhe_real sensor, actuator;

int main(void) {
    mhe_init(&estimator);
    for (double t = 0;; t += MHE_DT) {
        const mhe_real y = sensor;
        if (mhe_status_usable(mhe_step(&estimator, t, 0, &y, &now))) actuator = now.x[0];
    }
}
