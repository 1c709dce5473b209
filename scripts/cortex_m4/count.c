/* Prints the instructions of each step. Under QEMU's -icount the clock advances with each instruction, and a loop of
 * known length tells by how much. */
#include "lines.h"
#include "mhe.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010u) /* control, reload, count; it counts down over 24 bits */
#define LOOPS 100000

static mhe_estimator estimator;
static mhe_result now;

static double ticks_since(uint32_t start) { return (start - SYSTICK[2]) & 0xFFFFFFu; }

int main(void) {
    double cells[2];
    long line = 0;
    SYSTICK[1] = 0xFFFFFFu;
    SYSTICK[0] = 5;
    uint32_t left = LOOPS, start = SYSTICK[2];
    __asm volatile("1: subs %0, #1; bne 1b" : "+r"(left) : : "cc");
    const double per_tick = 2 * LOOPS / ticks_since(start);

    mhe_init(&estimator);
    while (read_line(stdin, cells, 2, &line) > 0) {
        const mhe_real y = (mhe_real)cells[1];
        start = SYSTICK[2];
        const mhe_status status = mhe_step(&estimator, cells[0], NULL, &y, &now);
        printf("%.0f\n", per_tick * ticks_since(start));
        if (!mhe_status_usable(status)) return 1;
    }
    return 0;
}
