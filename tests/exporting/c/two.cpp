// Two exports in one program. One estimator gets a reading late, and another goes on from its snapshot.
#include <cmath>
#include <cstdio>

#include "left.h"
#include "right.h"

static left_estimator first, second;
static left_snapshot snapshot;
static right_estimator other;

static double reading(int k) { return 0.5 * std::cos(0.05 * k); }

static double run(left_estimator *estimator, int start, int stop) {
    left_result now;
    for (int k = start; k < stop; ++k) {
        const double y = k == 8 ? NAN : reading(k);
        left_step(estimator, 0.05 * k, nullptr, &y, &now);
    }
    return now.x[LEFT_X_MU];
}

int main() {
    static_assert(LEFT_WORKSPACE_SIZE == sizeof first, "the workspace is the struct");
    const double late = reading(8);
    left_init(&first);
    run(&first, 0, 10);
    if (!left_status_usable(left_amend(&first, 0.4, &late))) return 1;
    left_save(&first, &snapshot);
    if (left_restore(&second, &snapshot) != LEFT_OK) return 2;
    snapshot.state.window.arrival[0] += 1;
    if (left_restore(&first, &snapshot) != LEFT_BAD_SNAPSHOT) return 3;
    std::printf("%.17g\n%.17g\n", run(&first, 10, 40), run(&second, 10, 40));
    if (left_amend(&first, 0.4, &late) != LEFT_TOO_OLD) return 4;

    const float y = 0.5f;
    right_result now;
    right_init(&other);
    const right_status status = right_step(&other, 0, nullptr, &y, &now);
    std::printf("%.9g\n%s\n", now.x[RIGHT_X_Q1], right_status_message(status));
}
