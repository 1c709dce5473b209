/* Firmware written against release 5fed606. It must never change. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "spring.h"

#define REQUIRE(condition) \
    if (!(condition)) return fprintf(stderr, "line %d\n", __LINE__), 1

static spring_estimator first, second;
static spring_snapshot snapshot;

/* With no default, so that a new status would be a warning. */
static int number(spring_status status) {
    switch (status) {
    case SPRING_CONVERGED: return 0;
    case SPRING_ITERATION_LIMIT: return 1;
    case SPRING_STALLED: return 2;
    case SPRING_PROPAGATED: return 3;
    case SPRING_SKIPPED: return 4;
    case SPRING_INFINITE_READING: return 5;
    case SPRING_OK: return 6;
    case SPRING_WAITING: return 16;
    case SPRING_SOLVER_FAILED: return 17;
    case SPRING_MODEL_NOT_FINITE: return 18;
    case SPRING_BAD_INPUT: return 32;
    case SPRING_BAD_TIME: return 33;
    case SPRING_GAP_TOO_LONG: return 34;
    case SPRING_TOO_OLD: return 35;
    case SPRING_NO_SUCH_SAMPLE: return 36;
    case SPRING_BAD_SNAPSHOT: return 37;
    }
    return -1;
}

int main(void) {
    static const double period = SPRING_DT;
    spring_real u[SPRING_N_INPUTS], y[SPRING_N_OUTPUTS];
    spring_result now;
    for (int code = 0; code < 38; ++code)
        REQUIRE(number((spring_status)code) == (code < 7 || (code >= 16 && code < 19) || code >= 32 ? code : -1));
    REQUIRE(SPRING_N_STATES == 2 && SPRING_N_ESTIMATES == 3 && SPRING_HORIZON == 6);
    REQUIRE(SPRING_COVARIANCE_NONE == 0 && SPRING_COVARIANCE_APPROXIMATE == 1 && SPRING_COVARIANCE_LINEARISED == 2);
    REQUIRE(SPRING_WORKSPACE_SIZE == sizeof first);
    REQUIRE(!strcmp(spring_estimate_names[SPRING_X_VELOCITY], "velocity") && !spring_estimate_names[3]);
    REQUIRE(!strcmp(spring_input_names[SPRING_U_FORCE], "force"));
    REQUIRE(!strcmp(spring_output_names[SPRING_Y_POSITION], "position"));

    spring_init(&first);
    u[SPRING_U_FORCE] = 0;
    for (int k = 0; k < 59; ++k) {
        y[SPRING_Y_POSITION] = k == 58 ? (spring_real)NAN : (spring_real)cos(2 * k * period);
        REQUIRE(spring_status_usable(spring_step(&first, k * period, u, y, &now)));
    }
    y[0] = (spring_real)cos(2 * 58 * period);
    REQUIRE(spring_status_usable(spring_amend(&first, 58 * period, y)));
    REQUIRE(spring_amend(&first, 0, y) == SPRING_TOO_OLD);
    REQUIRE(spring_step(&first, 0, u, y, &now) == SPRING_BAD_TIME && isnan(now.x[0]));
    REQUIRE(spring_step(&first, 2.0 * SPRING_LONGEST_GAP * period, u, y, &now) == SPRING_GAP_TOO_LONG);
    REQUIRE(spring_step(&first, 59 * period, NULL, y, &now) == SPRING_BAD_INPUT);
    REQUIRE(strlen(spring_status_message(now.status)) > 0);

    spring_save(&first, &snapshot);
    REQUIRE(spring_restore(&second, &snapshot) == SPRING_OK);
    y[0] = (spring_real)cos(2 * 59 * period);
    REQUIRE(spring_step(&second, 59 * period, u, y, &now) == SPRING_CONVERGED);
    const spring_covariance_kind kind = now.covariance_kind;
    REQUIRE(kind == SPRING_COVARIANCE_LINEARISED && now.covariance[2][2] > 0 && now.covariance[2][2] < 0.01);
    REQUIRE(now.solved && now.iterations > 0 && now.consistent && !now.restarted && now.misfit < 1);
    REQUIRE(now.cost >= 0 && now.richness > 0 && now.residual >= 0 && fabs(now.predicted[0] - y[0]) < 0.01);
    printf("%.9g\n", (double)now.x[SPRING_X_STIFFNESS]);
    return 0;
}
